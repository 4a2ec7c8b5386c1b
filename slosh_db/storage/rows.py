"""The rows of the large tables, to and from arrays."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slosh_db.base.points import Ints, Vectors
from slosh_db.records import Record
from slosh_db.storage import wire
from slosh_db.storage.session import Row, Session

_PIECE = 8192
_KEYS_AT_ONCE = 256


def record(row: Row) -> Record:
    key, points, metadata, weights = row
    return Record(
        key,
        wire.read_array(points),
        json.loads(metadata),
        None if weights is None else wire.read_array(weights),
    )


def records_by_key(session: Session, collection_id: int, keys: Sequence[str]) -> dict[str, Record]:
    with session.transaction(by_key=True):
        found = session.run("sets_by_key", collection=collection_id, keys=list(keys))
    return {row[0]: record(row) for row in found}


def all_records(session: Session, collection_id: int) -> Iterator[list[Record]]:
    for found in session.stream("all_sets", _KEYS_AT_ONCE, collection=collection_id):
        yield [record(row) for row in found]


def keyed_vectors(found: Sequence[Row]) -> tuple[list[str], Vectors]:
    return [row[0] for row in found], wire.read_vectors([row[1] for row in found])


def sampled_vectors(
    session: Session, collection_id: int, share: float, size: int
) -> Iterator[tuple[list[str], Vectors]]:
    below = round(min(share, 1) * 2**32)
    for found in session.stream("sampled_vectors", size, collection=collection_id, below=below):
        yield keyed_vectors(found)


def add_bucket_rows(
    session: Session,
    index_id: int,
    keys: Sequence[str],
    codes: Ints,
    sketches: NDArray[Any],
    writer: int | None = None,
) -> None:
    """Write bucket rows in code order, so that a bucket's rows share pages."""
    order = np.argsort(codes, axis=None, kind="stable")
    key_fields = wire.texts(keys)

    def pieces() -> Iterable[bytes]:
        for start in range(0, len(order), _PIECE):
            places = order[start : start + _PIECE]
            owners = places // codes.shape[1]
            bits = sketches.dtype == np.uint8
            yield wire.copy_rows(
                [key_fields[i] for i in owners.tolist()],
                wire.integer(index_id),
                wire.bigints(codes.ravel()[places]),
                wire.bigint(writer),
                wire.NULL if bits else wire.vectors(sketches[owners]),
                wire.bit_strings(sketches[owners]) if bits else wire.NULL,
            )

    session.copy("buckets", pieces())


def add_index_vectors(session: Session, index_id: int, arrays: dict[str, Vectors]) -> None:
    session.copy(
        "index_vectors",
        (
            wire.copy_rows(
                wire.integer(index_id),
                wire.field(name.encode()),
                map(wire.integer, range(len(matrix))),
                wire.vectors(matrix),
            )
            for name, matrix in arrays.items()
        ),
    )


def index_vectors(session: Session, index_id: int) -> dict[str, Vectors]:
    matrices: dict[str, list[bytes]] = {}
    for name, vector in session.run("index_vectors", index=index_id):
        matrices.setdefault(name, []).append(vector)
    return {name: wire.read_vectors(vectors) for name, vectors in matrices.items()}


def vector_of(session: Session, collection_id: int, key: str) -> Vectors | None:
    found = session.column("vector", collection=collection_id, key=key)
    return wire.read_vectors(found) if found else None
