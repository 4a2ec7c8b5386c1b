"""Find the sets that best cover a part.

The server ranks the sets (storage/sql/containing/ranking.sql), and the most promising are measured
on their raw points. It measures them too, unless comparing points costs more than sending them.
"""

import json
import math
from bisect import bisect_right
from typing import Any

import numpy as np

from slosh_db.base import constants
from slosh_db.base.points import Floats, PointSet
from slosh_db.catalog.definition import Definition
from slosh_db.embedding.learned.coverage import Coverage, PartSummary
from slosh_db.embedding.normalize import normalized
from slosh_db.embedding.packed import masses
from slosh_db.records import Hit, Hits
from slosh_db.search.cache.postings import PostingCache
from slosh_db.search.rerank import nearest_points
from slosh_db.search.server import CacheBehind, DefinitionChanged, Request
from slosh_db.storage import rows, wire
from slosh_db.storage.session import Session

_SETS_AT_ONCE = 200
_LISTED = 25  # keys that the cache offers for each hit


class PartSearch:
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
        self._summary: PartSummary | None = None
        self._error = 0.0  # see slosh._quantization_error
        if isinstance(encoder.embedding, Coverage) and encoder.normalize == self._mode:
            self._summary = summary = encoder.embedding.sketch(part)
            spread = encoder.embedding.arrays["spread"].item()
            self._error = spread * math.sqrt(summary.shares @ summary.gaps**2)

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
        hits = max(k, constants.FEWEST_PART_HITS)
        lookahead = 1 - constants.LOOKAHEAD_PER_NINE * math.log10(1 - recall) if recall < 1 else 1
        queue, bounds, whole = self._ask(hits)
        best: list[Hit] = []
        ranks: dict[str, int] = {}
        wanted = math.ceil(lookahead * (hits + 2))
        while wanted > (done := len(ranks)):
            if wanted > len(queue) and not whole:
                ranked, _, whole = self._ask(math.ceil(wanted / lookahead))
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
                noise = self._error / max(best[-1].distance, 1.4 * self._error)
                deepest = max(ranks[hit.key] for hit in best)
                wanted = math.ceil(deepest * (lookahead + 10 * (lookahead - 1) * noise**4))
        return best

    def _measured(self, keys: list[str]) -> list[Hit]:
        found = rows.records_by_key(self._session, self._definition.collection_id, keys)
        if not found:
            return []
        sets = [
            normalized(PointSet(one.points, one.weights).support(), self._mode)
            for one in found.values()
        ]
        distances = np.sqrt(
            nearest_points.exact(self._points, sets).there ** 2 @ self._shares
        ).tolist()
        return [
            Hit(key, distance, dict(one.metadata or {}))
            for (key, one), distance in zip(found.items(), distances, strict=True)
        ]

    def _ask(self, hits: int, *part: Floats) -> list[Any]:
        """With the part's points and shares, the server's hits. Without them, its ranking."""
        cache, summary, request = self._cache, self._summary, self._request
        epoch = snapshot = listed = None
        if cache is not None and summary is not None:
            filtered = request.filter is not None or request.keys is not None
            size = _LISTED * max(hits, constants.FEWEST_PART_HITS) * (10 if filtered else 1)
            with cache.lock:
                epoch, snapshot, listed = (
                    cache.epoch,
                    cache.snapshot,
                    cache.voted_keys(summary, size),
                )
        params = (
            self._definition.collection_id,
            self._definition.version,
            epoch,
            snapshot,
            None if listed is None else wire.array_literal(listed),
            *(_encoded(summary) if summary else [None] * 4),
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


def _encoded(summary: PartSummary) -> list[object]:
    return [
        wire.vectors(summary.vector[None])[0][4:],
        "{" + ",".join(map(str, summary.codes.tolist())) + "}",
        wire.float8_array(summary.shares),
        wire.float8_array(summary.gaps),
    ]
