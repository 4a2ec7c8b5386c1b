"""PCD, the Point Cloud Library's format: as text, binary or compressed."""

import struct
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import IO, Any

import numpy as np

from slosh_db.base.extras import require
from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common import numeric_text, text
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece, check_shape
from slosh_db.formats.common.source import Source
from slosh_db.formats.tables import to_sets
from slosh_db.formats.tables.table import Batch, Table, kind_of, slices

_TYPES = {"F": (4, 8), "I": (1, 2, 4, 8), "U": (1, 2, 4, 8)}
_MOST_GROWTH = 88  # LZF's longest match is 264 bytes, and takes 3


def read(source: Source, options: Options) -> Iterator[Piece]:
    with numeric_text.opened(source) as stream:
        lines = filter(None, numeric_text.header_lines(stream, "DATA"))
        header = {words[0].upper(): words[1:] for words in lines}
        names, point, count = _fields(header)
        encoding = " ".join(header["DATA"]).lower()
        readers = {"ascii": _text, "binary": _binary, "binary_compressed": _compressed}
        if encoding not in readers:
            raise InvalidInput(f"its DATA is {quoted(encoding)}, not one of {', '.join(readers)}")

        def batches(used: list[int], key: int | None) -> Iterator[Batch]:
            for part, fields in readers[encoding](stream, point, count) if count else ():
                yield Batch(part, {i: fields[i] for i in used})

        kinds = [kind_of(point[i].base, point[i].shape) for i in range(len(names))]
        padding = [i for i, name in enumerate(names) if name == "_"]
        table = Table(names, kinds, batches, "point", count=count, one_set=True, hidden=padding)
        yield from to_sets.pieces(source, table, options)


def _fields(header: dict[str, list[str]]) -> tuple[list[str], Any, int]:
    """Their names, the type of a point, and the number of points."""
    names = header.get("FIELDS", header.get("COLUMNS", []))
    types = header.get("TYPE", ["F"] * len(names))
    sizes = numeric_text.counts(header.get("SIZE", ["4"] * len(names)), "SIZE")
    lengths = numeric_text.counts(header.get("COUNT", ["1"] * len(names)), "COUNT")
    if not names or {len(types), len(sizes), len(lengths)} != {len(names)}:
        raise InvalidInput("its FIELDS, SIZE, TYPE and COUNT must be equally long")
    fields = []
    for i, (kind, size, length) in enumerate(zip(types, sizes, lengths, strict=True)):
        if size not in _TYPES.get(kind.upper(), ()):
            raise InvalidInput(f"{quoted(names[i])} has the unknown type {quoted(f'{kind}{size}')}")
        check_shape(0, length, quoted(names[i]))
        fields.append((str(i), f"<{kind.lower()}{size}", () if length == 1 else (length,)))
    grid = numeric_text.counts(
        [*header.get("WIDTH", [])[:1], *header.get("HEIGHT", ["1"])[:1]], "WIDTH"
    )
    claims = set(numeric_text.counts(header.get("POINTS", [])[:1], "POINTS"))
    claims |= {grid[0] * grid[1]} if len(grid) == 2 else set()
    if len(claims) != 1:
        raise InvalidInput("its POINTS must be its WIDTH times its HEIGHT")
    return names, np.dtype(fields), claims.pop()


def _text(stream: IO[bytes], point: Any, count: int) -> Iterator[tuple[slice, list[Any]]]:
    ends = np.cumsum([0, *(int(np.prod(point[i].shape)) for i in range(len(point)))]).tolist()
    with text.decoded(stream, "latin-1") as decoded:
        lines = (line for line in text.lines(decoded) if line.strip(" \t\n\0\x1a"))
        for part in slices(count, ends[-1]):
            some = list(islice(lines, part.stop - part.start))
            if len(some) < part.stop - part.start:
                raise _cut_short(count, part.start + len(some))
            numbers = numeric_text.matrix(some, ends[-1], "point", part.start, exact=True)
            fields = np.split(numbers, ends[1:-1], axis=1)
            yield part, [one.reshape(-1, *point[i].shape) for i, one in enumerate(fields)]
        if next(lines, None):
            raise InvalidInput(f"it holds more than the {count} points that its header claims")


def _binary(stream: IO[bytes], point: Any, count: int) -> Iterator[tuple[slice, list[Any]]]:
    for part in slices(count, point.itemsize // 8):
        size = (part.stop - part.start) * point.itemsize
        if len(data := stream.read(size)) < size:
            raise _cut_short(count, part.start + len(data) // point.itemsize)
        points = np.frombuffer(data, point)
        yield part, [points[name] for name in point.names]


def _compressed(stream: IO[bytes], point: Any, count: int) -> Iterator[tuple[slice, list[Any]]]:
    """All the values of one field come before those of the next."""
    packed_size, size = struct.unpack("<II", stream.read(8).ljust(8, b"\0"))
    packed = stream.read(packed_size)
    fits = size == count * point.itemsize and size <= _MOST_GROWTH * packed_size
    if not fits or len(packed) < packed_size:
        raise InvalidInput(f"it is damaged or cut short: its header claims {count} points")
    lzf, data = require("lzf", "pcd"), None
    with suppress(ValueError):
        data = lzf.decompress(packed, size)
    if data is None or len(data) != size:
        raise InvalidInput("its compressed points are damaged")
    fields = [np.frombuffer(data, kind, count, count * at) for kind, at in point.fields.values()]
    for part in slices(count, len(fields)):
        yield part, [field[part] for field in fields]


def _cut_short(count: int, held: int) -> InvalidInput:
    return InvalidInput(f"it is cut short: its header claims {count} points, but it holds {held}")
