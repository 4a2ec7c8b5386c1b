"""Featurewise sort pooling, in the SLOSH paper's untrained form."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slosh_db.base import options
from slosh_db.base.points import Floats, PointSet
from slosh_db.embedding.base import Embedding
from slosh_db.embedding.sliced.quantiles import quantiles


@dataclass(repr=False, kw_only=True)
class FSPool(Embedding):
    """Sorts each coordinate by itself and interpolates it at even steps.

    Args:
        quantiles: How many numbers are kept of each coordinate.

    Raises:
        InvalidInput: If an option is out of range.
    """

    quantiles: int = 32

    def _check_options(self) -> None:
        self.quantiles = options.whole("quantiles", self.quantiles, 1, 65_536)

    @property
    def _length(self) -> int:
        return self.dim * self.quantiles

    def _draw(self, random: np.random.Generator) -> dict[str, Floats]:
        return {"directions": np.eye(self.dim)}  # SQL takes it as slicing along the axes

    def _embed(self, sets: Sequence[PointSet]) -> Floats:
        pooled = [
            quantiles(points.T.copy(), weights, self.quantiles, interpolate=True).ravel()
            for points, weights in sets
        ]
        vectors: Floats = np.array(pooled) / np.sqrt(self._length)
        return vectors
