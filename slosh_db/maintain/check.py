"""Verify a collection's sets, vectors, bucket rows and table against each other, and mend them."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from slosh_db.base import constants
from slosh_db.base.points import NO_BUCKET, Vectors
from slosh_db.base.progress import Progress
from slosh_db.catalog.definition import Definition, Index
from slosh_db.catalog.state import CollectionState
from slosh_db.embedding import VLAD, Embedding, LocalGeometry, Whitening
from slosh_db.errors import InvalidInput
from slosh_db.hashing.base import Sketches
from slosh_db.hashing.postings import PostingsHasher
from slosh_db.maintain.index import rebuild
from slosh_db.maintain.write import batches, transactions
from slosh_db.maintain.write.batches import Entry
from slosh_db.maintain.write.writer import Writer
from slosh_db.storage import rows, wire
from slosh_db.storage.session import Row, Session

_UNUSABLE = "its raw set is unusable"


class Fault(NamedTuple):
    """Something that `check` found wrong.

    Attributes:
        key: The set that it concerns. It is empty for a fault of the attached table as a whole.
        problem: What is wrong, in words.
    """

    key: str
    problem: str


class Findings(NamedTuple):
    within: list[Fault]  # between the collection's own tables
    with_table: list[Fault]


def find(state: CollectionState, progress: Progress) -> Findings:
    def work(session: Session) -> Findings:
        with session.transaction(snapshot=True):
            definition = state.reload(session)
            session.run("check_unrestricted", name=state.name, work="check")
            with_table = [Fault(*row) for row in session.run("table_faults", name=state.name)]
            return Findings(list(_faults_within(session, definition, progress)), with_table)

    return state.pool.retrying(work)


def repair(state: CollectionState, findings: Findings, progress: Progress) -> None:
    """Write each faulty set again from its row or its raw points. An unusable one is left."""
    keys = sorted({key for key, problem in findings.within if not problem.startswith(_UNUSABLE)})
    for start in range(0, len(keys), 256):
        transactions.alone(state, partial(Writer.rederive, keys=keys[start : start + 256]))
    if keys := sorted({key for key, _ in findings.with_table if key}):
        state.pool.change("repair_from_table", name=state.name, keys=keys)
    if findings.within and state.definition.index is not None:
        rebuild.rebuild(state, progress)  # in case the index's own numbers were the fault


def _faults_within(session: Session, definition: Definition, progress: Progress) -> Iterator[Fault]:
    total, done = session.value("size", **definition.scope), 0
    for key in session.column("strays", **definition.scope):
        yield Fault(key, "it has a vector or a bucket row, but no set")
    session.plan_by_key()
    for found in rows.all_sets(session, definition.collection_id):
        entries = []
        for row in found:
            try:
                entries.append(batches.checked(rows.record(row), definition.encoder))
            except InvalidInput as error:
                yield Fault(row[0], f"{_UNUSABLE}: {error}")
        yield from _compare(session, definition, entries)
        done += len(found)
        progress("checking", done, max(total, done))


def _compare(session: Session, definition: Definition, entries: list[Entry]) -> Iterator[Fault]:
    encoder, keys = definition.encoder, [entry.key for entry in entries]
    stored = {row[0]: row for row in session.run("vectors_by_key", keys=keys, **definition.scope)}
    expected = encoder.vectors([one.set for one in entries], lambda i: batches.subject(keys[i]))
    origin = 0 if encoder.origin is None else np.linalg.norm(encoder.origin) / (encoder.unit or 1)
    # Scale-free vectors are worked out in float32, whatever the set's extent.
    origin_slack = 1e-4 if _is_scale_free(encoder.embedding) else 1e-12 * origin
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
        slack = 1e-5 * (extent + _norm(vector)) + origin_slack
        if not _close(wire.read_vectors([row[1]])[0], vector, slack):
            yield Fault(entry.key, "its vector does not match its points")
        elif not batches.same_json(entry.metadata, row[2]):
            yield Fault(entry.key, "its two copies of the metadata differ")
        else:
            sound.append(row)
    if definition.fields and sound:
        given = {"keys": [row[0] for row in sound], "metadata": [row[2] for row in sound]}
        for key in session.column("unindexed_keys", name=definition.name, **given):
            yield Fault(key, "one of its fields is missing from the index")
    if definition.index is not None and sound:
        yield from _compare_buckets(session, definition.index, sound)


def _is_scale_free(embedding: Embedding) -> bool:
    return isinstance(embedding, LocalGeometry | VLAD | Whitening) or (
        hasattr(embedding, "inner") and _is_scale_free(embedding.inner)
    )


def _compare_buckets(session: Session, index: Index, found: list[Row]) -> Iterator[Fault]:
    keys, vectors = rows.keyed_vectors(found)
    stored = defaultdict(list)
    for key, *rest in session.run("bucket_rows_by_key", index=index.id, keys=keys):
        stored[key].append(rest)
    if isinstance(index.hasher, PostingsHasher):
        for key, vector in zip(keys, vectors, strict=True):
            if not _holds_postings(index.hasher, vector, stored[key]):
                yield Fault(key, "its bucket rows do not match its vector")
        return
    codes, sketches = index.hasher.encode(vectors)
    center = index.hasher.arrays.get("center", np.zeros((1, 1), np.float32))[0]
    for key, vector, own, sketch in zip(keys, vectors, codes.tolist(), sketches, strict=True):
        given = [one[0] for one in stored[key]]
        if len(given) != index.hasher.tables:
            yield Fault(key, f"it has {len(given)} bucket rows, not {index.hasher.tables}")
        elif not all(_holds_sketch(sketch, vector - center, *one[1:]) for one in stored[key]):
            yield Fault(key, "its sketch does not match its vector")
        elif set(given) != set(own) and not index.hasher.could_assign(vector, given):
            yield Fault(key, "it sits in the wrong bucket")


def _holds_postings(hasher: PostingsHasher, vector: Vectors, stored: list[list[Any]]) -> bool:
    codes, sketches = (part[0] for part in hasher.encode(vector[None]))
    expected = dict(zip(codes.tolist(), sketches.tolist(), strict=True))
    expected.pop(NO_BUCKET, None)
    return expected == {
        code: sketch and wire.read_vectors([sketch])[0].tolist() for code, sketch, _ in stored
    }


def _holds_sketch(
    expected: Sketches, centered: Vectors, sketch: bytes | None, signature: bytes | None
) -> bool:
    if expected.dtype != np.uint8:
        slack = constants.ROUNDING * _norm(centered)
        return sketch is not None and _close(wire.read_vectors([sketch])[0], expected, slack)
    bits = np.frombuffer((signature or b"")[4:], np.uint8)
    # A value next to zero may round to either sign.
    return len(bits) == len(expected) and int(np.bitwise_count(bits ^ expected).sum()) <= 2


def _close(found: Vectors, expected: Vectors, slack: float) -> bool:
    return found.shape == expected.shape and _norm(found - expected) <= slack


def _norm(vector: Vectors) -> float:
    return float(np.linalg.norm(vector.astype(np.float64)))
