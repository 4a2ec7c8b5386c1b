"""Each kind of table, key and statement is followed wholly, or refused with the reason."""

import numpy as np
import psycopg
import pytest
from helpers import POINT, keys, one_node
from psycopg.conninfo import make_conninfo

import slosh_db
from slosh_db import InvalidInput, Record

pytestmark = one_node


@pytest.fixture
def run(shapes, sql):
    """Runs statements in a schema of the test's own, where ATTACH attaches the table t."""
    sql.execute(f"CREATE SCHEMA {shapes.name}; SET search_path = {shapes.name}, public")

    def execute(statements, options=""):
        attach = f"SELECT slosh.attach('{shapes.name}', 't'{options})"
        return sql.execute(statements.replace("ATTACH;", attach + ";"))

    yield execute
    sql.execute(f"ROLLBACK; DROP SCHEMA {shapes.name} CASCADE")


def stored(collection):
    assert collection.check() == []
    return {record.key: record.points[0, 0] for record in collection.records()}


PLAIN = "CREATE TABLE t (id integer PRIMARY KEY, points float8[], note text);"
THREE = "INSERT INTO t SELECT i, ARRAY[[i, 0]] FROM generate_series(1, 3) i;"


@pytest.mark.parametrize(
    ("kind", "first", "second", "text"),
    [
        ('text COLLATE "POSIX"', "a", "B", "B"),
        ("char(5)", "a", "bc", "bc"),
        ("numeric", "1.0", "1.50", "1.50"),
        ("float8", "1", "0.30000000000000004", "0.30000000000000004"),
        ("boolean", "t", "f", "false"),
        ("uuid", "0" * 32, "f" * 32, "ffffffff-ffff-ffff-ffff-ffffffffffff"),
        ("timestamptz", "2020-01-01 00:00Z", "2021-02-03 04:00Z", "2021-02-03 04:00:00+00"),
        ("date", "2020-01-01", "2021-02-03", "2021-02-03"),
        ("interval", "1 day", "2 days", "2 days"),
        ("bytea", "a", "b", "\\x62"),
        ("integer[]", "{1}", "{1,2}", "{1,2}"),
        ("mood", "sad", "glad", "glad"),
        ("positive", "1", "2", "2"),
    ],
)
def test_keys_have_one_text_in_every_session(shapes, run, kind, first, second, text):
    run(
        f"""CREATE TYPE mood AS ENUM ('sad', 'glad');
        CREATE DOMAIN positive AS int CHECK (VALUE > 0);
        CREATE TABLE t (id {kind} PRIMARY KEY, points float8[]);
        SET TimeZone = 'Asia/Tokyo';
        INSERT INTO t VALUES ('{first}', '{{{{1,0}}}}'), ('{second}', '{{{{2,0}}}}')"""
    )
    assert shapes.attach(f"{shapes.name}.t").added == 2
    run(
        f"""SET TimeZone = 'America/Lima'; SET DateStyle = German; SET IntervalStyle = iso_8601;
        SET bytea_output = escape; SET extra_float_digits = -3;
        DELETE FROM t WHERE id = '{first}'; UPDATE t SET points = '{{{{7,0}}}}'"""
    )
    assert stored(shapes) == {text: 7}


def test_times_in_metadata_are_in_utc(shapes, run):
    run(
        "CREATE TABLE t (id int PRIMARY KEY, points float8[], at timestamptz); ATTACH;",
        ", metadata_columns => '{at}'",
    )
    for key, zone in enumerate(("Asia/Tokyo", "America/Lima")):
        run(f"SET TimeZone = '{zone}'")
        run(f"INSERT INTO t VALUES ({key}, '{{{{0,0}}}}', '2020-01-01 12:00Z')")
    assert keys(shapes.search(POINT, where={"at": "2020-01-01T12:00:00+00:00"})) == ["0", "1"]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (PLAIN + "CREATE TABLE child () INHERITS (t)", "children by inheritance"),
        ("CREATE VIEW t AS SELECT 1 AS id, ARRAY[[1.0, 1]] AS points", "not a table"),
        ("CREATE TABLE t (id int, b int, points float8[], UNIQUE (id, b))", "unique constraint"),
        (
            "CREATE TABLE t (id int, points float8[]); CREATE UNIQUE INDEX ON t (id) WHERE id > 0",
            "unique constraint",
        ),
        (
            "CREATE TABLE t (id int, points float8[]) PARTITION BY LIST (id);"
            "CREATE TABLE p PARTITION OF t DEFAULT; CREATE UNIQUE INDEX ON ONLY t (id)",
            "valid unique constraint",
        ),
        (
            "CREATE TABLE t (id int UNIQUE, points int[] GENERATED ALWAYS AS (ARRAY[[id, 0]]))",
            "virtual generated column",
        ),
    ],
)
def test_what_cannot_be_followed_is_refused(shapes, run, sql, table, cause):
    if "GENERATED" in table and sql.info.server_version < 180000:
        pytest.skip("virtual columns came with PostgreSQL 18")
    run(table)
    with pytest.raises(InvalidInput, match=cause):
        shapes.attach(f"{shapes.name}.t")
    assert shapes.info().attached_to is None


