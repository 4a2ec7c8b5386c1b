"""Write sets. A call is one transaction: a set, its vector and its bucket rows change together.

A write that can be repeated shares the collection with other writers. It never waits for one of
them while it holds rows: it rolls back and tries again, so it is never part of a deadlock. A
write that cannot be repeated, or keeps meeting others, takes the collection for itself.
"""

import random
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import chain, count, islice
from typing import TypeVar

from slosh_db.catalog.definition import CollectionState
from slosh_db.errors import InvalidInput
from slosh_db.maintain import batches
from slosh_db.maintain.batches import EncodedBatch, Entry
from slosh_db.records import Record
from slosh_db.storage import locks, rows, wire
from slosh_db.storage.session import Conflict, ConnectionLost, Encoded, Session

T = TypeVar("T")

_PIECE_BYTES = 250_000  # of COPY data: small enough to be joined and sent from the CPU's cache
_SHARED_TRIES = 4
_WAIT_MILLISECONDS = 100


@dataclass(frozen=True)
class Written:
    """How many sets were new, how many took another's place, and how many were stored already."""

    added: int = 0
    replaced: int = 0
    unchanged: int = 0

    def __str__(self) -> str:
        return f"{self.added:,} added, {self.replaced:,} replaced, {self.unchanged:,} unchanged"

    @property
    def total(self) -> int:
        return self.added + self.replaced + self.unchanged

    def __add__(self, other: "Written") -> "Written":
        return Written(
            self.added + other.added,
            self.replaced + other.replaced,
            self.unchanged + other.unchanged,
        )


class Writer:
    """The inside of one write transaction."""

    def __init__(self, state: CollectionState, session: Session) -> None:
        self.state = state
        self.session = session
        found, unit, index_id, self._transaction = session.run("begin_write", collection=state.id)[
            0
        ]
        if found is None:
            raise state.gone()
        self.definition = state.definition
        if (unit, index_id) != (self.definition.encoder.unit, self.definition.index_id):
            self.definition = state.reload(session)

    def store(self, entries: Iterable[Entry], any_thread: bool = False) -> Written:
        """A thread embeds each batch while the server takes in the one before it.

        With `any_thread` it reads `entries` too. A user's iterator may be tied to the caller's.
        """
        if any_thread:
            entries = _giving_way(entries)
        pending = batches.batched(entries, self.definition.encoder)
        written, ready = Written(), self._encode_next(pending)
        with ThreadPoolExecutor(1) as thread:
            while ready is not None:
                source = pending if any_thread else list(islice(pending, 1))
                coming = thread.submit(self._encode_next, source)
                written += self._store(ready)
                ready = coming.result()
        return written

    def erase(self, keys: list[str]) -> int:
        if len(keys) > 100:
            self.session.run("forget_plans")
        erased: int = self.session.value(
            "erase", collection=self.state.id, index=self.definition.index_id, keys=keys
        )
        return erased

    def _encode_next(self, pending: Iterable[list[Entry]]) -> EncodedBatch | None:
        if (batch := next(iter(pending), None)) is None:
            return None
        if self.definition.encoder.unit is None:  # only the first batch, on the caller's thread
            self._fix_encoder(batch)
        return batches.encoded(batch, self.definition)

    def _fix_encoder(self, batch: list[Entry]) -> None:
        before = self.definition.encoder
        encoder = before.fixed_by([entry.set for entry in batch])
        for name, numbers in (encoder.embedding.arrays | {"origin": encoder.origin}).items():
            if name not in before.embedding.arrays:
                encoded = Encoded(wire.arrays([numbers])[0][4:])
                self.session.run(
                    "add_collection_array", collection=self.state.id, name=name, numbers=encoded
                )
        self.session.run("fix_unit", collection=self.state.id, unit=encoder.unit)
        # Not shared through `state`: this transaction may yet roll back.
        self.definition = replace(self.definition, encoder=encoder)

    def _store(self, batch: EncodedBatch) -> Written:
        session, collection = self.session, self.state.id
        row_of = {entry.key: row for row, entry in enumerate(batch.entries)}
        changed = []
        for key, digest, metadata in session.run("digests", collection=collection, keys=[*row_of]):
            if batch.equals_stored(row_of[key], digest, metadata):
                del row_of[key]
            else:
                changed.append(key)
        replaced = self.erase(changed) if changed else 0
        if row_of:
            self._copy(batch, list(row_of), list(row_of.values()))
        return Written(len(row_of) - replaced, replaced, len(batch.entries) - len(row_of))

    def _copy(
        self,
        batch: EncodedBatch,
        keys: list[str],
        chosen: list[int],
    ) -> None:
        def pieces(*columns: list[wire.Field]) -> Iterator[bytes]:
            size = sum(sum(map(len, column)) for column in columns)
            step = _PIECE_BYTES * len(batch.entries) // size + 1
            for start in range(0, len(chosen), step):
                part = chosen[start : start + step]
                fields = ([column[row] for row in part] for column in columns)
                yield wire.copy_rows(wire.integer(self.state.id), *fields)

        self.session.copy("sets", pieces(batch.keys, batch.metadata, batch.points, batch.weights))
        self.session.copy("vectors", pieces(batch.keys, batch.metadata, batch.vectors))
        if batch.filing is not None and self.definition.index is not None:
            codes, sketches = (part[chosen] for part in batch.filing)
            index_id = self.definition.index.id
            rows.add_bucket_rows(self.session, index_id, keys, codes, sketches, self._transaction)
        self.session.run("note_written", collection=self.state.id, keys=keys)


