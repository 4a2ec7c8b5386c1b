"""PostgreSQL's binary forms, written and read a whole batch at a time with NumPy."""

import json
import struct
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slosh_db.base.points import Floats, Ints, Vectors

# A field of a COPY row: its length, then its bytes.
Field = bytes
# A single field stands for a column that repeats it.
Column = Field | Sequence[Field]

NULL = struct.pack(">i", -1)
COPY_START = b"PGCOPY\n\xff\r\n\0" + bytes(8)
COPY_END = struct.pack(">h", -1)

_TID, FLOAT4, FLOAT8 = 27, 700, 701
# The size overwrites the two unused bytes at the top of the ctid.
_TID_ELEMENT = np.dtype({"names": ["size", "ctid"], "formats": [">i4", ">i8"], "offsets": [0, 2]})
_ELEMENTS = {
    FLOAT4: np.dtype([("size", ">i4"), ("value", ">f4")]),
    FLOAT8: np.dtype([("size", ">i4"), ("value", ">f8")]),
}
_FLOAT16_VALUES = np.frombuffer(np.arange(2**16, dtype=np.uint16).tobytes(), ">f2").astype("f4")
_length = struct.Struct(">i").pack


def field(value: bytes) -> Field:
    return _length(len(value)) + value


def integer(value: int) -> Field:
    return struct.pack(">ii", 4, value)


def bigint(value: int | None) -> Field:
    return NULL if value is None else struct.pack(">iq", 8, value)


def bigints(values: Ints) -> list[Field]:
    return _fixed(values[:, None].astype(">i8"), b"")


def texts(values: Iterable[str]) -> list[Field]:
    return [field(value.encode()) for value in values]


def jsonbs(values: Iterable[str]) -> list[Field]:
    return [field(b"\1" + value.encode()) for value in values]


def vectors(rows: Vectors) -> list[Field]:
    return _fixed(rows.astype(">f4"), struct.pack(">hh", rows.shape[1], 0))


def vector(values: Vectors) -> bytes:
    return _length(len(values) << 16) + values.astype(">f4").tobytes()


def bit_strings(rows: NDArray[np.uint8]) -> list[Field]:
    return _fixed(rows, _length(8 * rows.shape[1]))


def arrays(values: Sequence[NDArray[Any] | None], element_type: int = FLOAT8) -> list[Field]:
    """float8[] or real[] fields. All numbers pass through one small buffer, which stays hot."""
    most = max((value.size for value in values if value is not None), default=0)
    elements = np.empty(most, _ELEMENTS[element_type])
    width = elements.itemsize
    elements["size"] = width - 4
    numbers, encoded = elements["value"], elements.view(np.uint8).data
    fields = []
    for value in values:
        if value is None:
            fields.append(NULL)
            continue
        header, size = _array_header(value.shape, element_type), value.size
        numbers[:size] = value.ravel()
        fields.append(_length(len(header) + width * size) + header + encoded[: width * size])
    return fields


def real_array(values: Vectors) -> bytes:
    elements = np.empty((values.size, 2), ">u4")
    elements[:, 0], elements[:, 1] = 4, values.ravel().view(np.uint32)
    return _array_header((values.size,), FLOAT4) + elements.tobytes()


def tid_array(ctids: Ints) -> bytes:
    """Each ctid is given as one integer. -1 gives a ctid that no row has."""
    elements = np.empty(ctids.size, _TID_ELEMENT)
    elements["ctid"] = ctids.ravel()
    elements["size"] = 6
    return _array_header((ctids.size,), _TID) + elements.tobytes()


def read_tids(values: Sequence[bytes]) -> Ints:
    return np.array([int.from_bytes(value) for value in values], np.int64)


def column_arrays(columns: Sequence[Column], element_types: Sequence[int]) -> list[bytes]:
    """Each column as one array."""
    size = max(len(column) for column in columns if not isinstance(column, bytes))
    return [
        _array_header((size,), element_type)
        + (column * size if isinstance(column, bytes) else b"".join(column))
        for column, element_type in zip(columns, element_types, strict=True)
    ]


def float8_array(values: Floats) -> bytes:
    return arrays([values])[0][4:]


def copy_rows(*columns: Column) -> bytes:
    filled = [repeat(column) if isinstance(column, bytes) else column for column in columns]
    rows = zip(repeat(struct.pack(">h", len(columns))), *filled)
    return b"".join(chain.from_iterable(rows))


def packed_float16(points: NDArray[np.float16]) -> Field:
    """See sql/sets/points.sql."""
    return field(struct.pack(">hh", points.shape[1], 2) + points.astype(">f2").tobytes())


def read_points(data: bytes) -> Floats | Vectors:
    """A set as slosh._sent_points gives it: in float32 if it is packed."""
    dim, size = struct.unpack_from(">hh", data)
    if not dim:  # an array starts with its number of dimensions, in four bytes
        return read_array(data)
    if size == 4:
        return np.frombuffer(data, ">f4", offset=4).astype(np.float32).reshape(-1, dim)
    # Looking the numbers up is quicker than NumPy's cast.
    return _FLOAT16_VALUES.take(np.frombuffer(data, np.uint16, offset=4), mode="wrap").reshape(
        -1, dim
    )


def read_array(data: bytes) -> Floats:
    dims, has_nulls, element_type = struct.unpack_from(">iii", data)
    shape = struct.unpack_from(f">{2 * dims}i", data, 12)[::2] or (0,)
    if has_nulls:  # only a user's own table can hold these, and the checks refuse NaN
        return np.full(shape, np.nan)
    elements = np.frombuffer(data, _ELEMENTS[element_type], offset=12 + 8 * dims)
    return elements["value"].astype(np.float64).reshape(shape)


def read_vectors(values: Sequence[bytes], count: int | None = None) -> Vectors:
    # The header of a vector is as long as one of its numbers.
    return (
        np.frombuffer(b"".join(values), ">f4").reshape(count or len(values), -1)[:, 1:].astype("f4")
    )


def array_literal(values: Sequence[str]) -> str:
    """A text[] literal. psycopg's own is several times slower for long lists."""
    if not values:
        return "{}"
    escaped = "\0".join(values).replace("\\", "\\\\").replace('"', '\\"')
    return '{"' + escaped.replace("\0", '","') + '"}'


def numbers_literal(numbers: Floats) -> str:
    """Several times quicker than a driver's way with nested lists."""
    return json.dumps(numbers.tolist(), separators=(",", ":")).replace("[", "{").replace("]", "}")


@lru_cache(maxsize=1024)
def _array_header(shape: tuple[int, ...], element_type: int) -> bytes:
    bounds = [number for size in shape for number in (size, 1)]
    return struct.pack(f">{3 + len(bounds)}i", len(shape), 0, element_type, *bounds)


def _fixed(rows: NDArray[Any], header: bytes) -> list[Field]:
    body = np.ascontiguousarray(rows).view(np.uint8)
    prefix = np.frombuffer(_length(len(header) + body.shape[1]) + header, np.uint8)
    table = np.hstack([np.broadcast_to(prefix, (len(body), len(prefix))), body])
    fields: list[Field] = table.view(f"V{table.shape[1]}").ravel().tolist()
    return fields
