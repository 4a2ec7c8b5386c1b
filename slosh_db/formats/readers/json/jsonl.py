"""JSON Lines: a record or a GeoJSON feature in each line."""

import json
from collections.abc import Iterable, Iterator

from slosh_db.formats.common import text
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece, SetFault, StrayFault
from slosh_db.formats.common.source import Source
from slosh_db.formats.readers.json import records

_LINES_PER_REPORT = 256  # of progress


def read(source: Source, options: Options) -> Iterator[Piece]:
    with text.opened(source, options.encoding) as stream:
        yield from pieces(source, text.lines(stream), options)


def pieces(source: Source, lines: Iterable[str], options: Options) -> Iterator[Piece]:
    for number, line in enumerate(lines, 1):
        if number % _LINES_PER_REPORT == 0:
            source.advance(source.share_read())
        # Files that were joined have a byte-order mark in the middle.
        content = line.strip().strip("\ufeff\x1a")
        if not content or content.startswith(("#", "//")):
            continue
        place = source.at(number)
        try:
            value = records.parse(content)
        except ValueError as error:
            cause = str(error)
            if isinstance(error, json.JSONDecodeError):
                cause = f"it is not JSON ({error.msg}, at column {error.colno})"
            if content in ("[", "{"):
                cause += ". If the file is one JSON document, add --input-format json"
            yield SetFault(None, place, cause) if options.per_file else StrayFault(place, cause)
        else:
            yield from records.pieces(source, place, value, options, number)
