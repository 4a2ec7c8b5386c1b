"""Paths, resampled at equal steps along their length."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slosh_db.base import options
from slosh_db.base.points import Floats, PointSet
from slosh_db.embedding.base import Embedding, per_page


@dataclass(repr=False, kw_only=True)
class ResampledPath(Embedding):
    """Compares paths point by point, at equal shares of their lengths.

    Direction counts. Speed, stops and the sampling rate do not. The distance is a weighted root
    mean square of the gaps between two paths, in the points' own units. Weights only decide
    whether a point is there.

    Args:
        points: How many points are taken; by default 32, or as many as fit a page.
        ends: How many points the first and the last each count for. The Fréchet distance must
            match ends with ends, so they predict it best.

    Raises:
        InvalidInput: If an option is out of range.
    """

    points: int = 0
    ends: float = 8.0

    def _check_options(self) -> None:
        self.points = options.whole("points", self.points or per_page(self.dim, 3, 32), 2, 65_536)
        self.ends = options.within("ends", self.ends, 1, 1000)

    @property
    def _length(self) -> int:
        return self.points * self.dim

    @property
    def ordered(self) -> bool:
        return True

    def _draw(self, random: np.random.Generator) -> dict[str, Floats]:
        counts = np.ones(self.points)
        counts[[0, -1]] = self.ends
        return {"scales": np.sqrt(counts / math.fsum(counts))}

    def _embed(self, sets: Sequence[PointSet]) -> Floats:
        """The arithmetic, which SQL repeats in float8.

        Point j, from 0, lies on the polyline at j / (points - 1) of its length, and is multiplied
        by `scales[j]`. The order is point, then axis. A path of length 0 repeats its one place.
        """
        shares = np.linspace(0, 1, self.points)
        result = np.empty((len(sets), self.points, self.dim))
        for row, (points, _) in zip(result, sets, strict=True):
            steps = points[1:] - points[:-1]
            reached = np.zeros(len(points))
            np.sqrt(np.vecdot(steps, steps)).cumsum(out=reached[1:])
            places = shares * reached[-1]
            for axis in range(self.dim):
                row[:, axis] = np.interp(places, reached, points[:, axis])
        result *= self.arrays["scales"][:, None]
        return result.reshape(len(sets), -1)
