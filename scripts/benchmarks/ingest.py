"""`slosh ingest` on folders of shuffled CSV files, of two sizes."""

import subprocess
import sys
import tempfile
from pathlib import Path

import click
import numpy as np
import pyarrow as pa
from pyarrow import csv

import slosh_db
from benchmarks import measure

_POINTS = 100

# The `slosh` command, which then tells how long it ran after its imports, and its memory.
_PROGRAM = """
import time, slosh_db.cli, slosh_db.database
started = time.perf_counter()
slosh_db.cli.main(standalone_mode=False)
print(time.perf_counter() - started, open("/proc/self/status").read())
"""


@click.command()
@click.option("--rows", default=1_000_000, show_default=True, help="The smaller size.")
@click.option("--files", default=10, show_default=True, help="How many hold the smaller size.")
@click.option("--repeats", default=3, show_default=True)
def ingest(rows: int, files: int, repeats: int) -> None:
    """Load sets whose rows are scattered over files, and ten times the rows and files."""
    runs = {rows: [], 10 * rows: []}
    with measure.scratch_database() as (db, connection), tempfile.TemporaryDirectory() as folder:
        for size in runs:
            _write(Path(folder, str(size)), size, files * size // rows)
        for size in list(runs) * repeats:
            connection.execute("DROP SCHEMA slosh CASCADE")
            connection.execute("CHECKPOINT")
            slosh_db.connect(db.url).close()
            whole, inside = measure.timed(_in_a_process, db.url, Path(folder, str(size)))
            runs[size].append((whole, *inside))
    small, large = (np.median(measured, axis=0) for measured in runs.values())
    works = ("the whole process", "s"), ("without Python's start", "s"), ("peak memory", "MB")
    measure.print_table(
        ("", *(f"{size:,} rows in {files * size // rows} files" for size in runs), "ratio"),
        [
            (work, f"{a:.1f} {unit}", f"{b:.1f} {unit}", f"{b / a:.1f}x")
            for (work, unit), a, b in zip(works, small, large, strict=True)
        ],
    )


def _in_a_process(url: str, path: Path) -> tuple[float, float]:
    command = [sys.executable, "-c", _PROGRAM, "--db", url, "ingest", "sets", path]
    seconds, status = subprocess.check_output(command, text=True).split(maxsplit=1)
    return float(seconds), measure.peak_megabytes(status)


def _write(folder: Path, rows: int, files: int) -> None:
    random = np.random.default_rng(0)
    owners = random.permutation(rows) // _POINTS
    centers, spreads = random.uniform(0.1, 5, (2, owners.max() + 1, 2))
    points = random.normal(centers[owners], spreads[owners]).round(6)
    table = pa.table({"id": owners, "x": points[:, 0], "y": points[:, 1]})
    folder.mkdir()
    for day in range(files):
        csv.write_csv(table[rows * day // files : rows * (day + 1) // files], folder / f"{day}.csv")
