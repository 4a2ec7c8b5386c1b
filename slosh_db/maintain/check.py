"""Verify a collection's sets, vectors and bucket rows against each other, and mend them."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from slosh_db.base.points import Vectors
from slosh_db.catalog.definition import CollectionState, Definition, Index
from slosh_db.errors import InvalidInput
from slosh_db.hashing.base import ROUNDING, Probes
from slosh_db.maintain import batches, build, write
from slosh_db.maintain.batches import Entry
from slosh_db.maintain.build import Progress
from slosh_db.maintain.write import Writer
from slosh_db.storage import rows, wire
from slosh_db.storage.session import Row, Session

_UNUSABLE = "its raw set is unusable"


class Fault(NamedTuple):
    key: str
    problem: str


def find(state: CollectionState, progress: Progress | None) -> list[Fault]:
    faults: list[Fault] = []
    with state.pool.session() as session, session.transaction(snapshot=True):
        definition = state.reload(session)
        total, done = session.value("count", collection=state.id), 0
        strays = session.column("strays", collection=state.id, index=definition.index_id)
        faults += [Fault(key, "it has a vector or a bucket row, but no set") for key in strays]
        session.plan_by_key()
        for records in rows.all_records(session, state.id):
            entries = []
            for record in records:
                try:
                    entries.append(batches.checked(record, definition.encoder))
                except InvalidInput as error:
                    faults.append(Fault(str(record.key), f"{_UNUSABLE}: {error}"))
            faults += _compare(session, state.id, definition, entries)
            done += len(records)
            if progress:
                progress("checking", done, max(total, done))
    return faults


def repair(state: CollectionState, faults: list[Fault]) -> None:
    """Write each faulty set again from its raw points. An unusable one is left for the user."""
    keys = sorted({key for key, problem in faults if not problem.startswith(_UNUSABLE)})
    for start in range(0, len(keys), 256):
        some = keys[start : start + 256]

        def rewrite(writer: Writer, some: list[str] = some) -> None:
            session, encoder = writer.session, writer.definition.encoder
            found = session.run("sets_by_key", collection=state.id, keys=some)
            entries = [batches.checked(rows.record(row), encoder) for row in found]
            writer.erase(some)
            session.run("delete_vectors_by_key", collection=state.id, keys=some)
            session.run("delete_bucket_rows", index=writer.definition.index_id, keys=some)
            session.run("note_written", collection=state.id, keys=some)
            writer.store(entries)

        write.alone(state, rewrite)
    if state.definition.index is not None:
        build.rebuild(state, None, None)  # in case the index's own numbers were the fault


def _compare(
    session: Session, collection_id: int, definition: Definition, entries: list[Entry]
) -> Iterator[Fault]:
    encoder, keys = definition.encoder, [entry.key for entry in entries]
    stored = {
        row[0]: row for row in session.run("vectors_by_key", collection=collection_id, keys=keys)
    }
    expected = encoder.vectors([one.set for one in entries], lambda i: batches.subject(keys[i]))
    origin = 0 if encoder.origin is None else np.linalg.norm(encoder.origin) / (encoder.unit or 1)
    sound = []
    for entry, vector in zip(entries, expected, strict=True):
        row = stored.get(entry.key)
        if row is None:
            yield Fault(entry.key, "it has no vector")
            continue
        # SQL projects long points in float32, which errs in proportion to the set's extent.
        extent = np.ptp(encoder.normalized([entry.set])[0].points, axis=0).max() / (
            encoder.unit or 1
        )
        slack = 1e-5 * (extent + _norm(vector)) + 1e-12 * origin
        if not _close(wire.read_vectors([row[1]])[0], vector, slack):
            yield Fault(entry.key, "its vector does not match its points")
        elif not batches.same_json(entry.metadata, row[2]):
            yield Fault(entry.key, "its two copies of the metadata differ")
        else:
            sound.append(row)
    if definition.index is not None and sound:
        yield from _compare_filing(session, definition.index, sound)


def _compare_filing(session: Session, index: Index, found: list[Row]) -> Iterator[Fault]:
    keys, vectors = rows.keyed_vectors(found)
    filed = defaultdict(list)
    for key, *rest in session.run("filed_by_key", index=index.id, keys=keys):
        filed[key].append(rest)
    probes = index.hasher.probe(vectors)
    for row, key in enumerate(keys):
        if len(filed[key]) != index.hasher.tables:
            yield Fault(key, f"it has {len(filed[key])} bucket rows, not {index.hasher.tables}")
        elif not all(_holds_sketch(probes, row, *one[1:]) for one in filed[key]):
            yield Fault(key, "its sketch does not match its vector")
        elif not index.hasher.could_assign(probes, row, [one[0] for one in filed[key]]):
            yield Fault(key, "it sits in the wrong bucket")


def _holds_sketch(probes: Probes, row: int, sketch: bytes | None, signature: bytes | None) -> bool:
    expected = probes.sketches[row]
    if expected.dtype != np.uint8:
        slack = ROUNDING * probes.norms[row]
        return sketch is not None and _close(wire.read_vectors([sketch])[0], expected, slack)
    bits = np.frombuffer((signature or b"")[4:], np.uint8)
    # A value next to zero may round to either sign.
    return len(bits) == len(expected) and int(np.bitwise_count(bits ^ expected).sum()) <= 2


def _close(found: Vectors, expected: Vectors, slack: float) -> bool:
    return found.shape == expected.shape and _norm(found - expected) <= slack


def _norm(vector: Vectors) -> float:
    return float(np.linalg.norm(vector.astype(np.float64)))
