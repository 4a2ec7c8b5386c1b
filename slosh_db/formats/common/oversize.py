"""Refuse text that lists more numbers than a set may have, long before it could be parsed."""

import re
from collections.abc import Iterable, Iterator

from slosh_db.base import limits
from slosh_db.errors import InvalidInput

_AXIS = re.compile(r'"(?:[xyz]|long?|lng|lat|longitude|latitude|easting|northing)"', re.I)
_AXIS_LIST = re.compile(rf"{_AXIS.pattern}\s*:\s*\[", re.I)
_FEW_QUOTES = 20  # a chunk with more is not part of a long list of numbers
_DIGITS_AS_ZERO = bytes(48 if 48 <= byte <= 57 else 32 for byte in range(256))
_HEX_DIGITS = 16  # of a number in WKB


def checked(chunks: Iterable[str]) -> Iterator[str]:
    """The chunks of one line or JSON document. Both counts may be low, as at a chunk's edge."""
    listed = named = 0
    in_field = False  # the outermost list of a document holds records, and not one set's points
    for number, chunk in enumerate(chunks):
        # A quote ends a list of numbers, unless the list of another axis follows.
        plain = _AXIS_LIST.sub("", chunk) if 0 < chunk.count('"') < _FEW_QUOTES else chunk
        _, quote, tail = plain.rpartition('"')
        listed = _numbers_in(tail) + (0 if quote else listed)

        # Points such as {"x": 1, "y": 2} are counted by their names, since the last bracket.
        before, bracket, tail = chunk.rpartition("[")
        in_field = bool(number or before.strip()) if bracket else in_field
        named = (_names_in(tail) if in_field else 0) + (0 if bracket else named)

        count, most = max(listed, named), limits.NUMBERS_PER_SET
        if count > most:
            raise InvalidInput(f"it lists at least {count} numbers; the limit is {most} for a set")
        yield chunk


def _numbers_in(text: str) -> int:
    data = text.encode(errors="replace")
    if data.isalnum():
        return len(data) // _HEX_DIGITS
    return data.translate(_DIGITS_AS_ZERO, b".eE+-").count(b" 0")


def _names_in(text: str) -> int:
    if "{" not in text:
        return 0
    start = text[:1000]  # the points of a list all have the same names
    names = set(_AXIS.findall(start))
    return sum(map(text.count, names))
