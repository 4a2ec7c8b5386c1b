"""The steps of a search, each taken for many queries in one round trip."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from slosh_db.base.points import Ints, Vectors
from slosh_db.catalog.definition import Definition, Rebuilt
from slosh_db.hashing.base import Sketches
from slosh_db.search.cache import BucketCache
from slosh_db.storage import wire
from slosh_db.storage.session import Session


class CacheBehind(Exception):
    """Sets were written since the cache's snapshot, or some of the `doubtful` places are empty."""

    def __init__(self, doubtful: Ints | None = None) -> None:
        self.doubtful = doubtful


class Request(NamedTuple):
    collection_id: int
    k: int
    recall: float
    radius: float | None = None
    filter: str | None = None


class Answer(NamedTuple):
    keys: list[str]
    distances: list[float]
    metadata: list[dict[str, Any]]
    seen: int
    edge: float | None = None  # the sketch distance at which the short list was cut, if it was
    places: Sequence[int] = ()  # a cache's short list


class Region(NamedTuple):
    """The sets in these buckets whose sketches lie within `bound`, for the query in `row`."""

    row: int
    codes: Ints
    bound: float
    first: Answer | None


class SearchBackend:
    """The server does all the work: see storage/sql/passes.sql."""

    def __init__(
        self, session: Session, definition: Definition, request: Request, vectors: Vectors
    ) -> None:
        self._session = session
        self._index = definition.index
        self._request = request
        self._vectors = vectors

    def scan(self, rows: list[int], budget: int | None = None) -> list[Answer]:
        return self._take(rows, [{"budget": budget}] * len(rows))

    def nearest(self, rows: list[int], sketches: Sketches, codes: Ints, size: int) -> list[Answer]:
        """Rerank the `size` sets with the nearest sketches in each query's buckets."""
        steps = [{"codes": _literal(row), "size": size} for row in codes]
        return self._take(rows, steps, _some(sketches, rows))

    def cover(self, regions: list[Region], sketches: Sketches, most: int) -> list[Answer | None]:
        """Rerank each region along with its first hits. None where it has `most` sets or more."""
        rows = [region.row for region in regions]
        steps = [
            {
                "codes": _literal(codes),
                "size": most,
                "bound": bound,
                "keys": wire.array_literal(first.keys if first else []),
            }
            for _, codes, bound, first in regions
        ]
        answers = self._take(rows, steps, _some(sketches, rows))
        return [answer if answer.edge is None else None for answer in answers]

    def _take(
        self, rows: list[int], steps: Sequence[dict[str, Any]], sketches: Sketches | None = None
    ) -> list[Answer]:
        numbers, request, index = _some(self._vectors, rows), self._request, self._index
        if sketches is not None and sketches.dtype == np.uint8:
            for step, bits in zip(steps, np.unpackbits(sketches, axis=1) + ord("0"), strict=True):
                step["signature"] = bits.tobytes().decode()
        elif sketches is not None:
            numbers = np.concatenate([numbers, sketches], axis=1)
        reply = self._call(
            "take_steps",
            request.collection_id,
            index and index.id,
            index and index.hasher.tables,
            wire.real_array(numbers),
            self._vectors.shape[1],
            json.dumps(steps),
        )
        return [
            Answer(keys or [], distances or [], metadata or [], seen or 0, edge)
            for keys, distances, metadata, seen, edge in reply
        ]

    def _call(self, query: str, *params: object) -> Any:
        _, k, _, radius, path = self._request
        reply = json.loads(self._session.call(query, (*params, k, path, radius)))
        if reply == "rebuilt":
            raise Rebuilt
        if reply == "written":
            raise CacheBehind
        return reply


class CachedBackend(SearchBackend):
    """The cache makes the short lists, and the server reranks: see storage/sql/cache.sql."""

    def __init__(self, cache: BucketCache, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._mirror = cache

    def nearest(self, rows: list[int], sketches: Sketches, codes: Ints, size: int) -> list[Answer]:
        with self._mirror.lock:
            snapshot = self._mirror.snapshot
            places, squares = self._mirror.buckets.nearest(_some(sketches, rows), codes, size)
        listed = places.tolist()
        found = zip(
            self._rerank(rows, places, listed, snapshot),
            listed,
            squares[:, -1].tolist(),
            strict=True,
        )
        return [
            Answer(keys, distances, metadata, seen, None if own[-1] < 0 else square**0.5, own)
            for (keys, distances, metadata, seen), own, square in found
        ]

    def cover(self, regions: list[Region], sketches: Sketches, most: int) -> list[Answer | None]:
        with self._mirror.lock:
            snapshot, buckets = self._mirror.snapshot, self._mirror.buckets
            rows, codes, bounds, _ = map(list, zip(*regions, strict=True))
            found = buckets.within(sketches[rows], codes, bounds, most)
        results: list[Answer | None] = [None] * len(regions)
        asked = {}
        for i, (region, places) in enumerate(zip(regions, found, strict=True)):
            if places is None:
                continue
            known = set(region.first.places if region.first else ())
            if region.first is not None and known.issuperset(places):
                results[i] = region.first
            else:
                asked[i] = list(known.union(places))
        if asked:
            size = max(1, *map(len, asked.values()))
            listed = [own + [-1] * (size - len(own)) for own in asked.values()]
            rows = [regions[i].row for i in asked]
            for i, answer in zip(
                asked, self._rerank(rows, np.array(listed), listed, snapshot), strict=True
            ):
                results[i] = Answer(*answer)
        return results

    def _rerank(
        self, rows: list[int], places: Ints, listed: list[list[int]], snapshot: str | None
    ) -> list[Any]:
        cache = self._mirror
        now, *answers = self._call(
            "rerank_places",
            self._request.collection_id,
            cache.index.id,
            cache.epoch,
            snapshot,
            wire.real_array(_some(self._vectors, rows)),
            self._vectors.shape[1],
            wire.tid_array(places),
            places.shape[1],
        )
        if now != snapshot:
            cache.still_whole(snapshot, now)
        # Without any hit the count is unknown. The search then widens, or it has its answer.
        gaps = [i for i, own in enumerate(listed) if 0 < answers[i][3] < len(own) - own.count(-1)]
        if gaps:
            raise CacheBehind(places[gaps])
        return list(answers)


def _some(matrix: Any, rows: list[int]) -> Any:
    return matrix if len(matrix) == 1 else matrix[rows]


def _literal(codes: Ints) -> str:
    return "{" + str(codes.tolist())[1:-1] + "}"
