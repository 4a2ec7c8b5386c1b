"""k-means LSH in two levels: a set's bucket is the nearest centroid of its nearest group."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slosh_db.base import clusters, constants, options
from slosh_db.base.points import Floats, Ints, Vectors
from slosh_db.hashing import sketch
from slosh_db.hashing.base import Hasher, HashFamily, Probes, Sketches, row_by_row, row_norms

_ROUNDS = 4
_PROBES_LISTED = 2048
_WHOLE_VECTORS = 60_000  # of a larger sample, only the sketches are kept


class KMeansHasher(Hasher):
    """The centroids of group g are those from starts[g] up to starts[g + 1].

    A centroid's position among all is its bucket's number, by which a client's cache knows it.
    """

    bounded = True

    def encode(self, vectors: Vectors) -> tuple[Ints, Sketches]:
        sketches = self._sketch(self._centered(vectors))
        codes = np.empty((len(sketches), 1), np.int64)
        owners = clusters.nearest(sketches, self.arrays["groups"])
        for group, rows in clusters.by_owner(owners).items():
            first, end = self.starts[group : group + 2]
            members = self.arrays["centroids"][first:end]
            codes[rows, 0] = group * constants.GROUP_CODES + clusters.nearest(
                sketches[rows], members
            )
        return codes, sketches

    def sketches(self, queries: Vectors) -> tuple[Sketches, Floats]:
        """With the queries' distances from the center."""
        centered = self._centered(queries)
        return row_by_row(centered, self.arrays["axes"].T), row_norms(centered)

    def probe(self, vectors: Vectors) -> Probes:
        """slosh._cheapest_buckets says what a cost is."""
        sketches, norms = self.sketches(vectors)
        listed = min(_PROBES_LISTED, len(self.group_of))
        numbers = np.empty((len(vectors), listed), np.int64)
        costs = np.empty(numbers.shape)
        group_costs = np.empty((len(vectors), len(self.starts) - 1))
        for row, one in enumerate(sketches):
            to_groups = _squares(self.arrays["groups"], one)
            group_costs[row] = to_groups - to_groups.min()
            squares = _squares(self.arrays["centroids"], one)
            numbers[row] = squares.argpartition(listed - 1)[:listed]
            costs[row] = squares[numbers[row]] - squares.min()
        groups = self.group_of[numbers]
        codes = groups * constants.GROUP_CODES + numbers - self.starts[groups]
        return Probes(sketches, codes, costs, norms, None, group_costs)

    def numbers(self, codes: Ints) -> Ints:
        groups, places = np.divmod(codes, constants.GROUP_CODES)
        return np.add(self.starts[groups], places)

    def buckets_up_to(self, one: Sketches, most_square: float, most_for_groups: float) -> Ints:
        """The numbers of the buckets that are this near, in groups that cost at most this."""
        to_groups = _squares(self.arrays["groups"], one)
        numbers = self._members(to_groups - to_groups.min() <= most_for_groups)
        centroids = self.arrays["centroids"].take(numbers, axis=0)
        return numbers.compress(_squares(centroids, one) <= most_square)

    def buckets_within(self, one: Sketches, radius: float) -> Ints:
        """The number of every bucket that can hold a sketch within `radius` of this one."""
        groups = self.arrays["groups"]
        numbers = self._members(_cells_within(groups, np.zeros(len(groups), int), one, radius))
        centroids = self.arrays["centroids"].take(numbers, axis=0)
        return numbers.compress(_cells_within(centroids, self.group_of[numbers], one, radius))

    def could_assign(self, vector: Vectors, codes: list[int]) -> bool:
        (one,), (norm,) = self.sketches(vector[None])
        within = self.buckets_within(one, constants.ROUNDING * norm)
        group = codes[0] // constants.GROUP_CODES
        return group in self.group_of[within] and self.numbers(np.array(codes))[0] in within

    @cached_property
    def starts(self) -> Ints:
        return np.array(self.arrays["starts"][0], np.int64)

    @cached_property
    def group_of(self) -> Ints:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def _members(self, chosen_groups: NDArray[np.bool_]) -> Ints:
        return np.flatnonzero(chosen_groups.repeat(np.diff(self.starts)))


