"""Run a plan's steps with the client's cache."""

import json
import math
import struct
from typing import Any

import numpy as np

from slosh_db.base.points import Ints, Vectors
from slosh_db.hashing.memory import MemoryList, OneBucket
from slosh_db.search import server
from slosh_db.search.cache import planner
from slosh_db.search.cache.buckets import BucketCache
from slosh_db.search.cache.steps import Probe, RangeSearch, Scan, some_rows
from slosh_db.search.server import REFUSALS, Answer, CacheBehind, Request
from slosh_db.storage import wire
from slosh_db.storage.session import Session

_SHORT_LIST = 50


class CachedSearch:
    """The cache makes the short lists, and the server reranks: see storage/sql/search/cache.sql."""

    def __init__(
        self,
        cache: BucketCache,
        session: Session,
        request: Request,
        vectors: Vectors,
        rows: MemoryList | None = None,
    ) -> None:
        """With `rows`, it searches those in place of all the cache's."""
        self._cache, self._definition = cache, cache.definition
        self._session, self._request, self._vectors = session, request, vectors
        self._rows = rows or cache.buckets
        self._tree = OneBucket(cache.tree.hasher) if rows else cache.tree
        self._matching = None if rows else cache.matching(request.filter)

    def run(self) -> list[Answer]:
        plan = planner.plan(self._definition, self._tree, self._request, self._vectors)
        try:
            step = next(plan)
            while True:
                if isinstance(step, Probe):
                    step = plan.send(self.probe(step))
                elif isinstance(step, RangeSearch):
                    step = plan.send(self.range_search(step))
                else:
                    step = plan.send(self.scan(step))
        except StopIteration as end:
            answers: list[Answer] = end.value
            return answers

    def scan(self, step: Scan) -> list[Answer]:
        cache, path, matching = self._cache, self._request.filter, self._matching
        is_own = self._rows is cache.buckets
        if step.budget is None or path is None or not (is_own or step.by_fields):
            return self.scan_on_server(step)
        too_many = [Answer([], [], [], step.budget)] * len(step.rows)
        is_few = cache.few_by_fields.get((path, step.budget)) if step.by_fields else True
        if is_few is False or not is_own:
            return too_many
        if matching is None or is_few is None:
            answers = self.scan_on_server(step)
            if step.by_fields:
                cache.note_few(path, step.budget, is_few := answers[0].seen < step.budget)
            if is_few:
                cache.note_scans(self._session, self._request, len(step.rows))
            return answers
        if len(matching.ids) >= step.budget:
            return too_many
        # An exact search of the rows that match finds what the scan would.
        exact, vectors = self._request._replace(recall=1), some_rows(self._vectors, step.rows)
        answers = CachedSearch(cache, self._session, exact, vectors, matching).run()
        if cache.matching(path) is not matching:  # another thread has seen a write
            return self.scan_on_server(step)
        return [answer._replace(seen=len(matching.ids)) for answer in answers]

    def scan_on_server(self, step: Scan) -> list[Answer]:
        vectors, kind = (
            some_rows(self._vectors, step.rows),
            "by fields" if step.by_fields else "scan",
        )
        return server.serve(
            self._session, self._definition, self._request, vectors, kind, step.budget
        )

    def probe(self, step: Probe) -> list[Answer]:
        rows, sketches, codes, shortlist = step
        with self._cache.lock:
            snapshot = self._cache.snapshot
            ctids, squares = self._rows.nearest(some_rows(sketches, rows), codes, shortlist)
        if self._matching is not None:
            counts = self._matching.count_among(ctids)
            if max(counts) < self._request.k:  # the server need not be asked for too few
                return [Answer([], [], [], 0, too_few=count) for count in counts]
        listed = ctids.tolist()
        reranked = self._rerank(rows, ctids, listed, snapshot)
        return [
            Answer(keys, distances, metadata, seen, None if own[-1] < 0 else square**0.5, own)
            for (keys, distances, metadata, seen), own, square in zip(
                reranked, listed, squares[:, -1].tolist(), strict=True
            )
        ]

    def range_search(self, step: RangeSearch) -> list[Answer | None]:
        regions = step.regions
        with self._cache.lock:
            snapshot = self._cache.snapshot
            within = self._rows.within
            found = [within(step.sketches[row], codes, bound) for row, codes, bound, _ in regions]
        results: list[Answer | None] = [None] * len(regions)
        asked = {}
        for i, (region, ctids) in enumerate(zip(regions, found, strict=True)):
            if len(ctids) >= step.most:
                continue
            known = set(region.first.ctids if region.first else ())
            if region.first is not None and known.issuperset(ctids):
                results[i] = region.first
            else:
                asked[i] = list(known.union(ctids))
        if asked:
            size = max(1, *map(len, asked.values()))
            listed = [own + [-1] * (size - len(own)) for own in asked.values()]
            rows = [regions[i].row for i in asked]
            reranked = self._rerank(rows, np.array(listed), listed, snapshot)
            for i, answer in zip(asked, reranked, strict=True):
                results[i] = Answer(*answer)
        return results

    def _rerank(
        self, rows: list[int], ctids: Ints, listed: list[list[int]], snapshot: str | None
    ) -> list[Any]:
        if len(rows) == 1 and ctids.size <= 3 * self._request.k + _SHORT_LIST:
            now, *answers = self._rerank_here(self._vectors[rows[0]], ctids, snapshot)
        else:
            now, *answers = server.call(
                self._session,
                self._definition,
                self._request,
                "rerank_ctids",
                self._definition.generation,
                self._cache.epoch,
                snapshot,
                wire.real_array(some_rows(self._vectors, rows)),
                self._vectors.shape[1],
                wire.tid_array(ctids),
                ctids.shape[1],
            )
        if now != snapshot:
            self._cache.still_whole(snapshot, now)
        # Without any hit the count may be unknown. The search then widens, or it has its answer.
        gaps = [i for i, own in enumerate(listed) if 0 < answers[i][3] < len(own) - own.count(-1)]
        if gaps:
            raise CacheBehind(ctids[gaps])
        return list(answers)

    def _rerank_here(self, vector: Vectors, ctids: Ints, snapshot: str | None) -> list[Any]:
        """For one short list, a plain statement and a sort in Python beat PL/pgSQL."""
        definition, (k, _, radius, _, path, _) = self._definition, self._request
        live = definition.collection_id, definition.version, definition.generation
        asked = wire.vector(vector), wire.tid_array(ctids), path
        result = self._session.result("measure_ctids", (*live, self._cache.epoch, snapshot, *asked))
        cell, count = result.get_value, result.ntuples - 1
        if (now := cell(count, 1).decode()) in REFUSALS:
            raise REFUSALS[now]
        distances = struct.unpack(f">{count}d", b"".join([cell(row, 0) for row in range(count)]))
        # A set that the filter leaves out comes without its key.
        found = [(far, cell(row, 1), row) for row, far in enumerate(distances)]
        if path is not None or radius is not None:
            limit = math.inf if radius is None else radius
            found = [one for one in found if one[1] and one[0] <= limit]
        best = sorted(found)[:k]
        metadata = json.loads(b"[%b]" % b",".join([cell(row, 2) for _, _, row in best]))
        return [
            now,
            ([key.decode() for _, key, _ in best], [one[0] for one in best], metadata, count),
        ]
