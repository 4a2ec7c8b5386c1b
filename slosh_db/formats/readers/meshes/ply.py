"""PLY, as text or binary, with any elements, lists and comments."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import IO, Any, NamedTuple

import numpy as np

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common import numeric_text
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece, check_shape
from slosh_db.formats.common.source import Source
from slosh_db.formats.readers.meshes import mesh
from slosh_db.formats.readers.meshes.faces import Faces

_C_TYPES = "char uchar short ushort int uint float double"
_SIZED_TYPES = "int8 uint8 int16 uint16 int32 uint32 int64 uint64 float16 float32 float64"
_TYPES = dict(zip(f"{_C_TYPES} {_SIZED_TYPES}".split(), "bBhHiIfd" + "bBhHiIqQefd", strict=True))
_BYTE_ORDERS = {"ascii": "=", "binary_little_endian": "<", "binary_big_endian": ">"}
_CORNERS = ("vertex_indices", "vertex_index")

_Columns = dict[str, dict[str, Any]]  # by element, then by property


class _Property(NamedTuple):
    name: str
    kind: str  # as struct and NumPy write it
    length_kind: str | None  # of a list


class _Element(NamedTuple):
    name: str
    size: int
    properties: list[_Property]


class _Lists(NamedTuple):
    sizes: Any
    values: Any


def read(source: Source, options: Options) -> Iterator[Piece]:
    with numeric_text.opened(source) as stream:
        is_text, elements = _header(stream)
        for element in elements:
            if element.name == "vertex":
                check_shape(element.size, len(options.coords) or min(len(element.properties), 3))
        body = stream.read()
    if is_text:
        found = _of_text(body.replace(b"\0", b" ").replace(b"\x1a", b" "), elements, source)
    else:
        found, rest = _elements(body, elements)
        if rest.strip(b" \t\r\n\0\x1a"):
            source.note("what follows the elements that its header claims is unused")
    vertices = {}
    for name, column in found.get("vertex", {}).items():
        if not isinstance(column, _Lists):
            vertices[name] = column
        elif len(set(column.sizes.tolist())) == 1:
            vertices[name] = column.values.reshape(len(column.sizes), column.sizes[0])
    yield from mesh.pieces(source, vertices, _faces(found), options)


def _header(stream: IO[bytes]) -> tuple[bool, list[_Element]]:
    lines = filter(None, numeric_text.header_lines(stream, "end_header"))
    if next(lines)[0].lower() != "ply":
        raise InvalidInput("it does not start with ply")
    order, elements = None, list[_Element]()
    for words in lines:
        match [words[0].lower(), *words[1:]]:
            case ["format", name, *_] if name.lower() in _BYTE_ORDERS:
                order = _BYTE_ORDERS[name.lower()]
            case ["element", name, size] if name.lower() not in (one.name for one in elements):
                elements.append(
                    _Element(name.lower(), numeric_text.counts([size], "header")[0], [])
                )
            case ["property", "list", length, kind, name] if (
                elements and order and {length, kind} <= set(_TYPES)
            ):
                kinds = _kind(order, kind), _kind(order, length)
                elements[-1].properties.append(_Property(name, *kinds))
            case ["property", kind, name] if elements and order and kind in _TYPES:
                elements[-1].properties.append(_Property(name, _kind(order, kind), None))
            case ["format" | "element" | "property", *_]:
                raise InvalidInput(
                    f"its header cannot have the line {quoted(' '.join(words)[:80])}"
                )
    for element in elements:
        if len({one.name for one in element.properties}) < len(element.properties):
            raise InvalidInput(f"its {quoted(element.name)} has two properties of one name")
    return order == "=", elements


def _kind(order: str, name: str) -> str:
    """Text becomes an array of doubles, which is then read as binary is. No digit is lost."""
    return "=d" if order == "=" else order + _TYPES[name]


def _of_text(body: bytes, elements: list[_Element], source: Source) -> _Columns:
    """Rows may be broken into lines in any way. If that does not add up, each line is a row."""
    with suppress(InvalidInput):
        blocks = re.finditer(rb".{1,1000000}\S*", body, re.S)
        numbers = (
            numeric_text.numbers(block[0].decode("latin-1").split(), "it") for block in blocks
        )
        found, rest = _elements(b"".join(map(np.ndarray.tobytes, numbers)), elements)
        if not rest:
            return found
    lines, rows = filter(None, map(bytes.split, body.splitlines())), []
    for element in elements:
        for number, words in enumerate(islice(lines, element.size * bool(element.properties)), 1):
            row = numeric_text.numbers(
                [word.decode("latin-1") for word in words], f"{element.name} {number}"
            )
            used = 0
            for one in element.properties:
                is_list = one.length_kind and used < len(row) and 0 <= row[used] < len(row)
                used += 1 + (int(row[used]) if is_list else 0)
            if used > len(row):
                raise InvalidInput(
                    f"it is damaged or cut short: {element.name} {number} lacks numbers"
                )
            rows.append(row[:used].tobytes())
    found = _elements(b"".join(rows), elements)[0]
    source.note("it holds more numbers than its header claims, and the rest is unused")
    return found


def _elements(data: bytes, elements: list[_Element]) -> tuple[_Columns, bytes]:
    at, found = 0, {}
    for element in elements:
        found[element.name], at = _element(data, at, element)
    return found, data[at:]


def _element(data: bytes, at: int, element: _Element) -> tuple[dict[str, Any], int]:
    """Its columns, and where it ends."""
    if not element.size or (not element.properties and element.name != "vertex"):
        return {}, at
    try:
        if element.size > len(data) - at or not element.properties:
            raise struct.error
        return _alike(data, at, element) or _one_by_one(data, at, element, element.size)
    except struct.error:
        raise InvalidInput(
            f"it is cut short: its header claims {element.size} of {quoted(element.name)}"
        ) from None


def _alike(data: bytes, at: int, element: _Element) -> tuple[dict[str, Any], int] | None:
    """At one go, if every row's lists are as long as those of the first."""
    first, end = _one_by_one(data, at, element, 1)
    end = at + (end - at) * element.size
    lists = [one.name for one in element.properties if one.length_kind]
    if end > len(data):
        if not lists:
            raise struct.error
        return None
    fields: list[Any] = []
    for name, kind, length_kind in element.properties:
        if length_kind:
            fields += [(f"{name} size", length_kind), (name, kind, (len(first[name].values),))]
        else:
            fields.append((name, kind))
    rows = np.frombuffer(data, fields, element.size, at)
    columns: dict[str, Any] = {name: rows[name] for name in first}
    for name in lists:
        if (rows[f"{name} size"] != len(first[name].values)).any():
            return None
        columns[name] = _Lists(rows[f"{name} size"].astype(np.int64), rows[name].ravel())
    return columns, end


