"""Build a new index beside the live one. rebuild.py takes the locks, and switches to it."""

import json
import re
from collections.abc import Callable, Iterator
from dataclasses import asdict

import numpy as np

from slosh_db.base import batching, blas, constants
from slosh_db.base.points import NO_BUCKET, Ints, Vectors
from slosh_db.base.progress import Progress
from slosh_db.catalog.definition import Definition
from slosh_db.hashing import HashFamily, calibration
from slosh_db.hashing.base import Hasher, Sketches
from slosh_db.hashing.params import SearchParams
from slosh_db.storage import rows
from slosh_db.storage.session import Session

_READ_NUMBERS = 2_000_000
_SORT_BYTES = 96_000_000
_UNMEASURED = [SearchParams(k, 1, 0, 0, None, 0, 1, 0) for k in (1, 10, 100)]


class IndexBuild:
    """Reads the vectors of `definition` through `reader`, and writes through `builder`."""

    def __init__(
        self, definition: Definition, count: int, reader: Session, builder: Session
    ) -> None:
        self._definition = definition
        self._count = count
        self._reader = reader
        self._builder = builder
        self._length = definition.encoder.embedding.length
        self._read_size = min(_READ_NUMBERS // self._length, 8192)
        self._hasher: Hasher | None = None
        self._finish: Callable[[], None] = lambda: None
        self.index_id: int | None = None

    def run(self, progress: Progress) -> None:
        """Without any vector there will be no index, and `index_id` stays None."""
        family: HashFamily = self._definition.hashing
        progress("training", 0, 1)
        sample = self._sample(family.sample_size(self._count))
        if not len(sample):
            return
        self._hasher = hasher = family.train_on(
            sample,
            self._count,
            lambda wanted: (part for _, part in self._vectors(wanted / self._count)),
        )
        measuring = None
        if hasher.calibrated:
            measuring = calibration.Calibration(hasher, sample[-constants.QUERIES :].copy())
        del sample
        progress("training", 1, 1)

        self.index_id = index_id = self._reader.value("next_index_id")
        with blas.one_thread_of_two():
            size = self._hash_all(index_id, hasher, measuring, progress)
        params = measuring.search_params() if measuring else _UNMEASURED
        # With fewer digits the row needs no compression, which each search would have to undo.
        measured = re.sub(r"(\.0*\d{4})\d+", r"\1", json.dumps([asdict(one) for one in params]))

        def finish() -> None:
            self._builder.run(
                "add_index",
                index=index_id,
                collection=self._definition.collection_id,
                family=type(family).__name__,
                settings=json.dumps(hasher.settings),
                calibration=measured,
                size=size,
            )
            rows.add_index_vectors(self._builder, index_id, hasher.arrays)

        self._finish = finish

    def catch_up(self, keys: list[str]) -> None:
        """Hash these sets again, which were written or removed meanwhile."""
        if self._hasher is None or self.index_id is None:
            return
        for start in range(0, len(keys), self._read_size):
            some = keys[start : start + self._read_size]
            self._builder.run("delete_bucket_rows", index=self.index_id, keys=some)
            if found := self._builder.run("vectors_by_key", keys=some, **self._definition.scope):
                present, vectors = rows.keyed_vectors(found)
                codes, sketches = self._hasher.encode(vectors)
                rows.add_bucket_rows(self._builder, self.index_id, present, codes, sketches)

    def finish(self) -> None:
        """Write the index's own rows. They come last, as Citus locks those tables for everyone."""
        self._finish()

    def _vectors(self, share: float) -> Iterator[tuple[list[str], Vectors]]:
        collection_id, generation = self._definition.collection_id, self._definition.generation
        return rows.sampled_vectors(self._reader, collection_id, generation, share, self._read_size)

    def _sample(self, wanted: int) -> Vectors:
        share = min(wanted, constants.SAMPLE_NUMBERS // self._length) / max(self._count, 1)
        keys: list[str] = []
        parts = [np.empty((0, self._length), np.float32)]
        for some, vectors in self._vectors(share):
            keys += some
            parts.append(vectors)
        # Shuffled, but the same way whatever order the server reads in.
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=int)
        sample = np.concatenate(parts)
        del parts
        return sample.take(np.random.default_rng(0).permutation(order), axis=0)

    def _hash_all(
        self,
        index_id: int,
        hasher: Hasher,
        measuring: calibration.Calibration | None,
        progress: Progress,
    ) -> int:
        keys: list[str] = []
        parts: list[tuple[Ints, Sketches]] = []

        def flush() -> None:
            codes, sketches = map(np.concatenate, zip(*parts, strict=True))
            parts.clear()
            rows.add_bucket_rows(self._builder, index_id, keys, codes, sketches)
            keys.clear()

        def hashed(batch: tuple[list[str], Vectors]) -> tuple[list[str], Ints, Sketches]:
            some, vectors = batch
            codes, sketches = hasher.encode(vectors)
            if measuring is not None:
                measuring.observe(vectors, codes, sketches)
            return some, codes, sketches

        done = held = 0
        for some, codes, sketches in batching.overlapped(hashed, self._vectors(1)):
            done += len(some)
            if sketches.ndim == 3:  # batches differ in their padding, so each row goes by itself
                owners, slots = np.nonzero(codes != NO_BUCKET)
                some = [some[i] for i in owners.tolist()]
                codes, sketches = codes[owners, slots, None], sketches[owners, slots]
            keys += some
            parts.append((codes, sketches))
            held += 2 * codes.nbytes + sketches.nbytes + 2 * sum(map(len, some)) + 100 * len(some)
            if held > _SORT_BYTES:
                flush()
                held = 0
            progress("hashing", done, max(self._count, done))
        if parts:
            flush()
        return done
