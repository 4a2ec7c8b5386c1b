"""The bucket rows of a k-means index, held by faiss in this process."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np

from slosh_db.base.points import Ints, Vectors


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
    """So few rows that all are searched, whichever buckets are asked for."""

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

    def nearest(self, sketches: Vectors, codes: Ints, count: int) -> tuple[Ints, Vectors]:
        return super().nearest(sketches, np.zeros((len(codes), 1), np.int64), count)

    def within(self, sketch: Vectors, codes: Ints, bound: float) -> list[int]:
        return super().within(sketch, np.zeros(1, np.int64), bound)
