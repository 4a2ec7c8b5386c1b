"""Find a text table's delimiter, header and first row of data."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from slosh_db.errors import InvalidInput
from slosh_db.formats.common.keys import key_columns
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.scalars import MISSING_WORDS
from slosh_db.formats.tables.geometry import is_text_of_points
from slosh_db.formats.tables.roles import KEY_NAME, has_coordinates
from slosh_db.formats.tables.table import Kind

_NUMBER = re.compile(r"[-+\u2212]?((\d[\d.,']*\d|\d\.?|[.,]\d+)(e[-+]?\d+)?|nan|inf(inity)?)", re.I)
_LONG_LIST = re.compile(
    r"([\[({][-+.,\deE \[\]()]{100})([-+.,\deE \[\]()]{100,})(?=[-+.,\deE \[\]()]{100})"
)
_DELIMITERS = "\t;|, "  # a space stands for any run of blanks


@dataclass(frozen=True)
class Layout:
    delimiter: str
    names: list[str] | None
    kinds: list[Kind]  # what each column mostly holds
    blank: list[int]  # columns without a name or a value, as a trailing delimiter leaves
    skipped: int  # lines before the data


def rows_of(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_text_of_points(cell)


def is_remark(first_cell: str) -> bool:
    """A cell may hold #7 or //host, so only "# ..." is a comment whatever else its line holds."""
    return re.match(r"\t*(#+|//+)\s", first_cell) is not None


class NoNumbers(InvalidInput):
    """The text is no table of points."""


def sniff(lines: list[str], options: Options) -> Layout | None:
    """`lines` is the start of the file. None if it holds no data."""
    declared = re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.I) if lines else None
    choices = options.delimiter or (declared[1] if declared else _DELIMITERS)
    lines = [_LONG_LIST.sub(_shortened, line) for line in lines]
    splits = {delimiter: _Split(lines, delimiter) for delimiter in choices}
    delimiter = max(splits, key=lambda one: splits[one].score)
    split = splits[delimiter]
    if not any(split.numeric):
        return _without_numbers(splits, options)

    data = next(number for number, row in split.rows if split.is_data(row))
    above = [(number, row) for number, row in split.rows if number < data]
    first = dict(split.rows)[data]
    headers = [(number, row) for number, row in above if split.is_header(row)]
    if not headers and (options.header or split.is_numbered_header(first)):
        headers = [(data, first)]
    if headers and options.header is not False:
        named = [one for one in headers if _names_the_columns(one[1], options)]
        number, row = (named or headers)[-1]
        return Layout(delimiter, split.names(row), split.kinds, split.blank, number + 1)

    # Above the data, what has a number in it is a damaged row and not a title.
    suspects = [number for number, row in above + headers if split.is_damaged(row)]
    start = min(suspects + [number for number, _ in headers], default=data)
    commented = None if options.header is False else _commented_header(lines[:start], split)
    return Layout(delimiter, commented, split.kinds, split.blank, start)


