"""k-means LSH: a set's bucket is the centroid nearest to its sketch."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slosh_db import options
from slosh_db.hashing import sketch
from slosh_db.hashing.base import (
    ROUNDING,
    Hasher,
    HashFamily,
    Probes,
    Sketches,
    row_norms,
    squared_distances,
)
from slosh_db.points import Floats, Ints, Vectors

_MOST_BUCKETS = 32_768


class KMeansHasher(Hasher):
    bounded = True

    def encode(self, vectors: Vectors) -> tuple[Ints, Sketches]:
        import faiss

        sketches = self._sketch(self._centered(vectors))
        squares, nearest = faiss.knn(sketches, self.arrays["centroids"], 2)
        codes = nearest[:, :1].copy()
        # Exact search needs the truly nearest centroid, and faiss rounds to float32.
        wide = sketches.astype(np.float64)
        doubt = 4e-6 * (2 * row_norms(wide) + np.sqrt(squares[:, 0].clip(min=0))) ** 2
        unsure = np.flatnonzero(~(squares[:, 1] - squares[:, 0] > doubt))
        for rows in np.array_split(unsure, len(unsure) // 256 + 1):
            codes[rows, 0] = squared_distances(wide[rows], self._wide["centroids"]).argmin(axis=1)
        return codes, sketches

    def probe(self, vectors: Vectors) -> Probes:
        centered = self._centered(vectors)
        sketches = self._sketch(centered)
        costs = self._relative_squares(sketches.astype(np.float64))
        costs -= costs.min(axis=1, keepdims=True)
        codes = np.broadcast_to(self._codes, costs.shape)
        return Probes(sketches, codes, costs, row_norms(centered), np.ones(len(vectors)))

    def buckets_within(self, probes: Probes, row: int, radius: float) -> Ints:
        """A bucket lies beyond its bisector with the nearest centroid: cost / (2 * separation)."""
        costs = probes.costs[row]
        home = self._wide["centroids"][costs.argmin()]
        to_home = np.linalg.norm(home - probes.sketches[row])
        noise = 1e-14 * (home @ home)
        squares = self._relative_squares(home[None])[0] + home @ home
        separations = np.sqrt(squares.clip(min=0) + noise)
        # SQL files sets by float32 distances, so a near tie may have gone either way.
        ties = 1e-5 * (np.sqrt(costs + to_home**2) + radius) ** 2 + noise
        return np.flatnonzero(costs <= 2 * separations * radius + ties)

    def could_file(self, probes: Probes, row: int, codes: list[int]) -> bool:
        if codes == [probes.costs[row].argmin()]:
            return True
        return codes[0] in self.buckets_within(probes, row, ROUNDING * probes.norms[row])

    def _relative_squares(self, points: Floats) -> Floats:
        """Squared distances to the centroids, less each point's own squared norm."""
        doubled, squares = self._expansion
        result = points @ doubled
        result += squares
        return result

    @cached_property
    def _expansion(self) -> tuple[Floats, Floats]:
        centroids = self._wide["centroids"]
        return np.ascontiguousarray(-2 * centroids.T), row_norms(centroids) ** 2

    @cached_property
    def _codes(self) -> Ints:
        return np.arange(len(self.arrays["centroids"]))


@dataclass(kw_only=True)
class KMeans(HashFamily):
    """The default family, and the one whose index also serves exact searches."""

    buckets: int = 0
    sketch: int = 0

    hasher = KMeansHasher

    def __post_init__(self) -> None:
        super().__post_init__()
        self.buckets = options.whole("buckets", self.buckets, 0, _MOST_BUCKETS)
        self.sketch = options.whole("sketch", self.sketch, 0, sketch.WIDEST)

    def sample_size(self, count: int) -> int:
        return max(10_000, 20 * self._bucket_count(count))

    def train(self, sample: Vectors, count: int) -> Hasher:
        import faiss

        sample = sketch.inliers(sample)
        arrays = sketch.principal_axes(sample, self.sketch)
        sketches = (sample - arrays["center"]) @ arrays["axes"].T
        # Duplicates would leave centroids without a point of their own.
        _, distinct = np.unique(sketches.sum(axis=1, dtype=np.float64), return_index=True)
        buckets = max(1, min(self._bucket_count(count), len(distinct) // 4))
        means = faiss.Kmeans(
            sketches.shape[1], buckets, niter=6, seed=self.seed, min_points_per_centroid=1
        )
        means.train(sketches[np.sort(distinct)])
        centroids = np.unique(means.centroids, axis=0)
        settings = {"buckets": len(centroids), "sketch": sketches.shape[1]}
        return KMeansHasher(settings, arrays | {"centroids": centroids})

    def _bucket_count(self, count: int) -> int:
        return self.buckets or min(round(8 * math.sqrt(count)), count // 16 + 1, _MOST_BUCKETS)
