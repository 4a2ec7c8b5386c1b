"""Find each side's quickest setting that reaches the recall."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

import slosh_db
from benchmarks.measure import RECALL, Contender, K, keys_of, race
from benchmarks.peer import Peer
from slosh_db.base.points import Floats, Vectors

_ASKED = (0.8, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995, 0.999, 1)
_LADDERS = {
    "hnsw.ef_search": (10, 14, 20, 28, 40, 64, 100, 160, 250, 400, 640, 1000),
    "ivfflat.probes": (1, 2, 4, 8, 16, 32, 64, 128),
}


class Tuner:
    """`tried` keeps every setting's recall and times, for a plot."""

    def __init__(self, queries: Sequence[Floats], truths: Sequence[set[str]]) -> None:
        self.queries, self.truths = queries, truths
        self.tried: list[Contender] = []

    def asking(self, name: str, search: Callable[..., Sequence[str]]) -> Contender:
        """For slosh-db, whose setting is the `recall` that it is asked for."""
        for recall in _ASKED:
            one = self._try(Contender(name, f"asked {recall}", partial(search, recall=recall)))
            if one.recall >= RECALL:
                break
        return one

    def peer(
        self, name: str, peer: Peer, setting: str, where: str = "true", give_up_ms: float = np.inf
    ) -> tuple[Contender, Peer]:
        """Climbs a ladder of values, and then halves the last step twice."""
        fixed = {"enable_seqscan": "off", "enable_bitmapscan": "off"}
        if where != "true":
            fixed |= {"hnsw.iterative_scan": "relaxed_order", "enable_sort": "off"}
        tuned = peer.tuned(fixed)

        def at(value: int) -> Contender:
            tuned.connection.execute(f"SET {setting} = {value}")
            label = f"{setting.split('.')[1]} {value}"
            return self._try(Contender(name, label, partial(tuned.search, where=where)))

        low = high = _LADDERS[setting][0]
        for high in _LADDERS[setting]:
            if (best := at(high)).recall >= RECALL or best.ms > give_up_ms:
                break
            low = high
        for _ in range(2):
            if high - low > 1 and best.recall >= RECALL:
                if (one := at(middle := (low + high) // 2)).recall >= RECALL:
                    best, high = one, middle
                else:
                    low = middle
        tuned.connection.execute(f"SET {setting} = {high}")
        return best, tuned

    def final(self, *contenders: Contender) -> list[Contender]:
        """Time these afresh, taking turns."""
        fresh = [replace(one, seconds=[], found=0) for one in contenders]
        race(fresh, self.queries, self.truths)
        return fresh

    def _try(self, one: Contender) -> Contender:
        race([one], self.queries, self.truths, warm_up=5)
        self.tried.append(one)
        return one


def searching(collection: slosh_db.Collection, **how: object) -> Callable[..., list[str]]:
    return lambda points, **more: keys_of(collection.search(points, **how, **more))


def true_neighbors(keys: Sequence[str], stored: Vectors, queries: Vectors) -> list[set[str]]:
    """By brute force in float64. Sets that tie with the last are as good."""
    stored, queries = stored.astype(np.float64), queries.astype(np.float64)
    squares = np.einsum("ij,ij->i", stored, stored)
    truths = []
    for start in range(0, len(queries), 50):
        some = queries[start : start + 50]
        for query, rough in zip(some, squares - 2 * some @ stored.T, strict=True):
            near = np.argpartition(rough, min(200, len(rough) - 1))[:200]
            distances = np.linalg.norm(stored[near] - query, axis=1)
            last = np.sort(distances)[K - 1] * (1 + 1e-6)
            truths.append({keys[i] for i in near[distances <= last]})
    return truths
