"""Filters against a plain Python reading of their meaning."""

import json
import operator

import pytest
from helpers import POINT, keys
from hypothesis import given, settings
from hypothesis import strategies as st
from psycopg.sql import SQL

from slosh_db import InvalidInput, Record

FIELDS = ["a", "q\"%s'\\", "名.x"]
VALUES = [
    None,
    True,
    False,
    0,
    1,
    1.5,
    -2,
    2**53,
    2**53 + 1,  # the same in float8
    10**400,
    1e-320,
    "long" * 30,
    "long" * 30 + "er",  # the same as far as the index reads
    "true",
    "",
    "1",
    "Z",
    "a",
    "é",
    '") || (1 == 1',
    [],
    [1],
    [1, "a"],
    [[1]],
    {},
    {"k": 1},
    {"k": 1, "l": [2]},
]
METADATA = [{}] + [{field: value, "b": i % 2} for field in FIELDS for i, value in enumerate(VALUES)]
ORDERINGS = {"$gt": operator.gt, "$gte": operator.ge, "$lt": operator.lt, "$lte": operator.le}

values = st.sampled_from(VALUES)
ordered = values.filter(lambda v: type(v) in (int, float, str))
tests = (
    values
    | st.fixed_dictionaries(
        {},
        optional={
            "$eq": values,
            "$ne": values,
            "$in": st.lists(values, max_size=4),
            "$exists": st.booleans(),
        },
    )
    | st.dictionaries(st.sampled_from(list(ORDERINGS)), ordered, min_size=1, max_size=2)
)
filters = st.recursive(
    st.dictionaries(st.sampled_from([*FIELDS, "b"]), tests, max_size=2),
    lambda inner: st.dictionaries(st.sampled_from(["$and", "$or"]), st.lists(inner, max_size=3)),
    max_leaves=4,
)


def matches(metadata, where):
    def holds(field, test):
        if field in ("$and", "$or"):
            return (all if field == "$and" else any)(matches(metadata, one) for one in test)
        if not (isinstance(test, dict) and any(name.startswith("$") for name in test)):
            test = {"$eq": test}
        return all(compares(field, *pair) for pair in test.items())

    def compares(field, name, value):
        if name == "$exists":
            return (field in metadata) == value
        if name == "$in":
            return any(compares(field, "$eq", one) for one in value)
        if name in ("$eq", "$ne"):
            return (field in metadata and json.dumps(metadata[field]) == json.dumps(value)) == (
                name == "$eq"
            )
        kinds = (str,) if isinstance(value, str) else (int, float)
        return type(metadata.get(field)) in kinds and ORDERINGS[name](metadata[field], value)

    return all(holds(*pair) for pair in where.items())


@pytest.fixture
def labelled(shapes):
    shapes.upsert(Record(f"{i:03}", POINT, metadata) for i, metadata in enumerate(METADATA))
    return shapes


@pytest.fixture(params=[[*FIELDS, "b"], ["a"]], ids=["all indexed", "one indexed"])
def indexed(labelled, request):
    labelled.reindex(fields=request.param)
    return labelled


@settings(max_examples=300)
@given(where=filters)
def test_a_filter_means_the_same_everywhere(labelled, sql, where):
    expected = [f"{i:03}" for i, metadata in enumerate(METADATA) if matches(metadata, where)]
    assert keys(labelled.search(POINT, 100, where=where)) == expected
    query = "SELECT key FROM slosh.search(%s, '{{0,0}}'::float8[], 100, %s::jsonb)"
    assert [key for (key,) in sql.execute(query, [labelled.name, json.dumps(where)])] == expected


@settings(max_examples=300)
@given(where=filters)
def test_indexed_fields_change_no_filters_sets(indexed, where):
    expected = [f"{i:03}" for i, metadata in enumerate(METADATA) if matches(metadata, where)]
    assert keys(indexed.search(POINT, 100, where=where)) == expected
    assert keys(indexed.search(POINT, 2, where=where)) == expected[:2]
    assert (keys(indexed.records(where=where)), indexed.count(where=where)) == (
        expected,
        len(expected),
    )


def test_each_comparison_with_each_value_through_the_index(labelled):
    labelled.reindex(fields=["a"])
    for value in VALUES:
        for name in ["$eq", *(ORDERINGS if type(value) in (int, float, str) else ())]:
            where = {"a": {name: value}}
            assert labelled.count(where=where) == sum(matches(one, where) for one in METADATA)


@given(
    changes=st.lists(
        st.tuples(st.sampled_from(["upsert", "put", "merge", "delete"]), st.integers(0, 5), values),
        max_size=12,
    ),
    test=tests,
)
def test_the_index_on_a_field_follows_each_kind_of_write(db, name, sql, changes, test):
    collection, model = db.create_collection(name, 2, fields=["a"], exist_ok=True), {}
    collection.delete(range(6))
    for change, key, value in changes:
        if change == "delete":
            collection.delete(where={"a": {"$eq": value}})
            model = {k: one for k, one in model.items() if not matches(one, {"a": {"$eq": value}})}
            continue
        if change == "merge" and key in model:
            collection.update_metadata(key, {"a": value})
        elif change == "put":
            sql.execute(
                "SELECT slosh.put(%s, %s, '{{0,0}}', %s)", [name, key, json.dumps({"a": value})]
            )
        else:
            collection.upsert([Record(key, POINT, {"a": value})])
        model[key] = {"a": value}
    expected = sorted(str(key) for key, one in model.items() if matches(one, {"a": test}))
    assert keys(collection.records(where={"a": test})) == expected
    entries = "SELECT count(*) FROM slosh.field_values WHERE collection_id = %s"
    single = sum(not isinstance(one["a"], list | dict) for one in model.values())
    assert sql.execute(entries, [collection._state.id]).fetchone() == (single,)


@pytest.mark.parametrize("value", VALUES)
def test_the_metadata_index_agrees_on_each_kind_of_value(labelled, sql, value):
    path = sql.execute("SELECT slosh._filter(%s)::text", [json.dumps({"a": value})]).fetchone()[0]
    query = SQL(
        "SELECT count(*) FROM slosh.vectors WHERE metadata @? {} AND collection_id + 0 = {}"
    ).format(path, labelled._state.id)
    sql.execute("SET enable_seqscan = off; SET enable_indexscan = off")
    plan = str(sql.execute(SQL("EXPLAIN ") + query).fetchall())
    assert "vectors_metadata" in plan or value in ([], {})  # those hold nothing to look up
    assert sql.execute(query).fetchone() == (1,)


def test_long_lists_work(labelled):
    assert len(labelled.search(POINT, where={"a": {"$in": list(range(20_000))}})) == 2


def nested(depth):
    return {"$and": [nested(depth - 1)]} if depth else {"a": 1}


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ({"a": {"$regex": "x"}}, "is not one of"),
        ({"a": {"$gt": 1, "b": 2}}, "is not one of"),
        ({"$nor": {}}, "expected a field"),
        ({"$or": {}}, "list of filters"),
        ({"$or": [1]}, "JSON object"),
        ({"a": {"$in": 1}}, "takes a list"),
        ({"a": {"$gt": None}}, "number or text"),
        ({"a": {"$exists": 1}}, "true or false"),
        (nested(40), "32 levels"),
        (nested(200), "100 levels"),
    ],
)
def test_bad_filters_are_refused(shapes, where, cause):
    with pytest.raises(InvalidInput, match=cause):
        shapes.search(POINT, where=where)
