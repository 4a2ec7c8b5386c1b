"""Work in a process of its own, with today's slosh-db or with the last release's.

This file is also that process's program, so it uses only what the release had.
"""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import psycopg

import slosh_db

RELEASE = "705079d"


def run(work: str, url: str, scratch: Path, is_release: bool = True) -> Any:
    """`scratch` holds sets.pickle: the options, the stored and appended sets, and the queries."""
    root = Path(__file__).parents[2]
    if is_release and not (scratch / RELEASE).exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=root)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(scratch / RELEASE, filter="data")
    path = {"PYTHONPATH": str(scratch / RELEASE if is_release else root)}
    command = [sys.executable, "-P", __file__, work, url, scratch / "sets.pickle"]
    return pickle.loads(subprocess.check_output(command, env=os.environ | path))


def vectors(items: slosh_db.Collection, queries: list) -> tuple[np.ndarray, np.ndarray]:
    """The stored vectors in the order of their keys, which are numbers, and the queries'."""
    with items._state.pool.engine.connect() as connection:
        stored = connection.exec_driver_sql(
            "SELECT vector_send(embedding) FROM slosh.vectors ORDER BY key::integer"
        ).scalars()
        rows = np.array([np.frombuffer(row, ">f4")[1:] for row in stored], np.float32)
    return rows, np.array(list(map(items.embed, queries)))


def _work(work: str, url: str, saved: Path) -> Any:
    options, stored, appended, queries = pickle.loads(saved.read_bytes())
    stored, appended = ([slosh_db.Record(*one) for one in part] for part in (stored, appended))
    if work.endswith("with fields"):
        options["fields"] = ["tenant", "day"]
    with slosh_db.connect(url) as db, psycopg.connect(url, autocommit=True) as sql:
        items = db.create_collection("items", 2, exist_ok=True, **options)
        if work == "vectors":
            return vectors(items, queries)
        found = {"load and index": _seconds(items.upsert, stored)}
        if work == "load":
            return None
        size = """
            SELECT sum(pg_total_relation_size(oid)) FROM pg_class WHERE relname IN (
                'buckets', 'indexes', 'index_vectors', 'vectors_metadata', 'sets_stored_at')"""
        found["index size"] = float(sql.execute(size).fetchone()[0])
        items.search_many(queries)  # loads the cache
        found["a cached query"] = median(_seconds(items.search, one) for one in 3 * queries)
        sql.execute("CHECKPOINT")
        parts = [appended[start : start + 200] for start in range(0, len(appended), 200)]
        found["appends"] = median(_seconds(items.upsert, part, index=False) for part in parts)
        return found


def _seconds(work: Any, *arguments: Any, **keywords: Any) -> float:
    started = time.perf_counter()
    work(*arguments, **keywords)
    return time.perf_counter() - started


if __name__ == "__main__":
    pickle.dump(_work(sys.argv[1], sys.argv[2], Path(sys.argv[3])), sys.stdout.buffer)
