"""Covariance pooling (equation 16 of the SLOSH paper)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slosh_db.base import options
from slosh_db.base.points import Floats, PointSet
from slosh_db.embedding.base import Embedding


@dataclass(repr=False, kw_only=True)
class Covariance(Embedding):
    """The set's unbiased covariance matrix, row after row.

    Args:
        ridge: This times the trace is added to the diagonal.

    Raises:
        InvalidInput: If an option is out of range.
    """

    ridge: float = 0.0

    def _check_options(self) -> None:
        self.ridge = options.positive("ridge", self.ridge) if self.ridge != 0 else 0.0

    @property
    def _length(self) -> int:
        return self.dim**2

    def _embed(self, sets: Sequence[PointSet]) -> Floats:
        result = np.zeros((len(sets), self.dim, self.dim))
        for matrix, (points, weights) in zip(result, sets, strict=True):
            shares = np.full(len(points), 1.0) if weights is None else weights
            shares = shares / shares.sum()
            freedom = 1 - shares @ shares
            if freedom > 0:  # one point has no spread
                centered = points - shares @ points
                matrix += (centered.T * shares) @ centered / freedom
                matrix += self.ridge * np.trace(matrix) * np.eye(self.dim)
        return result.reshape(len(sets), -1)
