"""How loading and searching grow with ten times the sets."""

import multiprocessing
from functools import partial
from pathlib import Path

import click

import slosh_db
from benchmarks import data, measure
from benchmarks.measure import Contender, keys_of, timed

_RECALLS = (0.9, 0.95, 0.97, 0.98, 0.99)


@click.command()
@data.folder_argument
@click.option("--sets", default=60_000, show_default=True, help="The smaller size.")
def scale(mnist: Path, sets: int) -> None:
    """Load and search distorted digits at two sizes."""
    sizes = {"small": sets, "large": 10 * sets}
    queries = [one.points for one in data.distorted(mnist, "t10k", 1000)]
    with measure.scratch_database() as (db, connection):
        loads = []
        for name, size in sizes.items():
            connection.execute("CHECKPOINT")
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                loads.append(pool.apply(_load, (db.url, name, mnist, size)))
        rows = [
            (work, f"{small:,.1f} {unit}", f"{large:,.1f} {unit}", f"{large / small:.2f}x")
            for work, unit, small, large in zip(
                ("load and index", "of which the index", "peak memory of the client"),
                ("s", "s", "MB"),
                *loads,
                strict=True,
            )
        ]
        for work, cache_mb in (("one query", 256), ("one query, cache off", 0)):
            small, large = _race(slosh_db.connect(db.url, cache_mb=cache_mb), queries)
            rows.append((work, small, large, f"{large.ms / small.ms:.2f}x"))
        measure.print_table(("work", *(f"{size:,} sets" for size in sizes.values()), "ratio"), rows)

        for table in ("sets", "vectors", "buckets"):
            each = measure.table_bytes(connection, f"slosh.{table}") / sum(sizes.values())
            print(f"slosh.{table}: {each:,.0f} bytes for each set, with its B-trees")
        tiny = db.create_collection("tiny", 2)
        tiny.upsert(data.distorted(mnist, "train", 50))
        seconds = sorted(timed(tiny.search, query)[0] for query in queries)
        print(f"A collection of 50 sets beside these: {1000 * seconds[500]:.2f} ms for a query")


def _load(url: str, name: str, mnist: Path, size: int) -> tuple[float, float, float]:
    with slosh_db.connect(url) as db:
        collection = db.create_collection(name, 2)
        load, _ = timed(collection.upsert, data.distorted(mnist, "train", size), index=False)
        build, _ = timed(collection.reindex)
    return load + build, build, measure.peak_megabytes()


def _race(db: slosh_db.Database, queries: list) -> tuple[Contender, Contender]:
    """Both sizes take turns in one race. Their keys are told apart by the collection's name."""
    contenders, truths = [], [set() for _ in queries]
    for name in ("small", "large"):
        collection = db.collection(name)
        for truth, hits in zip(truths, collection.search_many(queries, recall=1), strict=True):
            truth.update(name + key for key in keys_of(hits))
        collection.search_many(queries)

        def search(points, recall, collection=collection) -> list[str]:
            return [collection.name + hit.key for hit in collection.search(points, recall=recall)]

        contenders += [Contender(name, f"asked {r}", partial(search, recall=r)) for r in _RECALLS]
    measure.race(contenders, queries, truths)
    return measure.fastest(contenders, "small"), measure.fastest(contenders, "large")
