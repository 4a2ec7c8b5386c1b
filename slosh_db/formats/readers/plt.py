"""PLT, as Geolife and OziExplorer write a track: six lines of header, then the latitude first."""

from collections.abc import Iterator
from itertools import chain, islice

from slosh_db.errors import InvalidInput
from slosh_db.formats.common import crs, text
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece
from slosh_db.formats.common.source import Source
from slosh_db.formats.tables import text_layout, to_sets
from slosh_db.formats.tables.table import Kind
from slosh_db.formats.tables.text_rows import TextRows

_HEADER_LINES = 6
_NAMES = ["lat", "lon", "break", "altitude", "days", "date", "time"]


def read(source: Source, options: Options) -> Iterator[Piece]:
    with text.opened(source, options.encoding or "latin-1") as stream:
        lines = text.lines(stream)
        head = list(islice(lines, _HEADER_LINES + 1))
        if len(head) < _HEADER_LINES or any(map(_is_fix, head[:4] + head[5:6])):
            raise InvalidInput("it does not start with the six lines of a PLT header")
        if len(head) == _HEADER_LINES:
            return
        width = max(5, head[-1].count(",") + 1)
        names = (_NAMES + [""] * width)[:width]
        kinds: list[Kind] = ["number" if i < 5 else "other" for i in range(width)]
        found = text_layout.Layout(",", names, kinds, [], _HEADER_LINES)
        table = TextRows(source, found, options).table(chain(head[-1:], lines))
        table.one_set, table.coords, table.crs = True, [1, 0], {0: crs.WGS84}
        yield from to_sets.pieces(source, table, options)


def _is_fix(line: str) -> bool:
    cells = line.split(",")
    return len(cells) > 2 and all(map(text_layout.is_number, cells[:2]))
