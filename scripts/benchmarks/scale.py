"""How loading and searching grow with ten times the sets."""

import multiprocessing
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
import numpy as np
import psycopg
from pgvector import Vector
from pgvector.psycopg import register_vector

import slosh_db
from benchmarks import data, datasets, measure
from benchmarks.measure import Contender, K, keys_of, timed
from benchmarks.tuning import Tuner, searching
from slosh_db import Record

_POINTS, _QUERIES = 16, 300


@click.command()
@datasets.folder_argument
@click.option("--sets", default=500_000, show_default=True, help="The smaller size.")
def scale(folder: Path, sets: int) -> None:
    """Load and search small sets at two sizes."""
    compare(folder, sets)


def compare(folder: Path, sets: int) -> None:
    sizes = {"small": sets, "large": 10 * sets}
    queries = [one.points for one in _small_sets(folder, "t10k", _QUERIES)]
    with measure.scratch_database() as (db, connection):
        loads, contenders, truths = [], [], [set() for _ in queries]
        for name, size in sizes.items():
            connection.execute("CHECKPOINT")
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                loads.append(pool.apply(_load, (db.url, name, folder, size)))
        connection.execute("VACUUM ANALYZE")
        connection.execute("CHECKPOINT")
        for name in sizes:
            contenders += _tuned(db, name, queries, truths)

        works = {"load and index": "s", "of which the index": "s", "the client's memory": "MB"}
        rows = [
            (work, f"{small:,.1f} {unit}", f"{large:,.1f} {unit}", f"{large / small:.2f}")
            for (work, unit), small, large in zip(works.items(), *loads, strict=True)
        ]
        raced = Tuner(range(_QUERIES), truths).final(*contenders)
        for small, large in zip(raced[:3], raced[3:], strict=True):
            rows.append((small.name, small, large, f"{large.ms / small.ms:.2f}"))
        measure.print_table(("work", *(f"{size:,} sets" for size in sizes.values()), "ratio"), rows)

        for table in ("sets", "vectors", "buckets"):
            each = measure.table_bytes(connection, f"slosh.{table}") / sum(sizes.values())
            print(f"slosh.{table}: {each:,.0f} bytes for each set, with its B-trees")
        tiny = db.create_collection("tiny", 2)
        tiny.upsert(_small_sets(folder, "train", 50))
        seconds = sorted(timed(tiny.search, query)[0] for query in queries)
        print(f"A collection of 50 sets beside these: {1000 * seconds[_QUERIES // 2]:.2f} ms")


def _small_sets(folder: Path, part: str, count: int) -> Iterator[Record]:
    """Evenly spaced pixels of digits, turned by up to 30 degrees and scaled by 0.8 to 1.2."""
    pixels, _ = data.images(folder / "mnist", part)
    shapes = np.array(
        [
            one[np.linspace(0, len(one) - 1, _POINTS).astype(int)] - 0.5
            for one in map(data.pixel_points, pixels)
        ]
    ).view(complex)
    random = np.random.default_rng(len(pixels))
    for start in range(0, count, len(shapes)):
        angles, scales = random.uniform([[-30], [0.8]], [[30], [1.2]], (2, len(shapes)))
        turned = shapes * (scales * np.exp(1j * np.radians(angles)))[:, None, None]
        for i, points in enumerate(turned.view(float)[: count - start], start):
            yield Record(i, points)


def _load(url: str, name: str, folder: Path, size: int) -> tuple[float, float, float]:
    with slosh_db.connect(url) as db:
        collection = db.create_collection(name, 2)
        load, _ = timed(collection.upsert, _small_sets(folder, "train", size), index=False)
        build, _ = timed(collection.reindex)
    return load + build, build, measure.peak_megabytes()


def _tuned(db: slosh_db.Database, name: str, queries: list, truths: list) -> list[Contender]:
    """Both sizes will take turns in one race, so their keys get the collection's name."""
    cached = slosh_db.connect(db.url, cache_mb=4096).collection(name)
    cached.search_many(queries * (1 + cached.count() // 500 // len(queries)))  # loads the cache
    own = [set(keys_of(hits)) for hits in cached.search_many(queries, recall=1)]
    for truth, keys in zip(truths, own, strict=True):
        truth.update(name + key for key in keys)
    sql, vectors = psycopg.connect(db.url, autocommit=True), list(map(cached.embed, queries))
    register_vector(sql)

    def in_sql(number: int, recall: float) -> list[str]:
        query = f"SELECT key FROM slosh.search('{name}', %b::vector, {K}, recall => {recall})"
        return [key for (key,) in sql.execute(query, [Vector(vectors[number])], prepare=True)]

    def with_cache(number: int, recall: float) -> list[str]:
        return searching(cached)(queries[number], recall=recall)

    tuner = Tuner(range(len(queries)), own)
    found = (
        tuner.asking("a query in SQL", in_sql),
        Contender("the same at the default recall", "default", partial(in_sql, recall=0.99), 100),
        tuner.asking("with the cache", with_cache),
    )
    return [replace(one, search=partial(_named, name, one.search)) for one in found]


def _named(name: str, search: object, number: int) -> list[str]:
    return [name + key for key in search(number)]
