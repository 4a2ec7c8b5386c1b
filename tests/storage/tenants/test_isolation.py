"""Row-level security on an attached table covers its sets, by every way in."""

import json

import psycopg
import pytest
from click.testing import CliRunner
from helpers import POINT, BruteForce, keys
from psycopg.errors import InsufficientPrivilege
from tenant_data import QUERIES, ROWS, column

from slosh_db import NotFound, Record, ServerError
from slosh_db.cli import main

THEIRS = "1"  # a key of tenant 0
MINE = "3"  # of tenant 1


def of(tenant):
    return [record for record in ROWS if record.metadata["tenant"] == tenant]


@pytest.mark.parametrize("role", ["reader", "owner"])
def test_sql_functions_and_views_show_only_the_tenants_sets(app, role):
    sql, mine = app.sql(role), {str(record.key) for record in of(1)}
    for source in (
        "slosh.search('scans', '{{0,0}}'::float8[], 5000)",
        "slosh.search('scans', slosh.embed('scans', '{{0,0}}'), 5000, recall => 1)",
        "slosh.search('scans', '{{0,0}}'::float8[], 5000, '{\"tenant\": {\"$gte\": 0}}')",
        "slosh.search('scans', '{{0,0}}'::float8[], 5000,"
        " keys => ARRAY(SELECT generate_series(0, 1200)::text))",
        "slosh.within('scans', '{{0,0}}', 1000)",
        "slosh.containing('scans', '{{0,0}}', 5000)",
        "slosh.set_info WHERE collection = 'scans'",
        "slosh.records('scans')",
    ):
        assert set(column(sql, f"SELECT key FROM {source}")) == mine, source
    assert set(column(sql, "SELECT key FROM slosh.neighbors('scans', '3', 5000)")) == mine - {MINE}
    assert column(sql, "SELECT slosh.count('scans', '{\"tenant\": 0}')") == [0]
    with pytest.raises(psycopg.errors.NoDataFound):
        sql.execute("SELECT * FROM slosh.neighbors('scans', %s)", [THEIRS])
    assert column(sql, "SELECT count(*) FROM slosh.set_info WHERE collection = 'open'") == [20]


def test_the_tables_show_only_the_tenants_rows(app):
    sql = app.sql("reader", 2)
    mine = {str(record.key) for record in of(2)}
    for table, test in (
        ("sets", "collection_id"),
        ("vectors", "collection_id"),
        ("buckets", "index_id"),
    ):
        assert set(column(sql, f"SELECT key FROM slosh.{table} WHERE {test} = 1")) == mine
    with pytest.raises(InsufficientPrivilege):
        sql.execute("SELECT * FROM slosh._scan_as_owner(1, '[0]', NULL, 9, NULL, NULL)")
    app.sql().execute("REVOKE SELECT ON scans FROM reader")
    assert column(sql, "SELECT key FROM slosh.search('scans', '{{0,0}}'::float8[])") == []


@pytest.mark.parametrize("role", ["reader", "owner"])
def test_python_and_the_cli_show_only_the_tenants_sets(app, role):
    scans, mine = app.client(role, 2), sorted(str(record.key) for record in of(2))
    assert [record.key for record in scans.records()] == sorted(scans.sample_keys(99)) == mine
    assert scans.count() == scans.info().count == 12
    for hits in (
        scans.search(POINT, 99),
        scans.search(POINT, 99, rerank="chamfer"),
        scans.search(POINT, 99, keys=[*mine, THEIRS], with_points=True),
        scans.within(POINT, 1000),
        scans.containing(POINT, 99),
        *scans.search_many(QUERIES, 99),
    ):
        assert sorted(keys(hits)) == mine
    for call in (scans.get, scans.neighbors):
        with pytest.raises(NotFound):
            call(THEIRS)
    with pytest.raises(ServerError, match="needs every set"):
        scans.check()
    exported = CliRunner().invoke(main, ["--db", app.url(role, 2), "export", "scans", "-"]).stdout
    assert [json.loads(line)["key"] for line in exported.splitlines()] == mine


@pytest.mark.parametrize("tenant", [0, 1, 2])
def test_a_search_gives_k_rows_at_its_recall(app, tenant):
    scans, sql = app.client("reader", tenant), app.sql("reader", tenant)
    truth = BruteForce(scans.embedding, of(tenant))
    assert truth.recall(scans.search_many(QUERIES), QUERIES) >= 0.99
    truth.assert_exact(scans.search(QUERIES[0], recall=1), QUERIES[0])
    found = column(sql, "SELECT key FROM slosh.search('scans', %s::float8[])", QUERIES[1].tolist())
    assert found == keys(scans.search(QUERIES[1]))


