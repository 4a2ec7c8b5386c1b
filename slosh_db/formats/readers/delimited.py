"""CSV, TSV, XYZ and other tables of text."""

import re
from collections.abc import Iterator
from itertools import chain
from typing import TextIO

from slosh_db.base import limits
from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common import text
from slosh_db.formats.common.messages import listing
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece
from slosh_db.formats.common.source import Source
from slosh_db.formats.readers import molecules
from slosh_db.formats.tables import text_layout, to_sets
from slosh_db.formats.tables.text_rows import COUNT, TextRows, long_cells

_SNIFFED_LINES, _SNIFFED_LETTERS = 300, 300_000
_WIDEST_ROW = 1 << 22  # letters, for a row of plain numbers
_DELIMITER_NAMES = {"\t": "tabs", " ": "blanks"}
_LIST_START = re.compile(r'"\s*[A-Za-z ]*[\[(]')
_QUOTED_MARK = re.compile(r'^"(?=#|//)', re.M)


def read(source: Source, options: Options) -> Iterator[Piece]:
    with text.opened(source, options.encoding) as stream:
        lines = _lines(stream)
        head = _head(lines)
        if source.format == "xyz" and COUNT.fullmatch(claim := "".join(head)) and int(claim):
            raise InvalidInput(f"it is cut short: it claims {int(claim)} points, but none follow")
        if source.format == "xyz" and molecules.is_molecule(source, head):
            yield from molecules.pieces(source, chain(head, lines), options)
            return
        counted = source.reader.one_set and _starts_with_a_count(head)
        try:
            with long_cells(True):
                sniffed = [
                    "\n" if counted and COUNT.fullmatch(line) else line
                    for line in _on_one_line(head)
                ]
                found = text_layout.sniff(sniffed, options)
        except text_layout.NoNumbers:
            # Data sets keep lists of names, labels and licences among their tables.
            is_list = source.format == "text" or not re.search(r"[,;\t|]", "".join(head))
            if source.alone or not is_list or (source.named and re.search(r"[,;\t|]", head[0])):
                raise
            source.passed_over = True
            return
        if found is None:
            return
        _describe(source, found, head, options)
        counted &= source.format == "xyz" or found.names is None
        rows = TextRows(source, found, options, counted)
        for line in head[: found.skipped] if counted else ():
            if COUNT.fullmatch(line):
                rows.declare(int(line), head.index(line) + 1)
        table = rows.table(chain(head[found.skipped :], lines))
        table.one_set = source.format == "xyz"
        yield from to_sets.pieces(source, table, options)


def _lines(stream: TextIO) -> Iterator[str]:
    # A quoted cell is never a comment. The space keeps that known once its quotes are gone.
    blocks = (
        _QUOTED_MARK.sub('" ', block) if '"#' in block or '"//' in block else block
        for block in text.blocks(stream)
    )
    return chain.from_iterable(map(text.split, blocks))


def _head(lines: Iterator[str]) -> list[str]:
    head, letters, in_list = [], 0, False
    for line in lines:
        if "\0" in line:
            raise InvalidInput("it is not a table of text")
        if len(line) > _WIDEST_ROW and not re.search(r"[\[({]|[0-9A-Fa-f]{42}", line[:_WIDEST_ROW]):
            raise InvalidInput(
                f"its rows are too long for a table; the limit is {limits.DIM} dimensions"
            )
        head.append(line)
        letters += len(line)
        in_list = _ends_in_a_list(line, in_list)
        enough = len(head) >= _SNIFFED_LINES or (letters > _SNIFFED_LETTERS and len(head) > 2)
        if enough and not (in_list and letters < _WIDEST_ROW):
            break
    return head


def _ends_in_a_list(line: str, starts_in_one: bool) -> bool:
    """That is, within a quoted cell of points, as where NumPy printed an array."""
    if '"' not in line:
        return starts_in_one
    is_open = (line.count('"') + starts_in_one) % 2 == 1
    return is_open and _LIST_START.match(line, line.rfind('"')) is not None


def _on_one_line(head: list[str]) -> list[str]:
    """Cells of points that span lines are joined, and blank lines keep the numbering."""
    joined: list[str] = []
    lines = iter(head)
    for line in lines:
        row = [line]
        while _ends_in_a_list(row[-1], len(row) > 1):
            # A cell that goes on beyond the head is closed, since only its start is looked at.
            row.append(next(lines, None) or "]" * _open_brackets(row) + '"')
        joined += [" ".join(map(str.rstrip, row)) + "\n" if row[1:] else line]
        joined += ["\n"] * (len(row) - 1)
    return joined


def _open_brackets(lines: list[str]) -> int:
    return sum(line.count("[") - line.count("]") for line in lines)


def _starts_with_a_count(head: list[str]) -> bool:
    filled = [line for line in head if line.strip() and not line.startswith(("#", "//"))]
    has_columns = any(re.search(r"\S[\s,;]+\S", line) for line in filled)
    return has_columns and COUNT.fullmatch(filled[0]) is not None


def _describe(source: Source, found: text_layout.Layout, head: list[str], options: Options) -> None:
    delimiter = _DELIMITER_NAMES.get(found.delimiter, quoted(found.delimiter))
    source.note(f"columns split at {delimiter}, {'with' if found.names else 'without'} a header")
    if not found.names and options.header is None and "points" not in found.kinds:
        first: list[str] = next(text_layout.rows_of(head[found.skipped :], found.delimiter), [])
        if first == list(map(str, range(len(first)))):
            source.note(
                f"the row {listing(first)} is read as data. If it is a header, add --header"
            )
