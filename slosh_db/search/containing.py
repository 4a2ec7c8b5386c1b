"""Find the sets that best cover a part.

The server ranks the sets (storage/sql/containing_ranking.sql), and the most promising are measured
on their raw points. It measures them too, unless comparing points costs more than sending them.
"""

import json
import math
from bisect import bisect_right
from typing import Any

import numpy as np

from slosh_db.base.points import Floats, PointSet
from slosh_db.catalog.definition import Definition
from slosh_db.catalog.state import CollectionState
from slosh_db.embedding.coverage import Coverage, PartSketch
from slosh_db.embedding.normalize import normalized
from slosh_db.embedding.packed import masses
from slosh_db.errors import InvalidInput
from slosh_db.records import Hit, Hits
from slosh_db.search import gaps
from slosh_db.search.backends import CacheBehind, DefinitionChanged
from slosh_db.search.cache import BucketCaches
from slosh_db.search.containing_cache import PostingCache
from slosh_db.search.steps import Request
from slosh_db.storage import rows, wire
from slosh_db.storage.session import Session

_FEWEST_HITS = 10  # fewer would say too little about when to stop
_SETS_AT_ONCE = 200
_LISTED = 25  # keys that the cache offers for each hit


def search(
    state: CollectionState, caches: BucketCaches, query: tuple[Any, Any], request: Request
) -> Hits:
    """`query` is the part's points and weights, not yet checked."""

    def attempts(session: Session) -> Hits:
        cache_misses = 0
        while True:
            definition = state.definition
            try:
                part = definition.encoder.check(*query, "the query")
            except InvalidInput:  # perhaps only for a recipe that has been replaced
                if state.reload(session).encoder is definition.encoder:
                    raise
                continue
            # Under a stream of writes the cache may never be current. The server always is.
            usable = cache_misses < 2 and request.recall < 1 and _has_long_lists(definition)
            cache = caches.get(session, definition, 1, PostingCache) if usable else None
            try:
                return _PartSearch(session, definition, cache, part, request).run()
            except DefinitionChanged:
                caches.drop(definition.collection_id)
                state.reload(session)
            except CacheBehind:
                assert cache is not None
                cache_misses += 1
                caches.catch_up(session, cache)

    return state.pool.retrying(attempts)


def _has_long_lists(definition: Definition) -> bool:
    """Without common points, such as words, the server reads the buckets as quickly as a cache."""
    return definition.index is not None and bool(definition.index.hasher.settings.get("even"))


class _PartSearch:
    def __init__(
        self,
        session: Session,
        definition: Definition,
        cache: PostingCache | None,
        part: PointSet,
        request: Request,
    ) -> None:
        self._session = session
        self._definition = definition
        self._cache = cache
        self._request = request
        encoder = definition.encoder
        # A part has no centre or size of its own, so "center" and "unit" apply to neither side.
        self._mode = "lonlat" if encoder.normalize == "lonlat" else None
        part = normalized(part.support(), self._mode)
        self._points = part.points
        self._shares = masses(part) / masses(part).sum()
        self._sketch: PartSketch | None = None
        self._blur = 0.0  # see slosh._part_blur
        if isinstance(encoder.embedding, Coverage) and encoder.normalize == self._mode:
            self._sketch = sketch = encoder.embedding.sketch(part)
            spread = encoder.embedding.arrays["spread"].item()
            self._blur = spread * math.sqrt(sketch.shares @ sketch.gaps**2)

    def run(self) -> Hits:
        size, dim = self._points.shape
        if dim >= max(32, 4 * size):
            keys, distances, metadata = self._ask(self._request.k, self._points, self._shares)
            return Hits(map(Hit, keys, map(float, distances), metadata) if keys else ())
        with self._session.transaction(snapshot=True):
            best = self._best_covers()
        return Hits(sorted(best, key=lambda hit: (hit.distance, hit.key))[: self._request.k])

    def _best_covers(self) -> list[Hit]:
        """The same steps as slosh._best_covers."""
        k, recall = self._request.k, self._request.recall
        hits = max(k, _FEWEST_HITS)
        depth = 1 - 0.35 * math.log10(1 - recall) if recall < 1 else 1
        queue, bounds, whole = self._ask(hits)
        best: list[Hit] = []
        ranks: dict[str, int] = {}
        wanted = math.ceil(depth * (hits + 2))
        while wanted > (done := len(ranks)):
            if wanted > len(queue) and not whole:
                ranked, _, whole = self._ask(math.ceil(wanted / depth))
                queue = [*ranks, *(key for key in ranked if key not in ranks)]
            if not (batch := queue[done:wanted]):
                break
            ranks.update((key, rank) for rank, key in enumerate(batch, done + 1))
            for start in range(0, len(batch), _SETS_AT_ONCE):
                best += self._measured(batch[start : start + _SETS_AT_ONCE])
            best.sort(key=lambda hit: (hit.distance, hit.key if bounds else ranks[hit.key]))
            del best[hits:]
            if len(best) < (k if bounds else hits):
                wanted = len(ranks) + hits
            elif bounds:
                wanted = min(bisect_right(bounds, best[k - 1].distance), 2 * len(ranks))
            else:
                blurred = self._blur / max(best[-1].distance, 1.4 * self._blur)
                deepest = max(ranks[hit.key] for hit in best)
                wanted = math.ceil(deepest * (depth + 10 * (depth - 1) * blurred**4))
        return best

    def _measured(self, keys: list[str]) -> list[Hit]:
        found = rows.records_by_key(self._session, self._definition.collection_id, keys)
        if not found:
            return []
        sets = [
            normalized(PointSet(one.points, one.weights).support(), self._mode)
            for one in found.values()
        ]
        distances = np.sqrt(gaps.exact(self._points, sets).there ** 2 @ self._shares).tolist()
        return [
            Hit(key, distance, dict(one.metadata or {}))
            for (key, one), distance in zip(found.items(), distances, strict=True)
        ]

    def _ask(self, hits: int, *part: Floats) -> list[Any]:
        """With the part's points and shares, the server's hits. Without them, its ranking."""
        cache, sketch, request = self._cache, self._sketch, self._request
        epoch = snapshot = listed = None
        if cache is not None and sketch is not None:
            filtered = request.filter is not None or request.keys is not None
            size = _LISTED * max(hits, _FEWEST_HITS) * (10 if filtered else 1)
            with cache.lock:
                epoch, snapshot, listed = (
                    cache.epoch,
                    cache.snapshot,
                    cache.voted_keys(sketch, size),
                )
        params = (
            self._definition.collection_id,
            self._definition.version,
            epoch,
            snapshot,
            None if listed is None else wire.array_literal(listed),
            *(_encoded(sketch) if sketch else [None] * 4),
            request.filter,
            None if request.keys is None else wire.array_literal(request.keys),
            request.recall,
            hits,
            *(map(wire.float8_array, part) if part else [None] * 2),
        )
        reply = json.loads(self._session.call("serve_part", params))
        if isinstance(reply, str):
            raise CacheBehind if reply == "written" else DefinitionChanged
        if cache is not None and snapshot is not None:
            cache.still_whole(snapshot, reply[0])
        return list(reply[1:])


def _encoded(sketch: PartSketch) -> list[object]:
    return [
        wire.vectors(sketch.vector[None])[0][4:],
        "{" + ",".join(map(str, sketch.codes.tolist())) + "}",
        wire.float8_array(sketch.shares),
        wire.float8_array(sketch.gaps),
    ]
