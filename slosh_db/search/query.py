"""What a user may give as a query: an array of points, or a geometry."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from slosh_db.errors import InvalidInput


def points_and_srid(given: Any) -> tuple[Any, int | None]:
    """The SRID is None unless it is a geometry, and 0 for a geometry that has none."""
    if isinstance(given, np.ndarray | list | tuple):
        return given, None
    if isinstance(given, str):
        raise InvalidInput("the query is text, not points. neighbors() searches by a set's key")
    if given is None or isinstance(given, Mapping):
        raise InvalidInput(
            "the query must be an array of points, or a geometry from Shapely, GEOS or "
            f"GeoAlchemy2, not {'None' if given is None else type(given).__name__}"
        )
    from slosh_db.formats.tables import geometry  # which most searches need not load

    return geometry.of_object(given) or (given, None)
