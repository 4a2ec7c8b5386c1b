"""Wavefront OBJ: its vertices and faces. Textures, normals, groups and materials are not used."""

import re
from collections.abc import Iterator

import numpy as np

from slosh_db.errors import InvalidInput
from slosh_db.formats.common import numeric_text
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece
from slosh_db.formats.common.source import Source
from slosh_db.formats.readers.meshes import mesh
from slosh_db.formats.readers.meshes.faces import Faces

_STATEMENT = re.compile(r"^[ \t]*(v|fo?|surf|call)(?![^\s#])[ \t]*([^\n#]*)", re.M)
# A comment or a file's name may end in a backslash without going on.
_CONTINUED = re.compile(r"^[ \t]*(?:v|fo?)[ \t\\](?:[^\n#]*\\[ \t]*\n)+", re.M)


def read(source: Source, options: Options) -> Iterator[Piece]:
    content = mesh.content(source, options, "v")
    if "\\" in content:
        content = _CONTINUED.sub(
            lambda found: found[0].replace("\\", " ").replace("\n", " "), content
        )
    vertices: list[str] = []
    faces, known = [], []
    for kind, rest in _STATEMENT.findall(content):
        if kind == "v":
            vertices.append(rest if rest.strip() else "nothing")
        elif kind in ("surf", "call"):
            raise InvalidInput(f"it has a statement {kind}, and only plain faces are read")
        else:
            faces.append(rest)
            known.append(len(vertices))
    if "\0" in content:
        raise InvalidInput("it is not text")

    sizes = np.fromiter((len(face.split()) for face in faces), np.int64, len(faces))
    words = re.sub(r"(?<=\S)/\S*", "", " ".join(faces)).split()
    corners = mesh.indices(numeric_text.numbers(words, "a face"))
    if len(sizes) and sizes[-1] < 3 and content.endswith(faces[-1]):
        raise InvalidInput(f"it is cut short: its last face has only {sizes[-1]} corners")
    # A negative index counts back from the last vertex above its face.
    corners = np.where(corners < 0, corners + np.repeat(known, sizes), corners - 1).astype(np.int64)
    flat = bool(vertices) and all(len(vertex.split()) == 2 for vertex in vertices)
    columns = mesh.xyz(numeric_text.matrix(vertices, 2 if flat else 3, "vertex"))
    yield from mesh.pieces(source, columns, Faces(sizes, corners), options)