@pytest.mark.parametrize("role", ["reader", "owner"])
def test_a_policy_that_comes_later_voids_the_cache(app, role):
    admin = app.sql()
    admin.execute("ALTER TABLE scans DISABLE ROW LEVEL SECURITY")
    scans = app.client(role, 2)
    assert {hit.metadata["tenant"] for hits in scans.search_many(QUERIES) for hit in hits} != {2}
    admin.execute("ALTER TABLE scans ENABLE ROW LEVEL SECURITY")
    for _ in range(2):
        found = scans.search_many(QUERIES)
        assert [[hit.metadata["tenant"] for hit in hits] for hits in found] == [[2] * 10] * 30


def test_the_tenant_may_change_within_a_session(app):
    sql = app.sql("reader")
    for tenant in (0, 1, 2, 1, 0, 2, 1):
        sql.execute(f"SET app.tenant = {tenant}")
        query = "SELECT metadata -> 'tenant' FROM slosh.search('scans', '{{0,0}}'::float8[])"
        assert column(sql, query) == [tenant] * 10


@pytest.mark.parametrize("role", ["writer", "owner"])
def test_a_tenant_cannot_change_anothers_sets(app, role):
    sql, scans = app.sql(role), app.client(role)
    assert column(sql, "SELECT slosh.remove('scans', %s)", THEIRS) == [0]
    assert scans.delete([THEIRS]) == scans.delete(where={"tenant": 0}) == 0
    for change in (
        lambda: scans.upsert([Record(THEIRS, POINT)]),
        lambda: scans.upsert([Record("no row", POINT)]),
        lambda: scans.update_metadata(THEIRS, {"tenant": 1}),
    ):
        with pytest.raises(ServerError, match="no row that this role may update"):
            change()
    with pytest.raises(InsufficientPrivilege):
        sql.execute("SELECT slosh.put('scans', %s, '{{0,0}}')", [THEIRS])
    with pytest.raises(ServerError, match="needs every set"):
        scans.refit()
    app.assert_sound()


def test_a_writer_cannot_go_round_the_functions(app):
    sql = app.sql("writer")
    for table in ("sets", "vectors", "buckets"):
        assert sql.execute(f"DELETE FROM slosh.{table} WHERE key = '1001'").rowcount == 0
    for change in (
        "UPDATE slosh.collections SET name = 'other', id = 9 WHERE name = 'scans'",
        "DELETE FROM slosh.collections WHERE name = 'scans'",
        "UPDATE slosh.indexes SET collection_id = 2",
        "DELETE FROM slosh.index_vectors",
    ):
        assert sql.execute(change).rowcount == 0
    assert column(sql, "SELECT slosh._remove('scans', '{1001}')") == [0]
    for refused in (
        "UPDATE slosh.sets SET key = '5000' WHERE key = '3' AND collection_id = 1",
        "SELECT slosh.drop_collection('scans')",
        "SELECT slosh.detach('scans')",
        "TRUNCATE scans",
        """CREATE TEMP TABLE own (id int PRIMARY KEY);
        CREATE TRIGGER t_as_owner AFTER INSERT ON own
            FOR EACH ROW EXECUTE FUNCTION slosh._follow_as_owner('scans');
        SELECT set_config(slosh._handover_setting('scans'), 'f{"(,1001,{},,,,)"}', true);
        INSERT INTO own VALUES (1001)""",
    ):
        with pytest.raises(InsufficientPrivilege):
            sql.execute(refused)
    app.assert_sound()


@pytest.mark.parametrize("role", ["writer", "owner"])
def test_a_tenants_own_writes_work_and_are_found(app, role):
    sql, scans = app.sql(role), app.client(role)
    sql.execute(
        """INSERT INTO scans VALUES (5000, 1, '{{50,50}}'), (5001, 1, '{{60,60}}');
        UPDATE scans SET id = 5002, points = '{{70,70.1}}' WHERE id = 5001;
        UPDATE scans SET points = NULL WHERE id = 6; DELETE FROM scans WHERE id = 9"""
    )
    assert keys(scans.search([[70, 70]], 2)) == ["5002", "5000"]
    assert scans.get(5002).points.tolist() == [[70, 70.1]]
    app.assert_sound()

    scans.update_metadata(MINE, {"seen": True})
    assert scans.upsert([Record(5000, [[80, 80]], weights=[2])]).replaced == 1
    assert keys(scans.search([[80, 80]], 1)) == ["5000"]
    assert scans.delete([5002]) + scans.delete(where={"seen": True}) == 2
    assert {key for key, _ in app.client().check(repair=True)} == {MINE, "5000", "5002"}
    app.assert_sound()


