"""pandas, polars and Arrow frames. Each is read through its own methods, so none is imported."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slosh_db.base.points import as_array
from slosh_db.formats.common import crs
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece
from slosh_db.formats.common.scalars import LISTS
from slosh_db.formats.common.source import Source
from slosh_db.formats.tables import geometry, roles, tensors, to_sets
from slosh_db.formats.tables.table import Batch, Kind, Table, slices

_NUMBERS_IN_A_LIST = 200  # a guess, for the size of a batch


def read(source: Source, options: Options) -> Iterator[Piece]:
    frame = source.frame
    if hasattr(frame, "iloc"):
        table = _of_pandas(frame)
    elif hasattr(frame, "lazy") and hasattr(frame, "collect_schema"):
        table = _of_series(frame.lazy().collect().get_columns(), _PolarsBatch)
    else:
        table = _of_arrow(frame)
    yield from to_sets.pieces(source, table, options)


class _PandasBatch(Batch):
    def array(self, column: int) -> NDArray[Any] | None:
        series = self.columns[column]
        if getattr(series.dtype, "tz", None) is not None:
            series = series.dt.tz_convert(None)
        is_native = isinstance(series.dtype, np.dtype) and series.dtype.kind in "biufmM"
        return series.to_numpy() if is_native else _stacked(self, column)

    def values(self, column: int) -> Sequence[Any]:
        series = self.columns[column]
        gaps = series.isna().tolist()
        return _cells(
            series, [None if gap else v for v, gap in zip(series.tolist(), gaps, strict=True)]
        )


class _PolarsBatch(Batch):
    def array(self, column: int) -> NDArray[Any] | None:
        series = self.columns[column]
        kind = series.dtype
        whole = kind.is_integer() and not series.null_count()
        exact = whole or kind.is_float() or str(kind).startswith(("Date", "Duration"))
        return series.to_numpy() if exact else _stacked(self, column)

    def values(self, column: int) -> Sequence[Any]:
        return _cells(self.columns[column], self.columns[column].to_list())


def _of_pandas(frame: Any) -> Table:
    series = [frame.iloc[:, i] for i in range(frame.shape[1])]
    # A named index is a column too, as after set_index("ship").
    levels = [
        frame.index.get_level_values(i).to_series()
        for i, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns
    ]
    return _of_series(series + levels, _PandasBatch)


def _of_series(series: list[Any], batch: type[Batch]) -> Table:
    count = len(series[0]) if series else 0
    rows = [getattr(one, "iloc", one) for one in series]

    def batches(used: list[int], key: int | None) -> Iterator[Batch]:
        nested = any(kinds[i] in ("list", "points") for i in used)
        for part in slices(count, _NUMBERS_IN_A_LIST if nested else len(used)):
            yield batch(part, {i: rows[i][part] for i in used})

    filled = (one.dropna() if batch is _PandasBatch else one.drop_nulls() for one in series)
    firsts = [_cells(one, one.head(1).to_list()) for one in filled]
    kinds = [_kind(first[0]) if first else "number" for first in firsts]
    nested = [i for i, kind in enumerate(kinds) if kind == "points"]
    names = [str(one.name) for one in series]
    table = Table(names, kinds, batches, count=count, coords=nested if len(nested) == 1 else ())
    table.crs = {i: crs.name_of(getattr(series[i], "crs", None)) for i in nested}  # GeoPandas
    return table


def _cells(series: Any, values: list[Any]) -> list[Any]:
    """With Arrow's and torch's tensors as arrays."""
    first = next((one for one in values if one is not None), None)
    shaped = tensors.declared(str(series.dtype))
    if shaped is not None:
        return list(map(shaped.cell, values))
    if hasattr(first, "detach"):
        return [None if one is None else as_array(one) for one in values]
    return values


def _of_arrow(frame: Any) -> Table:
    from slosh_db.formats.tables import arrow

    reader = arrow.pa.RecordBatchReader.from_stream(frame)

    def batches(used: list[int]) -> Iterator[list[Any]]:
        for batch in reader:
            width = batch.select(used).nbytes // 8 // max(len(batch), 1)
            for part in slices(len(batch), width):
                yield [batch.column(i)[part] for i in used]

    return arrow.table(reader.schema, batches, getattr(frame, "num_rows", None))


def _kind(value: Any) -> Kind:
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        return "number"
    if hasattr(value, "__geo_interface__"):
        return "points"
    inner = value
    while isinstance(inner, LISTS) and len(inner):
        inner = inner[0]
    depth = geometry.depth(value) if isinstance(inner, Real) else 0
    if isinstance(inner, dict) and inner is not value and roles.coordinate_names(map(str, inner)):
        return "points"
    return ("other", "list", "points")[min(depth, 2)]


def _stacked(batch: Batch, column: int) -> NDArray[Any] | None:
    """A column of equally long lists of numbers, as a matrix."""
    values = batch.values(column)
    are_lists = all(isinstance(one, LISTS) for one in values)
    if not are_lists or len(set(map(len, values))) != 1 or _kind(values[0]) != "list":
        return None
    matrix = np.array(values)
    return matrix if matrix.dtype.kind in "iuf" else None
