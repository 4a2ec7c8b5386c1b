"""How loading and searching grow with ten times the sets, beside HNSW."""

import multiprocessing
from dataclasses import replace
from itertools import islice
from pathlib import Path

import click

import slosh_db
from benchmarks import data, datasets, measure
from benchmarks.measure import Contender, keys_of, timed
from benchmarks.peer import Peer
from benchmarks.tuning import Tuner, searching


@click.command()
@datasets.folder_argument
@click.option("--sets", default=60_000, show_default=True, help="The smaller size.")
def scale(folder: Path, sets: int) -> None:
    """Load and search distorted digits at two sizes."""
    mnist, sizes = folder / "mnist", {"small": sets, "large": 10 * sets}
    queries = [one.points for one in data.distorted(mnist, "t10k", 500)]
    with measure.scratch_database() as (db, connection):
        loads, contenders, truths = [], [], [set() for _ in queries]
        for name, size in sizes.items():
            connection.execute("CHECKPOINT")
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                ours = pool.apply(_load, (db.url, name, mnist, size))
            connection.execute("CHECKPOINT")
            peer = Peer(db.url, db.collection(name)._state.definition.encoder, name)
            loads.append((*ours, timed(_load_peer, peer, mnist, size)[0]))
            contenders += _tuned(db, peer, queries, truths)

        works = "load and index", "of which the index", "peak memory", "the peer's load and index"
        rows = [
            (work, f"{small:,.1f} {unit}", f"{large:,.1f} {unit}", f"{large / small:.2f}x")
            for work, unit, small, large in zip(works, ("s", "s", "MB", "s"), *loads, strict=True)
        ]
        raced = Tuner(queries, truths).final(*contenders)
        for small, large in zip(raced[:3], raced[3:], strict=True):
            rows.append((small.name, small, large, f"{large.ms / small.ms:.2f}x"))
        measure.print_table(("work", *(f"{size:,} sets" for size in sizes.values()), "ratio"), rows)

        for table in ("sets", "vectors", "buckets"):
            each = measure.table_bytes(connection, f"slosh.{table}") / sum(sizes.values())
            print(f"slosh.{table}: {each:,.0f} bytes for each set, with its B-trees")
        tiny = db.create_collection("tiny", 2)
        tiny.upsert(data.distorted(mnist, "train", 50))
        seconds = sorted(timed(tiny.search, query)[0] for query in queries)
        print(f"A collection of 50 sets beside these: {1000 * seconds[250]:.2f} ms for a query")


def _load(url: str, name: str, mnist: Path, size: int) -> tuple[float, float, float]:
    with slosh_db.connect(url) as db:
        collection = db.create_collection(name, 2)
        load, _ = timed(collection.upsert, data.distorted(mnist, "train", size), index=False)
        build, _ = timed(collection.reindex)
    return load + build, build, measure.peak_megabytes()


def _load_peer(peer: Peer, mnist: Path, size: int) -> None:
    peer.create()
    records = data.distorted(mnist, "train", size)
    while some := list(islice(records, 30_000)):
        peer.load(some)
    peer.index(half=True)


def _tuned(db: slosh_db.Database, peer: Peer, queries: list, truths: list) -> list[Contender]:
    """Both sizes will take turns in one race, so their keys get the collection's name."""
    name = peer.table
    cached, uncached = (slosh_db.connect(db.url, cache_mb=mb).collection(name) for mb in (256, 0))
    cached.search_many(3 * queries)  # loads the cache
    own = [set(keys_of(hits)) for hits in cached.search_many(queries, recall=1)]
    for truth, keys in zip(truths, own, strict=True):
        truth.update(name + key for key in keys)
    tuner = Tuner(queries, own)
    return [
        replace(one, search=lambda points, one=one: [name + key for key in one.search(points)])
        for one in (
            tuner.asking("one query, with the cache", searching(cached)),
            tuner.asking("one query, without the cache", searching(uncached)),
            tuner.peer("the peer's query", peer, "hnsw.ef_search")[0],
        )
    ]
