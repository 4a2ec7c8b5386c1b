"""Many sets in one array, so that one NumPy call works on them all."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slosh_db.base.points import Floats, PointSet

_CACHED_NUMBERS = 60_000  # a batch of this size is worked on within the processor's cache


class Packed:
    """`coordinates` has a row for each axis, and a column for each point of each set."""

    def __init__(self, sets: Sequence[PointSet]) -> None:
        self.sizes = np.array([len(one.points) for one in sets])
        self.ends = self.sizes.cumsum()
        self.starts = self.ends - self.sizes
        self.coordinates: Floats = np.empty((sets[0].points.shape[1], self.ends[-1]))
        np.concatenate([one.points.T for one in sets], axis=1, out=self.coordinates)
        self._weights = [one.weights for one in sets]
        self.shares: Floats  # the weights, scaled so that each set's add up to 1
        if all(weights is None for weights in self._weights):
            self.shares, self._anchors = self.spread(1 / self.sizes), self.starts
        else:
            mass = np.concatenate([masses(one) for one in sets])
            self.shares = mass / self.spread(np.add.reduceat(mass, self.starts))
            self._anchors = self.starts + [masses(one).argmax() for one in sets]

    def spread(self, of_sets: NDArray[Any]) -> NDArray[Any]:
        """Repeat each set's value for each of its points, along the last axis."""
        return of_sets.repeat(self.sizes, axis=-1)

    def means(self, of_points: Floats) -> Floats:
        """Each set's weighted mean, along the last axis."""
        return np.add.reduceat(of_points * self.shares, self.starts, axis=-1)

    def standardize(self) -> Floats:
        """Centre each set and scale it to a root-mean-square radius of 1. Gives the old radii."""
        points = self.coordinates
        # Working from a set's heaviest point keeps the sums exact far from the origin.
        points -= self.spread(points[:, self._anchors])
        points -= self.spread(self.means(points))
        radii: Floats = np.sqrt(self.means(np.einsum("ij,ij->j", points, points)))
        points *= self.spread(1 / np.where(radii > 0, radii, 1))
        return radii

    def blocks(self) -> list[Floats]:
        """Each set's columns of `coordinates`, as views."""
        bounds = zip(self.starts.tolist(), self.ends.tolist(), strict=True)
        return [self.coordinates[:, start:end] for start, end in bounds]

    def sets(self) -> list[PointSet]:
        pairs = zip(self.blocks(), self._weights, strict=True)
        return [PointSet(block.T, weights) for block, weights in pairs]


def masses(one: PointSet) -> Floats:
    return np.ones(len(one.points)) if one.weights is None else one.weights


def batches(sets: Sequence[PointSet], most_sets: int = 4096) -> Iterator[Sequence[PointSet]]:
    """Consecutive runs of `sets`, each small enough to pack."""
    start = numbers = 0
    for end, one in enumerate(sets, 1):
        numbers += one.points.size
        if numbers >= _CACHED_NUMBERS or end - start == most_sets or end == len(sets):
            yield sets[start:end]
            start, numbers = end, 0
