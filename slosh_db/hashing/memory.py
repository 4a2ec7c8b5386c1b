"""The bucket rows of a k-means index, held by faiss in this process."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from slosh_db.points import Ints, Vectors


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
        self._index.nprobe = codes.shape[1]
        with self._one_thread() if len(sketches) > 1 else nullcontext():
            squares, found = self._index.search_preassigned(sketches, count, codes, None)
        return found, squares

    def within(self, sketch: Vectors, codes: Ints, bound: float) -> Ints:
        self._index.nprobe = len(codes)
        square = min(max(bound**2 * (1 + 1e-6), 1e-37), 3e38)  # faiss compares with <
        with self._one_thread():
            found: Ints = self._index.range_search_preassigned(
                sketch[None], square, codes[None], None
            )[2]
        return found

    @contextmanager
    def _one_thread(self) -> Iterator[None]:
        # Idle OpenMP threads spin, on the cores that the server needs for the rerank.
        threads = self._faiss.omp_get_max_threads()
        self._faiss.omp_set_num_threads(1)
        try:
            yield
        finally:
            self._faiss.omp_set_num_threads(threads)
