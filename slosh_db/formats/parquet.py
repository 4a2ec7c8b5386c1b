"""Parquet: a long table with one point in each row, or list columns with one set in each."""

import json
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, time
from decimal import Decimal
from typing import Any

import numpy as np

from slosh_db.base.extras import require
from slosh_db.base.points import Floats
from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats import cells, columns
from slosh_db.formats.base import Found, Item, Options, Rejected
from slosh_db.formats.grouping import Groups
from slosh_db.formats.source import Source
from slosh_db.records import Record

pa = require("pyarrow", "parquet")
pq = require("pyarrow.parquet", "parquet")
pc = require("pyarrow.compute", "parquet")


def read(source: Source, options: Options) -> Iterator[Item]:
    with source.file() as path, pq.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
        schema = file.schema_arrow
        named = columns.Columns(schema.names, len(schema))
        looked_at = named.find_all(options.coords) or range(len(schema))
        listed = any(_depth(schema.types[i]) for i in looked_at)
        yield from (_set_rows if listed else _point_rows)(source, file, options)


def _point_rows(source: Source, file: Any, options: Options) -> Iterator[Item]:
    schema = file.schema_arrow
    plan = columns.plan(source, schema.names, list(map(_is_number, schema.types)), options)
    for i in plan.numbers:
        if not _is_number(schema.types[i]):
            raise InvalidInput(
                f"column {quoted(plan.names[i])} holds {schema.types[i]}, not numbers"
            )
    with Groups(source, plan, "row") as groups:
        done = 0
        for batch in file.iter_batches(max(1, 200_000 // len(schema))):
            lines = range(done + 1, done + len(batch) + 1)
            keys = [""] * len(batch) if plan.key is None else _keys(batch.column(plan.key))
            numbers = np.column_stack([_floats(batch.column(i)) for i in plan.numbers])
            order = None if plan.order is None else _ordering(batch.column(plan.order))
            checked = numbers if order is None else np.column_stack([numbers, order])
            for row, bad in np.argwhere(~np.isfinite(checked)).tolist():
                name = quoted(plan.names[[*plan.numbers, plan.order or 0][bad]])
                yield from groups.reject(
                    keys[row], lines[row], f"column {name} has no finite number"
                )
            metadata = [batch.column(i).to_pylist() for i in plan.metadata]
            yield from groups.add(keys, lines, numbers, order, metadata)
            done += len(batch)
            source.advance(done / file.metadata.num_rows / 2)
        yield from groups.sets([_plain] * len(plan.metadata))


def _set_rows(source: Source, file: Any, options: Options) -> Iterator[Item]:
    schema = file.schema_arrow
    names = [name.casefold() for name in schema.names]
    weights = options.weights or ("weights" if "weights" in names else None)
    whole = names.index("metadata") if "metadata" in names else None
    nested = [
        name for name, kind in zip(schema.names, schema.types, strict=True) if _depth(kind) == 2
    ]
    coords = options.coords or (nested if len(nested) == 1 else ())
    kept = (*options.metadata, *(["metadata"] if whole is not None else []))
    key = options.key or ("key" if "key" in names else None)
    wanted = replace(options, key=key, coords=coords, weights=weights, metadata=kept)
    plan = columns.plan(source, schema.names, [_depth(kind) > 0 for kind in schema.types], wanted)

    done = 0
    for batch in file.iter_batches(256):
        keys = None if plan.key is None else _keys(batch.column(plan.key))
        for row in range(len(batch)):
            done += 1
            place = source.at(done, "row")
            name = f"{source.name}/{done - 1}" if keys is None else keys[row]
            try:
                metadata: dict[str, Any] = {}
                for i, label in zip(plan.metadata, plan.metadata_names, strict=True):
                    value = _plain(batch.column(i)[row].as_py())
                    metadata |= _object(value) if i == whole else {label: value}
                parts = [_array(batch.column(i)[row]) for i in plan.coords]
                if len({len(part) for part in parts}) > 1:
                    raise InvalidInput("its coordinate lists differ in length")
                mass = None if plan.weights is None else batch.column(plan.weights)[row].as_py()
                yield Found(place, Record(name, np.column_stack(parts), metadata, mass))
            except ValueError as error:
                yield Rejected(place, name, f"set {quoted(name)}: {error}")
        source.advance(done / file.metadata.num_rows)


def _array(cell: Any) -> Floats:
    if not _depth(cell.type):
        raise InvalidInput("a coordinate column is no list")
    if cell.values is None or not len(cell.values):
        return np.empty(0)
    if _depth(cell.type) == 1:
        return _floats(cell.values)
    if cell.values.null_count or np.ptp(pc.list_value_length(cell.values).to_numpy()):
        raise InvalidInput("it has ragged points: the rows differ in length")
    return _floats(cell.values.flatten()).reshape(len(cell.values), -1)


def _floats(column: Any) -> Floats:
    numbers: Floats = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    return numbers


def _ordering(column: Any) -> Floats:
    if pa.types.is_temporal(column.type):
        return _floats(column.view(pa.int64() if column.type.bit_width == 64 else pa.int32()))
    if _is_number(column.type):
        return _floats(column)
    texts = _keys(column)
    return cells.ordering(texts, cells.Numbers(".", ",").parse(texts))


def _keys(column: Any) -> list[str]:
    if isinstance(column.type, pa.BaseExtensionType):  # such as UUID
        return ["" if key is None else str(key) for key in column.to_pylist()]
    keys: list[str] = column.cast(pa.string()).fill_null("").to_pylist()
    return keys


def _object(value: Any) -> dict[str, Any]:
    parsed = json.loads(value) if isinstance(value, str) else value
    try:
        return dict(parsed or {})  # a map comes as a list of pairs
    except (TypeError, ValueError):
        raise InvalidInput("its metadata is not an object") from None


def _plain(value: Any) -> Any:
    if isinstance(value, date | time):
        return value.isoformat()
    return float(value) if isinstance(value, Decimal) else value


def _is_number(kind: Any) -> bool:
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def _depth(kind: Any) -> int:
    """How many levels of list lie around numbers."""
    if not isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        return 0
    inner = _depth(kind.value_type)
    return 1 + inner if inner or _is_number(kind.value_type) else 0
