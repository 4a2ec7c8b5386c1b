"""Rebuild a polyline from its distances to the nodes of a grid.

Beside a segment the distance is linear, which gives the segment's line. Beyond a vertex its square
is a paraboloid, which gives the vertex. The polyline is then what remains of those lines outside
the discs that the landmarks show to be empty. All lengths here are in grid steps.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from slosh_db.base.points import Floats
from slosh_db.errors import InvalidInput

_NEAR = 8  # farther out, the circles around a vertex are too much like lines
_FLAT = 2e-4  # allows for a sketch that was rounded to float32
_SAME = 2e-3
_MOST_LINES = 200

Measure = Callable[[Floats, Floats], Floats]  # from landmarks and a polyline to their distances


class _Line(NamedTuple):
    point: Floats
    along: Floats
    seen: Floats  # how far along it lie points that are surely on the polyline


def polyline(landmarks: Floats, distances: Floats, measure: Measure) -> Floats:
    """The vertices in order, from the end that sorts first. Raises if none explain the sketch."""
    order, shape, steps = _grid(landmarks)
    corner, unit = landmarks.min(axis=0), steps.max()
    nodes, radii = (landmarks[order] - corner) / unit, distances[order] / unit
    lines, tips = _features(nodes.reshape(*shape, 2), radii.reshape(shape), steps / unit)
    close = radii < 2 * _NEAR

    def is_free(path: Floats) -> bool:
        return bool((measure(nodes[close], path) > radii[close] - _SAME).all())

    crossings = (_crossing(*pair) for pair in itertools.combinations(lines, 2))
    places = _distinct([*tips, *(one for one in crossings if one is not None)])
    vertices = np.array([one for one in places if is_free(one[None])]).reshape(-1, 2)
    segments = [pair for line in lines for pair in _segments(line, vertices, is_free)]
    path = vertices[_chained(segments)] if segments else vertices[:1]
    if not len(path) or np.abs(measure(nodes, path) - radii).max() > _SAME:
        raise _unresolved()
    # An end that no landmark saw could lie elsewhere, and leave the sketch as it is.
    ends = path[[0, -1]] if (path[0] != path[-1]).any() else path[:0]
    if not all(any(np.linalg.norm(end - tip) < _SAME for tip in tips) for end in ends):
        raise _unresolved()
    return np.asarray(path * unit + corner)


def _unresolved() -> InvalidInput:
    return InvalidInput(
        "no polyline that this grid resolves has that sketch: its vertices must lie inside the "
        "grid, and several grid steps from each other and from its other segments"
    )


def _grid(landmarks: Floats) -> tuple[np.ndarray, tuple[int, ...], Floats]:
    axes = [np.unique(column) for column in landmarks.T]
    shape = tuple(map(len, axes))
    if (
        min(shape) < 3
        or not shape[0] * shape[1] == len(landmarks) == len(np.unique(landmarks, axis=0))
        or any(np.ptp(np.diff(axis)) > 1e-6 * (axis[1] - axis[0]) for axis in axes)
    ):
        raise InvalidInput("recover needs landmarks on an even grid of at least 3 x 3")
    steps = np.array([np.ptp(axis) / (len(axis) - 1) for axis in axes])
    return np.lexsort(landmarks.T[::-1]), shape, steps


def _features(nodes: Floats, radii: Floats, steps: Floats) -> tuple[list[_Line], list[Floats]]:
    """The lines and vertices that are nearest to all of some 3 x 3 landmarks."""
    near = radii[1:-1, 1:-1] < _NEAR
    patches, centers = sliding_window_view(radii, (3, 3))[near], nodes[1:-1, 1:-1][near]
    offsets = (np.moveaxis(np.indices((3, 3)), 0, -1) - 1) * steps

    def slopes(values: Floats) -> Floats:
        rises = [values[:, 2, 1] - values[:, 0, 1], values[:, 1, 2] - values[:, 1, 0]]
        return np.asarray(np.column_stack(rises) / (2 * steps))

    def explains(predicted: Floats) -> np.ndarray:
        return np.asarray(np.abs(predicted - patches).max(axis=(1, 2)) < _FLAT)

    away = slopes(patches**2) / 2
    by_vertex = explains(np.linalg.norm(away[:, None, None] + offsets, axis=-1))
    normals = slopes(patches)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(min=_FLAT)
    middle = patches[:, 1, 1]
    by_line = explains(middle[:, None, None] + np.einsum("ijk,nk->nij", offsets, normals))
    by_line &= np.vecdot(normals, normals) > 0.5
    feet = centers - middle[:, None] * normals
    return _lines(feet[by_line], normals[by_line]), list((centers - away)[by_vertex])


def _lines(feet: Floats, normals: Floats) -> list[_Line]:
    lines: list[_Line] = []
    while len(feet):
        if len(lines) == _MOST_LINES:
            raise InvalidInput(f"recover is limited to {_MOST_LINES} segments")
        steps = feet - feet[0]
        slack = _SAME + _FLAT * np.linalg.norm(steps, axis=1)
        on_it = (np.abs(_cross(normals, normals[0])) < _SAME) & (np.abs(steps @ normals[0]) < slack)
        point = feet[on_it].mean(axis=0)
        spread = feet[on_it] - point
        # The direction is across the normals and along the feet, which fix it better when many.
        scatter = spread.T @ spread - normals[on_it].T @ normals[on_it]
        along = np.linalg.eigh(scatter)[1][:, 1]
        lines.append(_Line(point, along, spread @ along))
        feet, normals = feet[~on_it], normals[~on_it]
    return lines


def _cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _crossing(a: _Line, b: _Line) -> Floats | None:
    sine = _cross(a.along, b.along)
    if abs(sine) < _SAME:
        return None
    return a.point + a.along * _cross(b.point - a.point, b.along) / sine


def _distinct(points: list[Floats]) -> list[Floats]:
    """One point for each huddle: its median, which the few rough ones do not move."""
    left, found = np.array(points).reshape(-1, 2), []
    while len(left):
        same = np.linalg.norm(left - left[0], axis=1) < 10 * _SAME
        found.append(np.median(left[same], axis=0))
        left = left[~same]
    return sorted(found, key=lambda point: tuple(point.round(2)))


def _segments(
    line: _Line, vertices: Floats, is_free: Callable[[Floats], bool]
) -> list[tuple[int, int]]:
    """The line's longest free runs from vertex to vertex, if some landmark saw them."""
    places = (vertices - line.point) @ line.along
    on_it = np.flatnonzero(np.abs(_cross(vertices - line.point, line.along)) < _SAME)
    pieces = itertools.pairwise(on_it[places[on_it].argsort()].tolist())
    segments = []
    for free, group in itertools.groupby(pieces, lambda piece: is_free(vertices[list(piece)])):
        run = list(group)
        first, last = run[0][0], run[-1][1]
        if free and ((places[first] < line.seen) & (line.seen < places[last])).any():
            segments.append((first, last))
    return segments


def _chained(segments: list[tuple[int, int]]) -> list[int]:
    neighbors = defaultdict(list)
    for a, b in segments:
        neighbors[a].append(b)
        neighbors[b].append(a)
    if max(map(len, neighbors.values())) > 2:
        raise _unresolved()
    path = [min(neighbors, key=lambda vertex: (len(neighbors[vertex]), vertex))]
    while neighbors[path[-1]]:
        following = min(neighbors[path[-1]])
        neighbors[path[-1]].remove(following)
        neighbors[following].remove(path[-1])
        path.append(following)
    return path
