"""A copy of a k-means index's bucket rows in this process, so the server only has to rerank.

It knows each vector by its place in the table, and it is never trusted. With each rerank, the
server checks that no set was filed since the copy's snapshot, and counts the places that still hold
a vector.
"""

import threading

import numpy as np

from slosh_db.base.points import Ints
from slosh_db.catalog.definition import Index, Rebuilt
from slosh_db.hashing.memory import MemoryBuckets
from slosh_db.storage import wire
from slosh_db.storage.session import Encoded, Session

_ROWS_AT_ONCE = 20_000


class BucketCache:
    def __init__(self, collection_id: int, index: Index) -> None:
        self.collection_id = collection_id
        self.index = index
        self.lock = threading.Lock()
        self.epoch: str | None = None
        self.snapshot: str | None = None  # a snapshot, in which every filed set is here
        settings = index.hasher.settings
        self.buckets = MemoryBuckets(settings["sketch"], settings["buckets"])

    def catch_up(self, session: Session, room: int) -> bool:
        """Returns False if the rows outgrow `room` bytes, or this server cannot vouch for them."""
        with self.lock, session.transaction(snapshot=True):
            epoch, now, live = session.run("snapshot", collection=self.collection_id)[0]
            if live != self.index.id or self.epoch not in (None, epoch):
                raise Rebuilt
            if epoch is None:
                return False
            query = "all_filed" if self.snapshot is None else "filed_since"
            scope = {"collection": self.collection_id, "index": self.index.id}
            for rows in session.stream(query, _ROWS_AT_ONCE, snapshot=self.snapshot, **scope):
                tids, codes, sketches = zip(*rows, strict=True)
                places = wire.read_tids(tids)
                if self.snapshot is not None:
                    self.buckets.remove(places)  # a deleted set may have had the place before
                self.buckets.add(places, np.array(codes), wire.read_vectors(sketches))
                if self.buckets.bytes > room:
                    return False
            self.epoch, self.snapshot = epoch, now
        return True

    def still_whole(self, snapshot: str | None, now: str) -> None:
        with self.lock:
            if self.snapshot == snapshot:
                self.snapshot = now

    def forget_empty(self, session: Session, places: Ints) -> None:
        with self.lock:
            asked = Encoded(wire.tid_array(places))
            taken = session.column("taken_places", collection=self.collection_id, places=asked)
            self.buckets.remove(np.setdiff1d(places, wire.read_tids(taken)))


class BucketCaches:
    """The caches of one Database, within one budget of memory."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._held: dict[int, BucketCache] = {}
        self._queries: dict[int, int] = {}
        self._loading = threading.Lock()

    def get(
        self, session: Session, collection_id: int, index: Index | None, queries: int
    ) -> BucketCache | None:
        """A cache is only loaded once enough queries have come to pay for it."""
        if index is None:
            return None
        cache = self._held.get(collection_id)
        if cache is not None and cache.index.id == index.id:
            return cache
        self._held.pop(collection_id, None)
        self._queries[collection_id] = asked = self._queries.get(collection_id, 0) + queries
        if index.family != "KMeans" or asked < 16 + index.size // 500:
            return None
        least = MemoryBuckets.bytes_for(index.size, index.hasher.settings["sketch"])
        if least >= self._room(collection_id) or not self._loading.acquire(blocking=False):
            return None
        try:
            cache = BucketCache(collection_id, index)
            return cache if self.catch_up(session, cache) else None
        finally:
            self._loading.release()

    def catch_up(self, session: Session, cache: BucketCache) -> bool:
        collection_id = cache.collection_id
        fits = cache.catch_up(session, self._room(collection_id))
        if fits:
            self._held[collection_id] = cache
        else:
            self.drop(collection_id)
            self._queries[collection_id] = -cache.index.size  # trying again soon is no use
        return fits

    def drop(self, collection_id: int) -> None:
        self._held.pop(collection_id, None)
        self._queries.pop(collection_id, None)

    def clear(self) -> None:
        self._held.clear()

    @property
    def bytes(self) -> int:
        return sum(cache.buckets.bytes for cache in list(self._held.values()))

    def _room(self, collection_id: int) -> int:
        own = self._held.get(collection_id)
        return self._budget - self.bytes + (own.buckets.bytes if own else 0)
