"""Run searches for a collection, starting again whenever what the client held was out of date."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import Any

from slosh_db.base import limits, options
from slosh_db.base.points import Vectors
from slosh_db.catalog.definition import CollectionState, Rebuilt
from slosh_db.catalog.encoder import Encoder
from slosh_db.errors import InvalidInput
from slosh_db.records import Hit, json_object
from slosh_db.search import planner
from slosh_db.search.backends import Answer, CacheBehind, CachedBackend, Request, SearchBackend
from slosh_db.search.cache import BucketCaches
from slosh_db.storage.session import Session

Where = Mapping[str, Any] | None

_HITS_AT_ONCE = 1280
_FILTERS_KEPT = 256


class Reader:
    def __init__(self, state: CollectionState, caches: BucketCaches) -> None:
        self._state = state
        self._caches = caches
        self._filters: dict[str, str | None] = {"{}": None}

    def request(self, k: int, where: Where, recall: float, radius: float | None = None) -> Request:
        recall = options.recall(recall)
        if radius is None:
            k = options.whole("k", k, 1, limits.K)
        elif not options.real("radius", radius) >= 0:
            raise InvalidInput("radius must be 0 or more")
        return Request(self._state.id, k, recall, radius, self._compiled(where))

    def hits(
        self, request: Request, count: int, embed: Callable[[Encoder, slice], Vectors]
    ) -> list[list[Hit]]:
        """`embed` gives the vectors of a range of the `count` queries."""
        state = self._state
        encoder = state.definition.encoder
        if encoder.unit is None:
            encoder = state.pool.retrying(state.reload).encoder
        if (unit := encoder.unit) is None:
            return [[] for _ in range(count)]  # nothing was ever written
        if request.radius is not None:
            request = request._replace(radius=min(request.radius / unit, 1e30))
        step = max(1, _HITS_AT_ONCE // max(request.k, 10))

        def block(start: int) -> list[list[Hit]]:
            vectors = embed(encoder, slice(start, start + step))
            answers = state.pool.retrying(
                lambda session: self._answers(session, request, vectors, count)
            )
            return [
                list(map(Hit, a.keys, map(unit.__mul__, a.distances), a.metadata)) for a in answers
            ]

        found = block(0) if count else []
        if count > step:
            # On two connections: one block is prepared while the server answers the other.
            with ThreadPoolExecutor(2) as threads:
                found += chain.from_iterable(threads.map(block, range(step, count, step)))
        return found

    def _answers(
        self, session: Session, request: Request, vectors: Vectors, queries: int
    ) -> list[Answer]:
        state, caches = self._state, self._caches
        misses = 0
        while True:
            definition = state.definition
            arguments = session, definition, request, vectors
            try:
                # Under a stream of writes the cache may never be current. The server always is.
                cache = (
                    caches.get(session, state.id, definition.index, queries) if misses < 2 else None
                )
                if cache is None:
                    return planner.answers(
                        SearchBackend(*arguments), definition.index, request, vectors
                    )
                try:
                    return planner.answers(
                        CachedBackend(cache, *arguments), definition.index, request, vectors
                    )
                except CacheBehind as behind:
                    misses += 1
                    if behind.doubtful is None:
                        caches.catch_up(session, cache)
                    else:
                        cache.forget_empty(session, behind.doubtful)
            except Rebuilt:
                caches.drop(state.id)
                state.reload(session)

    def _compiled(self, where: Where) -> str | None:
        if where is None:
            return None
        text = json_object(where, "a filter")
        try:
            return self._filters[text]
        except KeyError:
            path: str | None = self._state.pool.retrying(lambda s: s.value("filter", filter=text))
        if len(self._filters) > _FILTERS_KEPT:
            self._filters = {"{}": None}
        self._filters[text] = path
        return path
