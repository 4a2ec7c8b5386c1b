"""A collection follows a user's table, whoever writes to it."""

from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from helpers import blobs

from slosh_db import InvalidInput, NotFound

ROWS = (
    "INSERT INTO {t} SELECT i, ARRAY[[i, 0], [0, i]], 'site ' || i % 2 FROM generate_series(1, 6) i"
)


@pytest.fixture
def table(shapes, sql):
    sql.execute(f"CREATE TABLE {shapes.name} (id integer PRIMARY KEY, points float8[], site text)")
    sql.execute(ROWS.format(t=shapes.name))
    yield shapes.name
    sql.execute(f"DROP TABLE IF EXISTS {shapes.name}")


def attach(sql, name, table=None):
    return sql.execute(
        "SELECT slosh.attach(%s, %s, metadata_columns => '{site}')", [name, table or name]
    ).fetchone()[0]


def assert_in_step(collection, sql, table=None):
    rows = sql.execute(
        f"SELECT id::text, points, site FROM {table or collection.name} WHERE points IS NOT NULL"
    )
    stored = {r.key: (r.points.tolist(), r.metadata["site"]) for r in collection.records()}
    assert stored == {key: (points, site) for key, points, site in rows}
    assert collection.check() == []


@pytest.mark.parametrize(
    "change",
    [
        "INSERT INTO {t} VALUES (7, '{{{{1,1}}}}', NULL), (8, NULL, 'x')",
        "INSERT INTO {t} VALUES (1, '{{{{9,9}}}}')"
        " ON CONFLICT (id) DO UPDATE SET points = excluded.points",
        "UPDATE {t} SET points = '{{{{5,5}}}}' WHERE id < 3",
        "UPDATE {t} SET site = 'elsewhere'",
        "UPDATE {t} SET points = NULL WHERE id = 2",
        "UPDATE {t} SET id = id + 100",
        "UPDATE {t} SET id = id - 1",
        "DELETE FROM {t} WHERE id > 2",
        "TRUNCATE {t}",
        "BEGIN; DELETE FROM {t}; ROLLBACK",
    ],
)
def test_changes_are_followed(shapes, sql, table, change):
    assert attach(sql, table) == 6
    shapes.reindex()
    sql.execute(change.format(t=table))
    assert_in_step(shapes, sql)


def test_copy_and_swapped_keys_are_followed(shapes, sql, name):
    sql.execute(
        f"CREATE TABLE {name} (id integer PRIMARY KEY DEFERRABLE, points float8[], site text)"
    )
    attach(sql, name)
    with sql.cursor().copy(f"COPY {name} FROM STDIN") as copy:
        copy.write("1\t{{1,1}}\ta\n2\t{{2,2}}\tb\n3\t\\N\tc\n")
    sql.execute(f"UPDATE {name} SET id = 4 - id")
    assert_in_step(shapes, sql)
    sql.execute(f"DROP TABLE {name}")
    assert shapes.info().attached_to is None


def test_partitions_are_followed(shapes, sql, name):
    sql.execute(
        f"""CREATE TABLE {name} (id integer PRIMARY KEY, points float8[], site text)
        PARTITION BY RANGE (id);
        CREATE TABLE {name}_low PARTITION OF {name} FOR VALUES FROM (0) TO (4);
        CREATE TABLE {name}_high PARTITION OF {name} DEFAULT"""
    )
    attach(sql, name)
    for change in (ROWS, "UPDATE {t} SET id = 50 WHERE id = 1", "TRUNCATE {t}_low", "TRUNCATE {t}"):
        sql.execute(change.format(t=name))
        assert_in_step(shapes, sql)
    assert shapes.detach()
    sql.execute(f"DROP TABLE {name}")


def test_a_bad_row_fails_the_users_statement(shapes, sql, table):
    attach(sql, table)
    with pytest.raises(psycopg.Error, match='set "1" has points of dimension 3'):
        sql.execute(f"UPDATE {table} SET points = '{{{{1,2,3}}}}'")
    assert_in_step(shapes, sql)


def test_detaching_keeps_the_sets_and_dropping_keeps_the_rows(db, shapes, sql, table):
    attach(sql, table)
    assert (shapes.detach(), shapes.detach()) == (True, False)
    sql.execute(f"DELETE FROM {table} WHERE id = 1")
    assert shapes.count() == 6
    attach(sql, table)
    db.drop_collection(table)
    assert sql.execute(f"DELETE FROM {table}").rowcount == 5


def test_deleting_a_rows_set_gets_a_warning(shapes, sql, table, caplog):
    attach(sql, table)
    assert shapes.delete([1]) == 1
    assert f"follows the table {table}" in caplog.text


def test_impossible_attachments_are_refused(shapes, table):
    for arguments, cause in (
        (("id", "nothing"), "has no column"),
        (("id", "site"), "an array of numbers, vector"),
        (("site", "points"), "unique constraint"),
    ):
        with pytest.raises(InvalidInput, match=cause):
            shapes.attach(table, *arguments)
    with pytest.raises(NotFound, match="does not exist"):
        shapes.attach("nowhere")


def test_a_bulk_backfill_keeps_up_with_writers(shapes, sql, table, slosh):
    with sql.cursor().copy(f"COPY {table} FROM STDIN") as copy:
        for i, record in enumerate(blobs(6000), 10):
            copy.write_row((i, record.points.tolist() if i % 50 else None, "bulk"))
    with ThreadPoolExecutor(1) as thread:
        loading = thread.submit(slosh, "attach", table, table, "--metadata", "site")
        for i in range(10**6):
            sql.execute(f"UPDATE {table} SET points = ARRAY[[{i}, 1]] WHERE id = {i * 37 % 6000}")
            sql.execute(f"DELETE FROM {table} WHERE id = {i * 91 % 6000} AND id > 3000")
            if loading.done():
                break
    assert "added" in loading.result().stderr
    assert_in_step(shapes, sql)
    assert shapes.info().index is not None
