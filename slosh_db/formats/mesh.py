"""What PLY, OFF, OBJ and STL share. Faces are sampled by area, if there are any."""

import codecs
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import IO, Any

import numpy as np

from slosh_db.base.points import Floats
from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats import cells, faces, table, tables, text
from slosh_db.formats.bad_points import HINT
from slosh_db.formats.base import Options
from slosh_db.formats.faces import Faces
from slosh_db.formats.pieces import Piece, check_shape
from slosh_db.formats.source import Source

_SAMPLES = 1024
_MOST_HEADER_LINES = 100_000


def pieces(
    source: Source, vertices: Mapping[str, Any], mesh: Faces, options: Options
) -> Iterator[Piece]:
    """`vertices` has a column for each of their properties."""
    count = len(next(iter(vertices.values()), ()))
    if not count:
        raise InvalidInput("it has no vertices")
    if mesh.corners.size and not 0 <= mesh.corners.min() <= mesh.corners.max() < count:
        raise InvalidInput("a face names a vertex that is not there")
    samples = _SAMPLES if options.samples is None else options.samples
    unit = "vertex"
    if samples and (mesh.sizes > 2).any():
        for name in ("key", "order", "metadata"):
            if getattr(options, name):
                raise InvalidInput(f"points drawn from faces have no --{name}; add --samples 0")
        vertices, unit = _sampled(source, vertices, mesh, samples, options), "sample"
        source.note(f"faces are sampled by area, {samples} points for each mesh")
    elif options.samples and source.alone:
        raise InvalidInput("it has no faces, so --samples does not apply")
    elif options.samples:
        source.note("a file without faces gives all of its vertices, whatever --samples says")
    yield from tables.pieces(source, table.of_arrays(vertices, unit), options)


def xyz(vertices: Floats) -> dict[str, Any]:
    names = "xyz" if vertices.shape[1] <= 3 else [f"x{i + 1}" for i in range(vertices.shape[1])]
    return dict(zip(names, vertices.T, strict=False))


def _sampled(
    source: Source, vertices: Mapping[str, Any], mesh: Faces, count: int, options: Options
) -> dict[str, Any]:
    """Every property is interpolated, so that a colour or a weight can be asked for too."""
    numbers = {name: column for name, column in vertices.items() if column.ndim == 1}
    by_name = {name.casefold(): column for name, column in numbers.items()}
    if not {"x", "y"} <= set(by_name):
        raise InvalidInput("its vertices have no x and y to sample by; --samples 0 takes them")
    places = np.column_stack(np.broadcast_arrays(*(by_name.get(axis, 0) for axis in "xyz")))
    places = places.astype(np.float64)
    triangles = faces.triangles(places, mesh)
    holes = ~np.isfinite(places).all(axis=1)
    if (torn := holes[triangles].any(axis=1)).any():
        first = int(holes.argmax()) + 1
        if not options.drop_bad_points:
            raise InvalidInput(f"vertex {first} is NaN or infinite. {HINT}, with their faces")
        source.drop(int(holes.sum()), source.at(first, "vertex"))
        triangles = triangles[~torn]
    chosen, shares = faces.sampled(places[triangles], count)
    points = {}
    for name, column in numbers.items():
        first, second, third = column[triangles[chosen]].astype(np.float64).T
        points[name] = first + (shares[:, 0] * (second - first) + shares[:, 1] * (third - first))
    return points


def content(source: Source, options: Options, vertex: str, per_vertex: int = 1) -> str:
    """A mesh's text. Its vertices are counted as they arrive, by the word that starts each."""

    def counted(stream: Any) -> Iterator[str]:
        count = 0
        for block in text.blocks(stream):
            count += block.count(f"{vertex} ") + block.count(f"{vertex}\t")
            check_shape(count // per_vertex, 3, "so far it")
            yield block

    # Only names and comments can be other than ASCII, and they are not used.
    with text.opened(source, options.encoding or "latin-1") as stream:
        return text.within_limits(counted(stream))


@contextmanager
def opened(source: Source) -> Iterator[IO[bytes]]:
    """The bytes of a file that starts as text, and may go on as binary."""
    with source.binary() as stream:
        if not stream.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            yield stream
            return
        with text.decoded(stream, "utf-16") as wide:
            yield io.BufferedReader(io.BytesIO(text.whole(wide).encode()))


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
            raise InvalidInput(f"its {subject} has {quoted(word[:60])}, which is not a count")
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
    parsed = cells.Numbers(".", " ").parse(words)
    for at in np.flatnonzero(np.isnan(parsed)).tolist():
        if not re.fullmatch(r"[-+]?(nan(\(\w*\))?|1\.#\w+)", words[at], re.I):
            raise InvalidInput(f"{subject} has {quoted(words[at][:60])}, which is not a number")
    return parsed


def indices(values: Any) -> Any:
    """Vertex numbers, which text gives as floats."""
    if values.dtype.kind == "f" and not ((values % 1 == 0) & (np.abs(values) < 2**53)).all():
        raise InvalidInput("a face names a vertex by something other than a whole number")
    return values.astype(np.int64)
