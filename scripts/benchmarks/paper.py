"""The MNIST columns of Table 1 of the SLOSH paper, its sensitivity studies, and our defaults."""

import sys
from pathlib import Path

import click
import faiss
import numpy as np

from benchmarks import data, measure
from slosh_db import Record
from slosh_db.embedding import Covariance, Embedding, FSPool, GeM, SlicedWasserstein
from slosh_db.evaluation import label_scores
from slosh_db.hashing import Sign

_KS = (4, 8, 16)
_MEDIAN_SIZE = 150
_LENGTHS = (16, 32, 64, 128, 256, 512, 1024)

# Precision@k / accuracy for k = 4, 8 and 16, as the paper prints them.
_PAPER = {
    "GeM-1": "0.10/0.11, 0.10/0.10, 0.10/0.10",
    "GeM-2": "0.29/0.32, 0.28/0.35, 0.29/0.37",
    "GeM-4": "0.39/0.45, 0.39/0.47, 0.38/0.49",
    "Cov": "0.25/0.27, 0.25/0.28, 0.25/0.28",
    "FSPool": "0.75/0.80, 0.74/0.81, 0.73/0.81",
    "SLOSH, L=1": "0.52/0.59, 0.51/0.61, 0.49/0.61",
    "SLOSH, L=2": "0.67/0.73, 0.64/0.74, 0.62/0.73",
    "SLOSH, L=8": "0.90/0.92, 0.88/0.92, 0.87/0.91",
}


def _recipe(slices: int, seed: int, reference: str = "uniform") -> Embedding:
    return SlicedWasserstein(
        2,
        slices=slices,
        quantiles=_MEDIAN_SIZE,
        directions="random",
        interpolate=True,
        reference=reference,
        seed=seed,
    )


def _methods(seed: int) -> dict[str, Embedding]:
    pools = [
        GeM(2, p=1),
        GeM(2, p=2),
        GeM(2, p=4),
        Covariance(2),
        FSPool(2, quantiles=_MEDIAN_SIZE),
    ]
    return dict(
        zip(_PAPER, [*pools, *(_recipe(slices, seed) for slices in (1, 2, 8))], strict=True)
    )


@click.command()
@data.folder_argument
@click.option("--repeats", default=5, show_default=True, help="Seeds for each row of the table.")
@measure.out_option
def paper(mnist: Path, repeats: int, out: Path) -> None:
    """Reproduce Table 1 on 60,000 stored digits and 10,000 queries."""
    task = _Task(data.records(mnist, "train"), data.records(mnist, "t10k"))
    hashed = {name: [] for name in _PAPER}
    exact = {name: [] for name in _PAPER}
    for seed in range(repeats):
        for name, embedding in _methods(seed).items():
            print(f"seed {seed}: {name}", file=sys.stderr, flush=True)
            vectors = task.vectors(embedding)
            hashed[name].append(task.by_hamming(vectors, 2048, seed))
            if seed == 0 or name.startswith("SLOSH"):
                exact[name].append(task.by_distance(vectors))
    rows = [(name, _PAPER[name], _cells(hashed[name]), _cells(exact[name])) for name in _PAPER]
    measure.print_table(
        ("method", "paper", "ours, by Hamming distance", "ours, by exact distance"), rows
    )
    _through_database(task)
    _sensitivity(task, out / "sensitivity.png")


class _Task:
    def __init__(self, stored: list[Record], queries: list[Record]) -> None:
        self.stored, self.queries = stored, queries
        self.labels = np.array([one.metadata["label"] for one in stored])
        self.truths = [one.metadata["label"] for one in queries]
        self._fixed: dict[str, tuple] = {}

    def vectors(self, embedding: Embedding) -> tuple[np.ndarray, np.ndarray]:
        if repr(embedding) in self._fixed:
            return self._fixed[repr(embedding)]
        fitted = embedding.fit(one.points for one in self.stored[:4096])
        vectors = tuple(
            fitted.embed_many(one.points for one in part).astype(np.float32)
            for part in (self.stored, self.queries)
        )
        if not isinstance(embedding, SlicedWasserstein):  # the others are the same for each seed
            self._fixed[repr(embedding)] = vectors
        return vectors

    def by_hamming(self, vectors: tuple, bits: int, seed: int) -> list[tuple[float, float]]:
        """As the paper's faiss index ranks: all codes by Hamming distance, and no rerank."""
        hasher = Sign(bits=bits, center=False, seed=seed).train(vectors[0][:100], len(vectors[0]))
        stored, queries = (
            np.concatenate([hasher.encode(block)[1] for block in np.array_split(part, 20)])
            for part in vectors
        )
        return self.scores(self.labels[faiss.knn_hamming(queries, stored, _KS[-1])[1]].tolist())

    def by_distance(self, vectors: tuple) -> list[tuple[float, float]]:
        mean = vectors[0].mean(axis=0)
        return self.scores(
            self.labels[faiss.knn(vectors[1] - mean, vectors[0] - mean, _KS[-1])[1]].tolist()
        )

    def scores(self, votes: list[list[int]]) -> list[tuple[float, float]]:
        return [label_scores(self.truths, [cast[:k] for cast in votes]) for k in _KS]


def _cells(runs: list, digits: int = 2) -> str:
    return ", ".join(f"{p:.{digits}f}/{a:.{digits}f}" for p, a in np.mean(runs, axis=0))


def _through_database(task: _Task) -> None:
    rows = []
    with measure.scratch_database() as (db, _):
        collection = db.create_collection("digits", 2)
        collection.upsert(task.stored)
        for name, rerank in (("the defaults", None), ('rerank="chamfer"', "chamfer")):
            sets = [one.points for one in task.queries]
            seconds, found = measure.timed(collection.search_many, sets, _KS[-1], rerank=rerank)
            votes = [[hit.metadata["label"] for hit in hits] for hits in found]
            rows.append(
                (name, _cells([task.scores(votes)], 3), f"{1000 * seconds / len(sets):.1f} ms")
            )
    measure.print_table(("through the database", "k = 4, 8, 16", "for each query"), rows)


def _sensitivity(task: _Task, path: Path) -> None:
    from matplotlib.figure import Figure

    studies = {
        "method": _methods(0),
        "slices": {f"L={slices}": _recipe(slices, 0) for slices in (1, 2, 4, 8, 16)},
        "reference, with L=8": {
            kind: _recipe(8, 0, kind) for kind in ("kmeans", "set", "uniform", "normal")
        },
    }
    figure = Figure(figsize=(12, 4), layout="constrained")
    curves: dict[str, list[float]] = {}
    for axes, (title, study) in zip(
        figure.subplots(1, 3, sharey=True), studies.items(), strict=True
    ):
        for name, embedding in study.items():
            if repr(embedding) not in curves:
                vectors = task.vectors(embedding)
                curves[repr(embedding)] = [
                    task.by_hamming(vectors, bits, 0)[0][0] for bits in _LENGTHS
                ]
            axes.plot(_LENGTHS, curves[repr(embedding)], "o-", label=name, markersize=3)
        axes.set_xscale("log", base=2)
        axes.set(title=f"by {title}", xlabel="code length in bits", ylabel="Precision@4")
        axes.grid(alpha=0.3)
        axes.legend(fontsize=7)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
