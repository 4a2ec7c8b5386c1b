"""Find the sets that best cover a part, and MaxSim, which is that among unit vectors.

The server decides which sets to measure (storage/sql/containing/search.sql). They are measured
here, unless sending their points would cost more than comparing them there.
"""

import json
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from slosh_db.base import blas, constants
from slosh_db.base.points import Floats, PointSet
from slosh_db.catalog.definition import Definition
from slosh_db.embedding.learned.coverage import Coverage, PartSummary
from slosh_db.embedding.normalize import normalized, unpadded
from slosh_db.embedding.packed import masses
from slosh_db.records import Hit, Hits, ScoredHit
from slosh_db.search.cache.buckets import BucketCaches
from slosh_db.search.cache.postings import PostingCache
from slosh_db.search.cache.sets import Prepared
from slosh_db.search.rerank import nearest_points
from slosh_db.search.rerank.nearest_points import on_sphere
from slosh_db.search.server import REFUSALS, Request
from slosh_db.storage import rows, wire
from slosh_db.storage.session import Session

_SETS_AT_ONCE = 200
_FEW_DIMS = 16
_LISTED = 25  # keys that the cache offers for each hit


class PartSearch:
    """With `scored`, it is `maxsim`."""

    def __init__(
        self,
        session: Session,
        definition: Definition,
        caches: BucketCaches,
        postings: PostingCache | None,
        part: PointSet,
        request: Request,
        scored: bool,
    ) -> None:
        self._session, self._definition, self._request = session, definition, request
        self._caches, self._postings = caches, postings
        self._room = max(0, caches.spare_bytes)
        self._total = float(masses(unpadded(part)).sum()) if scored else None
        encoder = definition.encoder
        # As in slosh._covers: "center" and "unit" apply to neither side.
        own_mode = encoder.normalize if encoder.normalize in ("lonlat", "cosine") else None
        self._mode = "cosine" if scored else own_mode
        part = normalized(part, self._mode).support()
        self._points = part.points
        self._shares = masses(part) / masses(part).sum()
        self._summary: PartSummary | None = None
        few = request.keys is not None and len(request.keys) <= constants.FEW_KEYS
        estimated = encoder.normalize == self._mode and not (few and self._mode == "cosine")
        if isinstance(encoder.embedding, Coverage) and estimated:
            self._summary = encoder.embedding.sketch(part)

    def run(self) -> Hits:
        size, dim = self._points.shape
        if self._mode != "cosine" and dim >= max(32, 4 * size):
            reply = self._ask(*map(wire.float8_array, (self._points, self._shares)), *[None] * 5)
        else:
            with self._session.snapshot(), blas.one_thread():
                reply = self._measure_here()
        hits = (Hit(one["key"], float(one["distance"]), one["metadata"]) for one in reply["hits"])
        if (total := self._total) is None:
            return Hits(hits)
        return Hits(ScoredHit(hit, total * (1 - hit.distance**2 / 2)) for hit in hits)

    def _measure_here(self) -> Any:
        distances: list[float] = []
        queue = ["{}", "{}", False]
        while True:
            so_far = wire.float8_array(np.array(distances)) if distances else "{}"
            if "hits" in (reply := self._ask(None, None, so_far, *queue, self._room > 0)):
                return reply
            queue, batch = reply["queue"] or queue, reply["batch"]
            for start in range(0, len(batch), _SETS_AT_ONCE):
                keys = batch[start : start + _SETS_AT_ONCE]
                measured = self._distances(self._sets(keys, reply["stored"] or {}))
                distances += [measured.get(key, np.nan) for key in keys]

    def _sets(self, keys: list[str], stored: dict[str, str]) -> Iterator[tuple[str, Prepared]]:
        """Those that are still there. One at a time, they stay in the processor's cache."""
        live, cache, room = self._definition, self._caches.sets, self._room
        names = {
            key: (live.collection_id, live.version, self._mode, key, stored.get(key))
            for key in keys
            if key in stored or not room
        }
        for key in [*names] if room else ():
            if (prepared := cache.get(names[key])) is not None:
                del names[key]
                yield key, prepared
        large = live.encoder.dim > _FEW_DIMS
        for key, one in rows.sets_by_key(self._session, live.collection_id, [*names], large):
            prepared = _scaled(one) if self._mode == "cosine" else (self._normalized(one),)
            if room:
                cache.put(names[key], prepared, room)
            yield key, prepared

    def _normalized(self, one: PointSet) -> Floats:
        one = PointSet(one.points.astype(np.float64, copy=False), one.weights)
        return normalized(one.support(), self._mode).points

    def _distances(self, sets: Iterator[tuple[str, Prepared]]) -> dict[str, float]:
        squares: dict[str, Any]
        if self._mode == "cosine":
            # Each set has a product of its own, so copies of a set get the very same distance.
            query = np.asfortranarray(self._points, np.float32)
            with np.errstate(all="ignore"):
                squares = {key: on_sphere(query, *one) for key, one in sets if len(one[0])}
        elif squares := {key: PointSet(one[0]) for key, one in sets}:
            gaps = nearest_points.exact(self._points, [*squares.values()]).there
            squares = dict(zip(squares, gaps**2, strict=True))
        return {key: math.sqrt(own @ self._shares) for key, own in squares.items()}

    def _ask(self, *step: object) -> Any:
        """`step` are the last arguments of slosh._serve_part."""
        cache, summary, request = self._postings, self._summary, self._request
        epoch = snapshot = listed = None
        if cache is not None and summary is not None:
            filtered = request.filter is not None or request.keys is not None
            size = _LISTED * max(request.k, constants.FEWEST_PART_HITS) * (10 if filtered else 1)
            with cache.lock:
                epoch, snapshot = cache.epoch, cache.snapshot
                listed = cache.voted_keys(summary, size)
        params = (
            self._definition.collection_id,
            self._definition.version,
            epoch,
            snapshot,
            None if listed is None else wire.array_literal(listed),
            *self._encoded,
            request.filter and request.where,
            None if request.keys is None else wire.array_literal(request.keys),
            request.recall,
            request.k,
            self._mode,
            *step,
        )
        reply = json.loads(self._session.call("serve_part", params))
        if isinstance(reply, str):
            raise REFUSALS[reply]
        if cache is not None and snapshot is not None:
            cache.still_whole(snapshot, reply["now"])
        return reply

    @cached_property
    def _encoded(self) -> list[object]:
        """The summary, as slosh._part_summary gives it."""
        if (summary := self._summary) is None:
            return [None] * 4
        vector, index = summary.vector, self._definition.index
        if index is not None and index.family == "Signatures":
            vector = np.bincount(summary.codes, summary.shares, len(vector)).astype(np.float32)
        return [
            wire.vector(vector),
            "{" + ",".join(map(str, summary.codes.tolist())) + "}",
            wire.float8_array(summary.shares),
            wire.float8_array(summary.gaps),
        ]


def _scaled(one: PointSet) -> Prepared:
    """The points that count, in float32, and the factors that bring them to length 1."""
    points, squares = one.points, np.vecdot(one.points, one.points)
    if one.weights is not None or not 1e-30 < squares.min() <= squares.max() < 1e30:
        if len(points := unpadded(one).points):
            points = normalized(PointSet(points.astype(np.float64)), "cosine").points
        squares = np.ones(len(points))
    return points.astype(np.float32, copy=False), (1 / np.sqrt(squares)).astype(np.float32)
