"""Find a text table's delimiter, header and first row of data."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from slosh_db.errors import InvalidInput
from slosh_db.formats.base import Options
from slosh_db.formats.columns import KEY_NAME

_NUMBER = re.compile(r"[-+\u2212]?((\d[\d.,']*\d|\d\.?|[.,]\d+)(e[-+]?\d+)?|nan|inf(inity)?)", re.I)
_DELIMITERS = "\t;|, "  # a space stands for any run of blanks


@dataclass(frozen=True)
class Layout:
    delimiter: str
    names: list[str] | None
    numeric: list[bool]  # for each column, whether it mostly holds numbers
    blank: list[int]  # columns without a name or a value, as a trailing delimiter leaves
    skipped: int  # lines before the data


def rows_of(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def is_remark(first_cell: str) -> bool:
    """ "#7" may be a key, so only "# ..." is a comment whatever else its line holds."""
    return re.match(r"\s*(#+(\s|$)|//)", first_cell) is not None


def sniff(lines: list[str], options: Options) -> Layout | None:
    """`lines` is the start of the file. None if it holds no data."""
    declared = re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.I) if lines else None
    choices = options.delimiter or (declared[1] if declared else _DELIMITERS)
    shapes = {delimiter: _Shape(lines, delimiter) for delimiter in choices}
    delimiter = max(shapes, key=lambda one: shapes[one].score)
    shape = shapes[delimiter]
    if not any(shape.numeric):
        if len(shape.rows) > 1:
            raise InvalidInput("no column holds numbers. If it is a table, try --delimiter")
        return None

    data = next(number for number, row in shape.rows if shape.is_data(row))
    above = [(number, row) for number, row in shape.rows if number < data]
    first = dict(shape.rows)[data]
    headers = [(number, row) for number, row in above if shape.is_header(row)]
    if not headers and (options.header or shape.is_numbered_header(first)):
        headers = [(data, first)]
    if headers and options.header is not False:
        named = [one for one in headers if _names_the_columns(one[1], options)]
        number, row = (named or headers)[-1]
        return Layout(delimiter, shape.names(row), shape.numeric, shape.blank, number + 1)

    # Above the data, what has a number in it is a damaged row and not a title.
    suspects = [number for number, row in above + headers if shape.is_damaged(row)]
    start = min(suspects + [number for number, _ in headers], default=data)
    commented = None if options.header is False else _commented_header(lines[:start], shape)
    return Layout(delimiter, commented, shape.numeric, shape.blank, start)


class _Shape:
    """The first lines as one delimiter splits them."""

    def __init__(self, lines: list[str], delimiter: str) -> None:
        self.delimiter = delimiter
        self.rows = [(number, row) for number, row in self._split(lines) if not is_remark(row[0])]
        counted = [row for _, row in self.rows if any(map(is_number, row))]
        widths = Counter(len(row) for row in reversed(counted))
        # Against a damaged row or two, a line of words casts a vote as well.
        widths.update(
            {len(row) for _, row in self.rows if len(row) in widths and row not in counted}
        )
        self.width = widths.most_common(1)[0][0] if widths else 0
        full = [row for row in counted if len(row) == self.width]
        self.numeric = [
            2 * sum(is_number(row[i]) for row in full) >= max(sum(bool(row[i]) for row in full), 1)
            for i in range(self.width)
        ]
        self.blank = [
            i
            for i in range(self.width)
            if not any(row[i:] and row[i].strip() for _, row in self.rows)
        ]
        share = sum(self.numeric) / max(self.width, 1) * len(full) / max(len(self.rows), 1)
        # One column that reads as numbers may be "1,5": two columns are the likelier reading.
        self.score = (self.width > 1 and any(self.numeric) and 2 * len(full) >= len(counted), share)

    def is_data(self, row: list[str]) -> bool:
        return len(row) == self.width and any(self._numbers(row))

    def is_damaged(self, row: list[str]) -> bool:
        return sum(map(bool, row)) > 1 and any(self._numbers(row))

    def is_header(self, row: list[str]) -> bool:
        named = [bool(cell.strip()) for cell in self.names(row)]
        needed = [name for name, numeric in zip(named, self.numeric, strict=True) if numeric]
        # pandas leaves the name of its index column blank.
        whole = all(needed[1:]) and sum(named) >= min(2, self.width)
        return whole and not any(row[self.width :])

    def is_numbered_header(self, row: list[str]) -> bool:
        """Such as "id,0,1", which pandas writes for columns without names."""
        numbers = [cell.strip() for cell in row if is_number(cell)]
        words = [cell.strip() for cell in row if not is_number(cell)]
        counts_up = numbers in ([str(i + base) for i in range(len(numbers))] for base in (0, 1))
        return counts_up and any(KEY_NAME.fullmatch(word) or not word for word in words)

    def names(self, row: list[str]) -> list[str]:
        padded = (row + [""] * self.width)[: self.width]
        return [cell.strip() for cell in [padded[0].lstrip("# "), *padded[1:]]]

    def _numbers(self, row: list[str]) -> Iterator[bool]:
        return (
            is_number(cell) for cell, numeric in zip(row, self.numeric, strict=False) if numeric
        )

    def _split(self, lines: list[str]) -> Iterator[tuple[int, list[str]]]:
        for number, line in enumerate(lines):
            row: list[str] = next(rows_of([line], self.delimiter), [])
            if any(cell.strip() for cell in row):
                yield number, row


def _names_the_columns(row: list[str], options: Options) -> bool:
    cells = {cell.strip().casefold() for cell in row}
    return any(name.casefold() in cells for name in (options.key or "\0", *options.coords))


def _commented_header(lines: list[str], shape: _Shape) -> list[str] | None:
    for line in reversed(lines):
        if line.lstrip().startswith(("#", "//")):
            for delimiter in (shape.delimiter, " "):
                row: list[str] = next(rows_of([line.lstrip("#/ \t")], delimiter), [])
                if len(row) == shape.width and not any(map(is_number, row)):
                    return shape.names(row)
    return None
