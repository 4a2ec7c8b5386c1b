"""JSON Lines: one set in each line."""

import json
from collections.abc import Iterator

from slosh_db.errors import InvalidInput
from slosh_db.formats import json_records, text
from slosh_db.formats.base import Item, Options, Rejected
from slosh_db.formats.source import Source

_LONGEST_LINE = 1 << 30


def read(source: Source, options: Options) -> Iterator[Item]:
    with text.opened(source, options.encoding) as stream:
        for number, line in enumerate(iter(lambda: stream.readline(_LONGEST_LINE), ""), 1):
            if len(line) == _LONGEST_LINE:
                raise InvalidInput(f"line {number}: it is longer than 1 GiB")
            if number % 256 == 0:
                source.advance(source.share_read())
            # Files that were joined have a byte-order mark in the middle.
            content = line.strip().strip("\ufeff\x1a")
            if not content or content.startswith(("#", "//")):
                continue
            try:
                value = json_records.parse(content)
            except json.JSONDecodeError as error:
                cause = f"it is not JSON ({error.msg}, at column {error.colno})"
                if content in ("[", "{"):
                    cause += ". If the file is one JSON document, add --input-format json"
                yield Rejected(source.at(number), None, cause)
            except ValueError as error:
                yield Rejected(source.at(number), None, str(error))
            else:
                yield json_records.item(source, source.at(number), value, options, str(number))
