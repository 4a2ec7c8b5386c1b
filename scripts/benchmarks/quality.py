"""How good each preset's neighbours are, and what loading with it costs."""

import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

import click
import numpy as np

import slosh_db
from benchmarks import datasets, measure
from benchmarks.peer import Peer
from slosh_db import Record
from slosh_db.base.points import Floats, PointSet
from slosh_db.embedding import SlicedWasserstein
from slosh_db.embedding.normalize import normalized
from slosh_db.search.rerank.distances import set_distances

_TRACK_QUERIES = 200

Hits = Sequence[Sequence[int]]


class _Task(NamedTuple):
    name: str
    preset: str
    stored: list[Floats]
    queries: list[Floats] | list[int]  # a number means that stored set, left out of its own hits
    k: int
    score: Callable[[Hits], float]
    normalize: str | None = None


@click.command()
@datasets.folder_argument
def quality(folder: Path) -> None:
    """Score the presets, the default and the mean of the points."""
    rows = []
    with measure.scratch_database() as (db, _):
        for task in _tasks(folder):
            scores = (
                max(_score(db, _as_means(task, unit)) for unit in (False, True)),
                _score(db, task),
                _score(db, task, task.preset),
            )
            rows.append((task.name, task.preset, *(f"{score:.3f}" for score in scores)))
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    measure.print_table(
        ("data", "preset", "mean of the points", "default", "with the preset"), rows
    )


def _tasks(folder: Path) -> Iterator[_Task]:
    stored, unseen = datasets.digits(folder), datasets.digits(folder, "t10k")
    precision = partial(_precision, stored.labels, unseen.labels)
    yield _Task("60,000 digits, Precision@4", "shapes", stored.sets, unseen.sets, 4, precision)
    for name, preset, load in (
        ("3-D shapes", "shapes", datasets.shapes),
        ("the same, each turned at random", "rotated-shapes", datasets.turned_shapes),
        ("faces as SIFT sets", "features", datasets.faces),
    ):
        sets, labels = load(folder)
        precision = partial(_precision, labels, labels)
        yield _Task(f"{name}, Precision@4", preset, sets, list(range(len(sets))), 4, precision)
    abstracts, queries, relevant = datasets.cranfield(folder)
    yield _Task("Cranfield, nDCG@10", "features", abstracts, queries, 10, partial(ndcg, relevant))
    yield _parts(folder)
    yield _tracks("coastal", datasets.track_pieces().sets)
    yield _tracks("harbour", datasets.track_pieces(name=datasets.HARBOR).sets)


def _parts(folder: Path) -> _Task:
    abstracts, queries, _ = datasets.cranfield(folder, unit=True)
    tokens = np.concatenate(abstracts)
    starts = np.cumsum([0, *map(len, abstracts[:-1])])
    maxsim = [
        np.maximum.reduceat(query @ tokens.T, starts, axis=1).sum(axis=0) for query in queries
    ]
    recall = partial(_recall, -np.array(maxsim))
    return _Task(
        "Cranfield, the MaxSim top 10 among 10 hits", "parts", abstracts, queries, 10, recall
    )


def _tracks(kind: str, pieces: list[Floats]) -> _Task:
    paths = _on_the_globe(pieces)
    queries = np.random.default_rng(0).permutation(len(paths))[:_TRACK_QUERIES].tolist()
    frechet = np.array([set_distances("frechet", paths[i], paths) for i in queries])
    frechet[range(len(queries)), queries] = np.inf
    name = f"{len(pieces):,} {kind} tracks, the Fréchet top 10 among 100 hits"
    return _Task(name, "tracks", pieces, queries, 100, partial(_recall, frechet), "lonlat")


def _on_the_globe(pieces: list[Floats]) -> list[PointSet]:
    return [normalized(PointSet(piece), "lonlat") for piece in pieces]


def _score(db: slosh_db.Database, task: _Task, preset: str | None = None) -> float:
    single = all(len(points) == 1 for points in task.stored)
    collection = db.create_collection(
        "quality",
        task.stored[0].shape[1],
        preset=preset,
        embedding="GeM(p=1)" if single else None,  # a point's vector is then the point
        normalize=task.normalize,
    )
    collection.upsert(Record(i, points) for i, points in enumerate(task.stored))
    if preset == "parts":
        found = [collection.containing(query, task.k) for query in task.queries]
    elif isinstance(task.queries[0], int):
        found = [collection.neighbors(key, task.k, recall=1) for key in task.queries]
    else:
        found = collection.search_many(task.queries, task.k, recall=1)
    db.drop_collection("quality")
    return task.score([[int(hit.key) for hit in hits] for hits in found])


