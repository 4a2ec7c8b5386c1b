"""The MinDist sketch (Phillips and Tang)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slosh_db.base import options
from slosh_db.base.points import Floats, PointSet
from slosh_db.embedding.base import WORK_NUMBERS
from slosh_db.embedding.landmarks import LandmarkEmbedding

_SAMPLED_SETS = 200


@dataclass(repr=False, kw_only=True)
class MinDist(LandmarkEmbedding):
    """The distance from each landmark to the set.

    With `polyline=True` it is the distance to the segments between consecutive points, so a
    track's sampling rate does not matter. `landmarks` is "grid", "uniform", "sensitivity" or an
    array. Weights only decide whether a point is there.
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