def _one_by_one(data: bytes, at: int, element: _Element, count: int) -> tuple[dict[str, Any], int]:
    # Of each property: its first number's type, the bytes of a list's item, and what was read.
    plan: list[tuple[struct.Struct, int, list[Any], list[bytes]]] = [
        (struct.Struct(length_kind or kind), struct.calcsize(kind) if length_kind else 0, [], [])
        for _, kind, length_kind in element.properties
    ]
    for _ in range(count):
        for first, width, firsts, items in plan:
            firsts += first.unpack_from(data, at)
            at += first.size
            if width:
                length = firsts[-1]
                if not 0 <= length <= (len(data) - at) / width or length % 1:
                    raise struct.error
                items.append(data[at : (at := at + int(length) * width)])
    columns: dict[str, Any] = {}
    for (name, kind, _), (_, width, firsts, items) in zip(element.properties, plan, strict=True):
        values = np.frombuffer(b"".join(items), kind)
        columns[name] = _Lists(np.array(firsts, np.int64), values) if width else np.array(firsts)
    return columns, at


def _faces(found: _Columns) -> Faces:
    sizes, corners = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for element in ("face", "tristrips"):
        lists = {n: one for n, one in found.get(element, {}).items() if isinstance(one, _Lists)}
        named = [lists[name] for name in _CORNERS if name in lists] or list(lists.values())
        if found.get(element) and not named:
            raise InvalidInput(f"its {quoted(element)} has no list of vertices")
        if named and element == "face":
            sizes.append(named[0].sizes)
            corners.append(mesh.indices(named[0].values))
        elif named:  # each corner makes a triangle with the two before it, until a -1
            strips = np.insert(mesh.indices(named[0].values), np.cumsum(named[0].sizes), -1)
            threes = np.column_stack([strips[:-2], strips[1:-1], strips[2:]])
            corners.append(threes[(threes != -1).all(axis=1)].ravel())
            sizes.append(np.full(len(corners[-1]) // 3, 3))
    return Faces(np.concatenate(sizes), np.concatenate(corners))
