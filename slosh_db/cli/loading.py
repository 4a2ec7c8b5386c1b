"""Store what the readers find, one transaction for each batch."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from slosh_db import Collection, Database, InvalidInput, Record
from slosh_db.base.batching import batched
from slosh_db.catalog.definition import family
from slosh_db.catalog.encoder import Encoder
from slosh_db.errors import quoted
from slosh_db.formats import Found, Rejected
from slosh_db.formats.common.schema import Schema
from slosh_db.maintain import file_columns
from slosh_db.maintain.write import batches
from slosh_db.records import Written, check_name

_MOST_SETS = 8192
_MOST_NUMBERS = 4_000_000


class Loader:
    """Creates the collection with the first batch. Without a database, it only checks."""

    def __init__(
        self,
        db: Database | None,
        name: str,
        existing: Collection | None,
        definition: dict[str, Any],
        schema: Schema,
        reject: Callable[[Rejected], None],
    ) -> None:
        self._db, self._name, self._definition = db, check_name(name), definition
        self._schema, self._reject = schema, reject
        self._named = schema.coords is not None
        self._encoder = None if existing is None else existing._state.definition.encoder
        self.collection: Collection | None = None
        self.dim: int | None = None
        self.written = Written()
        self.sets = self.points = 0
        if definition["hashing"] is not None:
            family(definition["hashing"])

    def load(self, items: Iterable[Found | Rejected]) -> None:
        for batch in batched(self._fitting(items), _size, _MOST_SETS, _MOST_NUMBERS):
            self._prepare(batch[0].record.points.shape[1])
            self._store(batch)

    def _fitting(self, items: Iterable[Found | Rejected]) -> Iterator[Found]:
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
            self.sets, self.points = self.sets + 1, self.points + size
            yield item

    def _prepare(self, dim: int) -> None:
        how, names = self._definition, self._schema.coords
        if self._db is None:
            self._encoder = self._encoder or Encoder.define(
                dim, how["embedding"], how["normalize"], how["preset"]
            )
            return
        if self.collection is None:
            self.collection = self._db.create_collection(self._name, dim, exist_ok=True, **how)
        if not self._named and names is not None and len(names) == dim:
            file_columns.remember_coordinates(self.collection._state, names, self._schema.arcsinh)
            self._named = True

    def _store(self, batch: list[Found]) -> None:
        records = [one.record for one in batch]
        try:
            if self.collection is None:
                self._rehearse(records)
            else:
                self.written += self.collection.upsert(records, index=False)
        except InvalidInput as error:
            if len(batch) > 1:  # halve it, to find the sets that the collection refuses
                self._store(batch[: len(batch) // 2])
                self._store(batch[len(batch) // 2 :])
                return
            place, record = batch[0]
            self.sets, self.points = self.sets - 1, self.points - len(record.points)
            self._reject(Rejected(place, str(record.key), str(error)))

    def _rehearse(self, records: list[Record]) -> None:
        """All that a write does before it reaches the server."""
        encoder = self._encoder
        assert encoder is not None
        entries = [batches.checked(record, encoder) for record in records]
        for some in batches.batched(entries, encoder):
            sets, keys = [entry.set for entry in some], [entry.key for entry in some]
            if encoder.unit is None:
                encoder = encoder.fixed_by(sets)
            encoder.vectors(sets, list(map(batches.subject, keys)).__getitem__)
        self._encoder = encoder


def _size(found: Found) -> int:
    size: int = found.record.points.size
    return size + len(str(found.record.metadata)) // 8
