"""PLY, OFF, OBJ and STL. Faces are sampled by area; a file without any is its vertices."""

import io
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from slosh_db.base.extras import require
from slosh_db.base.points import Floats, Ints, check_size
from slosh_db.errors import InvalidInput
from slosh_db.formats import text
from slosh_db.formats.base import Item, Options
from slosh_db.formats.source import Source

trimesh = require("trimesh", "mesh")


def read(source: Source, options: Options) -> Iterator[Item]:
    claimed: dict[str, int] = {}
    if source.format in ("off", "obj"):
        with text.opened(source, options.encoding) as stream:
            lines = [kept for line in stream if (kept := line.partition("#")[0].strip())]
        data = "\n".join(_plain_off(lines) if source.format == "off" else lines).encode() + b"\n"
    else:
        with source.binary() as stream:
            data = stream.read().removeprefix(b"\xef\xbb\xbf")
        if source.format == "ply":
            claimed = _ply_counts(data)
        else:
            data = _whole_stl(data)

    scene = trimesh.load_scene(
        io.BytesIO(data), file_type=source.format, process=False, skip_materials=True
    )
    parts = list(scene.geometry.values())
    vertices = np.concatenate([np.empty((0, 3)), *(part.vertices for part in parts)])
    triangles = [part.vertices[_faces(part)] for part in parts if hasattr(part, "faces")]
    corners = np.concatenate([np.empty((0, 3, 3)), *triangles])
    if len(vertices) < claimed.get("vertex", 0) or len(corners) < claimed.get("face", 0):
        raise InvalidInput("it holds fewer vertices or faces than its header claims")
    if len(corners) and options.samples:
        source.note(f"faces are sampled by area, {options.samples} points for each mesh")
        vertices = _sampled(corners, options.samples)
    yield source.whole_set(vertices)


def _faces(part: Any) -> Ints:
    faces: Ints = np.asarray(part.faces, np.int64).reshape(-1, 3)
    if faces.size and not 0 <= faces.min() <= faces.max() < len(part.vertices):
        raise InvalidInput("a face names a vertex that is not there")
    return faces


def _sampled(corners: Floats, count: int) -> Floats:
    """By a fixed low-discrepancy sequence: no library's random stream can change the points."""
    first, sides = corners[:, 0], corners[:, 1:] - corners[:, :1]
    reached = np.cumsum(np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1))
    if not 0 < reached[-1] < np.inf:
        raise InvalidInput("its faces have no area; --samples 0 takes the vertices")
    steps = np.arange(count) + 0.5
    faces = np.searchsorted(reached, steps / count * reached[-1])
    plastic = 1.324717957244746  # its inverse powers spread points evenly over a square
    shares = steps[:, None] / [plastic, plastic**2] % 1
    shares = np.where(shares.sum(axis=1, keepdims=True) > 1, 1 - shares, shares)
    points: Floats = first[faces] + np.einsum("ij,ijk->ik", shares, sides[faces])
    return points


def _plain_off(lines: list[str]) -> list[str]:
    """The same mesh with its counts on a line of their own, and only triangles."""
    header = re.match(r"[CN]*OFF\s*(\d+)\s+(\d+).*\n?", "\n".join(lines[:2]))
    if header is None:
        raise InvalidInput("it does not start with OFF and the counts of vertices and faces")
    body = lines[len(header[0].splitlines()) :]
    vertices, faces = int(header[1]), int(header[2])
    if len(body) < vertices + faces:
        raise InvalidInput(
            f"its header claims {vertices} vertices and {faces} faces, but {len(body)} lines follow"
        )
    triangles = []
    for line in body[vertices : vertices + faces]:
        size, *corners = line.split()
        if len(corners) < int(size):
            raise InvalidInput(f"a face of {size} vertices lists only {len(corners)}")
        triangles += [f"3 {corners[0]} {corners[i - 1]} {corners[i]}" for i in range(2, int(size))]
    return ["OFF", f"{vertices} {len(triangles)} 0", *body[:vertices], *triangles]


def _whole_stl(data: bytes) -> bytes:
    triangles = int.from_bytes(data[80:84], "little")
    if len(data) == 84 + 50 * triangles:
        return data
    if b"endsolid" not in data.lower():
        raise InvalidInput(f"it is cut short: its {len(data)} bytes are not what its header claims")
    return data.decode("ascii", "ignore").encode()  # names may be in any code page


def _ply_counts(data: bytes) -> dict[str, int]:
    header = data[: data.find(b"end_header")].decode("latin-1")
    counts = {name: int(count) for name, count in re.findall(r"element\s+(\w+)\s+(\d+)", header)}
    check_size(3 * counts.get("vertex", 0), "the set")
    if sum(counts.values()) > len(data):
        raise InvalidInput(
            f"its header claims {sum(counts.values())} elements in {len(data)} bytes"
        )
    return counts
