"""The inside of one write transaction."""

import random
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice

from slosh_db.base.points import PointSet
from slosh_db.catalog import definition
from slosh_db.catalog.state import CollectionState
from slosh_db.maintain.write import batches
from slosh_db.maintain.write.batches import EncodedBatch, Entry
from slosh_db.records import Record, Written
from slosh_db.storage import rows, wire
from slosh_db.storage.session import Encoded, Session


class Writer:
    def __init__(self, state: CollectionState, session: Session) -> None:
        self.session = session
        self.attachment: int | None = None  # the mark for sets that come from an attached table
        begun = session.run("begin_write", collection=state.id)[0]
        version, self._transaction, self._restricted, self._emptied = begun
        if version is None:
            raise definition.dropped(state.name)
        # Not shared through `state` again: what this transaction changes may yet roll back.
        self.definition = state.definition
        if version != self.definition.version:
            self.definition = state.reload(session)

    def learn_from(self, records: Sequence[Record]) -> None:
        """If this is the first write, let an embedding that learns see more than its beginning."""
        encoder = self.definition.encoder
        if encoder.embedding.learns and records and (encoder.unit is None or self._emptied):
            count = min(len(records), encoder.embedding.sample_size)
            chosen = random.Random(0).sample(range(len(records)), count)
            sets = (batches.checked(records[i], encoder).set for i in chosen)
            self._fix_encoder_if_first(batches.sample_to_learn_from(sets), len(records))

    def store(
        self,
        entries: Iterable[Entry],
        any_thread: bool = False,
        stored: Callable[[Written], None] = lambda written: None,
    ) -> Written:
        """A thread embeds each batch while the server takes in the one before it.

        With `any_thread` it reads `entries` too. A user's iterator may be tied to the caller's.
        """
        if any_thread:
            entries = _giving_way(entries)
        pending = batches.batched(entries, self.definition.encoder)
        if (first := next(pending, None)) is None:
            return Written()
        self._fix_encoder_if_first([entry.set for entry in first], len(first))
        written, ready = Written(), self._encode_next([first])
        with ThreadPoolExecutor(1) as thread:
            while ready is not None:
                source = pending if any_thread else list(islice(pending, 1))
                coming = thread.submit(self._encode_next, source)
                written += self._store(ready)
                stored(written)
                ready = coming.result()
        return written

    def remove(self, keys: list[str]) -> int:
        if len(keys) > 100:
            self.session.run("forget_plans")
        return int(self.session.value("remove", name=self.definition.name, keys=keys))

    def remove_matching(self, where: str | None) -> int:
        return int(self.session.value("remove_matching", name=self.definition.name, filter=where))

    def rederive(self, keys: list[str]) -> None:
        """Write the vectors and bucket rows of these keys anew, from their raw sets if any."""
        session, live = self.session, self.definition
        for query in ("delete_vectors", "delete_bucket_rows", "note_written"):
            session.run(query, keys=keys, **live.scope)
        found = session.run("sets_by_key", keys=keys, **live.scope)
        if entries := [batches.checked(rows.record(row), live.encoder) for row in found]:
            batch = batches.encoded(entries, live)
            present = [entry.key for entry in batch.entries]
            self._insert_derived(batch, present, list(range(len(present))))

    def _encode_next(self, pending: Iterable[list[Entry]]) -> EncodedBatch | None:
        batch = next(iter(pending), None)
        return None if batch is None else batches.encoded(batch, self.definition)

    def _fix_encoder_if_first(self, sets: list[PointSet], out_of: int) -> None:
        session, scope, encoder = self.session, self.definition.scope, self.definition.encoder
        if self._restricted:
            return
        if self._emptied:
            self._emptied = False
            first = Encoded(wire.float8_array(encoder.float64_vectors(sets[:1])[0]))
            if not session.value("start_over", embedding=first, **scope):
                return
            self.definition = replace(self.definition, index=None)
        elif encoder.unit is not None:
            return
        encoder = encoder.fixed_by(sets)
        rows.replace_arrays(session, self.definition.collection_id, encoder.arrays)
        session.run("fix_unit", unit=encoder.unit, fitted_on=out_of, **scope)
        self.definition = replace(self.definition, encoder=encoder)

    def _store(self, batch: EncodedBatch) -> Written:
        session, scope = self.session, self.definition.scope
        row_of = {entry.key: row for row, entry in enumerate(batch.entries)}
        changed, unchanged = [], []
        for key, digest, metadata in session.run("digests", keys=[*row_of], **scope):
            if batch.equals_stored(row_of[key], digest, metadata):
                unchanged.append(key)
                del row_of[key]
            else:
                changed.append(key)
        if unchanged and self.attachment is not None:
            session.run("mark_sets", keys=unchanged, attachment=self.attachment, **scope)
        replaced = len(changed)
        if self._restricted:
            self._put(batch, row_of.values())
        elif row_of:
            replaced = self.remove(changed) if changed else 0
            self._insert(batch, list(row_of), list(row_of.values()))
        return Written(len(row_of) - replaced, replaced, len(unchanged))

    def _put(self, batch: EncodedBatch, chosen: Iterable[int]) -> None:
        """Under row-level security, the server must ask the table about each key."""
        for row in chosen:
            key, one, metadata = batch.entries[row]
            self.session.run(
                "put",
                name=self.definition.name,
                key=key,
                points=Encoded(wire.float8_array(one.points)),
                metadata=metadata,
                weights=None if one.weights is None else Encoded(batch.weights[row][4:]),
            )

    def _insert(self, batch: EncodedBatch, keys: list[str], chosen: list[int]) -> None:
        session, live = self.session, self.definition
        session.insert(
            "sets",
            "collection_id, attachment, key, metadata, points, points32, points16, weights",
            rows.pieces(
                [wire.integer(live.collection_id), wire.bigint(self.attachment)],
                [batch.keys, batch.metadata, *batch.points, batch.weights],
                chosen,
            ),
        )
        self._insert_derived(batch, keys, chosen)

    def _insert_derived(self, batch: EncodedBatch, keys: list[str], chosen: list[int]) -> None:
        session, live = self.session, self.definition
        if live.fields:
            session.run("update_fields", name=live.name, keys=keys)
        columns = [batch.keys, batch.metadata, batch.vectors]
        rows.add_vectors(session, live.collection_id, live.generation, columns, chosen)
        if batch.bucket_rows is not None and live.index is not None:
            codes, sketches = (part[chosen] for part in batch.bucket_rows)
            rows.add_bucket_rows(session, live.index.id, keys, codes, sketches, self._transaction)
        session.run("note_written", collection=live.collection_id, keys=keys)


def _giving_way(entries: Iterable[Entry]) -> Iterator[Entry]:
    """Python would keep the sending thread waiting for 5 ms after each of the server's replies."""
    for number, entry in enumerate(entries, 1):
        if number % 128 == 0:
            time.sleep(0)
        yield entry
