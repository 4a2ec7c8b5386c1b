"""Take a collection's searches from queries to hits: embed, plan, run the plan, and rerank.

What the client holds may be out of date. The server says so, and the search starts again.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import TypeVar

from numpy.typing import ArrayLike

from slosh_db.base.points import PointSet, Vectors
from slosh_db.catalog.definition import Definition
from slosh_db.catalog.encoder import Encoder
from slosh_db.catalog.state import CollectionState
from slosh_db.errors import InvalidInput, NotFound, quoted
from slosh_db.records import Hit, Hits, HitWithPoints, Record
from slosh_db.search import server
from slosh_db.search.cache.backend import CachedSearch
from slosh_db.search.cache.buckets import BucketCache, BucketCaches, Cache
from slosh_db.search.cache.postings import PostingCache
from slosh_db.search.containing import PartSearch
from slosh_db.search.options import SearchOptions
from slosh_db.search.rerank.distances import set_distances
from slosh_db.search.server import Answer, CacheBehind, DefinitionChanged, Request
from slosh_db.storage import rows, wire
from slosh_db.storage.session import Session

T = TypeVar("T")
Query = tuple[ArrayLike, ArrayLike | None]  # points and weights, not yet checked

_HITS_AT_ONCE = 1280
_SETS_AT_ONCE = 200
_FILTERS_KEPT = 256


class _StartAgain(Exception):
    """The queries were embedded by an encoder that has been replaced."""


class Searcher:
    def __init__(self, state: CollectionState, caches: BucketCaches) -> None:
        self._state = state
        self._caches = caches
        self._filters: dict[str, str | None] = {}

    def search(self, queries: Sequence[Query], options: SearchOptions) -> list[Hits]:
        return self._with_encoder(lambda encoder: self._search(encoder, queries, options))

    def neighbors(self, key: str, options: SearchOptions) -> Hits:
        def search(encoder: Encoder) -> Hits:
            stored = self._state.pool.value("vector", name=self._state.name, key=key)
            if stored is None:
                raise self.missing(key)
            request = self._request(encoder, options)._replace(k=options.candidates + 1)
            (found,) = self._hits(encoder, request, wire.read_vectors([stored]), 1)
            hits = Hits([hit for hit in found if hit.key != key][: options.candidates])
            query = None
            if options.rerank is not None:
                if (record := self.records([key]).get(key)) is None:
                    raise self.missing(key)
                query = PointSet(record.points, record.weights)
            return self._finished(encoder, query, hits, options)

        return self._with_encoder(search)

    def containing(self, query: Query, options: SearchOptions) -> Hits:
        scored = options.scored

        def search(encoder: Encoder) -> Hits:
            measuring = replace(encoder, normalize="cosine") if scored else encoder
            part, request = measuring.check(*query, "the query"), self._request(encoder, options)

            def attempt(session: Session, live: Definition, cache: PostingCache | None) -> Hits:
                return PartSearch(session, live, self._caches, cache, part, request, scored).run()

            hits = self._served(encoder, attempt, PostingCache if request.recall < 1 else None, 1)
            return self._finished(encoder, None, hits, options)

        return self._with_encoder(search)

    def records(self, keys: Sequence[str]) -> dict[str, Record]:
        return self._state.pool.retrying(lambda s: rows.records_by_key(s, self._state.id, keys))

    def missing(self, key: str) -> NotFound:
        self._state.refresh()  # raises if the whole collection is gone
        return NotFound(f"collection {quoted(self._state.name)} has no set {quoted(key)}")

    def _with_encoder(self, search: Callable[[Encoder], T]) -> T:
        """Search with the collection's encoder, and again if a refit has replaced that."""
        while True:
            encoder = self._state.definition.encoder
            if encoder.unit is None:  # the first write may have come since
                encoder = self._state.refresh().encoder
            try:
                return search(encoder)
            except _StartAgain:
                pass
            except InvalidInput:  # perhaps only for a recipe that has been replaced
                if self._state.refresh().encoder is encoder:
                    raise

    def _search(
        self, encoder: Encoder, queries: Sequence[Query], options: SearchOptions
    ) -> list[Hits]:
        count = len(queries)
        sets = [encoder.check(*query, _subject(i, count)) for i, query in enumerate(queries)]
        request = self._request(encoder, options)
        if encoder.unit is None or not count:  # nothing was ever written
            return [Hits() for _ in sets]
        size = max(1, _HITS_AT_ONCE // max(request.k, 10))
        block = partial(self._search_block, encoder, request, sets, size)
        found = block(0)
        if count > size:
            # On two connections: one block is prepared while the server answers the other.
            if self._state.pool.parallel:
                with ThreadPoolExecutor(2) as threads:
                    found += chain.from_iterable(threads.map(block, range(size, count, size)))
            else:
                found += chain.from_iterable(map(block, range(size, count, size)))
        return [self._finished(encoder, *pair, options) for pair in zip(sets, found, strict=True)]

    def _search_block(
        self, encoder: Encoder, request: Request, sets: list[PointSet], size: int, start: int
    ) -> list[Hits]:
        count = len(sets)
        vectors = encoder.vectors(sets[start : start + size], lambda i: _subject(start + i, count))
        return self._hits(encoder, request, vectors, count)

    def _hits(
        self, encoder: Encoder, request: Request, vectors: Vectors, queries: int
    ) -> list[Hits]:
        def attempt(session: Session, live: Definition, cache: BucketCache | None) -> list[Answer]:
            if cache is None:
                return server.serve(session, live, request, vectors)
            return CachedSearch(cache, session, request, vectors).run()

        kind = BucketCache if request.keys is None else None
        answers = self._served(encoder, attempt, kind, queries)
        scaled = (encoder.unit or 1.0).__mul__
        return [Hits(map(Hit, a.keys, map(scaled, a.distances), a.metadata)) for a in answers]

    def _served(
        self, encoder: Encoder, attempt: Callable[..., T], kind: type[Cache] | None, queries: int
    ) -> T:
        """Run `attempt`, with any cache of this `kind`, until the server has no objection."""

        def attempts(session: Session) -> T:
            cache_misses = 0
            while (live := self._state.definition).encoder is encoder:
                # Under a stream of writes the cache may never be current. The server always is.
                usable = kind if cache_misses < 2 else None
                cache = self._caches.get(session, live, queries, usable) if usable else None
                try:
                    return attempt(session, live, cache)
                except DefinitionChanged:
                    self._caches.drop(live.collection_id)
                    self._state.reload(session)
                except CacheBehind as behind:
                    assert cache is not None
                    cache_misses += 1
                    if isinstance(cache, BucketCache) and behind.doubtful is not None:
                        cache.forget_empty(session, behind.doubtful)
                    else:
                        self._caches.catch_up(session, cache)
            raise _StartAgain

        return self._state.pool.retrying(attempts)

    def _finished(
        self, encoder: Encoder, query: PointSet | None, hits: Hits, options: SearchOptions
    ) -> Hits:
        """Rerank, cut to the page, and add the points. A set that has gone since is left out."""
        if options.rerank is not None and query is not None:
            reranked = []
            for start in range(0, len(hits), _SETS_AT_ONCE):
                found = self.records([hit.key for hit in hits[start : start + _SETS_AT_ONCE]])
                sets = [query, *(PointSet(one.points, one.weights) for one in found.values())]
                first, *others = encoder.embedding.aligned(encoder.normalized(sets))
                distances = set_distances(options.rerank, first, others, options.page.stop)
                reranked += [
                    Hit(key, distance, dict(one.metadata or {}))
                    for (key, one), distance in zip(found.items(), distances, strict=True)
                ]
            hits = Hits(sorted(reranked, key=lambda hit: (hit.distance, hit.key)))
        if options.page.start or options.rerank is not None:
            hits = Hits(hits[options.page])
        if options.with_points:
            found = self.records([hit.key for hit in hits])
            hits = Hits(HitWithPoints(hit, found[hit.key]) for hit in hits if hit.key in found)
        return hits

    def _request(self, encoder: Encoder, options: SearchOptions) -> Request:
        radius = options.radius and min(options.radius / (encoder.unit or 1), 1e30)
        path = None if options.where is None else self.jsonpath(options.where)
        return Request(
            options.candidates, options.recall, radius, options.where, path, options.keys
        )

    def jsonpath(self, where: str) -> str | None:
        """The server compiles filters, so that they have one meaning everywhere."""
        try:
            return self._filters[where]
        except KeyError:
            path: str | None = self._state.pool.value("filter", filter=where)
        if len(self._filters) > _FILTERS_KEPT:
            self._filters = {}
        self._filters[where] = path
        return path


def _subject(position: int, count: int) -> str:
    return "the query" if count == 1 else f"query {position}"
