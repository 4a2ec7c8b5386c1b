"""Timing, recall and reporting."""

import os
import platform
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import click
import numpy as np
import psutil
import psycopg

import slosh_db
from slosh_db.base.points import Floats

K = 10
RECALL = 0.99
_TURN = 25

out_option = click.option(
    "--out", type=click.Path(path_type=Path), default="results", help="The folder for plots."
)


@dataclass
class Contender:
    """One way to search, at one setting. `search` gives the keys of the hits."""

    name: str
    setting: str
    search: Callable[[Floats], Sequence[str]]
    most_queries: int | None = None
    seconds: list[float] = field(default_factory=list)
    found: int = 0

    @property
    def recall(self) -> float:
        return self.found / (K * len(self.seconds))

    @property
    def ms(self) -> float:
        return 1000 * float(np.median(self.seconds))

    @property
    def slow_ms(self) -> float:
        return 1000 * float(np.quantile(self.seconds, 0.99))

    def __str__(self) -> str:
        return f"{self.ms:.2f} ms ({self.setting}, recall {self.recall:.4f})"


def race(
    contenders: list[Contender],
    queries: Sequence[Floats],
    truths: Sequence[set[str]],
    warm_up: int = 200,
) -> None:
    """All take turns every few queries, so that a busy moment of the machine hits them alike."""
    for one in contenders:
        for query in queries[-min(warm_up, (one.most_queries or len(queries)) // 10) :]:
            one.search(query)
    random = np.random.default_rng(0)
    for start in range(0, len(queries), _TURN):
        for one in random.permutation(np.array(contenders, dtype=object)):
            if start >= (one.most_queries or len(queries)):
                continue
            for query, truth in zip(queries[start : start + _TURN], truths[start:], strict=False):
                seconds, keys = timed(one.search, query)
                one.seconds.append(seconds)
                one.found += len(truth.intersection(keys))


def best_of(contenders: Sequence[Contender]) -> Contender:
    """The quickest that reaches the recall, or failing that the one that comes closest."""
    enough = [one for one in contenders if one.recall >= RECALL]
    return min(enough, key=lambda c: c.ms) if enough else max(contenders, key=lambda c: c.recall)


def brute_force(keys: Sequence[str], stored: Floats, queries: Floats) -> list[set[str]]:
    squares = np.einsum("ij,ij->i", stored, stored)
    return [
        {keys[i] for i in np.argpartition(row, K)[:K]}
        for start in range(0, len(queries), 200)
        for row in squares - 2 * queries[start : start + 200] @ stored.T
    ]


def timed(work: Callable, *arguments, **keywords) -> tuple[float, object]:
    started = time.perf_counter()
    result = work(*arguments, **keywords)
    return time.perf_counter() - started, result


def keys_of(hits: Sequence[slosh_db.Hit]) -> list[str]:
    return [hit.key for hit in hits]


@contextmanager
def scratch_database() -> Iterator[tuple[slosh_db.Database, psycopg.Connection]]:
    with (
        tempfile.TemporaryDirectory(prefix="slosh-") as folder,
        slosh_db.connect(folder) as db,
        psycopg.connect(db.url, autocommit=True) as connection,
    ):
        versions = connection.execute(
            "SELECT current_setting('server_version'), extversion FROM pg_extension"
            " WHERE extname = 'vector'"
        ).fetchone()
        memory = psutil.virtual_memory().total / 2**30
        print(f"{os.cpu_count()} {platform.machine()} cores, {memory:.0f} GiB, ", end="")
        print("PostgreSQL {}, pgvector {}\n".format(*versions), flush=True)
        yield db, connection


def table_bytes(connection: psycopg.Connection, *tables: str) -> int:
    query = "SELECT sum(pg_total_relation_size(t)) FROM unnest(%s::regclass[]) t"
    return int(connection.execute(query, [list(tables)]).fetchone()[0])


def peak_megabytes(status: str | None = None) -> float:
    """From a process's status on Linux. getrusage would count its parent's memory too."""
    status = status or Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
