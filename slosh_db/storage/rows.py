"""The rows of the large tables, to and from arrays."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slosh_db.base.points import NO_BUCKET, Floats, Ints, PointSet, Vectors
from slosh_db.records import Record
from slosh_db.storage import wire
from slosh_db.storage.session import Encoded, Row, Session

_PIECE_ROWS = 8192
_PIECE_BYTES = 250_000  # small enough to be joined and sent from the CPU's cache
_KEYS_AT_ONCE = 256


def point_set(row: Row) -> PointSet:
    """`row` is (key, points, metadata, weights), as the named statements give a set."""
    return PointSet(_points(row[1]), _weights(row[3]))


def record(row: Row) -> Record:
    points, weights = point_set(row)
    return Record(row[0], points, json.loads(row[2]), weights)


def records_by_key(session: Session, collection_id: int, keys: Sequence[str]) -> dict[str, Record]:
    result = session.result("records_by_key", (collection_id, wire.array_literal(keys)))
    cell, found = result.get_value, range(result.ntuples)
    metadata = json.loads(b"[%b]" % b",".join([cell(row, 2) for row in found]))
    records = [
        Record(cell(row, 0).decode(), _points(cell(row, 1)), own, _weights(cell(row, 3)))
        for row, own in zip(found, metadata, strict=True)
    ]
    return {str(one.key): one for one in records}


def sets_by_key(
    session: Session, collection_id: int, keys: Sequence[str], streamed: bool
) -> Iterator[tuple[str, PointSet]]:
    """Without metadata, and in float32 where that is exact. Large sets are best `streamed`."""
    if not keys:
        return
    asked = "records_by_key", (collection_id, wire.array_literal(keys))
    for result in session.rows(*asked) if streamed else [session.result(*asked)]:
        cell = result.get_value
        for row in range(result.ntuples):
            points: Any = wire.read_points(cell(row, 1))
            yield cell(row, 0).decode(), PointSet(points, _weights(cell(row, 3)))


def all_sets(session: Session, collection_id: int) -> Iterator[list[Row]]:
    return session.stream("all_sets", _KEYS_AT_ONCE, collection=collection_id)


def matching_records(
    session: Session, collection_id: int, name: str, where: str | None
) -> Iterator[list[Record]]:
    """In key order. Needs a transaction with one snapshot."""
    if where is None and not session.value("restricted", collection=collection_id):
        for found in all_sets(session, collection_id):
            yield [record(row) for row in found]
        return
    for found in session.stream("matching_keys", _KEYS_AT_ONCE, name=name, filter=where):
        keys = [key for (key,) in found]
        by_key = records_by_key(session, collection_id, keys)
        yield [by_key[key] for key in keys if key in by_key]


def keyed_vectors(found: Sequence[Row]) -> tuple[list[str], Vectors]:
    return [row[0] for row in found], wire.read_vectors([row[1] for row in found])


def sampled_vectors(
    session: Session, collection_id: int, generation: int, share: float, size: int
) -> Iterator[tuple[list[str], Vectors]]:
    below = round(min(share, 1) * 2**32)
    scope = {"collection": collection_id, "generation": generation}
    for found in session.stream("sampled_vectors", size, below=below, **scope):
        yield keyed_vectors(found)


def pieces(
    shared: list[wire.Field], columns: list[list[wire.Field]], chosen: Sequence[int]
) -> Iterator[list[wire.Column]]:
    """The `chosen` rows of `columns`, each after the `shared` fields, for `Session.insert`."""
    size = sum(sum(map(len, column)) for column in columns)
    step = _PIECE_BYTES * len(columns[0]) // size + 1
    for start in range(0, len(chosen), step):
        part = chosen[start : start + step]
        yield [*shared, *([column[row] for row in part] for column in columns)]


def add_vectors(
    session: Session,
    collection_id: int,
    generation: int,
    columns: list[list[wire.Field]],
    chosen: Sequence[int],
) -> None:
    """`columns` are the keys, the metadata and the vectors."""
    shared = [wire.integer(collection_id), wire.integer(generation)]
    names = "collection_id, generation, key, metadata, embedding"
    session.insert("vectors", names, pieces(shared, columns, chosen))


def add_bucket_rows(
    session: Session,
    index_id: int,
    keys: Sequence[str],
    codes: Ints,
    sketches: NDArray[Any],
    writer: int | None = None,
) -> None:
    """Write bucket rows in code order, so that a bucket's rows share pages.

    `codes` has a row for each key. `sketches` has one sketch for each key, or for each code.
    """
    flat = codes.ravel()
    order = np.argsort(flat, kind="stable")[np.count_nonzero(flat == NO_BUCKET) :]
    key_fields = wire.texts(keys)
    bits = sketches.dtype == np.uint8

    def in_order() -> Iterable[list[wire.Column]]:
        for start in range(0, len(order), _PIECE_ROWS):
            positions = order[start : start + _PIECE_ROWS]
            owners = positions // codes.shape[1]
            own = (
                sketches[owners, positions % codes.shape[1]]
                if sketches.ndim == 3
                else sketches[owners]
            )
            yield [
                [key_fields[i] for i in owners.tolist()],
                wire.integer(index_id),
                wire.bigints(flat[positions]),
                wire.bigint(writer),
                wire.NULL if bits else wire.vectors(own),
                wire.bit_strings(own) if bits else wire.NULL,
            ]

    session.insert("buckets", "key, index_id, code, written, sketch, signature", in_order())


def add_index_vectors(session: Session, index_id: int, arrays: dict[str, Vectors]) -> None:
    """The groups of a k-means index share a row, and so do the centroids of each group."""
    arrays = dict(arrays)
    if "starts" in arrays:
        members = np.split(arrays.pop("centroids"), arrays.pop("starts")[0, 1:-1].astype(int))
        for name, parts in {"groups": [arrays.pop("groups")], "centroids": members}.items():
            for position, numbers in enumerate(wire.arrays(parts, wire.FLOAT4)):
                given = {"matrix": name, "position": position, "numbers": Encoded(numbers[4:])}
                session.run("add_members", index=index_id, **given)
    matrices: list[list[wire.Column]] = [
        [
            wire.integer(index_id),
            wire.field(name.encode()),
            [wire.integer(position) for position in range(len(matrix))],
            wire.vectors(matrix),
        ]
        for name, matrix in arrays.items()
    ]
    session.insert("index_vectors", "index_id, matrix, position, numbers", matrices)


def replace_arrays(session: Session, collection_id: int, arrays: dict[str, Floats]) -> None:
    session.run("delete_arrays", collection=collection_id)
    for name, numbers in arrays.items():
        encoded = Encoded(wire.float8_array(numbers))
        session.run("store_array", collection=collection_id, name=name, numbers=encoded)


def index_vectors(session: Session, index_id: int) -> dict[str, Vectors]:
    parts: dict[str, list[Vectors]] = {}
    for name, count, vectors in session.run("index_vectors", index=index_id):
        parts.setdefault(name, []).append(wire.read_vectors([vectors], count))
    arrays = {name: np.concatenate(own) for name, own in parts.items()}
    if "centroids" in parts:
        arrays["starts"] = np.cumsum([0, *map(len, parts["centroids"])], dtype=np.float32)[None]
    return arrays


def _points(data: bytes) -> Floats:
    return wire.read_points(data).astype(np.float64, copy=False)


def _weights(data: bytes | None) -> Floats | None:
    return None if data is None else wire.read_array(data)
