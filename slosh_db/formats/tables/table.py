"""A table as any format presents it: named columns, read in batches of rows."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from slosh_db.base.points import Floats
from slosh_db.formats.common import ordering, scalars
from slosh_db.formats.common.messages import POLYLINE

# What a cell holds. A "list" of numbers may be a vector, or one coordinate of a set's points.
Kind = Literal["number", "vector", "list", "points", "other"]

NUMBERS_AT_ONCE = 200_000  # in a batch


class Batch:
    """Some rows, as NumPy columns. Formats with columns of their own override the first methods."""

    def __init__(self, lines: Sequence[int] | slice, columns: Any) -> None:
        self.lines = range(lines.start + 1, lines.stop + 1) if isinstance(lines, slice) else lines
        self.columns = columns

    def array(self, column: int) -> NDArray[Any] | None:
        """The column, if NumPy has a type for it that loses nothing. Vectors are its rows."""
        array = np.asarray(self.columns[column])
        return array if array.dtype.kind in "biufmM" else None

    def values(self, column: int) -> Sequence[Any]:
        array = np.asarray(self.columns[column])
        return list(array) if array.ndim > 1 or array.dtype.kind in "mM" else array.tolist()

    def floats(self, columns: Sequence[int]) -> Floats:
        """NaN where a number is missing."""
        floats = np.empty((len(self.lines), len(columns)))
        for at, column in enumerate(columns):
            array = self.array(column)
            floats[:, at] = (
                list(map(scalars.number, self.values(column))) if array is None else array
            )
        return floats

    def keys(self, column: int) -> Sequence[str]:
        return list(map(scalars.key_text, self.values(column)))

    def labels(self, column: int) -> Sequence[Any]:
        return list(map(scalars.json_value, self.values(column)))

    def ranks(self, column: int, time_format: str | None) -> tuple[ordering.Ranks, dict[int, str]]:
        array = self.array(column)
        if array is None or array.ndim > 1 or time_format is not None:
            return ordering.of_values(self.values(column), time_format)
        return ordering.of_array(array), {}

    def garbled(self, row: int, column: int) -> tuple[str, bool] | None:
        """What is wrong with a cell that gave no number, and whether it marks a missing one."""
        return None

    def is_filler(self, row: int) -> bool:
        return False


class TextBatch(Batch):
    """Its columns are lists of text."""

    def __init__(
        self,
        lines: Sequence[int],
        columns: Any,
        numbers: scalars.Numbers | None = None,
        is_filler: Callable[[int], bool] = lambda row: False,
    ) -> None:
        super().__init__(lines, columns)
        self._numbers, self._is_filler = numbers or scalars.Numbers(".", ","), is_filler

    def array(self, column: int) -> None:
        return None

    def values(self, column: int) -> Sequence[str]:
        return list(map(str.strip, self.columns[column]))

    def keys(self, column: int) -> Sequence[str]:
        return self.values(column)

    def floats(self, columns: Sequence[int]) -> Floats:
        self._numbers.settle([self.columns[i] for i in columns], self.lines)
        return np.column_stack([self._numbers.parse(self.columns[i]) for i in columns])

    def labels(self, column: int) -> Sequence[Any]:
        texts, decimal = self.columns[column], self._numbers.decimal
        return list(map({text: scalars.untyped(text, decimal) for text in set(texts)}.get, texts))

    def ranks(self, column: int, time_format: str | None) -> tuple[ordering.Ranks, dict[int, str]]:
        texts = self.values(column)
        if time_format is None and max(map(len, texts)) <= 15:  # floats tell these apart
            numbers = self._numbers.parse(texts)
            if np.isfinite(numbers).all():
                return ordering.of_array(numbers), {}
        return ordering.of_values(texts, time_format, self._numbers.decimal)

    def garbled(self, row: int, column: int) -> tuple[str, bool]:
        cell = self.columns[column][row]
        if scalars.is_encoded_polyline(cell):
            return f"has {POLYLINE}", False
        # A cell with digits is a number that we cannot read, and dropping it would lose a point.
        return self._numbers.complaint(cell), not scalars.has_digits(cell)

    def is_filler(self, row: int) -> bool:
        return self._is_filler(row)


@dataclass
class Table:
    names: list[str]  # empty text for a column without a name
    kinds: list[Kind]
    # Given the columns that are used, and which of them is the key. It may report faults too.
    batches: Callable[[list[int], int | None], Iterable[Any]]
    unit: str = "row"
    count: int | None = None  # the rows that the file declares
    coords: Sequence[int] = ()  # unless --coords says otherwise
    hidden: Collection[int] = ()  # used only when they are asked for
    aliases: Mapping[str, Sequence[int]] = field(default_factory=dict)  # other names for columns
    entries: Mapping[int, Sequence[str]] = field(default_factory=dict)  # names within a vector
    crs: Mapping[int, str | None] = field(default_factory=dict)  # what columns declare
    one_set: bool = False  # unless --key says otherwise
    text: bool = False  # the kinds are guesses from the first rows
    # A quick running count of one set's rows, given the key's column and the key. It may be low.
    count_rows: Callable[[int | None, str], Iterable[int]] = lambda column, key: ()


def of_arrays(arrays: Mapping[str, Any], unit: str = "point") -> Table:
    """Of equally long arrays that need only `shape`, `dtype` and slicing."""
    columns = list(arrays.values())
    count = columns[0].shape[0] if columns else 0

    def batches(used: list[int], key: int | None) -> Iterable[Batch]:
        for part in slices(count, sum(int(np.prod(columns[i].shape[1:])) for i in used)):
            yield Batch(part, {i: columns[i][part] for i in used})

    kinds = [kind_of(column.dtype, column.shape[1:]) for column in columns]
    return Table(list(arrays), kinds, batches, unit, count=count, one_set=True)


def kind_of(dtype: np.dtype[Any], cell_shape: tuple[int, ...] = ()) -> Kind:
    if dtype.kind not in "biuf" or len(cell_shape) > 1:
        return "other"
    return "vector" if cell_shape else "number"


def slices(count: int, width: int) -> Iterable[slice]:
    step = max(1, NUMBERS_AT_ONCE // max(width, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
