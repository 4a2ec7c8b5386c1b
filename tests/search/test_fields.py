"""Choosing a collection's fields, and what their index spares a filter."""

import json
from concurrent.futures import ThreadPoolExecutor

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
    rows_read,
    someone_waits,
)

from slosh_db import InvalidInput, Record

QUERIES = digit_queries()[:60]
RECORDS = [
    Record(one.key, one.points, one.metadata | {"day": f"2026-{i % 12 + 1:02}-{i % 25 + 1:02}"})
    for i, one in enumerate(digit_records())
]
FILTERS = {
    "equal": ({"number": 7}, 1),
    "numbers": ({"number": {"$gt": 100, "$lte": 150}}, 50),
    "text": ({"day": {"$gte": "2026-03-01", "$lt": "2026-03-04"}}, 51),
    "in": ({"number": {"$in": [1, 2, "3", None]}}, 2),
    "and": ({"number": {"$lt": 300}, "half": 1}, 150),
    "or": ({"$or": [{"number": {"$lt": 20}}, {"number": {"$gte": 4990}}]}, 30),
}


@pytest.fixture(scope="module")
def dated(db):
    collection = db.create_collection("dated", 2, fields=["number", "day", "label"])
    collection.upsert(RECORDS)
    yield collection
    db.drop_collection("dated")


@one_node
@pytest.mark.parametrize("case", FILTERS)
@pytest.mark.parametrize(
    "use",
    [
        "SELECT count(*) FROM slosh.search('dated', '{{0,0}}'::float8[], 10, %s)",
        "SELECT slosh.count('dated', %s)",
        "SELECT count(*) FROM slosh.records('dated', %s)",
        "SELECT slosh.remove('dated', filter => %s)",
    ],
)
def test_a_filter_reads_little_more_than_its_sets(dated, sql, case, use):
    where, count = FILTERS[case]
    with sql.transaction(force_rollback=True), rows_read(sql, "slosh.vectors") as read:
        (found,) = sql.execute(use, [json.dumps(where)]).fetchone()
    assert found == (min(count, 10) if "search" in use else count)
    assert read[0] <= 8 * count + 20


@pytest.mark.parametrize(
    "where",
    [
        {"label": 3},
        {"number": {"$lt": 1500}},
        {"number": {"$gte": 500}},
        {"label": {"$lt": 4}, "number": {"$lt": 1200}},
    ],
)
def test_the_recall_holds_whichever_plan_is_taken(dated, uncached, where):
    matching = set(keys(dated.records(where=where)))
    truth = BruteForce(dated.embedding, [one for one in RECORDS if one.key in matching])
    found = uncached.collection("dated").search_many(QUERIES, where=where)
    assert truth.recall(found, QUERIES) >= 0.99
    assert list(map(keys, dated.search_many(QUERIES, where=where))) == list(map(keys, found))
    truth.assert_exact(dated.search(QUERIES[0], where=where, recall=1), QUERIES[0])


def entries(sql, collection):
    query = "SELECT field, count(*) FROM slosh.field_values WHERE collection_id = %s GROUP BY 1"
    return dict(sql.execute(query, [collection._state.id]))


@pytest.mark.parametrize("way", ["python", "sql", "cli"])
def test_reindex_changes_the_fields_and_remembers_them(db, name, sql, slosh, way):
    def reindex(fields=None):
        if way == "python":
            collection.reindex(fields=fields)
        elif way == "sql":
            sql.execute("SELECT slosh.reindex(%s, fields => %s)", [name, fields])
        else:
            slosh("reindex", name, *(() if fields is None else ("--fields", ",".join(fields))))

    if way == "cli":
        slosh("create", name, "--dim", 2, "--fields", "number,half")
    elif way == "sql":
        sql.execute("SELECT slosh.create_collection(%s, 2, fields => '{number,half}')", [name])
    collection = db.create_collection(name, 2, fields=["half", "number", "half"], exist_ok=True)
    collection.upsert(RECORDS[:30])
    assert entries(sql, collection) == {"half": 30, "number": 30}
    reindex(["number", "day"])
    reindex()
    assert (collection.info().fields, entries(sql, collection)) == (
        ["day", "number"],
        {"day": 30, "number": 30},
    )
    assert "day, number" in slosh("info", name).output
    reindex([])
    assert (collection.info().fields, entries(sql, collection)) == ([], {})
    with pytest.raises(InvalidInput, match="exists with fields"):
        db.create_collection(name, 2, fields=["day"], exist_ok=True)