def test_a_child_that_comes_later_is_reported(shapes, run):
    run(
        PLAIN
        + "ATTACH; CREATE TABLE child () INHERITS (t); INSERT INTO child VALUES (1, '{{1,1}}')"
    )
    assert "children by inheritance" in shapes.check()[0].problem
    assert "children by inheritance" in shapes.info().attachment_problem


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        (
            "MERGE INTO t USING (VALUES (1), (2), (4)) s (id) ON t.id = s.id"
            " WHEN MATCHED AND t.id = 1 THEN DELETE WHEN MATCHED THEN UPDATE SET points = '{{8,0}}'"
            " WHEN NOT MATCHED THEN INSERT VALUES (s.id, '{{9,0}}')",
            {"2": 8, "3": 3, "4": 9},
        ),
        (
            "WITH gone AS (DELETE FROM t WHERE id = 1 RETURNING id)"
            " INSERT INTO t SELECT id, '{{9,0}}' FROM gone",
            {"1": 9, "2": 2, "3": 3},
        ),
        (
            "CREATE TABLE parent (id int PRIMARY KEY); INSERT INTO parent VALUES (1), (2), (3);"
            "ALTER TABLE t ADD FOREIGN KEY (id) REFERENCES parent"
            " ON DELETE CASCADE ON UPDATE CASCADE;"
            "DELETE FROM parent WHERE id = 1; UPDATE parent SET id = 5 WHERE id = 2",
            {"5": 2, "3": 3},
        ),
        (
            "CREATE TABLE parent (id int PRIMARY KEY); INSERT INTO parent VALUES (1), (2), (3);"
            "ALTER TABLE t ADD FOREIGN KEY (id) REFERENCES parent; TRUNCATE parent CASCADE",
            {},
        ),
        ("CREATE VIEW v AS TABLE t; DELETE FROM v WHERE id < 3", {"3": 3}),
        (
            "BEGIN; SAVEPOINT s; DELETE FROM t; ROLLBACK TO s; DELETE FROM t WHERE id > 1; END",
            {"1": 1},
        ),
        (
            "ALTER TABLE t RENAME TO u; ALTER TABLE u DROP note; DELETE FROM u WHERE id > 1",
            {"1": 1},
        ),
    ],
)
def test_statements_of_every_kind(shapes, run, statements, expected):
    run(PLAIN + THREE + "ATTACH;")
    run(statements)
    assert stored(shapes) == expected


def test_a_stored_generated_column_is_followed(shapes, run):
    run(
        """CREATE TABLE t (
            id int PRIMARY KEY, points int[] GENERATED ALWAYS AS (ARRAY[[id, 0]]) STORED);
        ATTACH; INSERT INTO t VALUES (1), (2); UPDATE t SET id = 5 WHERE id = 1"""
    )
    assert stored(shapes) == {"5": 5, "2": 2}


