"""VLAD, the vector of locally aggregated descriptors (Jégou, Douze, Schmid and Pérez)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slosh_db.base import blas, options
from slosh_db.base.points import Floats, PointSet, Vectors
from slosh_db.embedding import directions
from slosh_db.embedding.base import WORK_NUMBERS, Embedding, per_page
from slosh_db.embedding.learned.whitening import standardized, whitening_axes
from slosh_db.embedding.packed import masses

_FEWEST_POINTS = 16  # for each centroid
_ENOUGH_POINTS = 256
_SAMPLED_NUMBERS = 2_000_000
_ROUNDS = 8


@dataclass(repr=False, kw_only=True)
class VLAD(Embedding):
    """Compares sets of descriptors or token vectors, kind by kind.

    It learns k-means centroids of the points. For each, it sums the residuals of the set's points
    near it, and whitens that sum. Residuals start halfway between the centroid and the mean of all
    points, so a sum also tells how many there are. The vector has length 1. Until it has seen 16
    points for each centroid, it groups the points by their direction from the origin.

    Args:
        centroids: How many kinds of point there are; by default from 4 to 64, to fill a page.
        axes: How many numbers each centroid gets; by default `dim`, or as many as fit a page.
        softness: How far a point is shared with centroids other than its nearest, from 0.01 to 1.

    Raises:
        InvalidInput: If an option is out of range.
    """

    centroids: int = 0
    axes: int = 0
    softness: float = 0.15

    _small_products = True

    def _check_options(self) -> None:
        fitting = per_page(self.dim, 4, 64)
        self.centroids = options.whole("centroids", self.centroids or fitting, 1, 1024)
        fitting = per_page(self.centroids, 2, self.dim)
        self.axes = options.whole("axes", self.axes or fitting, min(2, self.dim), self.dim)
        self.softness = options.within("softness", self.softness, 0.01, 1)

    @property
    def _length(self) -> int:
        return self.centroids * self.axes

    @property
    def learns(self) -> bool:
        return True

    def _draw(self, random: np.random.Generator) -> dict[str, Floats]:
        normals = directions.independent(self.centroids, self.dim, random)
        if self.dim > 3:  # many descriptors are all positive, and would crowd into one group
            normals -= normals.mean(axis=1, keepdims=True)
        arrays = {
            "mean": np.zeros(self.dim),
            "midpoints": np.zeros((self.centroids, self.dim)),
            "normals": normals,
        }
        if self.axes < self.dim:
            arrays["axes"] = directions.even(self.axes, self.dim, random)
        return arrays

    @blas.one_thread()
    def _learn(self, sets: Sequence[PointSet], random: np.random.Generator) -> dict[str, Floats]:
        fewest = _FEWEST_POINTS * self.centroids
        if sum(len(one.points) for one in sets) < fewest:
            return {}
        count = max(min(_SAMPLED_NUMBERS // self.dim, 16_384), fewest)
        standard = standardized(sampled_points(sets, count, random))
        if standard is None or len(standard[0]) < self.centroids:
            return {}
        points, mean, spread = standard
        axes = whitening_axes(points, self.axes, 1 / 3, random)
        points = points[: _ENOUGH_POINTS * self.centroids]
        members = _kmeans(points @ axes.T.astype(np.float32), self.centroids)
        centroids = (members @ points).astype(np.float64)
        # The best score then goes to the centroid that is nearest after whitening.
        normals = centroids @ axes.T @ axes
        normals /= max(math.sqrt(np.vdot(normals, normals) / self.centroids), 1e-3)
        return {"mean": mean, "midpoints": centroids * spread / 2, "normals": normals, "axes": axes}

    def _embed(self, sets: Sequence[PointSet]) -> Floats:
        """The arithmetic, which SQL repeats. Only step 1 needs more than float32.

        1. Scale the weights w to add up to 1. Take `mean` off each point. With
           s^2 = sum(w |point|^2) + the mean of |midpoints[k]|^2, or 1 if that is 0, let
           x = point / s and c[k] = midpoints[k] / s.
        2. score[k] = normals[k] . (x - c[k]). A point's share of centroid k is
           max(0, softness + score[k] - its best score), scaled so that its shares add up to 1.
        3. r[k] = the sum over the points of w * share[k] * (x - c[k]). If there is an array
           `axes`, r[k] becomes axes @ r[k].
        4. Divide each r[k] by sqrt(|r[k]| + 0.001), and join them in order to v. The result is
           v / sqrt(|v|^2 + 1e-6).
        """
        sums = self._residuals(sets)
        if "axes" in self.arrays:
            sums = (sums.reshape(-1, self.dim) @ self._float32["axes"].T).reshape(len(sets), -1)
        sums = sums.reshape(len(sets), self.centroids, -1)
        sums /= np.sqrt(np.sqrt(np.vecdot(sums, sums)) + 0.001)[:, :, None]
        vectors = sums.reshape(len(sets), -1)
        vectors /= np.sqrt(np.vecdot(vectors, vectors) + 1e-6)[:, None]
        return vectors.astype(np.float64)

    def _residuals(self, sets: Sequence[PointSet]) -> Vectors:
        mean, midpoints, normals = (self.arrays[name] for name in ("mean", "midpoints", "normals"))
        floor = np.vdot(midpoints, midpoints) / self.centroids
        thresholds = np.vecdot(normals, midpoints)[:, None]
        sums = np.zeros((len(sets), self.centroids, self.dim), np.float32)
        step = WORK_NUMBERS // self.centroids
        for row, one in zip(sums, sets, strict=True):
            points, mass = one.points - mean, masses(one)
            mass = mass / mass.sum()
            size = math.sqrt(mass @ np.vecdot(points, points) + floor) or 1
            for start in range(0, len(points), step):
                some = points[start : start + step]
                shares = normals @ some.T - thresholds
                shares += self.softness * size - shares.max(axis=0)
                np.maximum(shares, 0, out=shares)
                shares *= mass[start : start + step] / shares.sum(axis=0)
                row += (shares @ some - shares.sum(axis=1)[:, None] * midpoints) / size
        return sums


def sampled_points(sets: Sequence[PointSet], count: int, random: np.random.Generator) -> Floats:
    """About `count` points in random order, drawn by weight. Each set gives equally many."""
    chosen = [sets[i] for i in random.permutation(len(sets))[:count]]
    each = count // len(chosen)
    drawn = []
    for one in chosen:
        if one.weights is None and len(one.points) <= each:
            drawn.append(one.points)
            continue
        # Sorting by a projection keeps the order of the points from deciding which are drawn.
        order = np.argsort(one.points @ np.cos(np.arange(one.points.shape[1])))
        reached = masses(one)[order].cumsum()
        places = (np.arange(each) + random.random()) * reached[-1] / each
        drawn.append(one.points[order[reached.searchsorted(places).clip(max=len(order) - 1)]])
    points = np.concatenate(drawn)
    order = np.argsort(points @ np.cos(np.arange(points.shape[1])))
    return points[order[random.permutation(len(points))]]


def _kmeans(points: Vectors, count: int) -> Vectors:
    """For each cluster of the shuffled points, the weights that average its members."""
    centroids = points[:count]
    for _ in range(_ROUNDS):
        nearest = (points @ centroids.T - np.vecdot(centroids, centroids) / 2).argmax(axis=1)
        members = np.zeros((count, len(points)), np.float32)
        members[nearest, np.arange(len(points))] = 1 / np.bincount(nearest)[nearest]
        centroids = members @ points
    return members
