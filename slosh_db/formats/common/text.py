"""The one place where bytes become text."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import IO, Any, TextIO

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common import oversize
from slosh_db.formats.common.source import Source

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
CHUNK = 1 << 20
_LONGEST_LINE = 1 << 30
_LONGEST_DOCUMENT = 2 << 30


@contextmanager
def opened(
    source: Source, encoding: str | None, declaration: re.Pattern[bytes] | None = None
) -> Iterator[TextIO]:
    """Any kind of line end comes as "\\n". `declaration` finds an encoding that the text names."""
    with source.binary() as stream:
        start = stream.peek(4096)[:4096]
        declared = declaration and declaration.match(start)
        if encoding is None and declared and not declared[1].lower().startswith(b"utf"):
            encoding = declared[1].decode()
        try:
            "".encode(encoding or "utf-8")
        except LookupError:
            raise InvalidInput(f"{quoted(encoding or '')} is not a known encoding") from None
        encoding = _marked_encoding(start) or encoding
        checked = stream if encoding else io.BufferedReader(_Unmarked(source, stream), CHUNK)
        with decoded(checked, encoding or "utf-8") as text:
            yield text


@contextmanager
def decoded(stream: IO[bytes], encoding: str) -> Iterator[TextIO]:
    text = io.TextIOWrapper(stream, encoding)
    try:
        yield text
    except UnicodeError as error:
        raise InvalidInput(f"it is not {encoding} ({error}). {_FIX}") from None
    finally:
        text.detach()


def blocks(stream: TextIO) -> Iterator[str]:
    """The text in pieces that end where a line does."""
    line = 1
    while block := stream.read(CHUNK):
        line += block.count("\n")
        if not block.endswith("\n"):
            whole, newline, start = block.rpartition("\n")
            if newline:
                yield whole + newline
            rest = chain([start], _rest_of_line(stream))
            try:
                block = within_limits(oversize.checked(rest), _LONGEST_LINE)
            except InvalidInput as error:
                raise InvalidInput(f"line {line}: {error}") from None
            line += 1
        yield block


def lines(stream: TextIO) -> Iterator[str]:
    return chain.from_iterable(map(split, blocks(stream)))


def split(block: str) -> Iterable[str]:
    """Its lines, with their ends. StringIO would take four bytes for each letter of a long one."""
    return [block] if len(block) > CHUNK else io.StringIO(block)


def whole(stream: TextIO) -> str:
    return within_limits(oversize.checked(iter(lambda: stream.read(CHUNK), "")))


def within_limits(chunks: Iterable[str], most_letters: int = _LONGEST_DOCUMENT) -> str:
    kept, letters = [], 0
    for chunk in chunks:
        kept.append(chunk)
        letters += len(chunk)
        if letters > most_letters:
            raise InvalidInput(f"it is too long; the limit is {most_letters >> 30} GiB")
    return "".join(kept)


def _rest_of_line(stream: TextIO) -> Iterator[str]:
    while chunk := stream.readline(CHUNK):
        yield chunk
        if chunk.endswith("\n"):
            return


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # UTF-16 without a mark: digits and punctuation leave every other byte zero.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 5 and min(even, odd) <= max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


class _Unmarked(io.RawIOBase):
    """Bytes as UTF-8. Text that was ASCII so far may yet turn out to be Windows-1252."""

    def __init__(self, source: Source, stream: IO[bytes]) -> None:
        self._source, self._stream = source, stream
        self._decoder: codecs.IncrementalDecoder = codecs.getincrementaldecoder("utf-8")()
        self._line, self._plain = 1, True
        self._ready = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not (count := self._ready.readinto(buffer)):
            chunk = self._stream.read(CHUNK)
            text = self._decoded(chunk)
            if not chunk and not text:
                break
            self._ready = io.BytesIO(text.encode())
        return count

    def _decoded(self, chunk: bytes) -> str:
        try:
            text = self._decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            data = error.object + self._stream.read(CHUNK)
            encoding = _legacy(self._source, data, error.start, self._line, self._plain)
            self._decoder = codecs.getincrementaldecoder(encoding)()
            text = self._decoder.decode(data)
        self._plain &= text.isascii()
        self._line += text.count("\n")
        return text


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
