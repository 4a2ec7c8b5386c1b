"""JSON Lines: a record or a GeoJSON feature in each line."""

import json
from collections.abc import Iterable, Iterator

from slosh_db.formats import json_records, text
from slosh_db.formats.base import Options, Rejected
from slosh_db.formats.pieces import Lost, Piece, Spoiled
from slosh_db.formats.source import Source


def read(source: Source, options: Options) -> Iterator[Piece]:
    with text.opened(source, options.encoding) as stream:
        yield from pieces(source, text.lines(stream), options)


def pieces(source: Source, lines: Iterable[str], options: Options) -> Iterator[Piece]:
    for number, line in enumerate(lines, 1):
        if number % 256 == 0:
            source.advance(source.share_read())
        # Files that were joined have a byte-order mark in the middle.
        content = line.strip().strip("\ufeff\x1a")
        if not content or content.startswith(("#", "//")):
            continue
        place = source.at(number)
        try:
            value = json_records.parse(content)
        except ValueError as error:
            cause = str(error)
            if isinstance(error, json.JSONDecodeError):
                cause = f"it is not JSON ({error.msg}, at column {error.colno})"
            if content in ("[", "{"):
                cause += ". If the file is one JSON document, add --input-format json"
            yield (
                Spoiled(None, place, cause)
                if options.per_file
                else Lost(Rejected(place, None, cause))
            )
        else:
            yield from json_records.pieces(source, place, value, options, number)
