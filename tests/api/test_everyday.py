"""Calls by filter, pages and keys, merged metadata, frames and pictures."""

import json
import pickle
from dataclasses import asdict

import numpy as np
import pandas as pd
import polars as pl
import psycopg
import pyarrow as pa
import pytest
from helpers import POINT, BruteForce, blobs, digit_queries, digit_records, keys
from hypothesis import given, settings
from hypothesis import strategies as st

import slosh_db
from slosh_db import InvalidInput, NotFound, Record

QUERIES = digit_queries()
VALUES = st.sampled_from([1, 2, "1", None, True, [1], [1, "x"], [[1]], [], {"n": 1}, [{"n": 1}]])


def same(first, second):
    return json.dumps(first) == json.dumps(second)


def matches(metadata, where):
    """The manual's table of filters, in plain Python."""

    def holds(field, operator, value):
        present, stored = field in metadata, metadata.get(field)
        if operator == "$not":
            return not all(holds(field, *pair) for pair in value.items())
        if operator == "$contains":
            return isinstance(stored, list) and any(same(item, value) for item in stored)
        among = present and any(same(stored, one) for one in value)
        return among == (operator == "$in")

    return all(
        not matches(metadata, test)
        if field == "$not"
        else all(holds(field, *pair) for pair in test.items())
        for field, test in where.items()
    )


TESTS = st.recursive(
    st.fixed_dictionaries({"$contains": VALUES})
    | st.dictionaries(st.sampled_from(["$in", "$nin"]), st.lists(VALUES, max_size=3), min_size=1),
    lambda inner: st.fixed_dictionaries({"$not": inner}),
    max_leaves=2,
)
FILTERS = st.recursive(
    st.dictionaries(st.sampled_from("ab"), TESTS, min_size=1),
    lambda inner: st.fixed_dictionaries({"$not": inner}),
    max_leaves=2,
)


def test_filters_have_one_meaning_everywhere(shapes, sql):
    values = VALUES.elements
    records = [Record("none", POINT, {})]
    records += [Record(i, POINT, {"a": a, "b": values[-i]}) for i, a in enumerate(values)]
    shapes.upsert(records)

    @settings(max_examples=80)
    @given(FILTERS)
    def compare(where):
        expected = sorted(str(one.key) for one in records if matches(one.metadata, where))
        assert keys(shapes.search(POINT, 99, where=where)) == expected
        assert [one.key for one in shapes.records(where=where)] == expected
        assert shapes.count(where=where) == len(expected)
        found = sql.execute(
            "SELECT key FROM slosh.records(%s, %s)", [shapes.name, json.dumps(where)]
        )
        assert [key for (key,) in found] == expected

    compare()


def test_delete_by_filter(shapes, sql):
    shapes.upsert(blobs(1100))
    assert shapes.delete(where={"number": {"$gte": 100}}) == 1000
    assert shapes.delete(where={"number": {"$in": []}}) == 0
    call = 'SELECT slosh.remove(%s, filter => \'{"number": {"$lt": 10}}\')'
    assert sql.execute(call, [shapes.name]).fetchone() == (10,)
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="but a filter"):
        sql.execute("SELECT slosh.remove(%s, '{\"number\": 50}')", [shapes.name])
    for careless in ({}, {"$and": []}, {"$or": [{}]}, {"number": {"$nin": []}}):
        with pytest.raises(InvalidInput, match="every set"):
            shapes.delete(where=careless)
    for arguments in ({}, {"where": None}, {"keys": ["b50"], "where": {"number": 50}}):
        with pytest.raises(InvalidInput, match="either"):
            shapes.delete(**arguments)
    assert (shapes.count(), shapes.check()) == (90, [])


@pytest.mark.parametrize("mistaken", [{"label": 1}, pd.DataFrame({"label": [1]})])
def test_a_filter_in_place_of_keys_gets_a_warning(shapes, mistaken):
    shapes.upsert([Record("label", POINT), Record("a", POINT, {"label": 1})])
    with pytest.warns(UserWarning, match=r"delete\(where="):
        assert shapes.delete(mistaken) == 1
    assert keys(shapes.search(POINT)) == ["a"]


