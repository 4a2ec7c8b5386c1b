"""A copy of a k-means index's bucket rows in this process, so the server only has to rerank.

It knows each vector by its ctid, and it is never trusted. With each rerank, the server checks that
no bucket row was written since the copy's snapshot, and counts the ctids that still hold a vector.
"""

import threading
import weakref
from abc import ABC, abstractmethod
from collections import Counter

import numpy as np

from slosh_db.base import forks
from slosh_db.base.points import Ints
from slosh_db.catalog.definition import Definition, Index
from slosh_db.hashing.kmeans import KMeansHasher
from slosh_db.hashing.memory import MemoryBuckets, MemoryList, MemoryTree
from slosh_db.search.cache.sets import SetCache
from slosh_db.search.server import Request
from slosh_db.storage import wire
from slosh_db.storage.session import Encoded, Session

_ROWS_AT_ONCE = 20_000
_SCANS_BEFORE_LOADING = 4
_FILTERS_COUNTED = 1000

_all_caches: "weakref.WeakSet[BucketCaches]" = weakref.WeakSet()


class Cache(ABC):
    """What the caches of all hash families share."""

    def __init__(self, definition: Definition, index: Index) -> None:
        self.definition = definition
        self.lock = threading.Lock()
        self.epoch: str | None = None
        self.snapshot: str | None = None  # every bucket row that it sees is here

    def is_current(self, epoch: str | None, version: int) -> bool:
        return version == self.definition.version and self.epoch in (None, epoch)

    def still_whole(self, snapshot: str | None, now: str) -> None:
        with self.lock:
            if self.snapshot == snapshot:
                self.snapshot = now

    @staticmethod
    @abstractmethod
    def least_bytes(index: Index) -> float:
        """Infinite for an index that this kind of cache does not serve."""

    @property
    @abstractmethod
    def bytes(self) -> int: ...

    @abstractmethod
    def read_new_rows(self, session: Session, room: int) -> bool:
        """Inside one snapshot. Returns False if the rows outgrow `room` bytes."""


