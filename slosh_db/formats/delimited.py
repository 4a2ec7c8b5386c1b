"""CSV, TSV, XYZ and other text with one point in each row."""

import csv
from collections.abc import Callable, Iterator
from itertools import chain, compress, islice
from typing import Any

import numpy as np

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats import cells, columns, layout, text
from slosh_db.formats.base import Item, Options, Rejected
from slosh_db.formats.grouping import Groups
from slosh_db.formats.source import Source

_SNIFFED_LINES = 300
_CELLS_AT_ONCE = 30_000
_LONGEST_LINE = 1 << 22
_DELIMITER_NAMES = {"\t": "tabs", " ": "blanks"}


def read(source: Source, options: Options) -> Iterator[Item]:
    with text.opened(source, options.encoding) as stream:
        head = list(islice(iter(lambda: stream.readline(_LONGEST_LINE), ""), _SNIFFED_LINES))
        if any(len(line) == _LONGEST_LINE or "\0" in line for line in head):
            raise InvalidInput("it is not a table of text")
        found = layout.sniff(head, options)
        if found is None:
            return
        delimiter = _DELIMITER_NAMES.get(found.delimiter, quoted(found.delimiter))
        source.note(
            f"columns split at {delimiter}, {'with' if found.names else 'without'} a header"
        )
        first: list[str] = next(layout.rows_of(head[found.skipped :], found.delimiter), [])
        if (
            not found.names
            and options.header is None
            and first == list(map(str, range(len(first))))
        ):
            source.note(
                f"the row {','.join(first)} is read as data. If it is a header, add --header"
            )
        plan = columns.plan(source, found.names, found.numeric, options, found.blank)
        with Groups(source, plan, "line") as groups:
            table = _Table(found, plan, groups, options)
            reader = layout.rows_of(chain(head[found.skipped :], stream), found.delimiter)
            try:
                yield from table.take(reader, lambda: source.advance(source.share_read() / 2))
            except csv.Error as error:
                line = reader.line_num + found.skipped
                raise InvalidInput(
                    f"line {line}: {error}; a quote may be left open above"
                ) from None
            typed = [table.numbers.typed(set(values.values())) for values in groups.metadata]
            yield from groups.sets(typed)


class _Table:
    def __init__(
        self, found: layout.Layout, plan: columns.Plan, groups: Groups, options: Options
    ) -> None:
        self.layout, self.plan, self.groups = found, plan, groups
        self.numbers = cells.Numbers(options.decimal, found.delimiter)
        self.width = len(found.numeric)

    def take(self, reader: Any, advance: Callable[[], None]) -> Iterator[Rejected]:
        """Reads all rows into the groups, and gives the rejects."""
        # One flat list of cells: a list for each row would keep the garbage collector busy.
        flat: list[str] = []
        lines: list[int] = []
        width = self.width
        first = following = self.layout.skipped + 1
        for row in reader:
            line, following = following, first + reader.line_num
            if len(row) != width or row[0].startswith(("#", "//")):
                if self._is_filler(row):
                    continue
                if len(row) < width or any(cell.strip() for cell in row[width:]):
                    yield from self._ragged(row, line)
                    continue
                del row[width:]
            flat += row
            lines.append(line)
            if len(flat) >= _CELLS_AT_ONCE:
                yield from self._chunk(flat, lines)
                flat, lines = [], []
                advance()
        if lines:
            yield from self._chunk(flat, lines)

    def _chunk(self, flat: list[str], lines: list[int]) -> Iterator[Rejected]:
        plan, width = self.plan, self.width
        table = [flat[i::width] for i in range(width)]
        self.numbers.settle([table[i] for i in plan.numbers], lines)
        parsed = {i: self.numbers.parse(table[i]) for i in plan.numbers}
        order = None
        if plan.order is not None:
            order = cells.ordering(table[plan.order], self.numbers.parse(table[plan.order]))
        keys = [""] * len(lines) if plan.key is None else list(map(str.strip, table[plan.key]))
        if "\n" in "".join(keys):
            self._refuse_open_quote(
                next(n for n, key in zip(lines, keys, strict=True) if "\n" in key)
            )

        numbers = np.column_stack([parsed[i] for i in plan.numbers])
        good = np.asarray(np.isfinite(numbers).all(axis=1))
        if order is not None:
            good &= np.isfinite(order)
        for at in np.flatnonzero(~good).tolist():
            row = flat[at * width : (at + 1) * width]
            if not self._is_filler(row):
                bad = next((i for i in plan.numbers if not np.isfinite(parsed[i][at])), None)
                yield from self._reject(row, lines[at], self._cause(row, bad))
        if not good.all():
            if good.any():
                kept = list(compress(flat, np.repeat(good, width).tolist()))
                yield from self._chunk(kept, list(compress(lines, good.tolist())))
            return
        metadata = [list(map(str.strip, table[i])) for i in plan.metadata]
        yield from self.groups.add(keys, lines, numbers, order, metadata)

    def _cause(self, row: list[str], bad: int | None) -> str:
        if bad is not None:
            return f"column {quoted(self.plan.names[bad])} {self.numbers.complaint(row[bad])}"
        assert self.plan.order is not None
        return (
            f"column {quoted(self.plan.names[self.plan.order])} has {quoted(row[self.plan.order])}"
            ", which is neither a number nor an ISO 8601 time such as 2024-01-31 08:00"
        )

    def _is_filler(self, row: list[str]) -> bool:
        """A blank row, a comment, or the header again, where files were joined."""
        stripped = [cell.strip("\ufeff\x1a \t\xa0").casefold() for cell in row]
        if not any(stripped) or stripped == [name.casefold() for name in self.layout.names or ()]:
            return True
        if layout.is_remark(row[0]):
            return True
        return row[0].startswith("#") and (
            self.plan.key != 0 or not any(map(layout.is_number, row[1:]))
        )

    def _ragged(self, row: list[str], line: int) -> Iterator[Rejected]:
        cause = f"the row has {len(row)} columns, not {self.width}"
        if self.plan.key not in (None, 0):
            raise InvalidInput(f"line {line}: {cause}, so its set is unknown and cannot be skipped")
        yield from self._reject(row, line, cause)

    def _reject(self, row: list[str], line: int, cause: str) -> Iterator[Rejected]:
        if "\n" in "".join(row):
            self._refuse_open_quote(line)
        key = "" if self.plan.key is None else row[self.plan.key].strip()
        yield from self.groups.reject(key, line, cause)

    def _refuse_open_quote(self, line: int) -> None:
        raise InvalidInput(f"line {line}: a quote is left open, and swallows the rows below")
