"""The bucket rows of a k-means index, held by faiss in this process."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import numpy as np

from slosh_db.base.points import Ints, Vectors
from slosh_db.hashing.kmeans import KMeansHasher


class MemoryBuckets:
    """Rows go by integer ids. Not thread-safe."""

    def __init__(self, width: int, buckets: int) -> None:
        import faiss

        self._faiss = faiss
        self._index = faiss.IndexIVFFlat(faiss.IndexFlatL2(width), width, buckets)
        self._index.is_trained = True  # the codes come with the rows
        self._probes = 1

    @staticmethod
    def bytes_for(count: int, width: int) -> int:
        """A sketch and an id for each row, and the room that faiss's lists keep to grow."""
        return count * (4 * width + 8) * 3 // 2

    @property
    def bytes(self) -> int:
        return self.bytes_for(self._index.ntotal, self._index.d)

    def add(self, ids: Ints, codes: Ints, sketches: Vectors) -> None:
        pointer = self._faiss.swig_ptr
        with self._one_thread():
            self._index.add_core(len(ids), pointer(sketches), pointer(ids), pointer(codes))

    def remove(self, ids: Ints) -> None:
        with self._one_thread():
            self._index.remove_ids(ids)

    def nearest(self, sketches: Vectors, codes: Ints, count: int) -> tuple[Ints, Vectors]:
        """For each sketch, the nearest ids in its buckets (or -1), and their squared distances."""
        squares = np.empty((len(sketches), count), np.float32)
        found = np.empty(squares.shape, np.int64)
        given = np.ascontiguousarray(sketches, np.float32), np.ascontiguousarray(codes, np.int64)
        points, lists = map(pointer := self._faiss.swig_ptr, given)
        self._probe(codes.shape[1])
        unused = np.zeros(codes.shape, np.float32)  # distances to the centroids
        # The C function, since its Python wrapper takes as long as the search.
        with self._one_thread() if len(sketches) > 1 else nullcontext():
            self._index.search_preassigned_c(
                len(sketches), points, count, lists, *map(pointer, (unused, squares, found)), False
            )
        return found, squares

    def within(self, sketch: Vectors, codes: Ints, bound: float) -> list[int]:
        """The ids in these buckets whose sketches lie within `bound`."""
        if not len(codes):
            return []
        self._probe(len(codes))
        below = np.nextafter(np.float32(min(bound**2, 3e38)), np.float32(np.inf))
        ids: list[int] = self._index.range_search_preassigned(
            sketch[None], below, codes[None], None
        )[2].tolist()
        return ids

    def _probe(self, buckets: int) -> None:
        if self._probes != buckets:  # faiss is slow to set an attribute, or to read one
            self._index.nprobe = self._probes = buckets

    @contextmanager
    def _one_thread(self) -> Iterator[None]:
        # Idle OpenMP threads spin, on the cores that the server needs for the rerank.
        threads = self._faiss.omp_get_max_threads()
        self._faiss.omp_set_num_threads(1)
        try:
            yield
        finally:
            self._faiss.omp_set_num_threads(threads)


class MemoryList(MemoryBuckets):
    """So few rows that they all go into one bucket."""

    def __init__(self, ids: Ints, sketches: Vectors) -> None:
        super().__init__(sketches.shape[1], 1)
        self.add(ids, np.zeros(len(ids), np.int64), sketches)
        self.ids = frozenset(ids.tolist())

    @staticmethod
    def bytes_for(count: int, width: int) -> int:
        return MemoryBuckets.bytes_for(count, width) + 100 * count  # and the set of ids

    def count_among(self, ids: Ints) -> list[int]:
        """For each row of `ids`, how many are in this list."""
        return [len(self.ids.intersection(row)) for row in ids.tolist()]


class NextCosts(NamedTuple):
    bucket: float
    group: float
    base: float  # the squared distance of the nearest centroid, from which buckets' costs count


class MemoryTree:
    """An index's groups and centroids, which it ranks as slosh._cheapest_buckets does."""

    def __init__(self, hasher: KMeansHasher) -> None:
        groups, centroids = hasher.arrays["groups"], hasher.arrays["centroids"]
        self.hasher, self.buckets = hasher, len(centroids)
        self._groups = MemoryBuckets(groups.shape[1], 1)
        self._groups.add(np.arange(len(groups)), np.zeros(len(groups), np.int64), groups)
        self._centroids = MemoryBuckets(groups.shape[1], len(groups))
        self._centroids.add(np.arange(len(centroids)), hasher.group_of, centroids)
        self._group_count = len(groups)
        self._lock = threading.Lock()

    def cheapest(self, sketches: Vectors, groups: int, probes: int) -> tuple[Ints, list[NextCosts]]:
        """For each sketch, the numbers of its buckets (or -1), and what the next ones cost."""
        groups, probes = min(groups, self._group_count), min(probes, self.buckets)
        with self._lock:
            everywhere = np.zeros((len(sketches), 1), np.int64)
            near, to_groups = self._groups.nearest(sketches, everywhere, groups + 1)
            numbers, squares = self._centroids.nearest(sketches, near[:, :-1], probes + 1)
        return numbers[:, :-1], [
            NextCosts(
                squares.item(row, probes) - (base := squares.item(row, 0)),
                to_groups.item(row, groups) - to_groups.item(row, 0),
                base,
            )
            for row in range(len(sketches))
        ]

    def within(self, sketch: Vectors, radius: float) -> Ints:
        return self.hasher.buckets_within(sketch, radius)


class OneBucket(MemoryTree):
    """The tree of a `MemoryList`."""

    def __init__(self, hasher: KMeansHasher) -> None:
        self.hasher, self.buckets = hasher, 1

    def cheapest(self, sketches: Vectors, groups: int, probes: int) -> tuple[Ints, list[NextCosts]]:
        count = len(sketches)
        return np.zeros((count, 1), np.int64), [NextCosts(np.inf, np.inf, 0)] * count

    def within(self, sketch: Vectors, radius: float) -> Ints:
        return np.zeros(1, np.int64)
