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
        if self._index.nprobe != codes.shape[1]:  # faiss is slow to set an attribute
            self._index.nprobe = codes.shape[1]
        with self._one_thread() if len(sketches) > 1 else nullcontext():
            squares, found = self._index.search_preassigned(sketches, count, codes, None)
        return found, squares

    def within(
        self, sketches: Vectors, codes: list[Ints], bounds: list[float], most: int
    ) -> list[list[int] | None]:
        """For each sketch, the ids within its bound, or None if there are `most` or more."""
        padded = np.full((len(codes), max(map(len, codes))), -1)
        for line, own in zip(padded, codes, strict=True):
            line[: len(own)] = own
        limits = np.square(bounds)[:, None]
        results: list[list[int] | None] = [None] * len(codes)
        rows, count = np.arange(len(codes)), 0
        while len(rows) and count < most:
            count = min(most, 16 * count or 64)
            found, squares = self.nearest(sketches[rows], padded[rows], count)
            inside = (squares <= limits[rows]) & (found >= 0)
            for row, ids, size in zip(
                rows.tolist(), found, inside.sum(axis=1).tolist(), strict=True
            ):
                if size < count:
                    results[row] = ids[:size].tolist()
            rows = rows[inside[:, -1]]
        return results

    @contextmanager
    def _one_thread(self) -> Iterator[None]:
        # Idle OpenMP threads spin, on the cores that the server needs for the rerank.
        threads = self._faiss.omp_get_max_threads()
        self._faiss.omp_set_num_threads(1)
        try:
            yield
        finally:
            self._faiss.omp_set_num_threads(threads)
