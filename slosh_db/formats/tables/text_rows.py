"""The lines of a text table, in batches of rows."""

import csv
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from slosh_db.errors import InvalidInput
from slosh_db.formats.common import scalars
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import SetFault
from slosh_db.formats.common.source import Source
from slosh_db.formats.tables import text_layout
from slosh_db.formats.tables.table import Table, TextBatch

COUNT = re.compile(r"\s*\d+\s*", re.ASCII)

_CELLS_AT_ONCE = 30_000
_SET_ROWS_AT_ONCE = 16  # each may hold a whole set
_MARKED_DATA = "rows that start with # or // are read as data. A comment has a space after its mark"
_COMMENTS = "comments that look like rows are passed over. If they are data, quote the first cell"


class TextRows:
    """Splits the lines below the header, and sets apart those that are not rows of the table."""

    def __init__(
        self, source: Source, found: text_layout.Layout, options: Options, counted: bool = False
    ) -> None:
        self._source, self._layout, self._counted = source, found, counted
        self._numbers = scalars.Numbers(options.decimal, found.delimiter)
        self._width = len(found.kinds)
        self._header = [name.casefold() for name in found.names or ()]
        self._key: int | None = None
        self._rows = 0
        self._declared: tuple[int, int, int] | None = None  # rows, on which line, after how many

    def table(self, lines: Iterator[str]) -> Table:
        found = self._layout
        # pandas and R write their row numbers in a first column without a name.
        is_numbered = found.names and not found.names[0] and found.kinds[0] == "number"
        names, batches = found.names or [""] * self._width, partial(self._batches, lines)
        table = Table(names, found.kinds, batches, "line", text=True, count_rows=self._count_rows)
        table.hidden = [*found.blank, 0] if is_numbered else found.blank
        return table

    def declare(self, count: int, line: int) -> None:
        """A line with one number, as each scan of a PTS file starts, tells how many rows follow."""
        self._check_count()
        self._declared = count, line, self._rows

    def _count_rows(self, column: int | None, key: str) -> Iterator[int]:
        mark = re.escape(self._layout.delimiter)
        start = f'(?:[^{mark}\n]*+{mark}){{{column}}}"?{re.escape(key)}"?(?=[{mark}\n])'
        row = re.compile(rb"\n(?= *[-+.\d])" if column is None else f"\n{start}()".encode())
        count = -self._layout.skipped
        for block in self._source.reread():
            count += len(row.findall(block))
            yield count

    def _check_count(self) -> None:
        if self._declared is not None:
            count, line, before = self._declared
            if (rows := self._rows - before) < count:
                raise InvalidInput(
                    f"line {line}: it is cut short: it claims {count} points, but {rows} follow"
                )
            if rows > count:
                self._source.note(f"line {line} claims {count} points, but {rows} follow")

    def _batches(self, lines: Iterator[str], used: list[int], key: int | None) -> Iterator[Any]:
        self._key = key
        reader = text_layout.rows_of(lines, self._layout.delimiter)
        try:
            while True:
                with long_cells("points" in self._layout.kinds):
                    flat, numbers, faults = self._some_rows(reader)
                yield from faults
                if not numbers and not faults:
                    break
                yield self._batch(flat, numbers, used)
        except csv.Error as error:
            line = reader.line_num + self._layout.skipped
            raise InvalidInput(f"line {line}: {error}; a quote may be left open above") from None
        self._check_count()

    def _some_rows(self, reader: Any) -> tuple[list[str], list[int], list[SetFault]]:
        # One flat list of cells: a list for each row would keep the garbage collector busy.
        flat: list[str] = []
        lines: list[int] = []
        faults: list[SetFault] = []
        width, first, counted = self._width, self._layout.skipped + 1, 0
        most = _SET_ROWS_AT_ONCE * width if "points" in self._layout.kinds else _CELLS_AT_ONCE
        following = first + reader.line_num
        for row in reader:
            line, following = following, first + reader.line_num
            if len(row) != width or row[0].startswith(("#", "//")):
                if self._is_filler(row) or self._is_comment(row):
                    continue
                if self._counted and COUNT.fullmatch(" ".join(row)):
                    self._rows, counted = self._rows + len(lines) - counted, len(lines)
                    self.declare(int(row[0]), line)
                    continue
                if len(row) < width or any(cell.strip() for cell in row[width:]):
                    faults.append(self._ragged(row, line))
                    break
                del row[width:]
            flat += row
            lines.append(line)
            if len(flat) >= most:
                break
        self._rows += len(lines) - counted + len(faults)
        return flat, lines, faults

    def _batch(self, flat: list[str], lines: list[int], used: list[int]) -> TextBatch:
        width = self._width
        columns = {i: flat[i::width] for i in used}
        for i in used:
            plain = i == self._key or self._layout.kinds[i] == "number"
            if plain and "\n" in "".join(columns[i]):
                raise _open_quote(lines[["\n" in cell for cell in columns[i]].index(True)])

        def is_filler(row: int) -> bool:
            return self._is_filler(flat[row * width : (row + 1) * width])

        return TextBatch(lines, columns, self._numbers, is_filler)

    def _is_filler(self, row: list[str]) -> bool:
        """A blank row, a comment without numbers, or the header again, where files were joined."""
        stripped = [cell.strip("\ufeff\x1a \t\xa0").casefold() for cell in row]
        if not any(stripped) or stripped == self._header:
            return True
        marked = stripped[0].startswith(("#", "//"))
        return marked and not self._is_full(row) and not any(map(text_layout.is_value, row[1:]))

    def _is_full(self, row: list[str]) -> bool:
        """Whether a row that starts like a comment has the table's shape, with gaps for numbers."""
        kinds = self._layout.kinds
        if len(row) != len(kinds) or kinds[0] != "other" or text_layout.is_remark(row[0]):
            return False
        numbers = (cell for cell, kind in zip(row, kinds, strict=True) if kind != "other")
        return any(row[1:]) and all(map(scalars.is_missing, numbers))

    def _is_comment(self, row: list[str]) -> bool:
        """A cell may hold #ff0000, so a mark makes a comment only where no such cell could be."""
        if not row[0].startswith(("#", "//")):
            return False
        fits = len(row) >= self._width and not any(cell.strip() for cell in row[self._width :])
        is_comment = text_layout.is_remark(row[0]) or (
            self._key != 0 and self._layout.kinds[0] != "other"
        )
        if not fits:
            return is_comment or " " in row[0] or (self._key != 0 and self._layout.delimiter == " ")
        self._source.note(_COMMENTS if is_comment else _MARKED_DATA)
        return is_comment

    def _ragged(self, row: list[str], line: int) -> SetFault:
        cause = f"the row has {len(row)} columns, not {self._width}"
        if self._key not in (None, 0):
            raise InvalidInput(f"line {line}: {cause}, so its set is unknown and cannot be skipped")
        if "\n" in "".join(row):
            raise _open_quote(line)
        return SetFault(None if self._key is None else row[0].strip(), self._source.at(line), cause)


def _open_quote(line: int) -> InvalidInput:
    return InvalidInput(f"line {line}: a quote is left open, and swallows the rows below")


@contextmanager
def long_cells(allowed: bool) -> Iterator[None]:
    """The csv module has one limit for the whole process, and a track in a cell may pass it."""
    before = csv.field_size_limit(1 << 30) if allowed else csv.field_size_limit()
    try:
        yield
    finally:
        csv.field_size_limit(before)
