"""The MinDist sketch (Phillips and Tang)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from slosh_db.base import options
from slosh_db.base.points import Floats, PointSet, check_set
from slosh_db.embedding.base import WORK_NUMBERS
from slosh_db.embedding.mindist import recovery
from slosh_db.embedding.mindist.landmarks import LandmarkEmbedding
from slosh_db.errors import InvalidInput

_SAMPLED_SETS = 200


@dataclass(repr=False, kw_only=True)
class MinDist(LandmarkEmbedding):
    """The distance from each landmark to the set.

    It compares what two sets cover, not how densely. Weights only decide whether a point is there.

    Args:
        polyline: Measure to the segments between consecutive points, so that a track's sampling
            rate does not matter.
        landmarks: "grid", "uniform", "sensitivity" for a weighted sample, or an array of points.
        count: How many landmarks there are; by default 64, rounded down for a grid.
        bounds: [lowest corner, highest corner]; by default the box around the first data.
        sample: Take `landmarks` as a pool, and draw `count` from it by sensitivity.

    Raises:
        InvalidInput: If an option is out of range.
    """

    polyline: bool = False

    _importance = "sensitivity"
    _importance_needs_data = True

    def _check_options(self) -> None:
        super()._check_options()
        options.flag("polyline", self.polyline)

    @property
    def ordered(self) -> bool:
        return self.polyline

    def recover(self, sketch: ArrayLike) -> Floats:
        """Rebuild a 2-D polyline from its vector. This needs `polyline=True` and a fine grid.

        Each vertex must lie inside the grid, and about 10 grid steps from the other vertices and
        from the segments that it is not on. Segments may cross. The
        result is sketched again, and given only if that matches. A sketch holds no direction, no
        vertex on a straight run, and no detail that lies between all the landmarks' circles.

        Args:
            sketch: A vector from `embed`, in float64 or float32.

        Returns:
            The vertices in order, from the end with the smaller x, or else y. A closed polyline
            repeats its first vertex.

        Raises:
            InvalidInput: If the options do not allow it, or the grid is too coarse for the curve.
        """
        if self.dim != 2 or not self.polyline or self.compress:
            raise InvalidInput("recover needs dim=2, polyline=True and compress=False")
        landmarks, scales = self._placed()
        vector = check_set([np.asarray(sketch)], None, self.length, "the sketch").points[0]
        return recovery.polyline(
            landmarks, vector / scales, lambda at, path: self._distances(at, [PointSet(path)])[0]
        )

    def _embed(self, sets: Sequence[PointSet]) -> Floats:
        return self._distances(self.arrays["landmarks"], sets) * self.arrays["scales"]

    def _scores(
        self, pool: Floats, sets: Sequence[PointSet], random: np.random.Generator
    ) -> Floats:
        """A landmark's sensitivity: its largest share in the squared distance of any two sets."""
        chosen = [sets[i] for i in random.permutation(len(sets))[:_SAMPLED_SETS]]
        sketches = self._distances(pool, chosen)
        # No landmark is left without a chance: later sets may differ just there.
        scores = np.ones(len(pool))
        for i, sketch in enumerate(sketches):
            squares = (sketches[:i] - sketch) ** 2
            squares = squares[squares.any(axis=1)]
            shares = squares / squares.mean(axis=1, keepdims=True)
            scores = np.maximum(scores, shares.max(axis=0, initial=0))
        return scores

    def _distances(self, landmarks: Floats, sets: Sequence[PointSet]) -> Floats:
        squares = np.full((len(sets), len(landmarks)), np.inf)
        step = max(1, WORK_NUMBERS // landmarks.size)
        for nearest, (points, _) in zip(squares, sets, strict=True):
            for start in range(0, len(points), step):
                starts = points[start : start + step]
                offsets = landmarks.T[:, :, None] - starts.T[:, None, :]
                if self.polyline:
                    ends = points[np.minimum(np.arange(len(starts)) + start + 1, len(points) - 1)]
                    spans = (ends - starts).T[:, None, :]
                    lengths = (spans**2).sum(axis=0)
                    along = (offsets * spans).sum(axis=0).clip(0, lengths)
                    offsets -= spans * (along / np.where(lengths > 0, lengths, 1))
                np.minimum(nearest, (offsets**2).sum(axis=0).min(axis=1), out=nearest)
        return np.asarray(np.sqrt(squares))
