"""OFF, with any of its prefixes: texture, colour, normals, homogeneous, and other dimensions."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from slosh_db.errors import InvalidInput
from slosh_db.formats.common import numeric_text, text
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece, check_shape
from slosh_db.formats.common.source import Source
from slosh_db.formats.readers.meshes import mesh
from slosh_db.formats.readers.meshes.faces import Faces

# ModelNet runs the first count into the keyword, as in OFF490 518 0.
_KEYWORD = re.compile(r"(?:ST|[CN])*(4?)(n?)OFF")


def read(source: Source, options: Options) -> Iterator[Piece]:
    with text.opened(source, options.encoding or "latin-1") as stream:
        lines = filter(
            None, (line.partition("#")[0].strip(" \t\n\x1a") for line in text.lines(stream))
        )
        dim, homogeneous, vertex_count, face_count = _header(lines)
        check_shape(0, dim)
        try:
            check_shape(vertex_count, dim)
        except InvalidInput as error:
            raise InvalidInput(f"its header claims {vertex_count} vertices: {error}") from None
        body = list(lines if face_count else islice(lines, vertex_count))
        if next(lines, None):
            source.note(f"the lines below the {vertex_count} vertices that it claims are unused")
    if len(body) < vertex_count + face_count:
        raise InvalidInput(
            f"it is cut short: its header claims {vertex_count} vertices and {face_count} faces, "
            f"but {len(body)} lines follow"
        )
    vertices = numeric_text.matrix(body[:vertex_count], dim + homogeneous, "vertex")
    if homogeneous:
        vertices = vertices[:, :-1] / vertices[:, -1:]
    yield from mesh.pieces(
        source, mesh.xyz(vertices), _faces(body[vertex_count:], face_count), options
    )


def _header(lines: Iterator[str]) -> tuple[int, bool, int, int]:
    first = next(lines, "")
    keyword = _KEYWORD.match(first)
    words = first[keyword.end() if keyword else 0 :].split()
    if "BINARY" in words:
        raise InvalidInput("it is binary OFF, and only text is read")
    if keyword is None and not (len(words) == 3 and all(map(str.isdecimal, words))):
        raise InvalidInput("it does not start with OFF and the counts of vertices and faces")
    has_dim = bool(keyword and keyword[2])
    while len(words) < 2 + has_dim:
        words += next(lines, "nothing").split()
    *dim, vertices, faces = numeric_text.counts(words[: 2 + has_dim], "header")
    return max(dim[0], 1) if dim else 3, bool(keyword and keyword[1]), vertices, faces


def _faces(lines: list[str], count: int) -> Faces:
    """The corners of each may take several lines, and a colour may follow them."""
    with suppress(ValueError):
        # As floats, since some versions of NumPy would cut 1.5 down to a whole number.
        rows = mesh.indices(np.loadtxt(lines[:count] or ["0"], usecols=range(4), ndmin=2))
        if (rows[:, 0] == 3).all():
            return Faces(rows[:, 0], rows[:, 1:].ravel(), in_file_order=True)
    sizes, corners = [], []
    following = filter(None, map(str.split, lines))
    for number in range(1, count + 1):
        words = next(following, ["3"])
        sizes += numeric_text.counts(words[:1], f"face {number}")
        while len(words) <= sizes[-1]:
            if (more := next(following, None)) is None:
                raise InvalidInput(f"it is cut short: face {number} of {count} lacks corners")
            words += more
        corners += words[1 : 1 + sizes[-1]]
    found = mesh.indices(numeric_text.numbers(corners, "a face"))
    return Faces(np.array(sizes, np.int64), found, in_file_order=True)
