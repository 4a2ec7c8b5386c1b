"""Writers, searches and rebuilds at once."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psycopg
import pytest
from helpers import POINT, BruteForce, blobs, keys, one_node, someone_waits
from psycopg.conninfo import make_conninfo

import slosh_db
from slosh_db import Record
from slosh_db.base import constants
from slosh_db.base.points import PointSet
from slosh_db.maintain.write import transactions
from slosh_db.maintain.write.batches import Entry
from slosh_db.search.cache.backend import CachedSearch

STEADY = blobs(1200, seed=9, prefix="steady")
PUT = "SELECT slosh.put(%s, %s, %s::float8[])"


def together(*jobs):
    with ThreadPoolExecutor(len(jobs)) as threads:
        return [future.result() for future in [threads.submit(job) for job in jobs]]


def test_everything_at_once_during_rebuilds(shapes, url):
    shapes.upsert(STEADY)
    done = threading.Event()
    versions = [blobs(60, seed=seed, prefix="hot") for seed in range(4)]

    def until_done(step):
        def job():
            dice, turns = random.Random(step.__name__), 0
            try:
                while not done.is_set() or not turns:
                    step(dice, turns)
                    turns += 1
            finally:
                done.set()

        return job

    def rebuild():
        try:
            for family in ("KMeans", "Sign", "KMeans", "KMeans"):
                shapes.reindex(family)
        finally:
            done.set()

    def write(dice, turn):
        records = dice.sample(dice.choice(versions), 30)
        shapes.upsert(records if turn % 2 else iter(records), index=False)

    def write_and_find(dice, turn):
        record = blobs(1, seed=100 + turn, prefix=f"fresh{turn}-")[0]
        shapes.upsert([record, dice.choice(versions[0])], index=False)
        assert keys(shapes.search(record.points, 1)) == [record.key]

    def delete(dice, turn):
        shapes.delete(record.key for record in dice.sample(versions[0], 10))

    def write_in_sql(dice, turn):
        with psycopg.connect(url) as sql:
            sql.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ if turn % 2 else None
            try:
                for record in dice.sample(dice.choice(versions), 3):
                    sql.execute(PUT, [shapes.name, record.key, record.points.tolist()])
            except psycopg.errors.SerializationFailure:
                assert turn % 2
                sql.rollback()

    def search(dice, turn):
        record = dice.choice(STEADY)
        hits = shapes.search(record.points, recall=dice.choice([0.9, 1]))
        assert (hits[0].key, len(hits)) == (record.key, 10)
        found = reader.execute(
            "SELECT key FROM slosh.search(%s, %s::float8[])", [shapes.name, record.points.tolist()]
        ).fetchall()
        assert (found[0], len(found)) == ((record.key,), 10)

    with psycopg.connect(url, autocommit=True) as reader:
        together(rebuild, *map(until_done, (write, write_and_find, delete, write_in_sql, search)))
    assert shapes.check() == []


@pytest.mark.parametrize("count", [5, 1500])
def test_writes_in_the_middle_of_a_build_reach_the_new_generation(shapes, sql, count):
    shapes.upsert(STEADY, index=False)
    late = blobs(count, seed=1, prefix="late")

    def meanwhile(stage, done, total):
        if stage == "hashing":
            shapes.upsert([*late, Record("steady0", [[50, 50]])], index=False)
            shapes.delete(["steady1"])
            sql.execute(PUT, [shapes.name, "from sql", [[60.0, 60.0]]])

    shapes.reindex(progress=meanwhile)
    assert (shapes.count(), shapes.check()) == (1200 + count, [])


def test_an_old_snapshot_cannot_write_into_an_old_generation(shapes, url):
    shapes.upsert(STEADY)
    with psycopg.connect(url) as old:
        old.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        search = "SELECT key FROM slosh.neighbors(%s, 'steady0', recall => 1)"
        before = old.execute(search, [shapes.name]).fetchall()
        shapes.reindex()
        assert old.execute(search, [shapes.name]).fetchall() == before
        with pytest.raises(psycopg.errors.SerializationFailure):
            old.execute(PUT, [shapes.name, "a", POINT])


def test_an_open_writer_delays_a_rebuild_but_nobody_else(shapes, url, sql, monkeypatch, caplog):
    monkeypatch.setattr(constants, "PATIENCE_SECONDS", 0.2)
    shapes.upsert(STEADY[:10])
    with ThreadPoolExecutor(1) as thread, psycopg.connect(url) as slow:
        slow.execute(PUT, [shapes.name, "slow", POINT])
        shapes.upsert(STEADY)
        assert "not reindexed" in caplog.text
        rebuilding = thread.submit(shapes.reindex)
        someone_waits(sql)
        shapes.upsert([Record("quick", POINT)])
        assert keys(shapes.search(POINT, 1)) == ["quick"]
        assert not rebuilding.done()
    assert rebuilding.result()
    assert (keys(shapes.search(POINT, 2)), shapes.check()) == (["quick", "slow"], [])


def test_python_gives_way_where_it_would_deadlock(shapes, url, sql):
    shapes.upsert([Record(key, POINT) for key in "ab"])
    with (
        slosh_db.connect(make_conninfo(url, options="-c deadlock_timeout=60s")) as patient,
        ThreadPoolExecutor(1) as thread,
        psycopg.connect(url) as other,
    ):
        shapes = patient.collection(shapes.name)
        # Left to the deadlock detector, the next statement would fail: it looks first.
        other.execute("SET deadlock_timeout = 1500")
        other.execute(PUT, [shapes.name, "b", POINT])
        writing = thread.submit(shapes.upsert, [Record(key, [[1, 1]]) for key in "ab"])
        someone_waits(sql)
        other.execute(PUT, [shapes.name, "a", POINT])
    assert writing.result().replaced == 2


def test_two_first_writes_and_two_rebuilds(shapes, url, sql):
    def load(seed):
        with slosh_db.connect(url) as own:
            own.collection(shapes.name).upsert(
                iter(blobs(4200, seed=seed, shift=seed)), index=False
            )

    together(
        lambda: load(1), lambda: load(100), lambda: sql.execute(PUT, [shapes.name, "a", POINT])
    )
    assert together(shapes.reindex, shapes.reindex) == [True, True]
    assert (shapes.count(), shapes.check()) == (4201, [])
    query = "SELECT count(*) FROM slosh.indexes WHERE collection_id = %s"
    assert sql.execute(query, [shapes._state.id]).fetchone() == (1,)


@one_node
def test_exact_search_survives_a_change_between_its_passes(shapes, monkeypatch):
    shapes.upsert(STEADY)
    shapes.search_many([POINT] * 50)  # with the cache, each pass has a snapshot of its own
    cover, moved = CachedSearch.range_search, []

    def move_then_cover(self, step):
        moved.append(step.regions[0].first.keys[0])
        shapes.upsert([Record(moved[-1], [[500, 500]])])
        return cover(self, step)

    monkeypatch.setattr(CachedSearch, "range_search", move_then_cover)
    for query in blobs(25, seed=3):
        hits = shapes.search(query.points, 1, recall=1)
        # The search may be that of just before the last move.
        gone = set(moved) - {key for key in moved[-1:] if key == hits[0].key}
        truth = BruteForce(shapes.embedding, [r for r in STEADY if r.key not in gone])
        truth.assert_exact(hits, query.points, 1)
    assert moved


def test_a_delete_that_waits_for_a_replace_still_deletes(shapes, sql, url):
    shapes.upsert([Record("a", POINT)])
    with ThreadPoolExecutor(1) as thread, psycopg.connect(url, autocommit=True) as other:

        def replace(writer):
            writer.store([Entry("a", PointSet(np.ones((1, 2))), "{}")])
            removing = thread.submit(other.execute, "SELECT slosh.remove(%s, 'a')", [shapes.name])
            someone_waits(sql)
            return removing

        assert transactions.shared(shapes._state, replace).result().fetchone() == (1,)
    assert (shapes.count(), shapes.check()) == (0, [])


def test_a_stream_that_writes_to_its_own_collection_is_refused(shapes):
    def records():
        yield from (Record(i, POINT) for i in range(5000))
        shapes.delete([1])

    with pytest.raises(slosh_db.InvalidInput, match="cannot write to that collection"):
        shapes.upsert(records())
