"""Build a new generation of a collection's index beside the old one, and switch to it.

One connection holds the locks, reads and switches. A second writes the new generation and
commits it just before the switch, so on Citus too it is whole before anyone can see it.
"""

import json
import logging
import time
from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from slosh_db.base.points import Ints, Vectors
from slosh_db.catalog.definition import CollectionState
from slosh_db.errors import ServerError
from slosh_db.hashing import HashFamily, calibration
from slosh_db.hashing.base import Hasher, Sketches
from slosh_db.storage import locks, rows
from slosh_db.storage.session import Conflict, Session

# Called with the name of a stage, how much of it is done, and how much there is.
Progress = Callable[[str, int, int], None]

SMALLEST_INDEXED = 1000  # fewer sets are scanned as quickly

_SAMPLE_NUMBERS = 48_000_000
_READ_NUMBERS = 2_000_000
_SORT_BYTES = 96_000_000
_SHORT_BACKLOG = 1000
_PATIENCE = 5.0

log = logging.getLogger("slosh_db")


def outgrown(count: int, indexed: int | None) -> bool:
    return count >= max(SMALLEST_INDEXED, 2 * (indexed or 0))


def maintain(state: CollectionState, progress: Progress | None) -> bool:
    """Rebuild if the collection has outgrown its index, and that takes no long wait."""
    with state.pool.session() as session:
        if not _needs_build(state, session):
            _clean_up(state, session)
            return False
    try:
        return rebuild(state, None, progress, only_if_needed=True)
    except Conflict:
        log.warning("%r was not reindexed: a writer or another rebuild is taking long", state.name)
        return False


def maintain_after_write(state: CollectionState, progress: Progress | None = None) -> None:
    """The write has committed, and an error now would say that it had not."""
    try:
        maintain(state, progress)
    except ServerError as error:
        log.warning("the sets are stored, but %r was not reindexed: %s", state.name, error)


def rebuild(
    state: CollectionState,
    family: HashFamily | None,
    progress: Progress | None,
    only_if_needed: bool = False,
) -> bool:
    state.refuse_reentry()
    patience = _PATIENCE if only_if_needed else None
    with state.pool.session() as control:
        with control.transaction():
            control.wait_at_most(round(1000 * (patience or 0)))
            control.run("lock", name="rebuild", collection=state.id)
            control.wait_at_most(0)
            if only_if_needed and not _needs_build(state, control):
                return False
            family = family or state.reload(control).hashing
            index_id = _Build(state, control, progress or (lambda *_: None), patience).run(family)
            hashing = json.dumps(family.settings)
            control.run("switch_index", collection=state.id, index=index_id, hashing=hashing)
        _clean_up(state, control)
        control.run("analyze")
        state.reload(control)
    return True


def _needs_build(state: CollectionState, session: Session) -> bool:
    index = state.reload(session).index
    return outgrown(session.value("count", collection=state.id), index.size if index else None)


def _clean_up(state: CollectionState, session: Session) -> None:
    """Delete the generations before the live one, and what interrupted builds left."""
    old = session.column("old_indexes", collection=state.id)
    if not old or (session.pool.citus and not _outlast_readers(session)):
        return
    with session.transaction():
        session.run("lock", name="cleanup", collection=state.id)
        _delete(session, old)


def _outlast_readers(session: Session) -> bool:
    """Citus has no snapshot across nodes, so a search under way could see rows vanish."""
    waiting = set(session.column("open_transactions"))
    deadline = time.monotonic() + _PATIENCE
    while waiting and time.monotonic() < deadline:
        time.sleep(0.02)
        waiting &= set(session.column("open_transactions"))
    return not waiting


