"""A record, a feature or a row that has its points in one field, as a part of a set."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common import ordering
from slosh_db.formats.common.options import Options, Rejected
from slosh_db.formats.common.pieces import Part, Piece, SetFault
from slosh_db.formats.common.scalars import LISTS
from slosh_db.formats.common.schema import axes_in_name
from slosh_db.formats.common.source import Source
from slosh_db.formats.tables import geometry


@dataclass
class PartMaker:
    """Single points that share a key are joined. Longer parts need --order or --per-file."""

    source: Source
    options: Options
    unique_keys: bool  # a key is not expected to come again
    joins_points: bool = True
    vectors: bool = False  # a single point is a list in one cell
    column: str = ""  # the name of the one column or field that holds the points

    def part(
        self,
        key: Any,
        place: str,
        shape: geometry.Geometry,
        keyed: bool,
        weights: Any,
        order: Any,
        labels: Mapping[str, Any],
        metadata: Any = None,
    ) -> Piece:
        """`keyed` says that the key is the record's own, and not just its position."""
        options, points, axes = self.options, shape.points, shape.axes
        if shape.has_holes:
            self.source.note("a polygon gives its outline, and its holes are unused")
        if shape.geographic:
            self.source.declare_crs(shape.crs)
            points = geometry.without_heights(points, self.source, options)
        if axes is None and isinstance(points, LISTS):
            dim = next((len(point) for point in points if isinstance(point, LISTS)), 0)
            axes = geometry.axes(dim) if shape.geographic else axes_in_name(self.column, dim)
        if shape.single and not keyed and not (options.per_file or options.queries):
            if shape is geometry.NO_FIX:
                return self.fault(key, place, "it has no points")
            raise InvalidInput("it is not clear which points form a set. Add --key, or --per-file")
        if shape.single and options.weights is not None and np.ndim(weights) == 0:
            weights = [weights]
        elif options.weights is not None and weights is None:
            return self.fault(key, place, f"it has no weights in {quoted(options.weights)}")

        if (options.per_file or options.order) and isinstance(points, Sized) and not len(points):
            points, axes = geometry.NO_FIX.points, None  # the other parts may still make a set
        part = Part(key, place, points, weights, labels=labels, metadata=metadata, axes=axes)
        if options.order is not None:
            try:
                self._put_in_order(part, order)
            except InvalidInput as error:
                return self.fault(key, place, f"{quoted(options.order)} {error}")
        if options.per_file or (shape.single and not keyed):
            part.key, part.mode = None, "joined"
        elif (shape.single and self.joins_points) or options.order is not None:
            part.mode, part.vectors = "joined", self.vectors and shape.single
        elif not self.unique_keys:
            part.mode = "held"
        return part

    def fault(self, key: Any, place: str, cause: str) -> Piece:
        if self.options.per_file:
            return SetFault(None, place, cause)
        if self.unique_keys and self.options.order is None and self.options.key is None:
            return Rejected(place, str(key), f"set {quoted(str(key))}: {cause}")
        return SetFault(str(key), place, cause)

    def _put_in_order(self, part: Part, order: Any) -> None:
        """By one value for the whole part, or by a list with one for each point."""
        time_format = self.options.time_format
        if isinstance(order, str) and order.startswith("["):
            order = geometry.numbers(order)
        if not isinstance(order, list | np.ndarray):
            part.ranks = np.array([ordering.of_value(order, time_format)])
        elif not isinstance(part.points, list | np.ndarray) or len(order) != len(part.points):
            raise InvalidInput("needs one value for each point")
        elif isinstance(order, np.ndarray) and order.dtype.kind in "iufmM" and time_format is None:
            part.ranks = ordering.of_array(order)
        else:
            part.ranks = np.array([ordering.of_value(one, time_format) for one in order])
