"""Missing fixes and scanner holes: points that no collection can hold."""

from collections.abc import Iterator
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slosh_db.base import limits
from slosh_db.base.points import Floats, check_set, check_size
from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common.messages import DROP_HINT
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Part, Rows

_DEGREES = (3600, 90)  # as a lonlat collection allows, for tracks unwrapped across the date line


class BadPoints:
    """Finds them, and either names them or drops and counts them."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self._dropped, self._first_place = 0, ""

    def drop(self, count: int, place: str) -> None:
        self._dropped += count
        self._first_place = self._first_place or place

    def report(self) -> str | None:
        if not self._dropped:
            return None
        noun = "point" if self._dropped == 1 else "points"
        return f"Dropped {self._dropped:,} bad {noun}, starting at {self._first_place}."

    def good_rows(self, rows: Rows) -> NDArray[np.bool_]:
        good = self._good(rows)
        if self._options.drop_bad_points and not good.all():
            self.drop(int((~good).sum()), f"{rows.origin}{rows.lines[int(good.argmin())]}")
        return good

    def faults(self, rows: Rows, good: NDArray[np.bool_]) -> Iterator[tuple[int, str]]:
        """The rows that reject their sets, with the cause."""
        if not self._options.drop_bad_points:
            for row in np.flatnonzero(~good).tolist():
                yield row, f"{self._cause(rows, row)}. {DROP_HINT}"
        if rows.weights is not None:
            for row in np.flatnonzero(good & (rows.weights < 0)).tolist():
                yield row, f"the weight {rows.weights[row]:g} is negative"

    def clean(self, part: Part, subject: str) -> None:
        """Turn the part's points and weights into arrays, and leave only the good ones."""
        try:
            part.points = points = check_set(part.points, None, None, subject).points
            if part.weights is None and part.ranks is None and not self._options.lonlat:
                return
        except InvalidInput:
            if (with_gaps := _with_gaps(part.points, 2)) is None:
                raise
            points = with_gaps
        weights = None if part.weights is None else _with_gaps(part.weights, 1)
        if part.weights is not None and (weights is None or len(weights) != len(points)):
            check_set(np.zeros_like(points), part.weights, None, subject)
        ranks = None if part.ranks is None else np.broadcast_to(part.ranks, len(points))
        rows = Rows(None, "", (), points, weights, ranks, axes=part.axes)
        good = self._good(rows)
        if not good.all():
            if not self._options.drop_bad_points:
                row = int(good.argmin())
                which = f", point {row + 1}" if len(points) > 1 else ""
                raise InvalidInput(f"{subject}{which}: {self._cause(rows, row)}. {DROP_HINT}")
            self.drop(int((~good).sum()), part.place)
            points, weights, ranks = (a if a is None else a[good] for a in (points, weights, ranks))  # type: ignore[assignment]
        part.points, part.weights, part.ranks = points, weights, ranks

    def _good(self, rows: Rows) -> NDArray[np.bool_]:
        good = self._in_bounds(rows.points)
        for values in (rows.weights, rows.order):
            good &= True if values is None else np.isfinite(values.real)
        return good

    def _in_bounds(self, points: Floats) -> NDArray[np.bool_]:
        on_globe = self._options.lonlat and points.shape[1] == 2
        return np.asarray((np.abs(points) <= (_DEGREES if on_globe else limits.COORDINATE)).all(1))

    def _cause(self, rows: Rows, row: int) -> str:
        point = rows.points[row]
        if not (sound := np.abs(point) <= limits.COORDINATE).all():
            at = int(sound.argmin())
            name = f"column {quoted(rows.axes.names[at])}" if rows.axes else "a coordinate"
            return f"{name} is missing, NaN, infinite or beyond 1e100"
        if not self._in_bounds(point[None])[0]:
            return f"({point[0]:g}, {point[1]:g}) is not (longitude, latitude) in degrees"
        if rows.weights is not None and not np.isfinite(rows.weights[row]):
            return "the weight is missing, NaN or infinite"
        return f"{quoted(self._options.order or '')} is missing, so the point has no turn"


def _with_gaps(values: Any, ndim: int) -> Floats | None:
    """Floats, with NaN for nulls. None if anything else is wrong with them."""
    if isinstance(values, list) and ndim == 2:
        width = next((len(one) for one in values if isinstance(one, list | np.ndarray)), 0)
        values = [[None] * width if one is None else one for one in values]
    try:
        array = np.asarray(values)
        check_size(array.size, "it")
        plain = array.dtype.kind in "fiub" or all(
            one is None or isinstance(one, Real | Decimal) for one in array.flat
        )
        return array.astype(np.float64) if plain and array.ndim == ndim and array.size else None
    except (ValueError, OverflowError):
        return None
