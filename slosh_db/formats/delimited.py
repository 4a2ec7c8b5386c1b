"""CSV, TSV, XYZ and other text with one point in each row."""

import csv
from collections.abc import Iterator
from itertools import chain, islice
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
                for rejected in table.take(reader):
                    source.advance(source.share_read() / 2)
                    yield from rejected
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

    def take(self, reader: Any) -> Iterator[Iterator[Rejected]]:
        """Reads all rows, and gives the rejects of each chunk."""
        last = self.layout.skipped
        while True:
            rows, ends = [], []
            for row in islice(reader, _CELLS_AT_ONCE // self.width + 1):
                rows.append(row)
                ends.append(reader.line_num)
            if not rows:
                return
            lines = [last + 1, *(end + self.layout.skipped + 1 for end in ends[:-1])]
            last = ends[-1] + self.layout.skipped
            yield self._chunk(rows, lines)

    def _chunk(self, rows: list[list[str]], lines: list[int]) -> Iterator[Rejected]:
        kept = []
        for i, row in enumerate(rows):
            if len(row) == self.width and not row[0].startswith(("#", "//")):
                kept.append(i)
            elif self._is_filler(row):
                continue
            elif len(row) >= self.width and not any(cell.strip() for cell in row[self.width :]):
                rows[i] = row[: self.width]
                kept.append(i)
            else:
                yield from self._ragged(row, lines[i])
        if len(kept) < len(rows):
            rows, lines = [rows[i] for i in kept], [lines[i] for i in kept]
        if rows:
            yield from self._even(rows, lines)

    def _even(self, rows: list[list[str]], lines: list[int]) -> Iterator[Rejected]:
        plan = self.plan
        table = list(zip(*rows, strict=True))
        self.numbers.settle([table[i] for i in plan.numbers], lines)
        parsed = {i: self.numbers.parse(table[i]) for i in plan.numbers}
        order = None
        if plan.order is not None:
            order = cells.ordering(table[plan.order], self.numbers.parse(table[plan.order]))
        keys = [""] * len(rows) if plan.key is None else list(map(str.strip, table[plan.key]))
        if "\n" in "".join(keys):
            self._refuse_open_quote(
                next(n for n, key in zip(lines, keys, strict=True) if "\n" in key)
            )

        numbers = np.column_stack([parsed[i] for i in plan.numbers])
        good = np.isfinite(numbers).all(axis=1) & (True if order is None else np.isfinite(order))
        for row in np.flatnonzero(~good).tolist():
            if self._is_filler(rows[row]):
                continue
            bad = next((i for i in plan.numbers if not np.isfinite(parsed[i][row])), None)
            yield from self._reject(rows[row], lines[row], self._cause(rows[row], bad))
        if not good.all():
            rows = [rows[row] for row in np.flatnonzero(good).tolist()]
            if rows:
                yield from self._even(rows, np.array(lines)[good].tolist())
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