class BucketCache(Cache):
    def __init__(self, definition: Definition, index: Index) -> None:
        super().__init__(definition, index)
        settings = index.hasher.settings
        self.buckets = MemoryBuckets(settings["sketch"], settings["buckets"])
        assert isinstance(index.hasher, KMeansHasher)
        self.tree = MemoryTree(index.hasher)
        self._width, self._most_matches = settings["sketch"], max(2000, index.size // 4)
        # By filter, until the next write: how often it needed a scan, and the rows that match it.
        self._scans: Counter[str] = Counter()
        self._matching: dict[str, MemoryList] = {}
        # By filter and budget, likewise: whether the indexed fields show that few sets match.
        self.few_by_fields: dict[tuple[str, int], bool] = {}
        self._room = 0

    def matching(self, path: str | None) -> MemoryList | None:
        """The rows that match a filter, if they are held."""
        return self._matching.get(path or "")

    def note_few(self, path: str, budget: int, is_few: bool) -> None:
        if len(self.few_by_fields) > _FILTERS_COUNTED:
            self.few_by_fields = {}
        self.few_by_fields[path, budget] = is_few

    def note_scans(self, session: Session, request: Request, count: int) -> None:
        """Where scans keep being needed, holding the rows that match is cheaper."""
        path = request.filter or ""
        with self.lock:
            if len(self._scans) > _FILTERS_COUNTED:
                self._scans.clear()
            self._scans[path] += count
            if self._scans[path] < _SCANS_BEFORE_LOADING or path in self._matching:
                return
            self._scans[path] = -1000  # if they do not fit, trying again soon is no use
            most = min(
                self._most_matches,
                (self._room - self.bytes) // MemoryList.bytes_for(1, self._width),
            )
            # These may be newer than the cache's snapshot, but then the next rerank says so.
            found = session.run(
                "matching_bucket_rows",
                filter=request.where,
                most=max(most, 0) + 1,
                **self.definition.scope,
            )
            if 0 < len(found) <= most:
                tids, sketches = zip(*found, strict=True)
                self._matching[path] = MemoryList(wire.read_tids(tids), wire.read_vectors(sketches))

    def _forget_filters(self) -> None:
        self._scans.clear()
        self._matching, self.few_by_fields = {}, {}

    @staticmethod
    def least_bytes(index: Index) -> float:
        if index.family != "KMeans":
            return np.inf
        return MemoryBuckets.bytes_for(index.size, index.hasher.settings["sketch"])

    @property
    def bytes(self) -> int:
        return self.buckets.bytes + sum(rows.bytes for rows in list(self._matching.values()))

    def read_new_rows(self, session: Session, room: int) -> bool:
        self._forget_filters()
        self._room = room
        query = "all_bucket_rows" if self.snapshot is None else "new_bucket_rows"
        scope = self.definition.scope
        for rows in session.stream(query, _ROWS_AT_ONCE, snapshot=self.snapshot, **scope):
            tids, codes, sketches = zip(*rows, strict=True)
            ctids = wire.read_tids(tids)
            if self.snapshot is not None:
                self.buckets.remove(ctids)  # a deleted set may have had the ctid before
            self.buckets.add(
                ctids, self.tree.hasher.numbers(np.array(codes)), wire.read_vectors(sketches)
            )
            if self.buckets.bytes > room:
                return False
        return True

    def forget_empty(self, session: Session, ctids: Ints) -> None:
        with self.lock:
            asked = Encoded(wire.tid_array(ctids))
            live = session.column("live_ctids", ctids=asked, **self.definition.scope)
            self.buckets.remove(np.setdiff1d(ctids, wire.read_tids(live)))
            self._forget_filters()


class BucketCaches:
    """The caches of one Database, within one budget of memory."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._held: dict[int, Cache] = {}
        self._queries: dict[int, int] = {}
        self._loading = threading.Lock()
        self.sets = SetCache()  # it has the room that the others leave
        _all_caches.add(self)

    def get(
        self, session: Session, definition: Definition, queries: int, kind: type[Cache]
    ) -> Cache | None:
        """A cache is only loaded once enough queries have come to pay for it."""
        collection_id, index = definition.collection_id, definition.index
        cache = self._held.get(collection_id)
        if cache is not None and cache.definition.version == definition.version:
            return cache if isinstance(cache, kind) else None
        self._held.pop(collection_id, None)
        self._queries[collection_id] = asked = self._queries.get(collection_id, 0) + queries
        if index is None or asked < 16 + index.size // 500:
            return None
        least = kind.least_bytes(index)
        if least >= self._room(collection_id) or not self._loading.acquire(blocking=False):
            return None
        try:
            fresh = kind(definition, index)
            return fresh if self.catch_up(session, fresh) else None
        finally:
            self._loading.release()

    def catch_up(self, session: Session, cache: Cache) -> bool:
        """Returns whether the cache is whole now. If not, it is dropped."""
        collection_id, index = cache.definition.collection_id, cache.definition.index
        with cache.lock, session.transaction(snapshot=True):
            epoch, now, version = session.run("snapshot", **cache.definition.scope)[0]
            if not cache.is_current(epoch, version):
                self.drop(collection_id)
                return False
            if epoch is not None and cache.read_new_rows(session, self._room(collection_id)):
                cache.epoch, cache.snapshot = epoch, now
                self._held[collection_id] = cache
                return True
        # It does not fit, or this server cannot vouch for it. Trying again soon is no use.
        self.drop(collection_id)
        self._queries[collection_id] = -(index.size if index else 0)
        return False

    def drop(self, collection_id: int) -> None:
        self._held.pop(collection_id, None)
        self._queries.pop(collection_id, None)

    def clear(self) -> None:
        self._held.clear()
        self.sets = SetCache()

    def forget_other_threads(self) -> None:
        """After a fork. A cache that one of them was changing cannot be used."""
        self._loading, self.sets = threading.Lock(), SetCache()
        self._held = {key: cache for key, cache in self._held.items() if not cache.lock.locked()}

    @property
    def bytes(self) -> int:
        return sum(cache.bytes for cache in list(self._held.values()))

    @property
    def spare_bytes(self) -> int:
        return self._budget - self.bytes

    def _room(self, collection_id: int) -> int:
        own = self._held.get(collection_id)
        return self.spare_bytes + (own.bytes if own else 0)


def _after_fork() -> None:
    for caches in list(_all_caches):
        caches.forget_other_threads()


forks.register(after_in_child=_after_fork)
