"""Headers, counts and rows of numbers, as scans, meshes and FCS files write them in ASCII."""

import codecs
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO

import numpy as np

from slosh_db.base.points import Floats
from slosh_db.errors import InvalidInput
from slosh_db.formats.common import scalars, text
from slosh_db.formats.common.messages import excerpt
from slosh_db.formats.common.source import Source

_MOST_HEADER_LINES = 100_000


@contextmanager
def opened(source: Source) -> Iterator[IO[bytes]]:
    """The bytes of a file that starts as text, and may go on as binary."""
    with source.binary() as stream:
        if not stream.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            yield stream
            return
        with text.decoded(stream, "utf-16") as wide:
            yield io.BufferedReader(io.BytesIO(text.within_limits(text.blocks(wide)).encode()))


def header_lines(stream: IO[bytes], last: str) -> Iterator[list[str]]:
    """The words of each line of a header, up to the line that starts with `last`."""
    for _ in range(_MOST_HEADER_LINES):
        start = stream.peek(256)[:256]  # type: ignore[attr-defined]
        # A lone carriage return ends a line too, as old Macs wrote them.
        ended = re.match(rb"[^\r\n]*\r(?=[^\n\r])", start)
        line = stream.read(ended.end()) if ended else stream.readline(1 << 16)
        if not line:
            break
        words = line.removeprefix(b"\xef\xbb\xbf").split()
        yield [word.decode("utf-8", "replace") for word in words]
        if words and words[0].upper() == last.upper().encode():
            return
    raise InvalidInput(f"it is damaged or cut short: its header has no line {last}")


def counts(words: Sequence[str], subject: str) -> list[int]:
    for word in words:
        if not (word.isascii() and word.isdecimal() and len(word) < 19):
            raise InvalidInput(f"its {subject} has {excerpt(word)}, which is not a count")
    return list(map(int, words))


def matrix(
    lines: Sequence[str], width: int, unit: str, before: int = 0, exact: bool = False
) -> Floats:
    """The first numbers of each line. None of the lines may be blank."""
    if not lines:
        return np.empty((0, width))
    with suppress(ValueError):
        found = np.loadtxt(lines, comments=None, usecols=None if exact else range(width), ndmin=2)
        if found.shape == (len(lines), width):
            return found
    rows = []
    for number, line in enumerate(lines, before + 1):
        words = line.split()
        if len(words) < width or (exact and len(words) > width):
            raise InvalidInput(f"{unit} {number} has {len(words)} numbers, not {width}")
        rows.append(numbers(words[:width], f"{unit} {number}"))
    return np.array(rows)


def numbers(words: Sequence[str], subject: str) -> Floats:
    parsed = scalars.Numbers(".", " ").parse(words)
    for at in np.flatnonzero(np.isnan(parsed)).tolist():
        if not re.fullmatch(r"[-+]?(nan(\(\w*\))?|1\.#\w+)", words[at], re.I):
            raise InvalidInput(f"{subject} has {excerpt(words[at])}, which is not a number")
    return parsed