def _giving_way(entries: Iterable[Entry]) -> Iterator[Entry]:
    """Python would keep the sending thread waiting for 5 ms after each of the server's replies."""
    for number, entry in enumerate(entries, 1):
        if number % 128 == 0:
            time.sleep(0)
        yield entry


def upsert(state: CollectionState, records: Iterable[Record]) -> Written:
    if isinstance(records, Record) or not isinstance(records, Iterable):
        raise InvalidInput("upsert takes an iterable of Records, such as a list")
    encoder, in_memory = state.definition.encoder, isinstance(records, list | tuple)

    def checked() -> Iterator[Entry]:
        # A generator may fill one array again.
        return (batches.checked(record, encoder, copy=not in_memory) for record in records)

    if isinstance(records, Sequence):
        return shared(state, lambda writer: writer.store(checked(), any_thread=in_memory))
    rest = checked()
    start = next(batches.batched(rest, encoder), [])
    following = list(islice(rest, 1))
    if not following:
        return shared(state, lambda writer: writer.store(start))
    state.pool.retrying(state.reload)  # finds a dead connection while the stream is still whole
    return alone(state, lambda writer: writer.store(chain(start, following, rest)))


def shared(state: CollectionState, work: Callable[[Writer], T], ever_alone: bool = True) -> T:
    """Run `work`, which must be safe to repeat, in one transaction."""
    state.refuse_reentry()
    reconnected = False
    for attempt in count():
        if ever_alone and attempt >= _SHARED_TRIES:
            break
        try:
            with state.pool.session() as session, session.transaction(by_key=True):
                writer = Writer(state, session)
                session.wait_at_most(_WAIT_MILLISECONDS)
                return work(writer)
        except Conflict:
            time.sleep(random.uniform(0, 0.02 * 2 ** min(attempt, 6)))
        except ConnectionLost:
            if reconnected:
                raise
            reconnected = True
    return alone(state, work)


def alone(state: CollectionState, work: Callable[[Writer], T]) -> T:
    state.refuse_reentry()
    with state.pool.session() as session, session.transaction(by_key=True):
        locks.exclude_writers(session, state.id)
        state.streaming_thread = threading.get_ident()
        try:
            return work(Writer(state, session))
        finally:
            state.streaming_thread = None
