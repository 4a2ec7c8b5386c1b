"""AnnData's H5AD, as a table of cells: the columns of `obs`, the matrices, and each variable of X.

It is read through h5py, a slice at a time. The anndata package would load all of `obs` and `obsm`.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common import scalars
from slosh_db.formats.common.messages import listing
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece, check_shape
from slosh_db.formats.common.source import Source
from slosh_db.formats.readers import hdf5
from slosh_db.formats.readers.channels import is_clock_or_counter
from slosh_db.formats.readers.hdf5 import Dataset, h5py, member
from slosh_db.formats.tables import to_sets
from slosh_db.formats.tables.table import Batch, Table, kind_of, slices


def read(source: Source, options: Options) -> Iterator[Piece]:
    with hdf5.opened(source) as file:
        if "obs" not in file:
            raise InvalidInput("it has no obs, so it is not AnnData. Try --input-format hdf5")
        table = _table(file)
        if options.coords == ("X",) and table.coords:  # alone, it is never a column of obs
            table.names = [
                "obs/X" if name == "X" and i not in table.hidden else name
                for i, name in enumerate(table.names)
            ]
        clocks = {i: table.names[i] for i in table.coords if is_clock_or_counter(table.names[i])}
        if clocks and not options.coords:  # X may have come from an FCS file
            table.coords = [i for i in table.coords if i not in clocks]
            source.note(f"clocks and counters are no coordinates: {listing([*clocks.values()])}")
        yield from to_sets.pieces(source, table, options)


def _table(file: Any) -> Table:
    index, columns = _frame(file, "obs")
    shown = len(columns)
    aliases: dict[str, Any] = {f"obs/{name}": [i] for i, name in enumerate(columns)}
    names, arrays = list(columns), list(columns.values())
    matrices = [(g, *one) for g in ("obsm", "layers") for one in _matrices(file, g).items()]
    taken = Counter([*names, *(name for _, name, _ in matrices)])
    var = _frame(file, "var")[0] if "var" in file else None
    genes = [] if var is None else list(map(scalars.key_text, var[1][:].tolist()))
    entries = {}
    for group, name, matrix in matrices:
        named = genes if group == "layers" else getattr(matrix, "names", ())
        entries[len(names)] = named if (len(named),) == matrix.shape[1:] else ()
        aliases[f"{group}/{name}"] = [len(names)]
        names.append(name if taken[name] == 1 else f"{group}/{name}")
        arrays.append(matrix)
    if index is not None:
        names.append(index[0])
        arrays.append(index[1])
    kinds = [kind_of(array.dtype, array.shape[1:]) for array in arrays]
    x = _matrix(member(file, "X")) if "X" in file else None
    first = len(names)
    if x is not None:
        check_shape(x.shape[1], 1, "each cell")
        variables = [""] * x.shape[1] if var is None else genes
        if len(variables) != x.shape[1]:
            raise InvalidInput(f"X has {x.shape[1]} columns, but var names {len(variables)}")
        names, kinds = names + variables, kinds + ["number"] * len(variables)
        aliases["X"] = range(first, len(names))
    counts = {array.shape[0] for array in (*arrays, x) if array is not None}
    if len(counts) != 1:
        raise InvalidInput("its obs and matrices do not have one row for each cell")
    count = counts.pop()

    def batches(used: list[int], key: int | None) -> Iterator[Batch]:
        own, variables = [i for i in used if i < first], [i for i in used if i >= first]
        for i in own:
            check_shape(0, int(np.prod(arrays[i].shape[1:])), quoted(names[i]))
        width = sum(int(np.prod(arrays[i].shape[1:])) for i in own)
        chosen = _chosen(x, [i - first for i in variables]) if variables else None
        # Sparse rows are read with all of their columns, of which about a tenth are filled.
        width += len(variables) + (len(names) - first) // 10 if variables else 0
        for part in slices(count, width):
            batch = {i: arrays[i][part] for i in own}
            if chosen is not None:
                batch |= zip(variables, chosen(part).T, strict=True)
            yield Batch(part, batch)

    coords, hidden = aliases.get("X", ()), range(shown, len(names))
    return Table(names, kinds, batches, "cell", count, coords, hidden, aliases, entries)


def _frame(file: Any, name: str) -> tuple[tuple[str, Any] | None, dict[str, Any]]:
    """A data frame's index with its name, and its columns."""
    node = member(file, name)
    columns: dict[str, Any] = {}
    if isinstance(node, h5py.Dataset):  # before anndata 0.7: records, with the categories in uns
        records, index = Dataset(node)[:], "index"
        for field in node.dtype.names or ():
            listed = f"uns/{field}_categories"
            columns[field] = (
                _Coded(records[field], member(file, listed)) if listed in file else records[field]
            )
    else:
        index = scalars.key_text(node.attrs.get("_index", "_index"))
        in_order = [scalars.key_text(one) for one in node.attrs.get("column-order", ())]
        for field in dict.fromkeys([*in_order, *node]):
            if (column := _column(node, field)) is not None:
                columns[field] = column
    return ((index, columns.pop(index)) if index in columns else None), columns