@pytest.mark.parametrize("how", [{}, {"where": {"half": 0}}, {"rerank": "chamfer"}])
def test_exact_pages_join_up(digits, how):
    whole = digits.search(QUERIES[0], 21, recall=1, **how)
    pages = [digits.search(QUERIES[0], 7, offset=start, recall=1, **how) for start in (0, 7, 14)]
    assert keys(hit for page in pages for hit in page) == keys(whole)
    assert keys(digits.neighbors("d1", 3, offset=2, recall=1, **how)) == keys(
        digits.neighbors("d1", 5, recall=1, **how)[2:]
    )


def test_a_reranked_page_beyond_the_candidates_gets_a_warning(digits):
    with pytest.warns(UserWarning, match="same candidates=, of at least 110"):
        digits.search(QUERIES[0], offset=100, rerank="hausdorff")


def test_pages_join_up_through_ties(shapes):
    shapes.upsert([*blobs(1000), *(Record(f"twin{i}", POINT) for i in range(60))])
    pages = [shapes.search(POINT, 10, offset=start, recall=1) for start in range(0, 60, 10)]
    assert keys(hit for page in pages for hit in page) == sorted(f"twin{i}" for i in range(60))
    assert shapes.search(POINT, offset=5000) == []


@pytest.mark.parametrize("step", [2, 400])
def test_keys_narrow_a_search(digits, step):
    chosen = digit_records()[::step]
    hits = digits.search(QUERIES[0], keys=[*(one.key for one in chosen), 5], recall=1)
    BruteForce(digits.embedding, chosen).assert_exact(hits, QUERIES[0])
    assert digits.search(QUERIES[0], keys=[]) == []
    with pytest.raises(InvalidInput, match="a list of keys"):
        digits.search(QUERIES[0], keys="d1")


def test_hits_may_carry_their_points_and_a_record_may_be_the_query(shapes):
    shapes.upsert([Record("a", [[0, 0], [4, 4]], weights=[1, 3]), Record("b", [[0, 0], [4, 4]])])
    first, second = shapes.search(shapes.get("a"), with_points=True)
    assert (first.key, first.distance, first.weights.tolist()) == ("a", 0, [1, 3])
    assert (second.points.tolist(), second.weights) == ([[0, 0], [4, 4]], None)
    plain = shapes.search_many([shapes.get("a")])[0]
    assert (plain, plain[0].points) == ([first, second], None)
    assert list(asdict(first)) == ["key", "distance", "metadata"]
    assert pickle.loads(pickle.dumps(second)).points.shape == (2, 2)


def test_merged_metadata_shows_in_every_clients_next_search(shapes, url, sql):
    shapes.upsert(digit_records()[:1500])
    with slosh_db.connect(url) as other:
        cached = other.collection(shapes.name)
        cached.search_many(QUERIES)
        query = shapes.get("d7")
        shapes.update_metadata("d7", {"seen": True, "half": None})
        (hit,) = cached.search(query, 1)
        assert hit.metadata == query.metadata | {"seen": True, "half": None}
        sql.execute("SELECT slosh.update_metadata(%s, 'd8', '{\"seen\": true}')", [shapes.name])
        assert keys(cached.search(query, where={"seen": True})) == ["d7", "d8"]
    with pytest.raises(NotFound):
        shapes.update_metadata("nobody", {})
    assert shapes.check() == []


