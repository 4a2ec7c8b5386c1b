"""`containing` against brute force, from Python and from SQL."""

import json
import os
import uuid

import numpy as np
import psycopg
import pytest
from helpers import keys, one_node, point_sets
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from servers import program

import slosh_db
from slosh_db import Hit, InvalidInput, Record
from slosh_db.embedding import Coverage


def one_way(part, record, weights=None, lonlat=False):
    points = np.array(record.points, float)
    if record.weights is not None:
        points = points[np.array(record.weights) > 0]
    if lonlat:
        part, points = on_the_globe(part), on_the_globe(points)
    return np.sqrt(np.average(cdist(part, points, "sqeuclidean").min(axis=1), weights=weights))


def on_the_globe(points):
    lon, lat = np.radians(points).T
    return 6371.0088 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def in_sql(sql, name, part, k=10, where=None, recall=0.99, keys=None, weights=None):
    listed = None if weights is None else list(map(float, weights))
    given = [
        name,
        np.array(part, float).tolist(),
        k,
        where and json.dumps(where),
        recall,
        keys,
        listed,
    ]
    query = "SELECT * FROM slosh.containing(%s, %s, %s, %s, %s, %s::text[], %s)"
    return [Hit(*row) for row in sql.execute(query, given)]


def recall_of(hits, part, records, k=10, weights=None, lonlat=False, tolerance=1e-5):
    """Also checks the number of hits, their order, and each one's distance."""
    truth = {str(one.key): one_way(part, one, weights, lonlat) for one in records}
    found = [hit.distance for hit in hits]
    assert len(set(keys(hits))) == len(hits) == min(k, len(truth))
    assert found == sorted(found)
    assert found == pytest.approx([truth[hit.key] for hit in hits], rel=1e-5, abs=tolerance)
    last = sorted(truth.values())[len(hits) - 1] * (1 + 1e-5) + tolerance
    return np.mean([truth[hit.key] <= last for hit in hits])


def texts(count, seed=0, size=10):
    """Words of a Zipf vocabulary, each a unit vector that varies a little from use to use."""
    vocabulary = np.random.default_rng(1).normal(size=(400, 40))
    random, odds = np.random.default_rng(seed), 1 / np.arange(3, 403)
    words = vocabulary[random.choice(400, (count, size), p=odds / odds.sum())]
    words += random.normal(0, 0.1, words.shape)
    return list(words / np.linalg.norm(words, axis=2, keepdims=True))


def walks(count, seed=0, size=12):
    random = np.random.default_rng(seed)
    return list(
        random.uniform(0, 10, (count, 1, 2)) + random.normal(0, 0.1, (count, size, 2)).cumsum(1)
    )


def as_records(sets, prefix=""):
    return [
        Record(f"{prefix}{i}", points, {"third": i % 3, "rare": i % 200 == 0})
        for i, points in enumerate(sets)
    ]


@pytest.fixture(scope="module", params=["texts", "walks"])
def indexed(request, db):
    """A collection that tests only read, its records, and some parts."""
    make = {"texts": texts, "walks": walks}[request.param]
    records = as_records(make(2000))
    dim = records[0].points.shape[1]
    collection = db.create_collection(
        f"parts-{uuid.uuid4().hex[:8]}",
        dim,
        embedding=Coverage(dim, landmarks=400),
        hashing="Postings",
    )
    collection.upsert(records)
    yield collection, records, make(10, seed=5, size=5) + make(2, seed=6, size=12)
    db.drop_collection(collection.name)


def test_the_index_finds_nearly_all_of_the_best(indexed, uncached, sql):
    collection, records, parts = indexed
    for _ in range(25):  # enough to load the cache
        collection.containing(parts[0])
    for search in (
        collection.containing,
        uncached.collection(collection.name).containing,
        lambda part: in_sql(sql, collection.name, part),
    ):
        assert np.mean([recall_of(search(part), part, records) for part in parts]) >= 0.95


@one_node
def test_a_search_reads_few_vectors_and_fewer_sets(indexed, sql):
    collection, records, parts = indexed
    with sql.transaction():
        for part in parts:
            in_sql(sql, collection.name, part, recall=0.95)
        fetched = "SELECT relname, idx_tup_fetch + seq_tup_read FROM pg_stat_xact_user_tables"
        read = dict(sql.execute(fetched + " WHERE schemaname = 'slosh'").fetchall())
    assert read["sets"] / len(parts) < 80
    assert read["vectors"] / len(parts) < len(records) / 3


