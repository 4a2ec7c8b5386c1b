"""One permutation + one random projection (Li and Li, 2023), for embeddings and hashing alike."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slosh_db.base.points import Floats, Ints


@dataclass(frozen=True)
class Binning:
    """Shortens a vector: each number gets a random sign and is added to one of a few bins."""

    bin_of: Ints
    signs: Floats

    @classmethod
    def draw(cls, length: int, bins: int, random: np.random.Generator) -> "Binning":
        # Dealing the permutation out in turn keeps the bins equal, to within one number.
        return cls(random.permutation(length) % bins, random.choice([-1.0, 1.0], length))

    @cached_property
    def _grouping(self) -> tuple[Ints, Ints]:
        order = np.argsort(self.bin_of, kind="stable")
        return order, np.flatnonzero(np.diff(self.bin_of[order], prepend=-1))

    def __call__(self, vectors: NDArray[Any]) -> Floats:
        """A linear map that keeps inner products and squared distances in expectation."""
        order, starts = self._grouping
        return np.add.reduceat((vectors * self.signs)[..., order], starts, axis=-1)

    def matrix(self) -> Floats:
        rows = np.zeros((self.bin_of.max() + 1, len(self.bin_of)))
        rows[self.bin_of, np.arange(len(self.bin_of))] = self.signs
        return rows