def test_integer_keys_and_nulls_in_sql(shapes, sql):
    def rows(call, *params):
        return sql.execute(f"SELECT * FROM slosh.{call}", [shapes.name, *params]).fetchall()

    for key in range(1, 7):
        rows("put(%s, %s, %s)", key, [[float(key), 0.0]])
    rows("update_metadata(%s, 2, '{\"a\": 1}')")
    for listed, given_keys in (("%s", [2, 3]), ("%s", ["2", "3"]), ("%s::int[]", "{2,3}")):
        for call in (
            "search(%s, '{{0,0}}'::float8[], keys => KEYS)",
            "search(%s, array_fill(0, '{256}')::vector, keys => KEYS)",
            "within(%s, '{{0,0}}', 99, keys => KEYS)",
            "neighbors(%s, 1, keys => KEYS)",
            "neighbors(%s, '1', keys => KEYS)",
        ):
            assert [row[0] for row in rows(call.replace("KEYS", listed), given_keys)] == ["2", "3"]
    for call in ("search(%s, NULL::float8[])", "search(%s, NULL::vector)", "within(%s, NULL, 1)"):
        assert rows(call) == rows("neighbors(%s, NULL)") == []
    assert rows("remove(%s, 1)") + rows("remove(%s, %s)", [2, 3]) == [(1,), (2,)]
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="list of keys"):
        rows("remove(%s, %s)", ["4", "5"])
    assert rows("remove(%s, keys => %s)", ["4", "5"]) + rows("remove(%s, '{x}')") == [(2,), (0,)]
    assert rows("drop_collection(%s)") + rows("drop_collection(%s, true)") == [(True,), (False,)]


@pytest.mark.parametrize("number", [10**4000, 10**4100, -(10**4100)], ids=["at", "above", "below"])
def test_python_and_sql_agree_on_huge_numbers(shapes, sql, number):
    put = "SELECT slosh.put(%s, 'a', '{{0,0}}', %s)", [shapes.name, f'{{"n": [{number}]}}']
    record = Record("a", POINT, {"n": [number]})
    if abs(number) == 10**4000:
        sql.execute(*put)
        assert shapes.upsert([record]).unchanged == 1
        return
    with pytest.raises(InvalidInput) as in_python:
        shapes.upsert([record])
    with pytest.raises(psycopg.errors.InvalidParameterValue) as in_sql:
        sql.execute(*put)
    assert str(in_python.value) == in_sql.value.diag.message_primary


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_hits_and_records_become_frames(shapes, frame):
    shapes.upsert([Record("a", POINT, {"key": 1}), Record("b", [[2, 0]], {"site": "x"})])
    hits = pa.table(frame(slosh_db.to_columns(shapes.search(POINT)))).to_pydict()
    assert list(hits) == ["key", "distance", "metadata.key", "site"]
    assert (hits["key"], hits["site"]) == (["a", "b"], [None, "x"])
    assert hits["distance"] == pytest.approx([0, np.sqrt(2)])
    records = pa.table(frame(slosh_db.to_columns(shapes.records()))).to_pydict()
    assert slosh_db.to_columns(shapes.search(POINT, keys=[])) == {"key": [], "distance": []}
    assert records["points"] == [POINT, [[2, 0]]]


def test_a_notebook_shows_users_text_as_text(shapes):
    shapes.upsert([Record("<script>", POINT, {"<b>": "\x1b"})])
    shown = shapes.search(POINT)._repr_html_()
    assert "&lt;script&gt;" in shown
    assert not {"<script>", "<b>", "\x1b"} & {
        shown[i:j] for i in range(400) for j in range(i, i + 9)
    }
    assert "1, of 2-D points" in shapes._repr_html_()


def test_plots_are_figures(digits):
    hits = digits.search(QUERIES[0], 3)
    figure = slosh_db.plots.neighbors(digits, QUERIES[0], hits)
    assert [axes.get_title().split()[0] for axes in figure.axes] == ["query", *keys(hits)]
    assert np.array_equal(figure.axes[1].lines[1].get_xydata(), digits.get(hits[0].key).points)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_long_calls_report_progress(shapes):
    told = []
    shapes.upsert(blobs(1000), progress=lambda *step: told.append(step))
    assert {("loading", 1000, 1000), ("hashing", 1000, 1000)} <= set(told)
    assert shapes.reindex(progress=True)
    assert slosh_db.__version__[0].isdigit()
