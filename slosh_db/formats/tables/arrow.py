"""Arrow's tables, from Parquet files or from memory, with GeoParquet's geometry columns."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slosh_db.base.extras import require
from slosh_db.errors import InvalidInput
from slosh_db.formats.common import crs, scalars
from slosh_db.formats.common.pieces import check_shape
from slosh_db.formats.tables import tensors
from slosh_db.formats.tables.table import Batch, Kind, Table

pa = require("pyarrow", "parquet")
pc = require("pyarrow.compute", "parquet")

_GEOMETRIES = {
    kind.lower(): kind
    for kind in ("Point", "LineString", "Polygon", "MultiPoint", "MultiLineString", "MultiPolygon")
}


def table(
    schema: Any, batches: Callable[[list[int]], Iterable[Sequence[Any]]], count: int | None
) -> Table:
    """`batches` gives the arrays of the columns that it is asked for."""
    geo = json.loads((schema.metadata or {}).get(b"geo", "{}"))
    encodings = {i: found for i, field in enumerate(schema) if (found := _encoding(field, geo))}
    declared = (tensors.declared(" ".join(_extension(field))) for field in schema)
    shaped = {i: found for i, found in enumerate(declared) if found}
    kinds: list[Kind] = [
        "points" if i in encodings or i in shaped else _kind(field.type)
        for i, field in enumerate(schema)
    ]
    nested = [i for i, kind in enumerate(kinds) if kind == "points"]
    primary = [i for i in nested if schema.names[i] == geo.get("primary_column")]

    def read(used: list[int], key: int | None) -> Iterator[Batch]:
        done = 0
        for arrays in batches(used):
            lines = range(done + 1, done + len(arrays[0]) + 1)
            yield _ArrowBatch(lines, dict(zip(used, arrays, strict=True)), encodings, shaped)
            done += len(lines)

    systems = {i: _crs(schema[i], geo) for i in encodings}
    coords = primary or (nested if len(nested) == 1 else ())
    hidden = [i for i, name in enumerate(schema.names) if name.startswith("__index_level_")]
    return Table(
        list(schema.names), kinds, read, count=count, coords=coords, hidden=hidden, crs=systems
    )


class _ArrowBatch(Batch):
    def __init__(
        self,
        lines: range,
        columns: dict[int, Any],
        encodings: dict[int, str],
        shaped: dict[int, tensors.Tensors],
    ) -> None:
        super().__init__(lines, {i: _plain(one, i in encodings) for i, one in columns.items()})
        self._encodings, self._tensors = encodings, shaped

    def array(self, column: int) -> NDArray[Any] | None:
        array = self.columns[column]
        if _is_list(array.type):
            return _matrix(array) if _depth(array.type) == 1 else None
        if pa.types.is_time(array.type):
            nanoseconds = array.cast(pa.time64("ns")).view(pa.duration("ns"))
            return None if array.null_count else nanoseconds.to_numpy()
        whole = pa.types.is_integer(array.type) and not array.null_count
        exact = whole or pa.types.is_floating(array.type) or pa.types.is_temporal(array.type)
        return array.to_numpy(zero_copy_only=False) if exact else None

    def values(self, column: int) -> Sequence[Any]:
        array, kind = self.columns[column], _GEOMETRIES.get(self._encodings.get(column, ""))
        if column in self._tensors:
            array = getattr(array, "storage", array)
            stored = _nested(array) if _is_list(array.type) else array.to_pylist()
            return list(map(self._tensors[column].cell, stored))
        if kind is not None:
            nested = _nested(array)
            return [None if one is None else {"type": kind, "coordinates": one} for one in nested]
        of_times = _is_list(array.type) and pa.types.is_timestamp(array.type.value_type)
        if _depth(array.type) or of_times:
            return list(_nested(array))
        try:
            return array.to_pylist()  # type: ignore[no-any-return]
        except ValueError:  # nanoseconds, for which Python has no type
            return array.cast(pa.string()).to_pylist()  # type: ignore[no-any-return]

    def labels(self, column: int) -> Sequence[Any]:
        array = self.columns[column]
        values = array.to_pylist() if _is_list(array.type) else self.values(column)
        return list(map(scalars.json_value, values))

    def keys(self, column: int) -> Sequence[str]:
        array = self.columns[column]
        if isinstance(array.type, pa.BaseExtensionType):  # such as UUID
            return super().keys(column)
        keys: list[str] = array.cast(pa.string()).fill_null("").to_pylist()
        if pa.types.is_floating(array.type):
            whole = super().keys(column)
            return [key if "." in text else text for key, text in zip(keys, whole, strict=True)]
        return keys


def _plain(array: Any, is_geometry: bool) -> Any:
    if pa.types.is_dictionary(array.type):
        return array.dictionary_decode()
    is_extension = isinstance(array.type, pa.BaseExtensionType)
    unwrap = is_extension and (is_geometry or _is_list(array.type.storage_type))
    return array.storage if unwrap else array


def _nested(array: Any) -> Any:
    """Lists of lists, with a NumPy array wherever the numbers are regular."""
    if pa.types.is_struct(array.type):
        fields = dict(zip((field.name for field in array.type), array.flatten(), strict=True))
        return np.column_stack([_nested(fields[name]) for name in "xyz" if name in fields])
    if pa.types.is_timestamp(array.type):
        return array.to_numpy(zero_copy_only=False)
    if not _is_list(array.type):
        return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    if (matrix := _matrix(array)) is not None:
        return matrix
    lengths = pc.list_value_length(array).fill_null(0).to_numpy()
    check_shape(int(lengths.max(initial=0)), 1, "a row")
    inner = _nested(array.flatten())
    spans = zip(pairwise([0, *np.cumsum(lengths)]), array.is_valid().to_pylist(), strict=True)
    return [inner[start:stop] if valid else None for (start, stop), valid in spans]


def _matrix(array: Any) -> NDArray[Any] | None:
    if array.null_count or not len(array) or not _is_number(array.type.value_type):
        return None
    if np.ptp(pc.list_value_length(array).to_numpy()):
        return None
    matrix: NDArray[Any] = _nested(array.flatten())
    return matrix.reshape(len(array), len(matrix) // len(array))


def _extension(field: Any) -> tuple[str, str]:
    """The name and the parameters of its extension type, whether pyarrow knows that or not."""
    kind, metadata = field.type, field.metadata or {}
    if hasattr(kind, "__arrow_ext_serialize__"):
        return kind.extension_name, kind.__arrow_ext_serialize__().decode(errors="replace")
    if isinstance(kind, pa.BaseExtensionType):
        return kind.extension_name, str(kind)
    name, parameters = (metadata.get(b"ARROW:extension:" + n, b"") for n in (b"name", b"metadata"))
    return name.decode(), parameters.decode(errors="replace")


def _crs(field: Any, geo: dict[str, Any]) -> str | None:
    """GeoParquet's default is WGS 84, and GeoArrow has none."""
    if field.name in geo.get("columns", {}):
        return crs.name_of(geo["columns"][field.name].get("crs", crs.WGS84))
    return crs.name_of(json.loads(_extension(field)[1] or "{}").get("crs"))