@pytest.mark.parametrize("trigger", ["a_first", "z_last"])
@pytest.mark.parametrize(
    ("action", "expected"),
    [
        (
            "UPDATE t SET points = ARRAY[[10 * id, 0]] WHERE id = NEW.id",
            {"1": 10, "2": 20, "3": 30},
        ),
        ("UPDATE t SET note = 'seen' WHERE id = NEW.id", {"1": 1, "2": 2, "3": 3}),
        ("DELETE FROM t WHERE id = NEW.id AND id < 3", {"3": 3}),
        ("DELETE FROM t WHERE id = NEW.id + 1", {"1": 1}),
        ("UPDATE t SET id = -id WHERE id = NEW.id", {"-1": 1, "-2": 2, "-3": 3}),
    ],
)
def test_the_tables_own_triggers_have_the_last_word(run, trigger, action, expected, shapes):
    run(
        f"""{PLAIN} ATTACH;
        CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN {action.replace("'", "''")}; RETURN NULL; END';
        CREATE TRIGGER {trigger} AFTER INSERT ON t FOR EACH ROW EXECUTE FUNCTION f(); {THREE}"""
    )
    assert stored(shapes) == expected


@pytest.mark.parametrize(
    ("ending", "expected"),
    [
        ("DELETE FROM t WHERE note = 'twin'", {"1": 1}),
        ("DELETE FROM t WHERE note IS NULL", {"1": 9}),
        ("UPDATE t SET id = 2 WHERE note = 'twin'", {"1": 1, "2": 9}),
    ],
)
def test_a_passing_duplicate_leaves_each_row_its_set(shapes, run, ending, expected):
    run(PLAIN.replace("KEY", "KEY DEFERRABLE INITIALLY DEFERRED") + "ATTACH;")
    run("INSERT INTO t VALUES (1, '{{1,0}}')")
    run("BEGIN; INSERT INTO t VALUES (1, '{{9,0}}', 'twin');" + ending + "; COMMIT")
    assert stored(shapes) == expected


PARTITIONED = """
    CREATE TABLE t (id integer PRIMARY KEY, points float8[]) PARTITION BY RANGE (id);
    CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
    CREATE TABLE spare (points float8[], id integer NOT NULL);
    INSERT INTO spare VALUES ('{{15,0}}', 15);"""
LATER = "CREATE TABLE high PARTITION OF t DEFAULT; INSERT INTO t VALUES (20, '{{20,0}}');"
REPLACED = (
    "ALTER TABLE t DETACH PARTITION low; CREATE TABLE new PARTITION OF t DEFAULT;"
    "INSERT INTO t VALUES (1, '{{7,0}}'); TRUNCATE low"
)
JOINED = "ALTER TABLE t ATTACH PARTITION spare FOR VALUES FROM (10) TO (20)"


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        (LATER + "TRUNCATE t", {}),
        (LATER + "TRUNCATE high", {"1": 1, "2": 2, "3": 3}),
        (LATER + "DROP TABLE low", {"20": 20}),
        (LATER + "ALTER TABLE t DETACH PARTITION low", {"20": 20}),
        (REPLACED, {"1": 7}),
        (JOINED, {"1": 1, "2": 2, "3": 3, "15": 15}),
        (JOINED + "; UPDATE t SET id = id + 10 WHERE id < 3", {"11": 1, "12": 2, "3": 3, "15": 15}),
        ("DROP TABLE t", {"1": 1, "2": 2, "3": 3}),
    ],
)
def test_partitions_are_followed_as_they_come_and_go(shapes, run, statements, expected):
    run(PARTITIONED + THREE + "ATTACH;")
    run(statements)
    assert stored(shapes) == expected


def test_without_an_event_trigger_check_finds_what_partitions_did(tmp_path, caplog):
    with slosh_db.connect(tmp_path) as host, psycopg.connect(host.url, autocommit=True) as admin:
        admin.execute("CREATE ROLE owner LOGIN")
        admin.execute("CREATE DATABASE app OWNER owner")
        psycopg.connect(host.url, dbname="app", autocommit=True).execute("CREATE EXTENSION vector")
        url = make_conninfo(host.url, dbname="app", user="owner")
        with slosh_db.connect(url) as db, psycopg.connect(url, autocommit=True) as sql:
            sql.execute(PARTITIONED + THREE)
            shapes = db.create_collection("shapes", 2)
            shapes.attach("t")
            assert "attach again after you add, attach, detach or drop" in caplog.text
            sql.execute(JOINED + ";" + REPLACED)
            assert sorted(key for key, _ in shapes.check()) == ["15", "2", "3"]
            sql.execute("SELECT slosh.attach('shapes', 't')")
            assert stored(shapes) == {"1": 7, "15": 15}
            sql.execute("DROP TABLE new;" + LATER + "TRUNCATE t")
            assert stored(shapes) == {}


