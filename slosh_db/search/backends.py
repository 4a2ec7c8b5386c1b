"""Run a plan's steps, each for many queries in one round trip."""

import json
import math
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from slosh_db.base.points import Ints, Vectors
from slosh_db.catalog.definition import Definition
from slosh_db.hashing.base import Sketches
from slosh_db.search.cache import BucketCache
from slosh_db.search.steps import Answer, Plan, Probe, RangeSearch, Request, Scan
from slosh_db.storage import wire
from slosh_db.storage.session import Session


class DefinitionChanged(Exception):
    """The collection is no longer at the version that the search began with."""


class Restricted(Exception):
    """Row-level security lets this role see only some sets."""


class CacheBehind(Exception):
    """Sets were written since the cache's snapshot, or some of the `doubtful` ctids are empty."""

    def __init__(self, doubtful: Ints | None = None) -> None:
        self.doubtful = doubtful


_SHORT_LIST = 40

# What the server replies in place of answers.
_REFUSALS = {"changed": DefinitionChanged, "restricted": Restricted, "written": CacheBehind}


class SearchBackend:
    """The server does all the work: see `_run_steps` in storage/sql/steps.sql."""

    def __init__(
        self, session: Session, definition: Definition, request: Request, vectors: Vectors
    ) -> None:
        self._session = session
        self._definition = definition
        self._request = request
        self._vectors = vectors

    def run(self, plan: Plan) -> list[Answer]:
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

    def run_in_sql(self) -> list[Answer]:
        """Leave the planning to the server too, which alone can narrow a search to some keys."""
        rows = list(range(len(self._vectors)))
        return self._send(rows, [{"recall": self._request.recall}] * len(rows))

    def scan(self, step: Scan) -> list[Answer]:
        return self._send(step.rows, [{"budget": step.budget}] * len(step.rows))

    def probe(self, step: Probe) -> list[Answer]:
        sent = [{"codes": _literal(codes), "size": step.shortlist} for codes in step.codes]
        return self._send(step.rows, sent, _some(step.sketches, step.rows))

    def range_search(self, step: RangeSearch) -> list[Answer | None]:
        rows = [region.row for region in step.regions]
        sent = [
            {
                "codes": _literal(codes),
                "size": step.most,
                "bound": bound,
                "keys": wire.array_literal(first.keys if first else []),
            }
            for _, codes, bound, first in step.regions
        ]
        answers = self._send(rows, sent, _some(step.sketches, rows))
        return [answer if answer.cutoff is None else None for answer in answers]

    def _send(
        self, rows: list[int], sent: Sequence[dict[str, Any]], sketches: Sketches | None = None
    ) -> list[Answer]:
        numbers, index, keys = (
            _some(self._vectors, rows),
            self._definition.index,
            self._request.keys,
        )
        if sketches is not None and sketches.dtype == np.uint8:
            for one, bits in zip(sent, np.unpackbits(sketches, axis=1) + ord("0"), strict=True):
                one["signature"] = bits.tobytes().decode()
        elif sketches is not None:
            numbers = np.concatenate([numbers, sketches], axis=1)
        reply = self._call(
            "run_steps",
            index and index.hasher.tables,
            wire.real_array(numbers),
            self._vectors.shape[1],
            json.dumps(sent),
            None if keys is None else wire.array_literal(keys),
        )
        return [
            Answer(keys or [], distances or [], metadata or [], seen or 0, cutoff)
            for keys, distances, metadata, seen, cutoff in reply
        ]

    def _call(self, query: str, *params: object) -> Any:
        definition, (k, _, radius, path, _) = self._definition, self._request
        given = (definition.collection_id, definition.version, *params, k, path, radius)
        reply = json.loads(self._session.call(query, given))
        if isinstance(reply, str):
            raise _REFUSALS[reply]
        return reply


class CachedBackend(SearchBackend):
    """The cache makes the short lists, and the server reranks: see storage/sql/cache.sql."""

    def __init__(self, cache: BucketCache, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._cache = cache

    def scan(self, step: Scan) -> list[Answer]:
        if step.budget is not None and self._request.filter is not None:
            self._cache.note_scans(self._session, self._request.filter, len(step.rows))
        return super().scan(step)

    def probe(self, step: Probe) -> list[Answer]:
        rows, sketches, codes, shortlist = step
        with self._cache.lock:
            snapshot = self._cache.snapshot
            held = self._cache.rows_for(self._request.filter)
            ctids, squares = held.nearest(_some(sketches, rows), codes, shortlist)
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
            within = self._cache.rows_for(self._request.filter).within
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
            now, *answers = self._call(
                "rerank_ctids",
                self._definition.generation,
                self._cache.epoch,
                snapshot,
                wire.real_array(_some(self._vectors, rows)),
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
        definition, (k, _, radius, path, _) = self._definition, self._request
        live = definition.collection_id, definition.version, definition.generation
        asked = wire.vector(vector), wire.tid_array(ctids), path
        result = self._session.result("measure_ctids", (*live, self._cache.epoch, snapshot, *asked))
        cell, count = result.get_value, result.ntuples - 1
        if (now := cell(count, 1).decode()) in _REFUSALS:
            raise _REFUSALS[now]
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


def _some(matrix: Any, rows: list[int]) -> Any:
    return matrix if len(matrix) == 1 else matrix[rows]


def _literal(codes: Ints) -> str:
    return "{" + str(codes.tolist())[1:-1] + "}"
