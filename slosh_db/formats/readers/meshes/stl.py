"""STL, as text or binary."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from slosh_db.base.points import Floats
from slosh_db.errors import InvalidInput
from slosh_db.formats.common import numeric_text
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece, check_shape
from slosh_db.formats.common.source import Source
from slosh_db.formats.readers.meshes import mesh
from slosh_db.formats.readers.meshes.faces import Faces

_TRIANGLE = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])
_HEADER = 84
_CORNERS_PER_VERTEX = 6  # in a closed mesh
# A solid's name may hold any word, but ends where its first facet starts.
_NAME = re.compile(r"^\s*(?:end\s?)?solid\b.*?(?=$|\sfacet\s+normal\s+[-+.\d])", re.M)


def read(source: Source, options: Options) -> Iterator[Piece]:
    with source.file() as path:
        with path.open("rb") as file:
            start = file.read(_HEADER + _TRIANGLE.itemsize)
        size, count = path.stat().st_size, int.from_bytes(start[80:_HEADER], "little")
        spare = size - _HEADER - count * _TRIANGLE.itemsize
        # A binary header may start with "solid" too, but no text has a NUL or fits the count.
        if spare and (b"\0" not in start or start.startswith((b"\xff\xfe", b"\xfe\xff"))):
            corners = _of_text(
                mesh.content(replace(source, path=path), options, "vertex", _CORNERS_PER_VERTEX)
            )
        elif 0 <= spare < _TRIANGLE.itemsize:
            check_shape(3 * count // _CORNERS_PER_VERTEX, 3)
            corners = np.fromfile(path, _TRIANGLE, count, offset=_HEADER)["corners"].reshape(-1, 3)
        else:
            raise InvalidInput(
                f"it is damaged or cut short: its header claims {count} triangles in {size} bytes"
            )
    if options.samples == 0:  # each vertex is written once for each of its triangles
        vertices = corners[np.sort(np.unique(corners + 0.0, axis=0, return_index=True)[1])]
        faces = Faces(np.empty(0, np.int64), np.empty(0, np.int64))
    else:
        vertices, faces = corners, Faces(np.full(len(corners) // 3, 3), np.arange(len(corners)))
    yield from mesh.pieces(source, mesh.xyz(vertices), faces, options)


def _of_text(content: str) -> Floats:
    content = content.lower()
    if not re.search(r"end\s?solid", content[max(content.rfind("endloop"), 0) :]):
        raise InvalidInput("it is cut short: it does not end with endsolid")
    content = _NAME.sub("", content)
    corners = re.findall(r"vertex\s+(\S+\s+\S+\s+\S+)", content)
    loops = re.findall(r"outer\s+loop(?:\s+vertex\s+\S+\s+\S+\s+\S+){3}\s+end\s?loop()", content)
    if not len(corners) == 3 * len(loops) == 3 * content.count("outer"):
        raise InvalidInput("a facet is damaged, or does not have three vertices")
    return numeric_text.matrix([corner.replace("\n", " ") for corner in corners], 3, "vertex")
