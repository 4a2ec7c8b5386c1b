"""The SLOSH paper's four reference sets."""

from collections.abc import Sequence

import numpy as np

from slosh_db.base.points import Floats, PointSet

DRAWN = ("uniform", "normal")
LEARNED = ("kmeans", "set")


def draw(kind: str, size: int, dim: int, random: np.random.Generator) -> PointSet:
    sample = random.uniform if kind == "uniform" else random.normal
    return PointSet(sample(size=(size, dim)))


def learn(kind: str, size: int, sets: Sequence[PointSet], random: np.random.Generator) -> PointSet:
    if kind == "set":
        return sets[int(random.integers(len(sets)))]
    points = np.concatenate([one.points for one in sets])
    return PointSet(_centroids(points[random.permutation(len(points))[: 100 * size]], size))


def _centroids(points: Floats, count: int) -> Floats:
    from scipy.cluster.vq import kmeans

    distinct = np.unique(points, axis=0)
    if len(distinct) <= count:
        return distinct
    center, spread = points.mean(axis=0), np.ptp(points, axis=0).max()
    scaled = (points - center) / spread
    centroids: Floats = kmeans(scaled, scaled[:count])[0] * spread + center
    return centroids