def test_a_recall_of_1_is_exact_and_pages_join_up(indexed, sql):
    collection, records, parts = indexed
    for part in parts[-4:]:
        hits = collection.containing(part, 20, recall=1)
        assert recall_of(hits, part, records, 20) == 1
        assert keys(in_sql(sql, collection.name, part, 20, recall=1)) == keys(hits)
        assert keys(collection.containing(part, 5, recall=1, offset=15)) == keys(hits[15:])


def test_a_piece_finds_its_whole(indexed, sql):
    collection, records, _ = indexed
    for record in records[::250]:
        piece = record.points[2:6]
        (hit,) = collection.containing(piece, 1, with_points=True)
        assert (hit.key, hit.distance, hit.metadata) == (record.key, 0, record.metadata)
        assert np.array_equal(hit.points, record.points)
        assert in_sql(sql, collection.name, piece, 1) == [Hit(record.key, 0, record.metadata)]


@pytest.mark.parametrize("k", [3, 300])
@pytest.mark.parametrize(
    ("narrowing", "keep"),
    [
        ({"where": {"third": 1}}, lambda i: i % 3 == 1),
        ({"where": {"rare": True}}, lambda i: i % 200 == 0),
        ({"keys": [str(i) for i in range(40)]}, lambda i: i < 40),
        (
            {"keys": [str(i) for i in range(1500)], "where": {"third": 0}},
            lambda i: i < 1500 and i % 3 == 0,
        ),
    ],
)
def test_filters_and_keys_never_leave_it_short(indexed, sql, narrowing, keep, k):
    collection, records, parts = indexed
    matching = [one for one in records if keep(int(one.key))]
    for part in parts[-3:-1]:
        assert recall_of(collection.containing(part, k, **narrowing), part, matching, k) > 0.9
        assert (
            recall_of(in_sql(sql, collection.name, part, k, **narrowing), part, matching, k) > 0.9
        )


@pytest.mark.parametrize("recall", [0.9, 1])
def test_nothing_matches(indexed, sql, recall):
    collection, _, parts = indexed
    for narrowing in ({"where": {"third": 7}}, {"keys": []}):
        assert collection.containing(parts[0], recall=recall, **narrowing) == []
        assert in_sql(sql, collection.name, parts[0], recall=recall, **narrowing) == []


def test_a_search_for_whole_sets_is_exact(indexed, sql):
    collection, records, parts = indexed
    vectors = collection.embedding.embed_many([one.points for one in records])
    gaps = np.linalg.norm(vectors - collection.embedding.embed(parts[0]), axis=1)
    expected = [str(i) for i in gaps.argsort()[:5]]
    assert keys(collection.search(parts[0], 5)) == expected
    found = sql.execute(
        "SELECT key FROM slosh.search(%s, %s, 5)", [collection.name, parts[0].tolist()]
    )
    assert [key for (key,) in found] == expected


@pytest.mark.parametrize("preset", ["parts", None])
@settings(max_examples=15)
@given(
    sets=st.lists(point_sets(), min_size=1, max_size=16),
    part=point_sets(),
    k=st.integers(1, 4),
    mode=st.sampled_from([None, None, "lonlat", "center", "unit"]),
)
def test_any_collection_agrees_with_brute_force(db, sql, name, preset, sets, part, k, mode):
    collection = db.create_collection(name, 2, preset=preset, normalize=mode)
    try:
        assert collection.containing(part[0]) == in_sql(sql, name, part[0]) == []
        records = [Record(str(i), points, {}, weights) for i, (points, weights) in enumerate(sets)]
        collection.upsert(records)
        points, weights = part
        lonlat = mode == "lonlat"
        for hits in (
            collection.containing(points, k, weights=weights),
            in_sql(sql, name, points, k, weights=weights),
        ):
            assert (
                recall_of(hits, points, records, k, weights, lonlat, 1e-2 if lonlat else 1e-4) == 1
            )
    finally:
        db.drop_collection(name)


