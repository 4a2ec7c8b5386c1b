"""Check records, group them into batches, and encode those for COPY."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slosh_db.base import batching, constants
from slosh_db.base.points import Floats, Ints, PointSet
from slosh_db.catalog.definition import Definition
from slosh_db.catalog.encoder import Encoder
from slosh_db.errors import InvalidInput, quoted
from slosh_db.hashing.base import Sketches
from slosh_db.records import Record, check_key, json_object
from slosh_db.storage import wire

_MOST_SETS = 4096
_MOST_NUMBERS = 3_000_000
_SAMPLE_NUMBERS = 16_000_000
_LONGER_FORMS = wire.FLOAT4, wire.FLOAT8


class Entry(NamedTuple):
    """A record that has passed its checks."""

    key: str
    set: PointSet
    metadata: str


def subject(key: str) -> str:
    return f"set {quoted(key)}"


def checked(record: Record, encoder: Encoder, copy: bool = False) -> Entry:
    if not isinstance(record, Record):
        raise InvalidInput(
            f"expected a Record, not {type(record).__name__}. "
            "formats.read makes Records of files and frames"
        )
    key = check_key(record.key)
    name = subject(key)
    one = encoder.check(record.points, record.weights, name)
    if copy:
        one = PointSet(one.points.copy(), None if one.weights is None else one.weights.copy())
    return Entry(key, one, json_object(record.metadata, f"the metadata of {name}"))


def batched(entries: Iterable[Entry], encoder: Encoder) -> Iterator[list[Entry]]:
    length = encoder.embedding.length

    def numbers(entry: Entry) -> int:
        return entry.set.points.size + length + len(entry.metadata) // 8

    return batching.batched(entries, numbers, _MOST_SETS, _MOST_NUMBERS)


def sample_to_learn_from(sets: Iterable[PointSet]) -> list[PointSet]:
    """As many of the first sets as fit in memory with ease."""
    return next(batching.batched(sets, lambda one: one.points.size, 10**9, _SAMPLE_NUMBERS), [])


@dataclass
class EncodedBatch:
    """Columns of COPY fields, in key order: writers that meet then take turns."""

    entries: list[Entry]
    keys: list[wire.Field]
    metadata: list[wire.Field]
    points: list[list[wire.Field]]  # in float8, float32 and float16, of which each set has one
    weights: list[wire.Field]
    vectors: list[wire.Field]
    bucket_rows: tuple[Ints, Sketches] | None

    def equals_stored(self, row: int, digest: bytes, metadata: str) -> bool:
        def matches(points: bytes) -> bool:
            return hashlib.sha256(points + self.weights[row][4:]).digest() == digest

        def forms() -> Iterator[bytes]:
            yield from (column[row][4:] for column in self.points if column[row] != wire.NULL)
            if self.points[0][row] == wire.NULL:  # earlier releases stored longer forms
                yield from (wire.arrays([one.points], size)[0][4:] for size in _LONGER_FORMS)

        _, one, own_metadata = self.entries[row]
        return any(map(matches, forms())) and same_json(own_metadata, metadata)


def encoded(batch: list[Entry], definition: Definition) -> EncodedBatch:
    """Of two entries with one key, the later one counts."""
    entries = [entry for _, entry in sorted({entry.key: entry for entry in batch}.items())]
    vectors = definition.encoder.vectors(
        [entry.set for entry in entries], lambda row: subject(entries[row].key)
    )
    with np.errstate(over="ignore"):
        shortest = [_compacted(entry.set.points) for entry in entries]
    return EncodedBatch(
        entries,
        wire.texts(entry.key for entry in entries),
        wire.jsonbs(entry.metadata for entry in entries),
        [
            wire.arrays([one if one.itemsize == 8 else None for one in shortest]),
            wire.arrays([one if one.itemsize == 4 else None for one in shortest], wire.FLOAT4),
            [wire.packed_float16(one) if one.itemsize == 2 else wire.NULL for one in shortest],
        ],
        wire.arrays([entry.set.weights for entry in entries]),
        wire.vectors(vectors),
        None if definition.index is None else definition.index.hasher.encode(vectors),
    )


def _compacted(points: Floats) -> NDArray[Any]:
    """As slosh._compacted: in the shortest type that changes no number, unless they are few."""
    # One number settles nearly every set that has no shorter form.
    last = points.item(-1)
    if points.size < constants.FEWEST_FOR_FLOAT16 or float(np.float32(last)) != last:
        return points
    if not np.array_equal(single := points.astype(np.float32), points):
        return points
    if float(np.float16(last)) == last and np.array_equal(half := single.astype("f2"), single):
        return half
    return single if points.size >= constants.FEWEST_FOR_FLOAT32 else points


def same_json(first: str, second: str) -> bool:
    # Compared as text, since Python takes True for 1.
    return first == second or _canonical(first) == _canonical(second)


def _canonical(text: str) -> str:
    return json.dumps(json.loads(text), sort_keys=True)