def _as_means(task: _Task, unit: bool) -> _Task:
    """Each set becomes its mean. With `unit`, distances are then in the order of the cosine."""

    def mean(points: Floats) -> Floats:
        middle = normalized(PointSet(points), task.normalize).points.mean(axis=0, keepdims=True)
        return middle / (np.linalg.norm(middle) or 1) if unit else middle

    queries = [one if isinstance(one, int) else mean(one) for one in task.queries]
    return task._replace(stored=list(map(mean, task.stored)), queries=queries, normalize=None)


def _precision(labels: np.ndarray, truths: np.ndarray, hits: Hits) -> float:
    return float((labels[np.array(hits)] == truths[:, None]).mean())


def _recall(distances: Floats, hits: Hits) -> float:
    """Of the ten nearest. A hit that ties with the tenth is as good."""
    found = (row[some] <= np.sort(row)[9] + 1e-9 for row, some in zip(distances, hits, strict=True))
    return fmean(min(near.sum(), 10) / 10 for near in found)


def ndcg(relevant: list[set[int]], hits: Hits) -> float:
    gains = 1 / np.log2(np.arange(2, 12))
    return fmean(
        gains @ [hit in wanted for hit in found] / gains[: len(wanted)].sum()
        for found, wanted in zip(hits, relevant, strict=True)
    )


@click.command("preset-loads")
@datasets.folder_argument
@click.option("--sets", default=20_000, show_default=True, help="At most this many of each kind.")
@click.option("--repeats", default=3, show_default=True)
def preset_loads(folder: Path, sets: int, repeats: int) -> None:
    """Load and index with each preset, beside HNSW with the default embedding."""
    kinds = (
        ("digits", ("shapes", "rotated-shapes"), partial(datasets.digits, folder, count=sets)),
        ("3-D shapes", ("shapes", "rotated-shapes"), partial(datasets.turned_shapes, folder)),
        ("faces", ("features",), partial(datasets.faces, folder)),
        ("passages", ("features", "parts"), partial(datasets.passages, folder, sets)),
        ("tracks", ("tracks",), partial(datasets.track_pieces, sets)),
    )
    rows = []
    with measure.scratch_database() as (db, connection):
        for kind, names, load in kinds:
            records = load().records()[:sets]
            normalize, theirs = None, records
            if kind == "tracks":  # the peer gets its points on the globe for free
                globe = _on_the_globe([one.points for one in records])
                theirs = [Record(str(i), path.points, {}) for i, path in enumerate(globe)]
                normalize = "lonlat"
            sides = {name: partial(_load, db, records, name, normalize) for name in names}
            sides["peer"] = partial(_load_peer, db.url, theirs)
            seconds = {name: [] for name in sides}
            for _ in range(repeats):
                for name, side in sides.items():
                    connection.execute("CHECKPOINT")
                    seconds[name].append(side())
            for name in names:
                ours, peer = median(seconds[name]), median(seconds["peer"])
                times = (f"{ours:.2f} s", f"{peer:.2f} s", f"{ours / peer:.2f}x")
                rows.append((f"{len(records):,} {kind}", name, *times))
                print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    measure.print_table(("data", "preset", "slosh-db", "peer", "ratio"), rows)


def _load(db: slosh_db.Database, records: list[Record], preset: str, mode: str | None) -> float:
    """A stream, so that a preset cannot look ahead at the sets to learn from."""
    dim = records[0].points.shape[1]
    collection = db.create_collection("load", dim, preset=preset, normalize=mode)
    seconds = measure.timed(collection.upsert, iter(records))[0]
    if collection.info().index is None:  # a small collection gets none by itself
        seconds += measure.timed(collection.reindex)[0]
    db.drop_collection("load")
    return seconds


def _load_peer(url: str, records: list[Record]) -> float:
    peer = Peer(url, SlicedWasserstein(records[0].points.shape[1]))
    peer.create()
    return measure.timed(peer.load, records)[0] + measure.timed(peer.index)[0]
