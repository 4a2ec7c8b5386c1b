"""Store what the readers find, one transaction for each batch."""

from collections.abc import Callable, Iterable
from typing import Any

from slosh_db import Collection, Database, InvalidInput
from slosh_db.errors import quoted
from slosh_db.formats import Found, Rejected
from slosh_db.records import Written

_MOST_SETS = 8192
_MOST_NUMBERS = 4_000_000


class Loader:
    """Creates the collection with the first batch. Without a database, it only counts."""

    def __init__(
        self,
        db: Database | None,
        name: str,
        definition: dict[str, Any],
        reject: Callable[[Rejected], None],
    ) -> None:
        self._db, self._name, self._definition, self._reject = db, name, definition, reject
        self.collection: Collection | None = None
        self.dim: int | None = None
        self.written = Written()
        self.sets = self.points = 0

    def load(self, items: Iterable[Found | Rejected]) -> None:
        batch: list[Found] = []
        numbers = 0
        for item in items:
            if isinstance(item, Rejected):
                self._reject(item)
                continue
            key, (size, dim) = str(item.record.key), item.record.points.shape
            self.dim = self.dim or dim
            if dim != self.dim:
                cause = f"set {quoted(key)} has points of dimension {dim}, not {self.dim}"
                self._reject(Rejected(item.place, key, cause))
                continue
            batch.append(item)
            self.sets, self.points = self.sets + 1, self.points + size
            numbers += size * dim + len(str(item.record.metadata)) // 8
            if len(batch) >= _MOST_SETS or numbers >= _MOST_NUMBERS:
                self._store(batch)
                batch, numbers = [], 0
        self._store(batch)

    def _store(self, batch: list[Found]) -> None:
        if not batch or self._db is None or self.dim is None:
            return
        if self.collection is None:
            self.collection = self._db.create_collection(
                self._name, self.dim, exist_ok=True, **self._definition
            )
        try:
            self.written += self.collection.upsert([one.record for one in batch], index=False)
        except InvalidInput as error:
            if len(batch) > 1:  # halve it, to find the sets that the collection refuses
                self._store(batch[: len(batch) // 2])
                self._store(batch[len(batch) // 2 :])
                return
            place, record = batch[0]
            self.sets, self.points = self.sets - 1, self.points - len(record.points)
            self._reject(Rejected(place, str(record.key), str(error)))