def _squares(points: Vectors, others: Vectors) -> Floats:
    """From differences, as in pgvector, so that far clusters lose no digits."""
    steps = points - others
    squares: Floats = np.einsum("ij,ij->i", steps, steps).astype(np.float64)
    return squares


def _cells_within(centroids: Vectors, parents: Ints, point: Vectors, radius: float) -> NDArray[Any]:
    """As slosh._cells_within, for each centroid among those of its parent. `parents` are sorted."""
    squares = _squares(centroids, point)
    firsts = np.flatnonzero(np.diff(parents, prepend=-1))
    sizes = np.diff(firsts, append=len(parents))
    least = np.minimum.reduceat(squares, firsts).repeat(sizes)
    nearest = np.flatnonzero(squares == least)
    own = centroids[nearest[nearest.searchsorted(firsts)]].repeat(sizes, axis=0)
    ties = 2 * constants.CENTROID_TIE * (squares + radius**2)
    reaches: NDArray[Any] = squares - least <= 2 * np.sqrt(_squares(centroids, own)) * radius + ties
    return reaches


@dataclass(kw_only=True)
class KMeans(HashFamily):
    """A set's bucket is the nearest centroid, in the nearest of some groups of centroids.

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
        return max(10_000, min(self._sketches_wanted(count), _WHOLE_VECTORS))

    def train_on(
        self, sample: Vectors, count: int, more: Callable[[int], Iterable[Vectors]]
    ) -> Hasher:
        sample = sketch.inliers(sample)
        arrays = sketch.principal_axes(sample, self.sketch)
        wanted = min(self._sketches_wanted(count), constants.SAMPLE_NUMBERS // len(arrays["axes"]))
        parts = chain([sample], more(wanted) if min(wanted, count) > 1.25 * len(sample) else ())
        sketches = np.concatenate([(one - arrays["center"]) @ arrays["axes"].T for one in parts])
        # Duplicates would leave centroids without a point of their own. Sorting also makes the
        # order, and so the index, the same however the server reads.
        _, distinct = np.unique(sketches.sum(axis=1, dtype=np.float64), return_index=True)
        sketches = sketch.inliers(sketches[np.random.default_rng(self.seed).permutation(distinct)])
        arrays |= _tree(sketches, max(1, min(self._bucket_count(count), len(sketches) // 4)))
        sizes = {"buckets": "centroids", "groups": "groups", "sketch": "axes"}
        return KMeansHasher({name: len(arrays[matrix]) for name, matrix in sizes.items()}, arrays)

    def train(self, sample: Vectors, count: int) -> Hasher:
        return self.train_on(sample, count, lambda wanted: ())

    def _sketches_wanted(self, count: int) -> int:
        return constants.SAMPLE_PER_BUCKET * self._bucket_count(count)

    def _bucket_count(self, count: int) -> int:
        """As slosh._bucket_count."""
        size = constants.BUCKET_SETS * max(1, count / 1e5) ** 0.25
        return self.buckets or min(int(count / size) + 1, constants.MOST_BUCKETS)


def _tree(points: Vectors, buckets: int) -> dict[str, Vectors]:
    """`points` are distinct, and in random order. Each group gets its share of the buckets."""
    count = round(3 * math.sqrt(buckets)) if buckets > constants.UNGROUPED_BUCKETS else 1
    fewest = min(constants.FEWEST_IN_CENTROID, len(points))
    kmeans = partial(clusters.kmeans, rounds=_ROUNDS, fewest=fewest)
    groups = kmeans(points[: 128 * count], points[:count]).astype(np.float32)
    rows = clusters.by_owner(clusters.nearest(points, groups))
    rows = {group: own for group, own in rows.items() if len(own) >= fewest}
    members = [
        kmeans(
            own, own[: np.clip(round(buckets * len(own) / len(points)), 1, constants.GROUP_CODES)]
        )
        for own in map(points.__getitem__, rows.values())
    ]
    return {
        "groups": groups[list(rows)],
        "starts": np.cumsum([0, *map(len, members)], dtype=np.float32)[None],
        "centroids": np.concatenate(members, dtype=np.float32),
    }