class _Split:
    """The first lines as one delimiter splits them."""

    def __init__(self, lines: list[str], delimiter: str) -> None:
        self.delimiter = delimiter
        self.rows = [(n, row) for n, row in self._rows(lines) if not _is_comment(row)]
        counted = [row for _, row in self.rows if any(map(is_value, row))]
        widths = Counter(len(row) for row in reversed(counted))
        # Against a damaged row or two, a line of words casts a vote as well.
        widths.update(
            {len(row) for _, row in self.rows if len(row) in widths and row not in counted}
        )
        self.width = widths.most_common(1)[0][0] if widths else 0
        full = [row for row in counted if len(row) == self.width]
        self.kinds = [_kind(column) for column in zip(*full, strict=True)]
        self.numeric = [kind != "other" for kind in self.kinds]
        self.blank = [
            i
            for i in range(self.width)
            if not any(i < len(row) and row[i].strip() for _, row in self.rows)
        ]
        share = sum(self.numeric) / max(self.width, 1) * len(full) / max(len(self.rows), 1)
        # One column that reads as numbers may be "1,5": two columns are the likelier reading.
        regular = any(self.numeric) and 2 * len(full) >= len(counted)
        # A long list in one cell would outvote the rest, if it were split at its commas.
        in_cells = regular and "points" in self.kinds and delimiter != " "
        self.score = (in_cells, regular and self.width > 1, share)

    def is_data(self, row: list[str]) -> bool:
        return len(row) == self.width and any(self._numbers(row))

    def is_damaged(self, row: list[str]) -> bool:
        no_fix = self.lacks_fix(row) and any(row[1:])
        return no_fix or (sum(map(bool, row)) > 1 and any(self._numbers(row)))

    def is_header(self, row: list[str]) -> bool:
        named = [bool(cell.strip()) for cell in self.names(row)]
        needed = [name for name, numeric in zip(named, self.numeric, strict=True) if numeric]
        # pandas leaves the name of its index column blank.
        whole = all(needed[1:]) and sum(named) >= min(2, self.width)
        return whole and not any(row[self.width :]) and not self.lacks_fix(row)

    def lacks_fix(self, row: list[str]) -> bool:
        """Such as "a,NA,NA", which is a row of data although it has no number."""
        cells = [cell for cell, numeric in zip(row, self.numeric, strict=False) if numeric]
        return len(row) == self.width and all(c.strip().casefold() in MISSING_WORDS for c in cells)

    def is_numbered_header(self, row: list[str]) -> bool:
        """Such as "id,0,1", which pandas writes for columns without names."""
        numbers = [cell.strip() for cell in row if is_number(cell)]
        words = [cell.strip() for cell in row if not is_number(cell)]
        counts_up = numbers in ([str(i + base) for i in range(len(numbers))] for base in (0, 1))
        return counts_up and any(KEY_NAME.fullmatch(word) or not word for word in words)

    def names(self, row: list[str]) -> list[str]:
        padded = (row + [""] * self.width)[: self.width]
        return [cell.strip() for cell in [padded[0].lstrip("#/ "), *padded[1:]]]

    def _numbers(self, row: list[str]) -> Iterator[bool]:
        return (is_value(cell) for cell, numeric in zip(row, self.numeric, strict=False) if numeric)

    def _rows(self, lines: list[str]) -> Iterator[tuple[int, list[str]]]:
        for number, line in enumerate(lines):
            row: list[str] = next(rows_of([line], self.delimiter), [])
            if any(cell.strip() for cell in row):
                yield number, row


def _shortened(found: re.Match[str]) -> str:
    """The start of a long list of points, with brackets that stand for the middle of it."""
    opened = sum(map(found[2].count, "[(")) - sum(map(found[2].count, "])"))
    return found[1] + "[" * opened + "]" * -opened


def _kind(column: tuple[str, ...]) -> Kind:
    filled = [
        cell for cell in column if is_number(cell) or cell.strip().casefold() not in MISSING_WORDS
    ]
    if filled and 2 * sum(map(is_text_of_points, filled)) >= len(filled):
        return "points"  # first, since WKB may be all digits
    return "number" if filled and 2 * sum(map(is_number, filled)) >= len(filled) else "other"


def _is_comment(row: list[str]) -> bool:
    marked = re.match(r"\t*(#+$|//)", row[0]) is not None
    return is_remark(row[0]) or (marked and not any(map(is_value, row[1:])))


def _without_numbers(splits: dict[str, _Split], options: Options) -> Layout | None:
    """The first rows may all lack their fix, and still the header tells that it is a table."""
    for delimiter, split in splits.items():
        for number, row in split.rows[:-1]:
            names = [cell.strip() for cell in row]
            if len(row) > 1 and (_names_the_columns(row, options) or has_coordinates(names)):
                return Layout(delimiter, names, ["other"] * len(row), [], number + 1)
    if any(len(split.rows) > 1 for split in splits.values()):
        raise NoNumbers("no column holds numbers. If it is a table, try --delimiter")
    return None


def _names_the_columns(row: list[str], options: Options) -> bool:
    cells = {cell.strip().casefold() for cell in row}
    return any(
        name.casefold() in cells for name in (*key_columns(options.key or "\0"), *options.coords)
    )


def _commented_header(lines: list[str], split: _Split) -> list[str] | None:
    for line in reversed(lines):
        if line.lstrip().startswith(("#", "//")):
            for delimiter in (split.delimiter, " "):
                row: list[str] = next(rows_of([line.lstrip("#/ \t")], delimiter), [])
                if len(row) == split.width and not any(map(is_number, row)):
                    return split.names(row)
    return None
