"""What a collection does to each set before it embeds it."""

import numpy as np

from slosh_db.base import constants, options
from slosh_db.base.points import Floats, PointSet
from slosh_db.errors import InvalidInput

MODES = ("center", "unit", "lonlat", "cosine")


def embedded_dim(dim: int, mode: str | None) -> int:
    """How many coordinates a point has once it is normalised."""
    if mode is None or options.choice("normalize", mode, MODES) != "lonlat":
        return dim
    if dim != 2:
        raise InvalidInput(f'normalize="lonlat" needs dim=2, not {dim}')
    return 3


def check_degrees(one: PointSet, subject: str) -> None:
    # Tracks are often unwrapped across the date line, so longitudes may run on for some turns.
    if (np.abs(one.points) > (3600, 90)).any():
        raise InvalidInput(
            f"{subject} has a point that is not (longitude, latitude) in degrees, "
            "within ±3600 and ±90"
        )


def unpadded(one: PointSet) -> PointSet:
    """Without the rows of zeros, and those that weigh nothing. It may be left with none."""
    kept = one.points.any(axis=1)
    if one.weights is not None:
        kept &= one.weights > 0
        return PointSet(one.points[kept], one.weights[kept])
    return one if kept.all() else PointSet(one.points[kept])


def check_unpadded(one: PointSet, subject: str) -> None:
    if not len(unpadded(one).points):
        raise InvalidInput(f"{subject} has only rows of zeros, which are padding")


def looks_padded(points: Floats) -> bool:
    """Whether there are rows of zeros among unit vectors, as in slosh._check_set."""
    if points.shape[1] < 3 or points[:, 0].all():
        return False
    squares = np.vecdot(points, points)
    unit = np.abs(squares - 1) < 0.02
    return bool(unit.any() and not unit.all() and (unit | (squares == 0)).all())


def normalized(one: PointSet, mode: str | None) -> PointSet:
    if mode is None:
        return one
    if mode == "cosine":
        points, weights = unpadded(one).support()
        points = points / np.abs(points).max(axis=1)[:, None]  # or squares could leave the range
        return PointSet(points / np.sqrt(np.vecdot(points, points))[:, None], weights)
    points, weights = one.support()
    if mode == "center":
        moved = points - points[0]
        return PointSet(moved - np.average(moved, axis=0, weights=weights), weights)
    if mode == "unit":
        low, high = points.min(axis=0), points.max(axis=0)
        return PointSet((points - (low + high) / 2) / ((high - low).max() or 1), weights)
    lon, lat = np.radians(points).T
    globe = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return PointSet(constants.EARTH_RADIUS_KM * globe, weights)
