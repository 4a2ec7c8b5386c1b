"""An index and a fit keep up with sets that come and go."""

import threading
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from helpers import BruteForce, blobs, one_node

import slosh_db

SMALL = "SlicedWasserstein(slices=4, quantiles=4)"


def if_needed(collection, sql, way):
    advised = collection.info().reindex_advice
    if way == "python":
        done = collection.reindex(if_needed=True)
    else:
        (done,) = sql.execute("SELECT slosh.reindex(%s, true)", [collection.name]).fetchone()
    assert done == (advised is not None)
    return advised


@pytest.mark.parametrize("way", ["python", "sql"])
def test_an_index_is_due_once_a_third_of_its_sets_are_replaced(db, name, sql, way):
    collection = db.create_collection(name, 2, embedding=SMALL)
    collection.upsert(blobs(1200))
    for key in range(500):  # new metadata leaves a set where it is
        collection.update_metadata(f"b{key}", {"seen": True})
    collection.upsert(blobs(200, seed=1), index=False)
    collection.delete(f"b{key}" for key in range(1000, 1199))
    collection.upsert(blobs(199, prefix="new"), index=False)
    assert if_needed(collection, sql, way) is None
    sql.execute("SELECT slosh.put(%s, 'b700', '{{0,0}}')", [name])
    assert "1,200 sets, of which 400 have been replaced" in if_needed(collection, sql, way)
    assert if_needed(collection, sql, way) is None

    collection.delete(where={"number": {"$gte": 140}})
    assert "and there are 281" in if_needed(collection, sql, way)
    assert (collection.info().index.built_on, if_needed(collection, sql, way)) == (281, None)


@pytest.mark.parametrize("way", ["python", "sql"])
def test_a_preset_learns_again_from_the_sets_that_came_instead(db, name, sql, way):
    collection = db.create_collection(name, 2, preset="shapes")
    collection.upsert(blobs(90))
    before = collection.embed([[0, 0], [1, 2]])
    collection.upsert(blobs(29, seed=1), index=False)
    assert if_needed(collection, sql, way) is None
    collection.upsert(blobs(30, seed=1), index=False)
    assert "the embedding learned from 90 sets, of which 30" in if_needed(collection, sql, way)
    assert collection.embed([[0, 0], [1, 2]]).tolist() != before.tolist()
    assert if_needed(collection, sql, way) is None


def test_counting_makes_no_writer_wait(shapes, url):
    shapes.upsert(blobs(1000))
    with (
        psycopg.connect(url) as first,
        psycopg.connect(url, options="-c lock_timeout=1s") as second,
    ):
        for key, writer in enumerate((first, second)):
            writer.execute("SELECT slosh.put(%s, %s, '{{0,0}}')", [shapes.name, f"b{key}"])
    assert len(shapes.within([[0, 0]], 1e-6)) == 2


@one_node
def test_sets_are_replaced_many_times_over_under_searches_and_the_size_levels_off(new_database):
    url, done, sizes, builds = new_database(), threading.Event(), [], set()
    queries = [one.points for one in blobs(8, seed=99)]

    def search(cache_mb):
        with slosh_db.connect(url, cache_mb=cache_mb) as client:
            lengths = set()
            while not done.is_set():
                for where in (None, {"number": {"$lt": 30}}):
                    lengths |= set(
                        map(len, client.collection("sets").search_many(queries, where=where))
                    )
            return lengths

    with slosh_db.connect(url) as db, psycopg.connect(url, autocommit=True) as sql:
        collection = db.create_collection("sets", 2, embedding=SMALL, fields=["number"])
        collection.upsert(blobs(3000))
        with ThreadPoolExecutor(2) as threads:
            searches = [threads.submit(search, cache_mb) for cache_mb in (0, 64)]
            try:
                for round in range(1, 9):
                    records = blobs(3000, seed=round, shift=5 * round)
                    for start in range(0, 3000, 500):
                        collection.upsert(records[start : start + 500])
                        builds.add(collection._state.refresh().index_id)
                        sql.execute("VACUUM")  # as autovacuum would
                    sizes += sql.execute(
                        "SELECT sum(pg_total_relation_size(oid)) FROM pg_class"
                        " WHERE relnamespace = 'slosh'::regnamespace AND relkind = 'r'"
                    ).fetchone()
            finally:
                done.set()
        assert [one.result() for one in searches] == [{10}, {10}]
        near = [one.points for one in blobs(60, seed=98, shift=40)]
        assert (
            BruteForce(collection.embedding, records).recall(collection.search_many(near), near)
            >= 0.99
        )
        assert (len(builds), collection.check()) == (25, [])
    assert float(sizes[-1]) < 1.25 * float(max(sizes[:4]))
