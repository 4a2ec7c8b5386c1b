"""Generalised-mean pooling (equation 15 of the SLOSH paper)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slosh_db.base import options
from slosh_db.base.points import Floats, PointSet
from slosh_db.embedding.base import Embedding


@dataclass(repr=False, kw_only=True)
class GeM(Embedding):
    """The power means of each coordinate. Odd roots keep their sign.

    Args:
        p: The highest order; all from 1 up are kept.

    Raises:
        InvalidInput: If an option is out of range.
    """

    p: int = 4

    def _check_options(self) -> None:
        self.p = options.whole("p", self.p, 1, 64)

    @property
    def _length(self) -> int:
        return self.dim * self.p

    def _embed(self, sets: Sequence[PointSet]) -> Floats:
        result = np.empty((len(sets), self.p, self.dim))
        for row, (points, weights) in zip(result, sets, strict=True):
            scale = np.abs(points).max(axis=0).clip(min=1e-300)  # keeps high powers finite
            for power in range(1, self.p + 1):
                moment = np.average((points / scale) ** power, axis=0, weights=weights)
                row[power - 1] = scale * np.sign(moment) * np.abs(moment) ** (1 / power)
        return result.reshape(len(sets), -1)