@pytest.mark.parametrize(("scale", "shift"), [(1e-60, 0), (1e60, 0), (1, 1e9), (1e-3, 1e3)])
@pytest.mark.parametrize("make", [texts, walks])
def test_distances_keep_their_digits_at_any_scale(db, sql, name, make, scale, shift):
    records = as_records([points * scale + shift for points in make(60)])
    part = make(1, seed=3, size=4)[0] * scale + shift
    collection = db.create_collection(name, part.shape[1], preset="parts")
    collection.upsert(records)
    records.append(Record("far", np.r_[part[:3], np.full_like(part[:1], 1e99)]))
    collection.upsert(records[-1:])
    for hits in (collection.containing(part), in_sql(sql, name, part)):
        assert recall_of(hits, part, records, tolerance=0) == 1


@pytest.mark.parametrize("dim", [1, 3, 40])
@given(data=st.data())
def test_a_vector_holds_the_distances_from_the_landmarks(dim, data):
    points, weights = data.draw(point_sets(dim))
    embedding = Coverage(dim).fit([points, points[::2] + 1])
    arrays = embedding.arrays
    kept = points if weights is None else points[weights > 0]
    expected = cdist(arrays["centroids"], (kept - arrays["mean"]) / arrays["spread"]).min(axis=1)
    assert embedding.embed(points, weights) == pytest.approx(expected, rel=1e-4, abs=1e-5)
    assert embedding.embed(kept[::-1]) == pytest.approx(expected, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("make", [texts, walks])
def test_sql_alone_creates_learns_and_indexes(db, sql, name, make):
    records = as_records(make(120, size=6))
    part = make(1, seed=3, size=4)[0]
    sql.execute("SELECT slosh.create_collection(%s, %s, preset => 'parts')", [name, part.shape[1]])
    collection = db.create_collection(name, part.shape[1], preset="parts", exist_ok=True)
    for start, end in ((0, 1), (1, 100), (100, 120)):
        for one in records[start:end]:
            sql.execute("SELECT slosh.put(%s, %s, %s)", [name, one.key, one.points.tolist()])
        assert recall_of(in_sql(sql, name, part, recall=1), part, records[:end]) == 1
        assert collection.check() == []
        if end == 100:
            sql.execute("SELECT slosh.reindex(%s)", [name])
    assert collection.embedding.length > 400
    assert collection.info().index.built_on == 100
    assert recall_of(collection.containing(part), part, records) >= 0.9
    by_number = "SELECT key FROM slosh.containing(%s, %s, keys => ARRAY[7])"
    assert sql.execute(by_number, [name, part.tolist()]).fetchall() == [("7",)]


def test_a_client_sees_each_write_and_refit_of_another(url, uncached, name):
    records = as_records(texts(1200))
    other = uncached.create_collection(
        name, 40, embedding="Coverage(landmarks=400)", hashing="Postings"
    )
    other.upsert(records)
    part = records[7].points[:6] + 0.001
    with slosh_db.connect(url) as db:
        mine = db.collection(name)
        for _ in range(25):
            mine.containing(part)
        assert db._caches.bytes > 0 or "SLOSH_TEST_CITUS" in os.environ
        other.upsert([Record("new", part)])
        assert keys(mine.containing(part, 2)) == ["new", "7"]
        other.upsert([Record("new", -part), Record("9", part)])
        assert keys(mine.containing(part, 2)) == ["9", "7"]
        other.delete(["9"])
        assert keys(mine.containing(part, 1)) == ["7"]
        for recipe in ({}, {"embedding": "GeM"}):
            other.refit(**recipe)
            (hit,) = mine.containing(part, 1)
            assert hit.distance == pytest.approx(one_way(part, records[7]), rel=1e-4)


def test_a_client_follows_a_change_to_degrees(db, uncached, name):
    mine = db.create_collection(name, 2, preset="parts")
    mine.upsert([Record("pole", [[0, 90]])])
    assert mine.containing([[0, 0]])[0].distance == 90
    uncached.collection(name).refit(normalize="lonlat")
    assert mine.containing([[0, 0]])[0].distance == pytest.approx(6371.0088 * 2**0.5)


def test_parts_in_crowded_places_are_found(db, name):
    """Many sets share each landmark here, as ships share a harbour."""
    random = np.random.default_rng(0)
    harbours = random.uniform(0, 1000, (6, 2))[random.integers(0, 6, 2020), None]
    sets = (
        harbours + random.standard_cauchy((2020, 1, 2)) * 0.1 + random.normal(0, 0.01, (2020, 4, 2))
    )
    collection = db.create_collection(name, 2, preset="parts")
    records = as_records(sets[20:])
    collection.upsert(records)
    assert (
        np.mean([recall_of(collection.containing(part), part, records) for part in sets[:20]])
        >= 0.95
    )


def test_check_finds_and_mends_a_lost_bucket_row(db, sql, name):
    collection = db.create_collection(name, 2, preset="parts")
    collection.upsert(as_records(walks(50), name))
    collection.reindex()
    collection.upsert(as_records(walks(5, seed=1), "later"))
    assert collection.check() == []
    lose = """DELETE FROM slosh.buckets WHERE key = %(key)s
        AND code = (SELECT min(code) FROM slosh.buckets WHERE key = %(key)s)"""
    sql.execute(lose, {"key": f"{name}3"})
    assert [fault.key for fault in collection.check(repair=True)] == [f"{name}3"]
    assert collection.check() == []


@one_node
def test_a_role_finds_only_the_rows_that_its_policy_shows(db, url, sql, name):
    records = as_records(walks(60))
    sql.execute(
        f"CREATE ROLE {name}; CREATE TABLE {name} (id integer PRIMARY KEY, points float8[])"
    )
    try:
        collection = db.create_collection(name, 2, preset="parts")
        collection.attach(name, key_column="id", points_column="points")
        for one in records:
            sql.execute(f"INSERT INTO {name} VALUES (%s, %s)", [one.key, one.points.tolist()])
        collection.refit()
        collection.reindex()
        sql.execute(
            f"""GRANT USAGE ON SCHEMA slosh TO {name};
            GRANT SELECT ON ALL TABLES IN SCHEMA slosh TO {name}; GRANT SELECT ON {name} TO {name};
            ALTER TABLE {name} ENABLE ROW LEVEL SECURITY;
            CREATE POLICY even ON {name} USING (id % 2 = 0)"""
        )
        as_role = psycopg.conninfo.make_conninfo(url, options=f"-c role={name}")
        part = records[1].points[:3]
        with psycopg.connect(as_role) as connection, slosh_db.connect(as_role) as restricted:
            for recall in (0.99, 1):
                for hits in (
                    restricted.collection(name).containing(part, recall=recall),
                    in_sql(connection, name, part, recall=recall),
                ):
                    assert recall_of(hits, part, records[::2]) >= 0.9
    finally:
        sql.execute(f"DROP TABLE {name}; DROP OWNED BY {name}; DROP ROLE {name}")


def test_a_standby_finds_parts(tmp_path):
    records = as_records(texts(200))
    with slosh_db.connect(tmp_path / "primary") as primary:
        collection = primary.create_collection("texts", 40, preset="parts")
        collection.upsert(records)
        collection.reindex()
        folder = tmp_path / "standby"
        folder.mkdir()
        program("pg_basebackup", "-d", primary.url, "-D", folder / "postgres", "-R", "-c", "fast")
        with slosh_db.connect(folder) as standby, psycopg.connect(standby.url) as sql:
            assert sql.execute("SELECT pg_is_in_recovery()").fetchone() == (True,)
            copy = standby.collection("texts")
            for one in records[:20]:  # enough to try for a cache
                assert keys(copy.containing(one.points[:6], 1)) == [one.key]
                assert keys(in_sql(sql, "texts", one.points[:6], 1)) == [one.key]


def test_bad_input_is_refused(shapes, sql):
    with pytest.raises(InvalidInput, match="dimension 3, not 2"):
        shapes.containing([[1, 2, 3]])
    with pytest.raises(psycopg.Error, match="dimension 3, not 2"):
        in_sql(sql, shapes.name, [[1, 2, 3]])
    with pytest.raises(psycopg.Error, match="recall must be"):
        in_sql(sql, shapes.name, [[1, 2]], recall=0)
    with pytest.raises(InvalidInput, match="cannot be compressed"):
        Coverage(2, compress=10)


def test_the_command(slosh, shapes):
    shapes.upsert([Record("line", [[0, 0], [1, 0], [2, 0]]), Record("dot", [[1, 1]])])
    np.save("part.npy", [[1.0, 0], [2, 0]])
    hits = json.loads(slosh("containing", shapes.name, "part.npy", "--format", "json").stdout)
    assert [hit["key"] for hit in hits] == ["line", "dot"]
    assert [hit["distance"] for hit in hits] == pytest.approx([0, 1.5**0.5])