UNSEEN = """
    INSERT INTO t VALUES (4, '{{4,0}}'); UPDATE t SET points = '{{9,0}}' WHERE id = 1;
    DELETE FROM t WHERE id = 2;"""


@pytest.mark.parametrize(
    ("statements", "faulty", "expected"),
    [
        (
            "ALTER TABLE t DISABLE TRIGGER USER;" + UNSEEN + "ALTER TABLE t ENABLE TRIGGER USER",
            ["1", "2", "4"],
            {"1": 9, "3": 3, "4": 4},
        ),
        (
            "SET session_replication_role = replica;" + UNSEEN + "RESET session_replication_role",
            ["1", "2", "4"],
            {"1": 9, "3": 3, "4": 4},
        ),
        (
            "ALTER TABLE t ALTER points TYPE real[] USING ARRAY[[id * id, 0]]",
            ["2", "3"],
            {"1": 1, "2": 4, "3": 9},
        ),
    ],
)
def test_check_compares_with_the_table_and_repair_mends(shapes, run, statements, faulty, expected):
    shapes.upsert([Record("by hand", POINT)])
    run(PLAIN + THREE + "ATTACH;")
    run(statements)
    assert sorted(key for key, _ in shapes.check(repair=True)) == faulty
    assert stored(shapes) == expected | {"by hand": 0}


def test_check_tells_of_disabled_triggers(shapes, run):
    run(PLAIN + "ATTACH; ALTER TABLE t DISABLE TRIGGER USER")
    assert {problem.split()[-1] for _, problem in shapes.check()} == {"disabled"}


@pytest.mark.parametrize("change", ["RENAME points TO outline", "DROP points"])
def test_a_lost_column_gives_an_error_that_says_what_to_do(shapes, run, change):
    run(f"{PLAIN} {THREE} ATTACH; ALTER TABLE t {change}")
    with pytest.raises(psycopg.Error, match=r'(?s)no column "points".*slosh.attach again'):
        run("DELETE FROM t")
    assert 'no column "points"' in shapes.check()[0].problem


def test_other_metadata_lives_through_an_update_of_the_row(shapes, run):
    run(PLAIN + THREE + "ATTACH;", ", metadata_columns => '{note}'")
    shapes.update_metadata(1, {"seen": True})
    run("UPDATE t SET note = 'x'; UPDATE t SET points = '{{5,0}}'")
    assert (shapes.get(1).metadata, shapes.check()) == ({"seen": True, "note": "x"}, [])


@pytest.mark.parametrize("emptying", ["TRUNCATE t", "DELETE FROM t", None])
@pytest.mark.parametrize("indexed", [False, True])
def test_an_emptied_collection_takes_a_new_origin(shapes, run, emptying, indexed):
    far = [Record(i, np.array([[1e9 + i / 8, 0]])) for i in range(1, 4)]
    run(PLAIN + THREE + "ATTACH;")
    if indexed:
        shapes.reindex()
    if emptying:
        run(
            emptying
            + "; INSERT INTO t SELECT i, ARRAY[[1e9 + i / 8.0, 0]] FROM generate_series(1, 3) i"
        )
    else:
        shapes.detach()
        shapes.delete([1, 2, 3])
        shapes.upsert(far)
    distances = [hit.distance for hit in shapes.search(far[0].points)]
    assert distances == pytest.approx(np.array([0, 1, 2]) / 8 / np.sqrt(2), abs=1e-5)
    assert shapes.check() == []


def test_a_row_without_points_has_no_neighbours(shapes, run):
    run(PLAIN + THREE + "ATTACH; INSERT INTO t VALUES (4, NULL)")
    for call in ("neighbors('{}', t.id, k => 1)", "search('{}', t.points, k => 1)"):
        join = f"SELECT t.id FROM t, LATERAL slosh.{call.format(shapes.name)} ORDER BY 1"
        assert run(join).fetchall() == [(1,), (2,), (3,)]
    with pytest.raises(psycopg.errors.NoDataFound):
        run(f"SELECT * FROM slosh.neighbors('{shapes.name}', 'no number')")
