"""Check a search's options."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from slosh_db.base import limits, options
from slosh_db.errors import InvalidInput
from slosh_db.records import Key, check_keys, json_object
from slosh_db.search.rerank.distances import DISTANCES

Where = Mapping[str, Any] | None

_ALL = 2**31 - 1


class SearchOptions(NamedTuple):
    """The nearest `candidates` are found, perhaps reranked, and cut to `page`."""

    candidates: int
    recall: float
    where: str | None  # as JSON
    keys: list[str] | None
    page: slice
    rerank: str | None = None
    with_points: bool = False
    radius: float | None = None
    scored: bool = False  # whether a search for a part is `maxsim`


def nearest(
    k: int,
    where: Where,
    recall: float,
    rerank: str | None,
    candidates: int | None,
    offset: int,
    keys: Iterable[Key] | None,
    with_points: bool,
) -> SearchOptions:
    k = options.whole("k", k, 1, limits.K)
    end = k + options.whole("offset", offset, 0, limits.K - k)
    if rerank is None:
        if candidates is not None:
            raise InvalidInput("candidates= only applies together with rerank=")
        candidates = end
    else:
        options.choice("rerank", rerank, DISTANCES)
        # The same for every page, as far as they reach, so that the pages join up.
        usual = max(100, 4 * k, end)
        if candidates is None and usual > max(100, 4 * k):
            warnings.warn(
                "this page lies beyond the candidates that earlier pages reranked, so it may "
                f"repeat their hits. Give every page the same candidates=, of at least {end}",
                stacklevel=3,
            )
        candidates = (
            usual if candidates is None else options.whole("candidates", candidates, end, limits.K)
        )
    return SearchOptions(
        candidates,
        options.recall(recall),
        filter_text(where),
        None if keys is None else check_keys(keys, "keys="),
        slice(end - k, end),
        rerank,
        options.flag("with_points", with_points),
    )


def part(
    k: int,
    where: Where,
    recall: float,
    offset: int,
    keys: Iterable[Key] | None = None,
    with_points: bool = False,
    scored: bool = False,
) -> SearchOptions:
    return nearest(k, where, recall, None, None, offset, keys, with_points)._replace(scored=scored)


def within(
    radius: float, where: Where, recall: float, keys: Iterable[Key] | None, with_points: bool
) -> SearchOptions:
    if not (radius := options.real("radius", radius)) >= 0:
        raise InvalidInput("radius must be 0 or more")
    one = nearest(1, where, recall, None, None, 0, keys, with_points)
    return one._replace(candidates=_ALL, page=slice(None), radius=radius)


def filter_text(where: Where) -> str | None:
    return None if where is None else json_object(where, "a filter")
