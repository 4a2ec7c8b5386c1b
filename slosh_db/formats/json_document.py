"""A whole JSON file: GeoJSON, a list of records, one record, or one list of points."""

import json
from collections.abc import Iterator

from slosh_db.errors import InvalidInput
from slosh_db.formats import geojson, json_records, jsonl, text
from slosh_db.formats.base import Item, Options
from slosh_db.formats.source import Source


def read(source: Source, options: Options) -> Iterator[Item]:
    with text.opened(source, options.encoding) as stream:
        content = stream.read()
    try:
        document = json_records.parse(content)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data" or not source.rereadable:
            raise InvalidInput(f"line {error.lineno}: it is not JSON ({error.msg})") from None
        yield from jsonl.read(source, options)
        return

    if isinstance(document, dict) and {"features", "geometry", "coordinates"} & set(document):
        yield from geojson.items(source, document, options)
    elif not isinstance(document, list):
        yield json_records.item(source, str(source), document, options, source.name)
    elif document and isinstance(document[0], list):
        yield source.whole_set(document)
    else:
        for number, value in enumerate(document, 1):
            yield json_records.item(
                source, source.at(number, "record"), value, options, str(number)
            )
