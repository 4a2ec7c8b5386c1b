"""The SQL functions give what Python gives."""

import json

import numpy as np
import psycopg
import pytest
from helpers import (
    FAMILIES,
    POINT,
    BruteForce,
    assert_same,
    blobs,
    digit_queries,
    digit_records,
    keys,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from slosh_db import Hit, Record, SloshError

QUERIES = digit_queries()
PUT = "SELECT slosh.put(%s, %s, %s::float8[], %s::jsonb, %s::float8[])"


def listed(array):
    return None if array is None else np.asarray(array, float).tolist()


def hits(sql, call, *params):
    return [Hit(*row) for row in sql.execute(f"SELECT * FROM slosh.{call}", params)]


@settings(max_examples=60)
@given(
    i=st.integers(0, 99),
    k=st.sampled_from([1, 10, 40]),
    recall=st.sampled_from([0.5, 0.9, 0.99, 1]),
    where=st.sampled_from([None, {"half": 1}, {"label": 4}, {"number": 5}]),
)
def test_sql_finds_what_python_finds(digits, sql, i, k, recall, where):
    given = digits.name, listed(QUERIES[i]), k, where and json.dumps(where), recall
    how = {"where": where, "recall": recall}
    expected = digits.search(QUERIES[i], k, **how)
    assert_same(hits(sql, "search(%s, %s::float8[], %s, %s, %s)", *given), expected)
    assert_same(
        hits(sql, "search(%s, slosh.embed(%s, %s::float8[]), %s, %s, %s)", digits.name, *given),
        expected,
    )
    found = hits(sql, "neighbors(%s, %s, %s, %s, %s)", digits.name, f"d{i}", *given[2:])
    assert_same(found, digits.neighbors(f"d{i}", k, **how))
    found = hits(sql, "within(%s, %s::float8[], 0.025, %s, %s)", *given[:2], *given[3:])
    assert_same(found, digits.within(QUERIES[i], 0.025, **how))


@pytest.mark.parametrize("family", FAMILIES)
def test_sql_files_and_finds_through_each_familys_buckets(db, name, sql, family):
    collection = db.create_collection(name, 2, hashing=family)
    collection.upsert(digit_records()[:2000])
    for record in digit_records()[1990:2020]:
        sql.execute(
            PUT, [name, record.key, listed(record.points), json.dumps(record.metadata), None]
        )
    assert (collection.count(), collection.check()) == (2020, [])
    search = "search(%s, %s::float8[], recall => 0.8)"
    for query in QUERIES[:20]:
        assert_same(hits(sql, search, name, listed(query)), collection.search(query, recall=0.8))

    # A scan would still find a set that has lost its bucket rows.
    record = digit_records()[5]
    assert hits(sql, search, name, listed(record.points))[0].key == record.key
    index_id = collection._state.definition.index_id
    sql.execute(
        "DELETE FROM slosh.buckets WHERE key = %s AND index_id = %s", [record.key, index_id]
    )
    assert record.key not in keys(hits(sql, search, name, listed(record.points)))


@pytest.mark.parametrize("step", [1, 2, 9, 400])
def test_keys_narrow_the_search_before_the_top_k(digits, sql, step):
    chosen = digit_records()[::step]
    truth = BruteForce(digits.embedding, chosen)
    call = "search(%s, %s::float8[], keys => %s, recall => %s)"
    allowed = [record.key for record in chosen] + ["missing"]
    truth.assert_exact(hits(sql, call, digits.name, listed(QUERIES[0]), allowed, 1), QUERIES[0])
    found = [hits(sql, call, digits.name, listed(query), allowed, 0.95) for query in QUERIES[:20]]
    assert truth.recall(found, QUERIES[:20]) >= 0.95
    assert hits(sql, call, digits.name, POINT, [], 1) == []


@pytest.mark.parametrize(
    ("key", "points", "metadata", "weights"),
    [
        ("a\n", [], None, None),
        ("a", [1, 2], None, None),
        ("a", [[1, 2, 3]], None, None),
        ("a", [[np.nan, 0]], None, None),
        ("a", [[-np.inf, 0]], None, None),
        ("a", [[0, 91]], None, None),
        ("a", POINT, None, [1, 2]),
        ("a", POINT, None, [-1]),
        ("a", POINT, None, [np.nan]),
        ("a", POINT, None, [0]),
        ("a", POINT, [1], None),
        ("", POINT, None, None),
        ("é" * 513, POINT, None, None),
    ],
)
def test_sql_refuses_in_pythons_words(db, name, sql, key, points, metadata, weights):
    collection = db.create_collection(name, 2, normalize="lonlat")
    with pytest.raises(SloshError) as in_python:
        collection.upsert([Record(key, points, metadata, weights)])
    with pytest.raises(psycopg.errors.InvalidParameterValue) as in_sql:
        sql.execute(
            PUT, [name, key, listed(points), metadata and json.dumps(metadata), listed(weights)]
        )
    assert in_sql.value.diag.message_primary == str(in_python.value)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ("search('nowhere', '{{0,0}}'::float8[]) WHERE %s <> ''", 'no collection "nowhere"'),
        ("search(%s, '{}'::float8[])", "has no points"),
        ("search(%s, '{{0,NULL}}'::float8[])", "not all numbers"),
        ("search(%s, '{{0,0}}'::float8[], k => NULL)", "k must be"),
        ("search(%s, '{{0,0}}'::float8[], recall => 2)", "recall must be"),
        ("search(%s, '[1,2]'::vector)", "has 2 numbers, not 256"),
        ("search(%s, '{{1e90,0}}'::float8[])", "too far"),
        ("neighbors(%s, 'nobody')", 'has no set "nobody"'),
        ("within(%s, '{{0,0}}', 'NaN')", "radius must be"),
    ],
)
def test_bad_searches(digits, sql, call, cause):
    with pytest.raises(psycopg.Error, match=cause):
        hits(sql, call, digits.name)


