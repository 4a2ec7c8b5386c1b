"""A copy of a Postings index's bucket rows in this process. See cache.py for how it is checked."""

from collections.abc import Sequence

import numpy as np

from slosh_db.base import constants
from slosh_db.base.points import Floats
from slosh_db.catalog.definition import Definition, Index
from slosh_db.embedding.learned.coverage import PartSummary
from slosh_db.search.cache.buckets import Cache
from slosh_db.storage import wire
from slosh_db.storage.session import Session

_SETS_AT_ONCE = 5000
_KEY_BYTES = 150
_LEAST_INSIDE = 1 / 3


class PostingCache(Cache):
    """Sets are numbered as they arrive. A deleted one stays, and the server passes over it."""

    def __init__(self, definition: Definition, index: Index) -> None:
        super().__init__(definition, index)
        self._hasher = index.hasher
        self._keys: list[str] = []
        self._numbers: dict[str, int] = {}
        self._replaced = np.empty(0, np.int64)
        # For each bucket, its sets' numbers and their squared distances from the landmark.
        empty = np.empty(0, np.int32), np.empty(0, np.float32)
        self._lists = [empty] * index.hasher.settings["buckets"]
        self._bytes = 0

    @staticmethod
    def least_bytes(index: Index) -> float:
        # Without common points, such as words, the server reads the buckets as quickly as a cache.
        if not index.hasher.settings.get("concentrated"):
            return np.inf
        return int(index.size * (_KEY_BYTES + 8 * index.hasher.arrays["shares"].sum()))

    @property
    def bytes(self) -> int:
        return self._bytes

    def read_new_rows(self, session: Session, room: int) -> bool:
        query = "all_postings" if self.snapshot is None else "new_postings"
        scope = self.definition.scope
        for rows in session.stream(query, _SETS_AT_ONCE, snapshot=self.snapshot, **scope):
            self._add([key for key, _ in rows], [wire.read_array(pairs) for _, pairs in rows])
            if self._bytes > room:
                return False
        return True

    def voted_keys(self, summary: PartSummary, size: int) -> list[str] | None:
        """As slosh._voted_keys, except that even the fullest buckets are cheap to read here."""
        own, codes, shares, _ = summary
        outside = self._hasher.probe(own[None]).costs[0]
        if shares[outside[codes] <= 0].sum() < _LEAST_INSIDE:
            return None
        outside[codes] = np.inf
        outside[self._hasher.arrays["shares"][0] > constants.SPARSE_POSTING] = np.inf
        nearby = outside.argpartition(constants.NEARBY_POSTINGS)[: constants.NEARBY_POSTINGS]
        weights = dict.fromkeys(nearby.tolist(), 0.1 / len(codes))
        weights.update(zip(codes.tolist(), shares.tolist(), strict=True))

        outside_means = self._hasher.arrays["outside_means"][0]
        scores = np.zeros(len(self._keys), np.float32)
        for code, weight in weights.items():
            numbers, squares = self._lists[code]
            gains = outside_means[code] ** 2 - np.maximum(squares, own[code] ** 2)
            np.add.at(scores, numbers, weight * np.maximum(gains, 1e-9))
        scores[self._replaced] = 0
        best = np.flatnonzero(scores > 0)
        if len(best) > size:
            best = best[scores[best].argpartition(-size)[-size:]]
        return [self._keys[i] for i in best[np.argsort(-scores[best])].tolist()]

    def _add(self, keys: list[str], pairs: Sequence[Floats]) -> None:
        """`pairs` has for each key its rows of (code, distance)."""
        old = [self._numbers[key] for key in keys if key in self._numbers]
        self._replaced = np.append(self._replaced, np.array(old, np.int64))
        numbers = np.arange(len(self._keys), len(self._keys) + len(keys), dtype=np.int32)
        self._keys += keys
        self._numbers.update(zip(keys, numbers.tolist(), strict=True))

        codes, distances = np.concatenate(pairs).T
        order = np.argsort(codes.astype(np.int16), kind="stable")
        owners = numbers.repeat([len(own) for own in pairs])[order]
        squares = (distances[order] ** 2).astype(np.float32)
        present, starts = np.unique(codes[order].astype(int), return_index=True)
        pieces = zip(
            present, np.split(owners, starts[1:]), np.split(squares, starts[1:]), strict=True
        )
        for code, new_owners, new_squares in pieces:
            old_owners, old_squares = self._lists[code]
            self._lists[code] = (
                np.append(old_owners, new_owners),
                np.append(old_squares, new_squares),
            )
        self._bytes += 8 * len(owners) + _KEY_BYTES * len(keys) + sum(map(len, keys))