class _Build:
    def __init__(
        self, state: CollectionState, control: Session, progress: Progress, patience: float | None
    ) -> None:
        self.state = state
        self.control = control
        self.progress = progress
        self.patience = patience
        self.count: int = control.value("count", collection=state.id)
        self.length = state.definition.encoder.embedding.length
        self.read_size = min(_READ_NUMBERS // self.length, 8192)

    def run(self, family: HashFamily) -> int | None:
        """Returns the new generation, with writers shut out. An empty collection gets none."""
        self.progress("training", 0, 1)
        sample = self._sample(family)
        if not len(sample):
            self._drop_all()
            return None
        hasher = family.train(sample, self.count)
        measuring = calibration.Calibration(hasher, sample[-calibration.QUERIES :].copy())
        del sample
        self.progress("training", 1, 1)

        with self.state.pool.session() as builder, builder.transaction(by_key=True):
            index_id: int = self.control.value("next_index_id")
            size = self._file_all(builder, index_id, hasher, measuring)
            measured = json.dumps([asdict(params) for params in measuring.search_params()])
            self._catch_up(builder, index_id, hasher)
            builder.run(
                "add_index",
                index=index_id,
                collection=self.state.id,
                family=type(family).__name__,
                settings=json.dumps(hasher.settings),
                calibration=measured,
                size=size,
            )
            rows.add_index_vectors(builder, index_id, hasher.arrays)
        return index_id

    def _sample(self, family: HashFamily) -> Vectors:
        wanted = min(family.sample_size(self.count), _SAMPLE_NUMBERS // self.length)
        share = wanted / max(self.count, 1)
        keys: list[str] = []
        parts = [np.empty((0, self.length), np.float32)]
        for some, vectors in rows.sampled_vectors(
            self.control, self.state.id, share, self.read_size
        ):
            keys += some
            parts.append(vectors)
        # Shuffled, but the same way whatever order the server reads in.
        order = np.array(sorted(range(len(keys)), key=keys.__getitem__), dtype=int)
        sample = np.concatenate(parts)
        del parts
        return sample.take(np.random.default_rng(0).permutation(order), axis=0)

    def _file_all(
        self, builder: Session, index_id: int, hasher: Hasher, measuring: calibration.Calibration
    ) -> int:
        keys: list[str] = []
        parts: list[tuple[Ints, Sketches]] = []

        def flush() -> None:
            codes, sketches = map(np.concatenate, zip(*parts, strict=True))
            parts.clear()
            rows.add_bucket_rows(builder, index_id, keys, codes, sketches)
            keys.clear()

        done = held = 0
        for some, vectors in rows.sampled_vectors(self.control, self.state.id, 1, self.read_size):
            codes, sketches = hasher.encode(vectors)
            measuring.observe(vectors, codes, sketches)
            keys += some
            parts.append((codes, sketches))
            done += len(some)
            held += 2 * codes.nbytes + sketches.nbytes + 2 * sum(map(len, some)) + 100 * len(some)
            if held > _SORT_BYTES:
                flush()
                held = 0
            self.progress("hashing", done, max(self.count, done))
        if parts:
            flush()
        return done

    def _catch_up(self, builder: Session, index_id: int, hasher: Hasher) -> None:
        """File what was written meanwhile. Writers only wait for the last, short round."""

        def refile(keys: list[str]) -> None:
            for start in range(0, len(keys), self.read_size):
                some = keys[start : start + self.read_size]
                builder.run("delete_bucket_rows", index=index_id, keys=some)
                if found := builder.run("vectors_by_key", collection=self.state.id, keys=some):
                    present, vectors = rows.keyed_vectors(found)
                    rows.add_bucket_rows(builder, index_id, present, *hasher.encode(vectors))

        for _ in range(5):
            keys = self.control.column("take_backlog", collection=self.state.id)
            if len(keys) < _SHORT_BACKLOG:
                break
            # On Citus, a writer's note shows before its rows do. Let those writers finish.
            with self.control.connection.transaction(force_rollback=True):
                locks.exclude_writers(self.control, self.state.id, self.patience)
            refile(keys)
            keys = []
        locks.exclude_writers(self.control, self.state.id, self.patience)
        refile(list({*keys, *self.control.column("take_backlog", collection=self.state.id)}))

    def _drop_all(self) -> None:
        locks.exclude_writers(self.control, self.state.id, self.patience)
        self.control.run("lock", name="cleanup", collection=self.state.id)
        self.control.run("take_backlog", collection=self.state.id)
        old = self.control.column("all_indexes", collection=self.state.id)
        _delete(self.control, old)


def _delete(session: Session, index_ids: list[int]) -> None:
    for query in ("delete_index", "delete_index_vectors", "delete_buckets"):
        for index_id in index_ids:
            session.run(query, index=index_id)
