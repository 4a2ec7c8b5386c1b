"""The one place where bytes become text."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.source import Source

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Other code pages, read as Windows-1252, give runs of accents or symbols inside words.
_NOT_WESTERN = re.compile(
    r"[^\0-\x7f\xa0À-ÿ€°µ²³§©®±£«»œ\u2013\u2014\u2018\u2019“”„…•™]|[À-ÿ]{3}"
    r"|[^\W\d][£³§©±][^\W\d]|[£§©±][^\W\d]|[^\W\d][„…•\u2013\u2014“”][a-z]"
)
_FIX = "Name its encoding with --encoding, such as cp1252, cp1251, cp850 or shift_jis"
_CHUNK = 1 << 20


@contextmanager
def opened(source: Source, encoding: str | None) -> Iterator[TextIO]:
    """Any kind of line end comes as "\\n"."""
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError:
            raise InvalidInput(f"{quoted(encoding)} is not a known encoding") from None
    elif source.rereadable:
        encoding = _unmarked_encoding(source)
    with source.binary() as stream:
        encoding = _marked_encoding(stream.peek(4096)[:4096]) or encoding or "utf-8"
        text = io.TextIOWrapper(stream, encoding)
        try:
            yield text
        except UnicodeError as error:
            raise InvalidInput(f"it is not {encoding} ({error}). {_FIX}") from None
        finally:
            text.detach()


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # UTF-16 without a mark: digits and punctuation leave every other byte zero.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 5 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _unmarked_encoding(source: Source) -> str | None:
    """Reads the whole file, so that a late accent cannot change the meaning of early ones."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    line, plain = 1, True
    with source.binary() as stream:
        if _marked_encoding(stream.peek(4096)[:4096]):
            return None
        while chunk := stream.read(_CHUNK):
            try:
                plain &= decoder.decode(chunk).isascii()
            except UnicodeDecodeError as error:
                data = error.object + stream.read(_CHUNK)
                return _legacy(source, data, error.start, line, plain)
            line += chunk.count(b"\n")
    return "utf-8"


def _legacy(source: Source, data: bytes, at: int, first_line: int, plain: bool) -> str:
    line = first_line + data.count(b"\n", 0, at)
    start = max(data.rfind(b"\n", 0, at) + 1, at - 30)
    shown = quoted(data[start : at + 30].decode("cp1252", "replace").splitlines()[0])
    also_utf8 = not (plain and data.decode("utf-8", "ignore").isascii())
    if also_utf8 or _NOT_WESTERN.search(data.decode("cp1252", "replace")):
        raise InvalidInput(
            f"line {line}: it is not UTF-8, and its code page is unclear "
            f"(Windows-1252 gives {shown}). {_FIX}"
        )
    source.note(
        f"not UTF-8, so read as Windows-1252: line {line} has {shown}. "
        "If that is wrong, add --encoding"
    )
    return "cp1252"
