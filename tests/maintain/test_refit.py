"""Learning again, and changing the recipe, while the collection is in use."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psycopg
import pytest
from helpers import POINT, BruteForce, blobs, digit_queries, digit_records, keys

import slosh_db
from slosh_db import InvalidInput, Record
from slosh_db.embedding import SlicedWasserstein

RECORDS = blobs(1100)
PUT = "SELECT slosh.put(%s, %s, %s::float8[])"


def vectors_left(sql, collection):
    query = "SELECT count(*) FROM slosh.vectors WHERE collection_id = %s"
    return sql.execute(query, [collection._state.id]).fetchone()[0]


def test_a_new_recipe_gives_its_own_exact_hits(shapes, sql):
    shapes.upsert(RECORDS)
    for recipe, preset in (({"preset": "shapes"}, "shapes"), ({"embedding": "GeM"}, None)):
        shapes.refit(**recipe)
        truth = BruteForce(shapes.embedding, RECORDS)
        for query in blobs(3, seed=4):
            truth.assert_exact(shapes.search(query, recall=1), query.points, tolerance=1e-4)
        assert (shapes.info().preset, shapes.info().index.built_on) == (preset, 1100)
        assert (list(shapes.records()), shapes.check()) == (
            sorted(RECORDS, key=lambda r: r.key),
            [],
        )
    assert vectors_left(sql, shapes) == 1100


def test_options_that_are_not_given_stay(shapes):
    shapes.refit(normalize="lonlat")
    assert shapes.embedding == SlicedWasserstein(3)
    shapes.upsert([Record("a", [[10, 50], [11, 50]])])
    shapes.refit(preset="tracks")
    shapes.refit()
    assert (shapes.normalize, shapes.info().preset) == ("lonlat", "tracks")
    shapes.refit(preset="none", normalize="none")
    assert (shapes.normalize, shapes.embedding) == (None, SlicedWasserstein(2))
    assert shapes.search([[10, 50], [11, 50]])[0].distance == 0


def test_a_recipe_that_does_not_suit_changes_nothing(shapes, sql):
    shapes.upsert([Record("a", POINT), Record("b", [[0, 100]])])
    before = shapes.search(POINT)
    with pytest.raises(InvalidInput, match='set "b" has a point that is not'):
        shapes.refit(normalize="lonlat")
    sql.execute(f"CREATE TABLE {shapes.name} (id int PRIMARY KEY, points float8[])")

    def attach(*_):
        sql.execute("SELECT slosh.attach(%s, %s)", [shapes.name] * 2)

    for meanwhile in (attach, None):  # during the refit, and then before it
        with pytest.raises(InvalidInput, match="cannot embed raw points in SQL"):
            shapes.refit(embedding="GeM", progress=meanwhile)
    sql.execute(f"DROP TABLE {shapes.name}")
    assert (shapes.search(POINT), shapes.check()) == (before, [])


@pytest.mark.parametrize("first", ["search", "neighbors", "upsert", "embed"])
def test_a_client_that_was_open_before_takes_the_new_recipe(shapes, url, first):
    shapes.upsert(digit_records()[:1100])
    query = digit_queries()[0]
    with slosh_db.connect(url) as db:
        old = db.collection(shapes.name)
        old.search_many(digit_queries())
        shapes.refit(normalize="unit")  # vectors of the same length, so a mix would pass unseen
        if first == "upsert":
            old.upsert([Record("new", query)])
        elif first == "embed":
            assert np.array_equal(old.embed(query), shapes.embed(query))
        elif first == "neighbors":
            assert old.neighbors("d1") == shapes.neighbors("d1")
        assert old.search(query) == shapes.search(query)
    assert shapes.check() == []


@pytest.mark.parametrize("count", [5, 1200])
@pytest.mark.parametrize("stage", ["embedding", "hashing"])
def test_writes_in_the_middle_reach_the_new_generation(shapes, sql, stage, count):
    shapes.upsert(RECORDS)
    before = shapes.search(POINT)

    def meanwhile(now, done, total):
        if now == stage and not shapes.count(where={"seen": True}):
            assert shapes.search(POINT) == before
            shapes.upsert(
                [*blobs(count, prefix="late", shift=9), Record("b0", [[50, 50]])], index=False
            )
            shapes.delete(["b1"])
            shapes.update_metadata("b2", {"seen": True})
            sql.execute(PUT, [shapes.name, "from sql", [[60.0, 60.0]]])

    shapes.refit(normalize="center", progress=meanwhile)
    assert (shapes.count(), shapes.check()) == (1100 + count, [])
    assert keys(shapes.search(POINT, where={"seen": True})) == ["b2"]


def test_no_search_mixes_two_recipes(shapes, url):
    shapes.upsert(RECORDS)
    done = threading.Event()

    def use(turns=0):
        with slosh_db.connect(url) as db, psycopg.connect(url, autocommit=True) as sql:
            own = db.collection(shapes.name)
            while not done.is_set() or not turns:
                turns += 1
                some = [*RECORDS[turns % 50 :: 50], *blobs(1, seed=turns, prefix=f"new{turns}-")]
                own.upsert(some[-1:], index=False)
                assert [hits[0].key for hits in own.search_many(some)] == [r.key for r in some]
                query = "SELECT key FROM slosh.search(%s, %s::float8[], 1)"
                found = sql.execute(query, [own.name, some[0].points.tolist()]).fetchall()
                assert found == [(some[0].key,)]

    with ThreadPoolExecutor(1) as thread:
        using = thread.submit(use)
        try:
            for mode in ("center", "unit", "none"):
                shapes.refit(normalize=mode)
        finally:
            done.set()
        using.result()
    assert shapes.check() == []


def test_an_old_snapshot_reads_the_old_recipe_and_cannot_write(shapes, url):
    shapes.upsert(RECORDS[:50])
    with psycopg.connect(url) as old:
        old.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        old.execute("SELECT slosh.count(%s)", [shapes.name])
        shapes.refit(normalize="unit")
        with pytest.raises(psycopg.errors.SerializationFailure):
            old.execute(PUT, [shapes.name, "a", POINT])


def test_a_poor_first_batch_does_not_spoil_a_preset(db, name):
    def precision(collection):
        found = [collection.neighbors(r.key, 4) for r in digit_records()[:200]]
        pairs = zip(found, digit_records(), strict=False)
        return np.mean(
            [h.metadata["label"] == r.metadata["label"] for hits, r in pairs for h in hits]
        )

    records = digit_records()[:2000]
    grown, whole = (db.create_collection(name + end, 2, preset="shapes") for end in "ab")
    whole.upsert(records)
    ones = [record for record in records if record.metadata["label"] == 1]
    grown.upsert(ones[:1])
    assert keys(grown.search(ones[0])) == [ones[0].key]
    grown.upsert(ones)
    grown.upsert(records)
    assert grown.info().fitted_on == whole.info().fitted_on == 2000
    assert precision(grown) >= precision(whole) - 0.02