def _column(frame: Any, name: str) -> Any:
    node = member(frame, name)
    if isinstance(node, h5py.Dataset):
        if "categories" in node.attrs:  # anndata 0.7
            return _Coded(Dataset(node), frame.file[node.attrs["categories"]])
        return Dataset(node) if len(node.shape) == 1 else None
    if name != "__categories" and "codes" in node:
        return _Coded(Dataset(member(node, "codes")), member(node, "categories"))
    return _Masked(node) if name != "__categories" and "mask" in node else None


class _Coded:
    """A categorical column. The code -1 is a missing value."""

    dtype = np.dtype(object)

    def __init__(self, codes: Any, categories: Any) -> None:
        self._codes, self._categories, self.shape = codes, categories, codes.shape

    @cached_property
    def _values(self) -> Any:
        node = self._categories
        values = Dataset(node)[:] if isinstance(node, h5py.Dataset) else _Masked(node)[:]
        return np.array([*map(scalars.json_value, values), None], object)

    def __getitem__(self, part: slice) -> Any:
        codes = self._codes[part]
        if not -1 <= codes.min() <= codes.max() < len(self._values) - 1:
            raise InvalidInput("a code in obs names no category")
        return self._values[codes]


class _Masked:
    """A nullable column."""

    def __init__(self, node: Any) -> None:
        self._values, self._mask = Dataset(member(node, "values")), Dataset(member(node, "mask"))
        self.shape, self.dtype = self._values.shape, self._values.dtype

    def __getitem__(self, part: slice) -> Any:
        return np.where(self._mask[part], None, self._values[part].astype(object))


class _Frame:
    """A data frame in obsm, as a matrix."""

    def __init__(self, columns: dict[str, Any]) -> None:
        self.names, self._columns = list(columns), list(columns.values())
        self.shape = (self._columns[0].shape[0], len(columns))
        self.dtype = np.dtype(np.float64)

    def __getitem__(self, part: slice) -> Any:
        for name, column in zip(self.names, self._columns, strict=True):
            if column.dtype.kind not in "biuf":
                raise InvalidInput(f"column {quoted(name)} in obsm does not hold numbers")
        return np.column_stack([column[part] for column in self._columns]).astype(np.float64)


def _matrices(file: Any, name: str) -> dict[str, Any]:
    if name not in file:
        return {}
    node = member(file, name)
    if isinstance(node, h5py.Dataset):  # before anndata 0.7
        records = Dataset(node)[:]
        return {field: records[field] for field in node.dtype.names or ()}
    found = {field: _matrix(member(node, field)) for field in node}
    frames = {n: _frame(node, n)[1] for n in node if "column-order" in node[n].attrs}
    found |= {field: _Frame(columns) for field, columns in frames.items() if columns}
    return {field: matrix for field, matrix in found.items() if matrix is not None}


def _matrix(node: Any) -> Any:
    if isinstance(node, h5py.Dataset):
        return Dataset(node) if node.shape and len(node.shape) == 2 else None
    return _Sparse(node) if "indptr" in node else None


def _chosen(matrix: Any, columns: list[int]) -> Callable[[slice], Any]:
    """A reader of some rows of these columns."""
    if isinstance(matrix, _Sparse):
        return matrix.chosen(columns)
    low, high = min(columns), max(columns) + 1
    return lambda part: matrix[part, low:high][:, np.subtract(columns, low)]


class _Sparse:
    def __init__(self, node: Any) -> None:
        attributes = node.attrs
        self.shape = tuple(map(int, attributes.get("shape", attributes.get("h5sparse_shape"))))
        kind = attributes.get("encoding-type", attributes.get("h5sparse_format"))
        self._by_rows = scalars.key_text(kind).startswith("csr")
        self._data, self._indices, self._starts = (
            Dataset(member(node, name)) for name in ("data", "indices", "indptr")
        )
        self.dtype = self._data.dtype

    def __getitem__(self, part: slice) -> Any:
        return self._all_columns(part)

    @cached_property
    def _all_columns(self) -> Callable[[slice], Any]:
        return self.chosen(list(range(self.shape[1])))

    def chosen(self, columns: list[int]) -> Callable[[slice], Any]:
        if self._by_rows:
            return lambda part: self._lines(part.start, part.stop)[:, columns].toarray()
        # Stored by columns, so the chosen ones are held, without their zeros.
        held = sparse.vstack([self._lines(i, i + 1) for i in columns]).T.tocsr()
        return lambda part: held[part].toarray()

    def _lines(self, start: int, stop: int) -> Any:
        """Some rows, or some columns, whichever it is stored by."""
        starts = self._starts[start : stop + 1]
        span = slice(int(starts[0]), int(starts[-1]))
        shape = stop - start, self.shape[self._by_rows]
        lines = sparse.csr_array((self._data[span], self._indices[span], starts - starts[0]), shape)
        try:
            lines.check_format()  # SciPy trusts indices, and a bad one would corrupt memory
        except ValueError as error:
            raise InvalidInput(f"its sparse matrix has damaged indices: {error}") from None
        return lines
