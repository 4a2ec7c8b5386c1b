"""`containing`, beside brute force in NumPy."""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

import click
import numpy as np
import psycopg

import slosh_db
from benchmarks import datasets, measure
from benchmarks.measure import K
from slosh_db import Record
from slosh_db.base import blas
from slosh_db.base.points import Floats

_TURN = 15
_BLOCK_POINTS = 4096  # their products with a part stay in the processor's cache
_DATA = ("cranfield", "passages", "long-passages", "faces", "tracks", "shapes")


class _Task(NamedTuple):
    name: str
    sets: list[Floats]
    parts: list[Floats]


class _BruteForce:
    """All points in one matrix in memory. On unit vectors this is MaxSim."""

    def __init__(self, sets: list[Floats]) -> None:
        sizes = np.array([len(points) for points in sets])
        # Token vectors have the digits to spare for float32, but map coordinates do not.
        self.kind = np.float32 if sets[0].shape[1] > 3 else np.float64
        step = max(1, int(_BLOCK_POINTS // sizes.mean()))
        self.blocks = []
        for start in range(0, len(sets), step):
            some, own = sets[start : start + step], sizes[start : start + step]
            # Sets of one size are interleaved, which makes their maxima far quicker than reduceat.
            starts = None if own.min() == own.max() else own.cumsum() - own
            points = np.concatenate(some if starts is not None else np.stack(some, axis=1))
            lifted = np.c_[points, -np.vecdot(points, points) / 2].astype(self.kind)
            self.blocks.append((lifted, len(some), starts))

    def squares(self, part: Floats) -> Floats:
        lifted = np.c_[part, np.ones(len(part))].astype(self.kind).T.copy()
        best = []
        for points, count, starts in self.blocks:
            products = points @ lifted
            if starts is None:
                best.append(products.reshape(-1, count, len(part)).max(axis=0))
            else:
                best.append(np.maximum.reduceat(products, starts))
        return np.vecdot(part, part).mean() - 2 * np.concatenate(best).mean(axis=1)

    def search(self, part: Floats) -> list[int]:
        return self.squares(part).argpartition(K)[:K].tolist()

    def recall(self, found: list[int], part: Floats, squares: Floats) -> float:
        """A hit that ties with the tenth best is as good."""
        tie = 4 * np.finfo(self.kind).eps * np.vecdot(part, part).mean()
        return float(np.sum(squares[found] <= np.sort(squares)[K - 1] + tie) / K)


@click.command()
@datasets.folder_argument
@click.option("--data", type=click.Choice(_DATA), multiple=True, help="The default is all.")
@click.option("--sets", default=20_000, show_default=True, help="How many passages and tracks.")
@click.option("--queries", default=225, show_default=True)
def parts(folder: Path, data: tuple[str, ...], sets: int, queries: int) -> None:
    """Recall@10 and median time of `containing` with the preset "parts"."""
    rows = []
    with (
        measure.scratch_database() as (db, connection),
        slosh_db.connect(db.url, cache_mb=0) as uncached,
    ):
        for kind in data or _DATA:
            task = _task(kind, folder, sets, queries)
            collection = _loaded(db, kind, task.sets)
            brute = _BruteForce(task.sets)
            sides = {
                "NumPy": brute.search,
                "NumPy on one thread": blas.one_thread()(brute.search),
                "Python": partial(_in_python, collection),
                "without its cache": partial(_in_python, uncached.collection(kind)),
                "SQL": partial(_in_sql, connection, kind),
            }
            for part in (task.parts * 100)[: 20 + len(task.sets) // 500]:  # this loads the cache
                collection.containing(part)
            rows.append((task.name, *_race(sides, task.parts, brute)))
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
            db.drop_collection(kind)
    measure.print_table(("data", "NumPy", *list(sides)[2:]), rows)


def _loaded(db: slosh_db.Database, name: str, sets: list[Floats]) -> slosh_db.Collection:
    collection = db.create_collection(name, sets[0].shape[1], preset="parts")
    collection.upsert([Record(i, points) for i, points in enumerate(sets)])
    collection.reindex(if_needed=collection.info().index is not None)
    return collection


def _task(kind: str, folder: Path, count: int, queries: int) -> _Task:
    random = np.random.default_rng(0)
    if kind in ("cranfield", "passages", "long-passages"):
        abstracts, questions, _ = datasets.cranfield(folder, unit=True)
        if kind == "cranfield":
            return _Task("1,398 abstracts", abstracts, questions[:queries])
        size = 16 if kind == "passages" else 48
        passages = datasets.passages(folder, count, size, unit=True).sets
        return _Task(f"{count:,} passages of {size} tokens", passages, questions[:queries])

    def held_out(sets: list[Floats], most: int) -> tuple[list[Floats], list[Floats]]:
        shuffled, size = [sets[i] for i in random.permutation(len(sets))], min(queries, most)
        return shuffled[size:], shuffled[:size]

    if kind == "tracks":
        sets, wholes = held_out(datasets.track_pieces(count).sets, 200)
        return _Task(f"{len(sets):,} tracks", sets, [whole[10:22] for whole in wholes])
    if kind == "faces":
        sets, wholes = held_out(datasets.faces(folder).sets, 40)
        return _Task(f"{len(sets):,} faces as SIFT sets", sets, [whole[:16] for whole in wholes])
    sets, wholes = held_out(datasets.shapes(folder).sets, 40)
    patches = [
        whole[np.linalg.norm(whole - whole[0], axis=1).argsort()[:200:4]] for whole in wholes
    ]
    return _Task(f"{len(sets):,} 3-D shapes", sets, patches)


def _in_python(collection: slosh_db.Collection, part: Floats) -> list[int]:
    return [int(hit.key) for hit in collection.containing(part, K)]


def _in_sql(connection: psycopg.Connection, name: str, part: Floats) -> list[int]:
    query = f"SELECT key FROM slosh.containing(%s, %b::float8[], {K})"
    return [int(key) for (key,) in connection.execute(query, [name, part.tolist()])]


def _race(
    sides: dict[str, Callable[[Floats], list[int]]], parts: list[Floats], brute: _BruteForce
) -> Iterator[str]:
    """The sides take turns, so that a busy moment of the machine hits them alike."""
    seconds, recalls = ({name: [] for name in sides} for _ in range(2))
    for start in range(0, len(parts), _TURN):
        some = parts[start : start + _TURN]
        with blas.one_thread():
            truths = [brute.squares(part) for part in some]
        for name, search in sides.items():
            for part, truth in zip(some, truths, strict=True):
                taken, found = measure.timed(search, part)
                seconds[name].append(taken)
                recalls[name].append(brute.recall(found, part, truth))
    peer = min(median(seconds.pop(name)) for name in ("NumPy", "NumPy on one thread"))
    yield f"{1000 * peer:.1f} ms"
    for name, taken in seconds.items():
        ms, ratio = 1000 * median(taken), peer / median(taken)
        yield f"{ms:.1f} ms, {ratio:.1f}x, recall {fmean(recalls[name]):.3f}"
