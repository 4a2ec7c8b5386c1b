"""slosh.reindex builds, with no Python, an index as good as Python's."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psycopg
import pytest
from helpers import (
    POINT,
    BruteForce,
    blobs,
    digit_queries,
    digit_records,
    keys,
    one_node,
    someone_waits,
)
from scipy.spatial.distance import cdist, pdist

from slosh_db import Hit, Record
from slosh_db.embedding import presets

STEADY = blobs(1200, seed=9, prefix="steady")
PUT = "SELECT slosh.put(%s, %s, %s::float8[])"
INDEXES = """SELECT i.id, i.size, i.settings, i.calibration FROM slosh.indexes i
    JOIN slosh.collections c ON c.id = i.collection_id WHERE c.name = %s ORDER BY i.id"""


def reindex(sql, name, if_needed=False):
    return sql.execute("SELECT slosh.reindex(%s, if_needed => %s)", [name, if_needed]).fetchone()[0]


def indexes(sql, name):
    return sql.execute(INDEXES, [name]).fetchall()


def search(sql, name, points, k=10, recall=0.99):
    query = "SELECT key, distance FROM slosh.search(%s, %s::float8[], %s, recall => %s)"
    rows = sql.execute(query, [name, np.asarray(points, float).tolist(), k, recall])
    return [Hit(key, distance, {}) for key, distance in rows]


def test_searches_from_sql_and_python_meet_the_recall(shapes, uncached, sql):
    shapes.upsert(digit_records(), index=False)
    assert reindex(sql, shapes.name, if_needed=True)
    [(_, size, settings, calibration)] = indexes(sql, shapes.name)
    assert (size, settings["groups"] > 1, shapes.check()) == (5000, True, [])
    assert {(10, 0.99), (1, 0.9), (100, 0.99)} <= {(one["k"], one["recall"]) for one in calibration}

    truth, queries = BruteForce(shapes.embedding, digit_records()), digit_queries()[:100]
    for ask in (
        lambda *a, **o: search(sql, shapes.name, *a, **o),
        shapes.search,
        uncached.collection(shapes.name).search,
    ):
        for recall in (0.9, 0.99):
            assert truth.recall([ask(q, recall=recall) for q in queries], queries) >= recall
        for query in queries[:20]:
            truth.assert_exact(ask(query, recall=1), query)


@pytest.mark.parametrize(
    "records",
    [
        blobs(1),
        blobs(3),
        [Record(f"same{i}", POINT) for i in range(400)],
        [Record(f"line{i}", [[i % 50, 0]]) for i in range(400)],
        blobs(400, scale=1e-100),
        blobs(400, scale=1e11),
        blobs(400) + blobs(2, prefix="far", shift=1e12),
    ],
    ids=["one", "three", "identical", "on a line", "tiny", "huge", "outliers"],
)
def test_the_bounds_of_exact_search_hold_on_awkward_data(shapes, sql, records):
    shapes.upsert(records, index=False)
    assert reindex(sql, shapes.name)
    assert shapes.check() == []  # each set is at its truly nearest centroid

    query = (
        "SELECT numbers::real[] FROM slosh.index_vectors WHERE index_id = %s AND matrix = 'axes'"
    )
    axes = np.array(sql.execute(query, [indexes(sql, shapes.name)[0][0]]).fetchall())[:, 0]
    assert np.allclose(axes @ axes.T, np.eye(len(axes)), atol=2e-6)
    truth, points = BruteForce(shapes.embedding, records), records[0].points
    for hits in (search(sql, shapes.name, points, recall=1), shapes.search(points, recall=1)):
        truth.assert_exact(hits, points, tolerance=1e-5 * np.abs(points).max() + 1e-110)


@pytest.mark.parametrize("in_sql", [True, False])
def test_no_centroid_shows_a_single_set_to_other_tenants(shapes, uncached, sql, in_sql):
    far_flung = np.random.default_rng(0).standard_t(3, (3500, 3, 2))
    shapes.upsert(map(Record, range(3500), far_flung), index=False)
    reindex(sql, shapes.name) if in_sql else shapes.reindex()

    index = uncached.collection(shapes.name)._state.definition.index
    rows = sql.execute("SELECT sketch::real[] FROM slosh.buckets WHERE index_id = %s", [index.id])
    shown = np.concatenate([index.hasher.arrays[name] for name in ("groups", "centroids")])
    assert len(shown) > 200
    assert cdist(shown, np.array(rows.fetchall())[:, 0]).min() > 1e-3


@pytest.mark.parametrize("in_sql", [True, False])
def test_near_copies_keep_their_recall_and_do_not_widen_other_searches(shapes, sql, in_sql):
    random = np.random.default_rng(0)
    originals = np.tile(random.normal(size=(2500, 6, 2)), (2, 1, 1))
    records = [*map(Record, map(str, range(5000)), random.normal(originals, 0.03))]
    shapes.upsert(records, index=False)
    reindex(sql, shapes.name) if in_sql else shapes.reindex()

    measured = indexes(sql, shapes.name)[0][3]
    ratios = {one["k"]: one["probe_ratio"] for one in measured if one["recall"] == 0.95}
    assert ratios[1] < 3 * ratios[100]
    assert {one["k"] for one in measured if one["recall"] == 0.99} == {1, 10, 100}
    truth = BruteForce(shapes.embedding, records)
    for queries in (random.normal(originals[:200], 0.03), random.normal(size=(200, 6, 2))):
        found = [search(sql, shapes.name, one, k=1, recall=0.95) for one in queries]
        assert truth.recall(found, queries, k=1) >= 0.95


def test_if_needed_builds_at_a_thousand_sets_and_at_each_doubling(shapes, sql):
    shapes.upsert(STEADY[:999], index=False)
    assert reindex(sql, shapes.name, if_needed=True) is False
    shapes.upsert(STEADY, index=False)
    assert [reindex(sql, shapes.name, if_needed=True) for _ in range(2)] == [True, False]


def test_old_indexes_are_deleted_and_an_empty_collection_has_none(shapes, sql):
    assert reindex(sql, shapes.name)
    shapes.upsert(STEADY[:50])
    reindex(sql, shapes.name)
    [(old, *_)] = indexes(sql, shapes.name)
    reindex(sql, shapes.name)
    reindex(sql, shapes.name, if_needed=True)  # on Citus, it is the next call that deletes
    assert [one[0] > old for one in indexes(sql, shapes.name)] == [True]
    for table in ("buckets", "index_vectors"):
        assert not sql.execute(f"SELECT 1 FROM slosh.{table} WHERE index_id = %s", [old]).fetchone()

    shapes.delete(one.key for one in STEADY)
    reindex(sql, shapes.name)
    assert (indexes(sql, shapes.name), shapes.search(POINT)) == ([], [])


def test_the_familys_options_hold_and_other_families_are_refused(db, name, sql):
    chosen = db.create_collection(name, 2, hashing="KMeans(buckets=7, sketch=5)")
    chosen.upsert(STEADY[:200])
    reindex(sql, name)
    settings = indexes(sql, name)[0][2]
    assert (settings["buckets"], settings["sketch"]) == (7, 5)

    db.create_collection(name + "sign", 2, hashing="Sign").upsert(STEADY, index=False)
    assert reindex(sql, name + "sign", if_needed=True) is False
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="uses Sign hashing"):
        reindex(sql, name + "sign")


def test_a_fixed_snapshot_is_refused(shapes, url):
    with psycopg.connect(url) as connection:
        connection.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        assert reindex(connection, shapes.name, if_needed=True) is False
        with pytest.raises(psycopg.errors.FeatureNotSupported, match="REPEATABLE READ"):
            reindex(connection, shapes.name)


def test_one_transaction_may_write_index_and_write_again(shapes, url):
    with psycopg.connect(url) as connection:
        connection.execute("SET LOCAL lock_timeout = '7s'")
        for one in STEADY[:20]:
            connection.execute(PUT, [shapes.name, one.key, one.points.tolist()])
        reindex(connection, shapes.name)
        connection.execute(PUT, [shapes.name, "after", POINT])
        assert connection.execute("SHOW lock_timeout").fetchone() == ("7s",)
    assert (keys(shapes.search(POINT, 1)), shapes.check()) == (["after"], [])


@pytest.fixture
def paused_reindex(url, sql):
    """Starts a reindex that has read the sets, and stops before it catches up until resumed."""
    with (
        ThreadPoolExecutor(1) as thread,
        psycopg.connect(url, autocommit=True) as builder,
        psycopg.connect(url) as gate,
    ):

        def start(name):
            gate.execute("LOCK slosh.index_vectors IN SHARE MODE")
            building = thread.submit(reindex, builder, name)
            someone_waits(sql)

            def resume():
                gate.rollback()
                return building.result()

            return resume

        yield start


@pytest.mark.parametrize("count", [5, 1100])
def test_searches_and_writes_go_on_and_reach_the_new_index(shapes, sql, paused_reindex, count):
    shapes.upsert(STEADY)
    resume = paused_reindex(shapes.name)
    late = blobs(count, seed=1, prefix="late")
    shapes.upsert([*late, Record("steady0", [[50, 50]])], index=False)
    shapes.delete(["steady1"])
    sql.execute(PUT, [shapes.name, "from sql", [[60.0, 60.0]]])
    assert keys(search(sql, shapes.name, [[61, 61]], 2)) == ["from sql", "steady0"]
    assert resume()
    assert (shapes.count(), shapes.check()) == (1200 + count, [])
    assert keys(shapes.search([[61, 61]], 2)) == ["from sql", "steady0"]


def test_an_open_writer_delays_a_reindex_but_nobody_else(shapes, url, sql):
    shapes.upsert(STEADY[:50])
    with ThreadPoolExecutor(1) as thread, psycopg.connect(url, autocommit=True) as builder:
        with psycopg.connect(url) as slow:
            slow.execute(PUT, [shapes.name, "slow", POINT])
            building = thread.submit(reindex, builder, shapes.name)
            someone_waits(sql)
            sql.execute(PUT, [shapes.name, "quick", POINT])
            assert keys(search(sql, shapes.name, POINT, 1)) == ["quick"]
            assert not building.done()
        assert building.result()
    assert (keys(shapes.search(POINT, 2)), shapes.check()) == (["quick", "slow"], [])


def fitted_on(sql, name):
    query = "SELECT fitted_on FROM slosh.collections WHERE name = %s"
    return sql.execute(query, [name]).fetchone()[0]


def put_all(sql, name, records):
    for one in records:
        sql.execute(PUT, [name, one.key, one.points.tolist()])


def test_a_preset_learns_at_each_doubling_as_in_python(db, name, sql):
    sql.execute("SELECT slosh.create_collection(%s, 2, preset => 'shapes')", [name])
    records, done = STEADY[:200], 0
    for count, due in [(1, False), (2, True), (3, False), (100, True), (199, False), (200, True)]:
        put_all(sql, name, records[done:count])
        done = count
        assert (db.collection(name).info().reindex_advice is not None) == due
        assert reindex(sql, name, if_needed=True) == due
    collection = db.collection(name)
    assert (fitted_on(sql, name), indexes(sql, name), collection.check()) == (200, [], [])
    assert keys(search(sql, name, records[7].points, 1)) == [records[7].key]

    sets = [one.points for one in records]
    unfitted = presets.expand("shapes", 2).embedding
    in_python = pdist(unfitted.fit(sets).embed_many(sets))
    ours, unlearned = (
        np.abs(pdist(one.embed_many(sets)) / in_python - 1).mean()
        for one in (collection.embedding, unfitted)
    )
    assert ours < 0.03 < 0.1 < unlearned


def test_vlad_learns_the_same_axes_and_as_good_centroids_as_in_python(db, name, sql):
    sql.execute("SELECT slosh.create_collection(%s, 12, preset => 'features')", [name])
    sets = 1e6 + np.random.default_rng(0).normal(size=(100, 20, 12)) * 1.5 ** np.arange(12)
    put_all(sql, name, [Record(str(i), points) for i, points in enumerate(sets)])
    assert reindex(sql, name)
    collection = db.collection(name)
    assert (fitted_on(sql, name), collection.check()) == (100, [])

    def learned(arrays):
        white = (np.concatenate(sets) - arrays["mean"]) @ arrays["axes"].T
        squares = cdist(white, 2 * arrays["midpoints"] @ arrays["axes"].T, "sqeuclidean")
        scores = (np.concatenate(sets) - arrays["mean"]) @ arrays["normals"].T
        scores -= np.vecdot(arrays["normals"], arrays["midpoints"])
        assert (scores.argmax(axis=1) == squares.argmin(axis=1)).mean() > 0.999
        return [*white.std(axis=0), squares.min(axis=1).mean()]

    in_python = presets.expand("features", 12).embedding.fit(sets)
    assert learned(collection.embedding.arrays) == pytest.approx(
        learned(in_python.arrays), rel=0.05
    )


def test_identical_sets_teach_nothing(db, name, sql):
    collection = db.create_collection(name, 2, embedding="Whitening")
    put_all(sql, name, [Record(f"same{i}", np.array([[1.0, 2], [3, 5]])) for i in range(70)])
    assert reindex(sql, name)
    assert (fitted_on(sql, name), collection.check()) == (70, [])
    assert "axes" not in db.collection(name).embedding.arrays


@pytest.mark.parametrize("count", [5, 60])
def test_writes_during_learning_reach_the_new_vectors(db, name, sql, paused_reindex, count):
    collection = db.create_collection(name, 2, embedding="Whitening(axes=16)")
    put_all(sql, name, STEADY[:100])
    resume = paused_reindex(name)
    put_all(sql, name, blobs(count, seed=1, prefix="late"))
    collection.upsert([Record("steady0", [[50, 50]], {"moved": True})], index=False)
    collection.update_metadata("steady2", {"seen": True})
    collection.delete(["steady1"])
    assert keys(search(sql, name, [[50, 50]], 1)) == ["steady0"]
    assert resume()
    assert keys(collection.search([[50, 50]], 1)) == ["steady0"]  # a client from before
    assert (collection.embedding.length, collection.count()) == (16, 99 + count)
    assert collection.check() == []


def test_a_rollback_undoes_the_learning(db, name, url, sql):
    collection = db.create_collection(name, 2, embedding="Whitening(axes=16)")
    put_all(sql, name, STEADY[:100])
    with psycopg.connect(url) as connection:
        reindex(connection, name)
        connection.rollback()
    assert (db.collection(name).embedding.length, collection.check()) == (256, [])


@one_node
def test_a_tenant_indexes_all_sets_and_a_reader_none(shapes, sql):
    name = shapes.name
    sql.execute(
        f"""CREATE TABLE {name} (id integer PRIMARY KEY, points float8[]);
        INSERT INTO {name} SELECT i, ARRAY[[i, 0]] FROM generate_series(1, 40) i;
        SELECT slosh.attach('{name}', '{name}', 'id', 'points');
        ALTER TABLE {name} ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON {name} USING (id <= 3);
        CREATE ROLE {name};
        GRANT USAGE ON SCHEMA slosh TO {name};
        GRANT SELECT ON ALL TABLES IN SCHEMA slosh TO {name};
        GRANT SELECT ON {name} TO {name};
        SET ROLE {name}"""
    )
    try:
        with pytest.raises(psycopg.errors.InsufficientPrivilege, match="right to insert"):
            reindex(sql, name)
        sql.execute(f"RESET ROLE; GRANT INSERT ON slosh.buckets TO {name}; SET ROLE {name}")
        assert reindex(sql, name)
        assert keys(search(sql, name, POINT)) == ["1", "2", "3"]
        assert (indexes(sql, name)[0][1], shapes.check()) == (40, [])
    finally:
        sql.execute(f"RESET ROLE; DROP TABLE {name}; DROP OWNED BY {name}; DROP ROLE {name}")


def test_searches_stay_exact_while_indexes_replace_each_other(shapes, url, sql):
    shapes.upsert(STEADY[:250])
    truth = BruteForce(shapes.embedding, STEADY[:250])
    with ThreadPoolExecutor(1) as thread, psycopg.connect(url, autocommit=True) as builder:
        building = thread.submit(lambda: [reindex(builder, shapes.name) for _ in range(4)])
        for one in itertools.cycle(STEADY[300:320]):
            truth.assert_exact(search(sql, shapes.name, one.points, recall=1), one.points)
            if building.done():
                break
        assert building.result() == [True] * 4
