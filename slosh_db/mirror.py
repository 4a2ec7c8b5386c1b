"""A copy of a k-means index's bucket rows in this process, so the server only has to rerank.

It is never trusted: with each rerank, the server checks that no set was filed since the copy's
moment, and reports whether every key still exists.
"""

import json
import threading
from typing import Any

import numpy as np

from slosh_db.definition import Index
from slosh_db.hashing.memory import MemoryBuckets
from slosh_db.storage import wire
from slosh_db.storage.session import Session

_ROWS_AT_ONCE = 20_000


class Mirror:
    def __init__(self, index: Index) -> None:
        self.index = index
        self.lock = threading.Lock()
        self.moment: dict[str, Any] | None = None
        settings = index.hasher.settings
        self.buckets = MemoryBuckets(settings["sketch"], settings["buckets"])

    def catch_up(self, session: Session, room: int) -> bool:
        """Returns False if the rows outgrow `room` bytes, or this server cannot vouch for them."""
        with self.lock, session.transaction(snapshot=True):
            moment = session.value("moment")
            if moment is None:
                return False
            query = "all_filed" if self.moment is None else "filed_since"
            since = json.dumps(self.moment)
            for rows in session.stream(query, _ROWS_AT_ONCE, index=self.index.id, moment=since):
                keys, codes, sketches = map(list, zip(*rows, strict=True))
                self.buckets.put(keys, np.array(codes), wire.read_vectors(sketches))
                if self.buckets.bytes > room:
                    return False
            # A restart voids the copy, so keep the start time that the first rows came from.
            self.moment = json.loads(moment) | (
                {"started": self.moment["started"]} if self.moment else {}
            )
        return True

    def forget_deleted(self, session: Session, collection_id: int, keys: list[str]) -> None:
        with self.lock, session.transaction(by_key=True):
            existing = session.column("existing_keys", collection=collection_id, keys=keys)
            self.buckets.remove(set(keys).difference(existing))


class Mirrors:
    """The mirrors of one Database, within one budget of memory."""

    def __init__(self, budget: int) -> None:
        self._budget = budget
        self._held: dict[int, Mirror] = {}
        self._queries: dict[int, int] = {}
        self._loading = threading.Lock()

    def get(
        self, session: Session, collection_id: int, index: Index, queries: int
    ) -> Mirror | None:
        """A mirror is only loaded once enough queries have come to pay for it."""
        mirror = self._held.get(collection_id)
        if mirror is not None and mirror.index.id == index.id:
            return mirror
        self._held.pop(collection_id, None)
        self._queries[collection_id] = asked = self._queries.get(collection_id, 0) + queries
        if index.family != "KMeans" or asked < 16 + index.size // 500:
            return None
        least = MemoryBuckets.bytes_for(index.size, index.hasher.settings["sketch"], 0)
        if least >= self._room(collection_id) or not self._loading.acquire(blocking=False):
            return None
        try:
            mirror = Mirror(index)
            return mirror if self.catch_up(session, collection_id, mirror) else None
        finally:
            self._loading.release()

    def catch_up(self, session: Session, collection_id: int, mirror: Mirror) -> bool:
        fits = mirror.catch_up(session, self._room(collection_id))
        if fits:
            self._held[collection_id] = mirror
        else:
            self.drop(collection_id)
            self._queries[collection_id] = -mirror.index.size  # trying again soon is no use
        return fits

    def drop(self, collection_id: int) -> None:
        self._held.pop(collection_id, None)
        self._queries.pop(collection_id, None)

    def clear(self) -> None:
        self._held.clear()

    @property
    def bytes(self) -> int:
        return sum(mirror.buckets.bytes for mirror in list(self._held.values()))

    def _room(self, collection_id: int) -> int:
        own = self._held.get(collection_id)
        return self._budget - self.bytes + (own.buckets.bytes if own else 0)