def test_a_role_may_write_rows_that_it_cannot_see(app):
    app.sql().execute("CREATE POLICY anyones ON scans FOR INSERT WITH CHECK (true)")
    app.sql("writer").execute("INSERT INTO scans VALUES (5000, 0, '{{50,50}}')")
    assert keys(app.client("reader", 0).search([[50, 50]], 1)) == ["5000"]
    assert keys(app.client("writer").search([[50, 50]], 1)) != ["5000"]


def test_a_locked_row_that_is_handed_to_another_tenant_keeps_its_set(app):
    app.sql().execute("ALTER POLICY own ON scans WITH CHECK (true)")
    sql = app.sql("writer", 2)
    sql.execute("BEGIN; SELECT FROM scans FOR UPDATE; UPDATE scans SET tenant = 0; COMMIT")
    app.assert_sound()


def test_a_row_that_the_tables_own_trigger_deletes_has_no_set(app):
    app.sql().execute(
        """CREATE FUNCTION f() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN DELETE FROM scans WHERE id = NEW.id; RETURN NULL; END';
        CREATE TRIGGER a AFTER INSERT ON scans FOR EACH ROW EXECUTE FUNCTION f()"""
    )
    app.sql("writer").execute("INSERT INTO scans VALUES (5000, 1, '{{0,0}}'), (5001, 1, '{{0,0}}')")
    app.assert_sound()


def test_two_collections_may_follow_one_table(app):
    app.sql().execute(
        """ALTER TABLE slosh.collections ALTER id RESTART 10;
        SELECT slosh.create_collection('second', 2);
        SELECT slosh.attach('second', 'scans', backfill => false)"""
    )
    app.sql("writer").execute("INSERT INTO scans VALUES (5000, 1, '{{0,0}}')")
    app.assert_sound(1201)
    assert keys(app.client(name="second").search(POINT)) == ["5000"]


def test_a_new_row_does_not_inherit_a_hidden_sets_metadata(app):
    app.client().upsert([Record(5000, POINT, {"secret": 1})])
    app.sql("writer").execute(
        "INSERT INTO scans VALUES (5000, 1); UPDATE scans SET points = '{{0,0}}' WHERE id = 5000"
    )
    assert app.client("writer").get(5000).metadata == {"tenant": 1}


def test_a_readers_temporary_table_hides_nothing_from_others(app):
    app.sql("reader").execute(
        """CREATE TEMP TABLE mine (id int PRIMARY KEY, points float8[]);
        SELECT slosh.attach('open', 'mine'); ALTER TABLE mine ENABLE ROW LEVEL SECURITY"""
    )
    assert app.client("writer", name="open").count() == 20


def test_seeing_a_row_is_not_enough_to_change_its_set(app):
    app.sql().execute("CREATE POLICY everyones ON scans FOR SELECT USING (true)")
    sql = app.sql("writer")
    assert column(sql, "SELECT slosh.count('scans')") == [1200]
    assert column(sql, "SELECT slosh.remove('scans', %s)", THEIRS) == [0]
    assert sql.execute("DELETE FROM slosh.vectors WHERE key = '1001'").rowcount == 0


@pytest.mark.parametrize("role", ["writer", "owner"])
def test_a_tenants_rebuild_keeps_the_other_sets(app, role):
    before = app.client().info().index.built_at
    assert app.client(role, 2).reindex()
    index = app.client().info().index
    assert (index.built_on, index.built_at > before) == (1200, True)
    app.assert_sound()
    with pytest.raises(ServerError, match="needs the right"):
        app.client("reader").reindex()


def test_the_owners_truncate_takes_every_tenants_sets(app):
    app.sql("owner").execute("TRUNCATE scans")
    app.assert_sound(0)


def test_a_key_that_two_rows_may_share_for_a_while_is_refused(app):
    app.sql().execute("ALTER TABLE scans DROP CONSTRAINT scans_pkey, ADD UNIQUE (id) DEFERRABLE")
    for use in ("SELECT slosh.count('scans')", "INSERT INTO scans VALUES (5000, 1, '{{0,0}}')"):
        with pytest.raises(InsufficientPrivilege, match="not deferrable"):
            app.sql("writer").execute(use)


def test_collections_without_a_policy_work_as_ever_for_other_roles(app):
    scans = app.client("writer", name="open")
    assert scans.upsert([*ROWS, Record("w", POINT, weights=[1])]).added == 1181
    assert scans.info().index.built_on == 1201
    assert sorted(keys(scans.search(POINT, 99, where={"tenant": 2}))) == sorted(
        str(record.key) for record in of(2)
    )
    scans.refit()
    assert scans.check() == []