@pytest.mark.parametrize(
    "embedding", ["GeM", "Covariance", "Hyperplane", "SlicedWasserstein(slicer='circular')"]
)
def test_other_embeddings_search_by_key_and_vector(db, name, sql, embedding):
    collection, records = db.create_collection(name, 2, embedding=embedding), blobs(1100)
    collection.upsert(records)
    assert_same(hits(sql, "neighbors(%s, 'b1')", name), collection.neighbors("b1"))
    vector = str(collection.embed(records[1].points).tolist())
    assert hits(sql, "search(%s, %s::vector)", name, vector)[0].key == "b1"
    with pytest.raises(psycopg.errors.FeatureNotSupported, match="cannot embed raw points in SQL"):
        hits(sql, "search(%s, '{{0,0}}'::float8[])", name)


def test_landmarks_are_not_guessed_from_one_set(db, name, sql):
    db.create_collection(name, 2, embedding="MinDist")
    assert hits(sql, "search(%s, '{{0,0}}'::float8[])", name) == []
    with pytest.raises(psycopg.Error, match="from its first data"):
        sql.execute(PUT, [name, "a", POINT, None, None])


@pytest.mark.parametrize("scale", [1, 1e40, 1e-40])
def test_sql_may_write_first_and_from_any_subscript(shapes, sql, scale):
    shifted = f"[0:1][5:6]={{{{{scale},0}},{{0,{scale}}}}}"
    sql.execute(PUT, [shapes.name, "a", shifted, '{"n": 1}', "[3:4]={1,3}"])
    record = Record("a", [[scale, 0], [0, scale]], {"n": 1}, [1, 3])
    assert shapes.upsert([record]).unchanged == 1
    moved = np.add(record.points, scale)
    assert shapes.search(moved, weights=[1, 3])[0].distance == pytest.approx(scale, rel=1e-5, abs=0)
    assert sql.execute("SELECT slosh.remove(%s, ARRAY['a', 'b'])", [shapes.name]).fetchone() == (1,)


def test_functions_compose_in_a_read_only_transaction(digits, sql):
    query = """
        SELECT wanted.key, hit.key FROM (VALUES ('d1'), ('d2')) AS wanted (key),
        LATERAL slosh.neighbors(%s, wanted.key, k => 1, recall => 1) hit ORDER BY 1"""
    with sql.transaction():
        sql.execute("SET TRANSACTION READ ONLY")
        found = sql.execute(query, [digits.name]).fetchall()
    assert found == [(key, digits.neighbors(key, 1, recall=1)[0].key) for key in ("d1", "d2")]


def test_views_show_collections_and_sets(digits, sql):
    query = "SELECT sets, indexed_sets, hashing FROM slosh.collection_info WHERE name = %s"
    assert sql.execute(query, [digits.name]).fetchone() == (5000, 5000, "KMeans")
    query = "SELECT size FROM slosh.set_info WHERE collection = %s AND key = 'd0'"
    assert sql.execute(query, [digits.name]).fetchone() == (len(digit_records()[0].points),)


def test_a_set_at_the_origin_that_sql_fixed_is_sound(shapes, sql):
    sql.execute(PUT, [shapes.name, "a", [[35.0, 1.0]], None, None])
    assert shapes.check() == []
