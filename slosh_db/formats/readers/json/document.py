"""A whole JSON file: GeoJSON, a list of records, one record, or one list of points."""

import json
from collections.abc import Iterator

import numpy as np

from slosh_db.errors import InvalidInput
from slosh_db.formats.common import text
from slosh_db.formats.common.options import Options, column_options
from slosh_db.formats.common.pieces import Part, Piece
from slosh_db.formats.common.source import Source
from slosh_db.formats.readers.json import jsonl, records
from slosh_db.formats.tables import geometry, named_arrays


def read(source: Source, options: Options) -> Iterator[Piece]:
    with text.opened(source, options.encoding) as stream:
        content = text.whole(stream)
    try:
        document = records.parse(content)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data" and not content.startswith("\x1e"):
            raise InvalidInput(f"line {error.lineno}: it is not JSON ({error.msg})") from None
        yield from jsonl.pieces(source, content.split("\n"), options)
        return
    except ValueError as error:
        raise InvalidInput(str(error)) from None
    del content

    if not isinstance(document, list):
        yield from records.pieces(source, str(source), document, options, None)
    elif not document or not isinstance(document[0], list):
        for number, value in enumerate(document, 1):
            yield from records.pieces(source, source.at(number, "record"), value, options, number)
    elif column_options(options):
        yield from named_arrays.pieces(source, {"arr_0": np.array(document, np.float64)}, options)
    else:
        yield Part(None, str(source), geometry.of(document).points)
