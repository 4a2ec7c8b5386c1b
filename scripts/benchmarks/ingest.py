"""`slosh ingest` on shuffled CSV files of two sizes."""

import multiprocessing
import tempfile
from pathlib import Path

import click
import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks import measure

_POINTS = 100


@click.command()
@click.option("--rows", default=1_000_000, show_default=True, help="The smaller size.")
def ingest(rows: int) -> None:
    """Load a long table whose rows are in random order, and one ten times as long."""
    results = []
    with measure.scratch_database() as (db, _), tempfile.TemporaryDirectory() as folder:
        for size in (rows, 10 * rows):
            path = Path(folder, f"{size}.csv")
            _write(path, size)
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                seconds, megabytes = pool.apply(_ingest, (db.url, path))
            stored = db.collection(path.stem).count()
            results.append((size, stored, seconds, megabytes))
    measure.print_table(
        ("rows", "sets", "time", "peak memory of the client", "ratio of times"),
        [
            (f"{n:,}", f"{sets:,}", f"{s:.1f} s", f"{mb:.0f} MB", f"{s / results[0][2]:.1f}x")
            for n, sets, s, mb in results
        ],
    )


def _write(path: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    owners = random.permutation(rows) // _POINTS
    centers, spreads = random.uniform(0.1, 5, (2, owners.max() + 1, 2))
    points = random.normal(centers[owners], spreads[owners]).round(6)
    csv.write_csv(pa.table({"id": owners, "x": points[:, 0], "y": points[:, 1]}), path)


def _ingest(url: str, path: Path) -> tuple[float, float]:
    from slosh_db.cli import main

    arguments = ["--db", url, "ingest", path.stem, str(path)]
    return measure.timed(main, arguments, standalone_mode=False)[0], measure.peak_megabytes()
