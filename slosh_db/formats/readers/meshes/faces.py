"""Cut a mesh's polygons into triangles, and spread points over them by area."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from slosh_db.base.extras import require
from slosh_db.base.points import Floats, Ints
from slosh_db.errors import InvalidInput

_PLASTIC = 1.324717957244746  # its inverse powers spread points evenly over a square


class Faces(NamedTuple):
    sizes: Ints
    corners: Ints  # the vertices of each face in turn, from 0
    # The order of the triangles decides which points are drawn, so each format keeps to its own.
    in_file_order: bool = False


def triangles(vertices: Floats, faces: Faces) -> Ints:
    starts = np.cumsum(faces.sizes) - faces.sizes
    found, owners = [np.empty((0, 3), np.int64)], [np.empty(0, np.int64)]
    for size in np.unique(faces.sizes[faces.sizes > 2]).tolist():
        numbers = np.flatnonzero(faces.sizes == size)
        polygons = faces.corners[starts[numbers, None] + np.arange(size)]
        convex = np.ones(len(numbers), bool) if size == 3 else _are_convex(vertices[polygons])
        if size == 4 and not faces.in_file_order:
            found += [polygons[convex][:, [0, 1, 2]], polygons[convex][:, [2, 3, 0]]]
        else:
            fan = [(0, i - 1, i) for i in range(2, size)]
            found.append(polygons[convex][:, fan].reshape(-1, 3))
        owners.append(np.repeat(numbers[convex], size - 2))
        for number, polygon in zip(numbers[~convex], polygons[~convex], strict=True):
            found.append(polygon[_ears(vertices[polygon])])
            owners.append(np.full(len(found[-1]), number))
    joined: Ints = np.concatenate(found)
    order = np.argsort(np.concatenate(owners), kind="stable") if faces.in_file_order else ...
    return joined[order]


def sampled(corners: Floats, count: int) -> tuple[Ints, Floats]:
    """For each point, its triangle and its shares of the two sides from the first corner.

    They come from a fixed low-discrepancy sequence, which no library's random stream can change.
    """
    sides = corners[:, 1:] - corners[:, :1]
    reached = np.cumsum(np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1))
    if not len(reached) or not 0 < reached[-1] < np.inf:
        raise InvalidInput("its faces have no area; --samples 0 takes the vertices")
    steps = np.arange(count) + 0.5
    shares = steps[:, None] / [_PLASTIC, _PLASTIC**2] % 1
    shares = np.where(shares.sum(axis=1, keepdims=True) > 1, 1 - shares, shares)
    return np.searchsorted(reached, steps / count * reached[-1]), shares


def _normals(polygons: Floats) -> Floats:
    around = polygons - polygons[:, :1]
    normals: Floats = np.cross(around, np.roll(around, -1, axis=1)).sum(axis=1)
    return normals


def _are_convex(polygons: Floats) -> NDArray[np.bool_]:
    """Or near enough: a fan covers a polygon exactly if none of its triangles is turned over."""
    spokes = polygons[:, 1:] - polygons[:, :1]
    normals = _normals(polygons)
    turns = np.einsum("ijk,ik->ij", np.cross(spokes[:, :-1], spokes[:, 1:]), normals)
    return np.asarray(~(turns < -1e-12 * np.vecdot(normals, normals)[:, None]).any(axis=1))


def _ears(polygon: Floats) -> Ints:
    earcut = require("mapbox_earcut", "mesh")
    flat = np.delete(polygon - polygon[0], np.abs(_normals(polygon[None])).argmax(), axis=1)
    found = earcut.triangulate_float64(np.ascontiguousarray(flat), np.array([len(flat)], np.uint32))
    return np.asarray(found, np.int64).reshape(-1, 3)