def _encoding(field: Any, geo: dict[str, Any]) -> str | None:
    """How a geometry column is written: "wkb", "wkt", or the name of a native encoding."""
    extension = _extension(field)[0]
    declared = geo.get("columns", {}).get(field.name, {}).get("encoding")
    if declared is None and not extension.startswith("geoarrow."):
        return None
    encoding: str = (declared or extension.removeprefix("geoarrow.")).lower()
    if encoding not in ("wkb", "wkt", *_GEOMETRIES):
        raise InvalidInput(f"a geometry column has the unknown encoding {encoding!r}")
    return encoding


def _kind(kind: Any) -> Kind:
    kind = kind.value_type if pa.types.is_dictionary(kind) else getattr(kind, "storage_type", kind)
    if _is_number(kind):
        return "number"
    return ("other", "list", "points")[min(_depth(kind), 2)]


def _is_number(kind: Any) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    return any(test(kind) for test in tests)


def _is_list(kind: Any) -> bool:
    lists = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
    return isinstance(kind, lists) and not pa.types.is_map(kind)


def _depth(kind: Any) -> int:
    """How many levels of list lie around numbers. A struct of x and y counts as one."""
    if not _is_list(kind):
        return 0
    inner = kind.value_type
    if pa.types.is_struct(inner):
        return 2 if {field.name for field in inner} in ({"x", "y"}, {"x", "y", "z"}) else 0
    return 1 + _depth(inner) if _depth(inner) or _is_number(inner) else 0
