"""The bucket rows of a k-means index, held by faiss in this process."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from slosh_db.points import Ints, Vectors


class MemoryBuckets:
    """Not thread-safe."""

    def __init__(self, width: int, buckets: int) -> None:
        import faiss

        self._faiss = faiss
        self._index = faiss.IndexIVFFlat(faiss.IndexFlatL2(width), width, buckets)
        self._index.is_trained = True  # the codes come with the rows
        self._keys: list[str] = []
        self._positions: dict[str, int] = {}
        self.bytes = 0

    @staticmethod
    def bytes_for(count: int, width: int, key_characters: int) -> int:
        """A sketch and its id in faiss, with room to grow, and a key in a list and a dict."""
        return count * (6 * width + 170) + key_characters

    def put(self, keys: list[str], codes: Ints, sketches: Vectors) -> None:
        self.remove(keys)
        positions = np.arange(len(self._keys), len(self._keys) + len(keys))
        self._positions.update(zip(keys, positions.tolist(), strict=True))
        self._keys += keys
        self.bytes += self.bytes_for(len(keys), self._index.d, sum(map(len, keys)))
        pointer = self._faiss.swig_ptr
        with self._one_thread():
            self._index.add_core(len(keys), pointer(sketches), pointer(positions), pointer(codes))

    def remove(self, keys: Iterable[str]) -> None:
        positions = [self._positions.pop(key) for key in keys if key in self._positions]
        if positions:
            with self._one_thread():
                self._index.remove_ids(np.array(positions))

    def nearest(
        self, sketches: Vectors, codes: Ints, count: int
    ) -> list[tuple[list[str], float | None]]:
        """For each sketch, the nearest keys in its buckets, and the last one's distance if full."""
        self._index.nprobe = codes.shape[1]
        with self._one_thread():
            squares, found = self._index.search_preassigned(sketches, count, codes, None)
        keys = self._keys
        return [
            ([keys[i] for i in row if i >= 0], edge**0.5 if row[-1] >= 0 else None)
            for row, edge in zip(found.tolist(), squares[:, -1].tolist(), strict=True)
        ]

    def within(self, sketch: Vectors, codes: Ints, bound: float) -> list[str]:
        self._index.nprobe = len(codes)
        square = min(max(bound**2 * (1 + 1e-6), 1e-37), 3e38)  # faiss compares with <
        with self._one_thread():
            found = self._index.range_search_preassigned(sketch[None], square, codes[None], None)
        return [self._keys[i] for i in found[2].tolist()]

    @contextmanager
    def _one_thread(self) -> Iterator[None]:
        # Idle OpenMP threads spin, on the cores that the server needs for the rerank.
        threads = self._faiss.omp_get_max_threads()
        self._faiss.omp_set_num_threads(1)
        try:
            yield
        finally:
            self._faiss.omp_set_num_threads(threads)
