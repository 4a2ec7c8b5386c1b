"""k-means LSH: a set's bucket is the centroid nearest to its sketch."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slosh_db.base import constants, options
from slosh_db.base.points import Floats, Ints, Vectors
from slosh_db.hashing import sketch
from slosh_db.hashing.base import (
    Hasher,
    HashFamily,
    Probes,
    Sketches,
    row_by_row,
    row_norms,
    squared_distances,
)

_PAIRS_AT_ONCE = 500_000  # their distances stay in the processor's cache


class KMeansHasher(Hasher):
    bounded = True

    def encode(self, vectors: Vectors) -> tuple[Ints, Sketches]:
        sketches = self._sketch(self._centered(vectors))
        step = _PAIRS_AT_ONCE // len(self._centroids) + 1
        blocks = (sketches[start : start + step] for start in range(0, len(sketches), step))
        return np.concatenate([self._nearest(block) for block in blocks])[:, None], sketches

    def probe(self, vectors: Vectors, precise: bool = True) -> Probes:
        centered = self._centered(vectors)
        sketches = row_by_row(centered, self._projection)
        if precise or not self.settings["float32"]:
            costs = self._relative_squares(sketches.astype(np.float64))
        else:
            costs = row_by_row(sketches, self._float32_expansion[0])
            costs += self._float32_expansion[1]
        # A reduction takes NumPy several times as long as finding one row's least number.
        costs -= costs.item(costs.argmin()) if len(costs) == 1 else costs.min(axis=1, keepdims=True)
        return Probes(sketches, None, costs, row_norms(centered), None)

    def buckets_within(self, probes: Probes, row: int, radius: float) -> Ints:
        """A bucket lies beyond its bisector with the nearest centroid: cost / (2 * separation)."""
        costs = probes.costs[row]
        own = self._centroids[costs.argmin()]
        to_own = np.linalg.norm(own - probes.sketches[row])
        noise = 1e-14 * (own @ own)
        squares = self._relative_squares(own[None])[0] + own @ own
        separations = np.sqrt(squares.clip(min=0) + noise)
        # SQL assigns buckets by float32 distances, so a near tie may have gone either way.
        ties = constants.CENTROID_TIE * (np.sqrt(costs + to_own**2) + radius) ** 2 + noise
        return np.flatnonzero(costs <= 2 * separations * radius + ties)

    def could_assign(self, probes: Probes, row: int, codes: list[int]) -> bool:
        if codes == [probes.costs[row].argmin()]:
            return True
        return codes[0] in self.buckets_within(probes, row, constants.ROUNDING * probes.norms[row])

    def _nearest(self, sketches: Vectors) -> Ints:
        """Exact search needs the truly nearest centroid, so float64 settles the close calls."""
        doubled, own = self._float32_expansion
        squares, rows = sketches @ doubled, np.arange(len(sketches))
        squares += own
        codes: Ints = squares.argmin(axis=1)
        best = squares[rows, codes]
        squares[rows, codes] = np.inf
        doubt = 4e-6 * (row_norms(sketches) + np.sqrt(own[codes])) ** 2 + 1e-35
        unsure = np.flatnonzero(squares.min(axis=1) - best <= doubt)
        codes[unsure] = self._relative_squares(sketches[unsure].astype(np.float64)).argmin(axis=1)
        return codes

    def _relative_squares(self, points: Floats) -> Floats:
        """Squared distances to the centroids, less each point's own squared norm."""
        doubled, squares = self._expansion
        result: Floats = row_by_row(points, doubled)
        result += squares
        return result

    @cached_property
    def _projection(self) -> Vectors:
        return self.arrays["axes"].T

    @cached_property
    def _expansion(self) -> tuple[Floats, Floats]:
        return np.ascontiguousarray(-2 * self._centroids.T), row_norms(self._centroids) ** 2

    @cached_property
    def _float32_expansion(self) -> list[Vectors]:
        return [part.astype(np.float32) for part in self._expansion]

    @cached_property
    def _centroids(self) -> Floats:
        return self.arrays["centroids"].astype(np.float64)


@dataclass(kw_only=True)
class KMeans(HashFamily):
    """A set's bucket is the nearest of some centroids.

    This is the default family, and the one whose index also serves exact searches.

    Args:
        buckets: How many centroids there are. 0 chooses by the number of sets.
        sketch: How many principal axes a sketch keeps. 0 chooses by the data.
        seed: For the first centroids.

    Raises:
        InvalidInput: If an option is out of range.
    """

    buckets: int = 0
    sketch: int = 0

    hasher = KMeansHasher

    def __post_init__(self) -> None:
        super().__post_init__()
        self.buckets = options.whole("buckets", self.buckets, 0, constants.MOST_BUCKETS)
        self.sketch = options.whole("sketch", self.sketch, 0, sketch.WIDEST)

    def sample_size(self, count: int) -> int:
        return max(10_000, 16 * self._bucket_count(count, math.inf))

    def train(self, sample: Vectors, count: int) -> Hasher:
        import faiss

        sample = sketch.inliers(sample)
        arrays = sketch.principal_axes(sample, self.sketch)
        sketches = (sample - arrays["center"]) @ arrays["axes"].T
        # Duplicates would leave centroids without a point of their own.
        _, distinct = np.unique(sketches.sum(axis=1, dtype=np.float64), return_index=True)
        wanted = self._bucket_count(count, sketch.intrinsic_dimension(sketches))
        buckets = max(1, min(wanted, len(distinct) // 4))
        means = faiss.Kmeans(
            sketches.shape[1], buckets, niter=4, seed=self.seed, min_points_per_centroid=1
        )
        # OpenMP keeps its workers with the thread that started them, and after a fork that
        # thread would wait for them for ever. So each training gets a thread of its own.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(means.train, sketches[np.sort(distinct)]).result()
        centroids = np.unique(means.centroids, axis=0)
        # Whether float32 can tell near centroids apart, which far clusters would prevent.
        some = centroids[:: len(centroids) // 100 + 1].astype(np.float64)
        gaps = np.sort(squared_distances(some, centroids.astype(np.float64)))[:, 1:2]
        in_float32 = gaps.size > 0 and gaps.min() > 1e-3 * row_norms(centroids).max() ** 2
        settings = {
            "buckets": len(centroids),
            "sketch": sketches.shape[1],
            "float32": bool(in_float32),
        }
        return KMeansHasher(settings, arrays | {"centroids": centroids})

    def _bucket_count(self, count: int, dimension: float) -> int:
        """A search reads every centroid, and the rows of about (dimension / 2)² buckets."""
        balanced = min(max(dimension / 2, 1.25), 5) * math.sqrt(count)
        return self.buckets or min(round(balanced), count // 16 + 1, constants.MOST_BUCKETS)
