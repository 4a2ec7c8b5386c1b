"""A whole JSON file: GeoJSON, a list of records, one record, or one list of points."""

import json
from collections.abc import Iterator

import numpy as np

from slosh_db.errors import InvalidInput
from slosh_db.formats import arrays, json_records, jsonl, shapes, text
from slosh_db.formats.base import Options
from slosh_db.formats.pieces import Part, Piece
from slosh_db.formats.source import Source


def read(source: Source, options: Options) -> Iterator[Piece]:
    with text.opened(source, options.encoding) as stream:
        content = text.whole(stream)
    try:
        document = json_records.parse(content)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data" and not content.startswith("\x1e"):
            raise InvalidInput(f"line {error.lineno}: it is not JSON ({error.msg})") from None
        yield from jsonl.pieces(source, content.split("\n"), options)
        return
    except ValueError as error:
        raise InvalidInput(str(error)) from None
    del content

    if not isinstance(document, list):
        yield from json_records.pieces(source, str(source), document, options, None)
    elif not document or not isinstance(document[0], list):
        for number, value in enumerate(document, 1):
            yield from json_records.pieces(
                source, source.at(number, "record"), value, options, number
            )
    elif options.key or options.coords or options.weights or options.order or options.metadata:
        yield from arrays.pieces(source, {"arr_0": np.array(document, np.float64)}, options)
    else:
        yield Part(None, str(source), shapes.of(document).points)
