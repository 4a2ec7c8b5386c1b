"""What a collection does to each set before it embeds it."""

import numpy as np

from slosh_db.base.points import PointSet
from slosh_db.errors import InvalidInput

MODES = ("center", "unit", "lonlat")
EARTH_RADIUS_KM = 6371.0088


def check_degrees(one: PointSet, subject: str) -> None:
    # Tracks are often unwrapped across the date line, so longitudes may run on for some turns.
    if (np.abs(one.points) > (3600, 90)).any():
        raise InvalidInput(
            f"{subject} has a point that is not (longitude, latitude) in degrees, "
            "within 3600 and 90"
        )


def normalized(one: PointSet, mode: str | None) -> PointSet:
    if mode is None:
        return one
    points, weights = one.support()
    if mode == "center":
        moved = points - points[0]
        return PointSet(moved - np.average(moved, axis=0, weights=weights), weights)
    if mode == "unit":
        low, high = points.min(axis=0), points.max(axis=0)
        return PointSet((points - (low + high) / 2) / ((high - low).max() or 1), weights)
    lon, lat = np.radians(points).T
    globe = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return PointSet(EARTH_RADIUS_KM * globe, weights)