def test_ingest_takes_fields(slosh, db, name, tmp_path):
    (tmp_path / "a.csv").write_text("id,x,y,day\na,0,0,3\n")
    slosh("ingest", name, "a.csv", "--key", "id", "--metadata", "day", "--fields", "day")
    assert (db.collection(name).info().fields, db.collection(name).count(where={"day": 3})) == (
        ["day"],
        1,
    )


@pytest.mark.parametrize("fields", ["day", [""], ["$and"], [None], ["x" * 300]])
def test_bad_names_are_refused(db, name, sql, fields):
    with pytest.raises(InvalidInput, match="field"):
        db.create_collection(name, 2, fields=fields)
    if isinstance(fields, list):
        with pytest.raises(psycopg.DataError, match="field's name"):
            sql.execute(
                "SELECT slosh.create_collection(%s, 2, fields => %s::text[])", [name, fields]
            )


@pytest.mark.parametrize("chosen", [None, ["other"]])
def test_a_tables_columns_are_the_fields_unless_others_are_given(db, name, sql, chosen):
    collection = db.create_collection(name, 2, fields=chosen)
    sql.execute(f"CREATE TABLE {name} (id int PRIMARY KEY, day date, site text, points float8[])")
    sql.execute(f"INSERT INTO {name} VALUES (1, '2026-01-02', 'a', '{{{{0,0}}}}')")
    sql.execute("SELECT slosh.attach(%s, %s, metadata_columns => '{day}')", [name, name])
    assert collection.info().fields == (chosen or ["day"])
    collection.attach(name, metadata_columns=["site", "day"])
    assert (collection.info().fields, collection.check()) == (chosen or ["day", "site"], [])
    assert keys(collection.search(POINT, where={"day": {"$gt": "2026-01-01"}, "site": "a"})) == [
        "1"
    ]
    sql.execute(f"DROP TABLE {name}")


@pytest.mark.parametrize("way", ["python", "sql"])
def test_writes_during_a_rebuild_reach_a_new_field(shapes, sql, url, way):
    shapes.upsert(blobs(50))
    with (
        ThreadPoolExecutor(1) as thread,
        psycopg.connect(url, autocommit=True) as builder,
        psycopg.connect(url) as slow,
    ):
        slow.execute("SELECT slosh.put(%s, 'slow', '{{0,0}}', '{\"number\": 99}')", [shapes.name])
        rebuilding = thread.submit(
            lambda: (
                shapes.reindex(fields=["number"])
                if way == "python"
                else builder.execute(
                    "SELECT slosh.reindex(%s, fields => '{number}')", [shapes.name]
                )
            )
        )
        someone_waits(sql)
        slow.commit()
        rebuilding.result()
    assert (keys(shapes.records(where={"number": 99})), entries(sql, shapes)) == (
        ["slow"],
        {"number": 51},
    )


def test_check_finds_a_missing_entry_and_repair_restores_it(db, name, sql):
    collection = db.create_collection(name, 2, fields=["number"])
    collection.upsert(blobs(5))
    sql.execute(
        "DELETE FROM slosh.field_values WHERE key = 'b3' AND collection_id = %s",
        [collection._state.id],
    )
    assert collection.check(repair=True) == [("b3", "one of its fields is missing from the index")]
    assert (collection.check(), collection.count(where={"number": 3})) == ([], 1)
