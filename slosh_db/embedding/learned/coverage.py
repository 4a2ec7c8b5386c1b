"""How near a set comes to each of many landmarks, which tells how well it covers a part."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slosh_db.base import batching, blas, clusters, constants, limits, options
from slosh_db.base.points import Floats, Ints, PointSet, Vectors
from slosh_db.embedding import directions
from slosh_db.embedding.base import Embedding
from slosh_db.embedding.learned.vlad import sampled_points
from slosh_db.embedding.learned.whitening import standardized
from slosh_db.embedding.packed import masses
from slosh_db.errors import InvalidInput

_FEWEST = 64  # random landmarks make up this number
_FARTHEST = 1e9  # coordinates are cut off here, so that float32 holds their squares
_SAMPLED_NUMBERS = 8_000_000
_FEW_DIMS = 32  # up to here, float64 costs little more than float32
_CANCELLED = 0.01  # a float32 square this small, beside the landmark's own, has too few digits
_PAIRS_AT_ONCE = 500_000


class PartSummary(NamedTuple):
    """A part, with its points grouped by their nearest landmark. Distances are over `spread`."""

    vector: Vectors
    codes: Ints  # the groups' landmarks
    shares: Floats  # each group's share of the part's weight
    gaps: Floats  # its points' mean distance from the landmark, plus a margin for rounding


@dataclass(repr=False, kw_only=True)
class Coverage(Embedding):
    """Lets `containing` estimate how well a set covers a part, without reading the set.

    It learns k-means centroids of the points as landmarks. A set's vector holds its distance from
    each, in units of the points' spread. Weights only count where they are 0. Until it has learned,
    it has 64 random landmarks around the origin.

    Args:
        landmarks: How many to learn at most; by default 256 for each dimension, up to 1,920.

    Raises:
        InvalidInput: If an option is out of range, or `compress` is given.
    """

    landmarks: int = 0

    _small_products = True

    def _check_options(self) -> None:
        usual = min(256 * self.dim, constants.PAGE_NUMBERS, 2_000_000 // self.dim)
        self.landmarks = options.whole(
            "landmarks", self.landmarks or usual, _FEWEST, limits.VECTOR_LENGTH
        )
        if self.compress:
            raise InvalidInput("Coverage cannot be compressed: give it fewer landmarks")

    @property
    def _length(self) -> int:
        drawn = vars(self).get("_arrays")  # asked for before any array is drawn
        return len(drawn["centroids"]) if drawn else _FEWEST

    @property
    def learns(self) -> bool:
        return True

    @property
    def has_origin(self) -> bool:
        return True

    @blas.one_thread()
    def sketch(self, part: PointSet) -> PartSummary:
        """What a search needs of a checked part. slosh._part_summary is the same in SQL."""
        vector = np.full(self.length, np.inf)
        owners, gaps = [], []
        for start in range(0, len(part.points), self._step):
            squares = self._squares(part.points[start : start + self._step])
            np.minimum(vector, squares.min(axis=0), out=vector)
            owners.append(squares.argmin(axis=1))
            gaps.append(np.sqrt(squares.min(axis=1).clip(min=0)))
        codes, groups = np.unique(np.concatenate(owners), return_inverse=True)
        mass = masses(part)
        shares = np.bincount(groups, mass)
        means = np.bincount(groups, mass * np.concatenate(gaps)) / shares
        margins = 1e-4 * (1 + means + np.sqrt(self._lifted[codes, -1]))
        vector = np.sqrt(vector.clip(min=0))
        return PartSummary(vector.astype(np.float32), codes, shares / mass.sum(), means + margins)

    def _draw(self, random: np.random.Generator) -> dict[str, Floats]:
        centroids = directions.independent(_FEWEST, self.dim, random)
        centroids *= np.linspace(0, 2, _FEWEST)[:, None]
        return {"mean": np.zeros(self.dim), "spread": np.ones(1), "centroids": centroids}

    def _learn(self, sets: Sequence[PointSet], random: np.random.Generator) -> dict[str, Floats]:
        # In many dimensions the landmarks settle slowly, and better ones save reading sets.
        points_each, rounds = (32, 10) if self.dim > _FEW_DIMS else (16, 3)
        count = min(points_each * self.landmarks, _SAMPLED_NUMBERS // self.dim)
        sample = sampled_points(sets, count, random)
        if (standard := standardized(sample)) is None:
            return {"mean": sample[0]}
        points, mean, spread = standard
        centroids = _kmeans(points, self.landmarks, rounds)
        centroids = np.concatenate([centroids, self._draw(random)["centroids"][len(centroids) :]])
        return {"mean": mean, "spread": np.array([spread]), "centroids": centroids}

    def _embed(self, sets: Sequence[PointSet]) -> Floats:
        """The arithmetic, which SQL repeats.

        Each point becomes (point - mean) / spread, with its coordinates cut off at -1e9 and 1e9.
        Number i of the result is the least distance of those points from centroids[i].
        """
        step = self._step
        least = np.full((len(sets), self.length), np.inf)
        runs = (
            (row, one.points[start : start + step])
            for row, one in zip(least, sets, strict=True)
            for start in range(0, len(one.points), step)
        )
        # In many dimensions it pays to look for repeats, which the vectors of words are.
        many = self.dim > _FEW_DIMS
        size = 16 * step if many else step
        for batch in batching.batched(runs, lambda run: len(run[1]), size, size):
            joined = np.concatenate([points for _, points in batch])
            if many:
                _, firsts, kinds = np.unique(
                    _whole_rows(joined), return_index=True, return_inverse=True
                )
            squares, end = self._squares(joined[firsts] if many else joined), 0
            for row, points in batch:
                own = slice(end, end := end + len(points))
                np.minimum(row, squares[kinds[own] if many else own].min(axis=0), out=row)
        np.sqrt(least.clip(min=0, out=least), out=least)
        return least

    def _squares(self, points: Floats) -> NDArray[Any]:
        """A row for each point, with its squared distance from each landmark."""
        landmarks, spread = self._lifted, self.arrays["spread"].item()
        lifted = np.ones((len(points), self.dim + 2), landmarks.dtype)
        moved = lifted[:, : self.dim]
        moved[:] = (points - self.arrays["mean"]).clip(
            -_FARTHEST * spread, _FARTHEST * spread
        ) / spread
        lifted[:, self.dim] = np.vecdot(moved, moved)
        squares: NDArray[Any] = lifted @ landmarks.T
        if self.dim > _FEW_DIMS:
            doubtful = np.flatnonzero(squares < _CANCELLED * landmarks[:, -1])
            for start in range(0, len(doubtful), self._step):
                pairs = doubtful[start : start + self._step]
                rows, columns = np.divmod(pairs, len(landmarks))
                steps = moved[rows] - self._float32["centroids"][columns]
                squares.put(pairs, np.vecdot(steps, steps))
        return squares

    @property
    def _step(self) -> int:
        """How many points to take at once. With few dimensions, the cache sets the pace."""
        return _PAIRS_AT_ONCE // (self.length if self.dim > _FEW_DIMS else 8 * self.length) + 1

    @cached_property
    def _lifted(self) -> NDArray[Any]:
        """Rows (-2c, 1, |c|^2), whose product with (p, |p|^2, 1) is |p - c|^2."""
        centroids = self.arrays["centroids"]
        rows = np.c_[-2 * centroids, np.ones(len(centroids)), np.vecdot(centroids, centroids)]
        return np.asfortranarray(rows, np.float32 if self.dim > _FEW_DIMS else np.float64)


def _whole_rows(points: NDArray[Any]) -> NDArray[Any]:
    """Each point as one value, which sorts far more quickly than rows do."""
    return np.ascontiguousarray(points).view(f"V{points[0].nbytes}").ravel()


def _kmeans(points: Vectors, count: int, rounds: int) -> Floats:
    """Lloyd's rounds from the first `count` distinct points, or from all if they are fewer.

    faiss would start several centroids on a point that repeats, as the vector of a word does.
    """
    _, firsts, repeats = np.unique(_whole_rows(points), return_index=True, return_counts=True)
    centroids, points = points[np.sort(firsts)[:count]].astype(np.float64), points[firsts]
    if len(points) <= count:
        return centroids
    if points.shape[1] <= _FEW_DIMS:
        points = points.astype(np.float64)
    return clusters.kmeans(points, centroids, rounds, repeats, points.dtype.type)
