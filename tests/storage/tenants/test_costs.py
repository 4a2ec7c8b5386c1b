"""What a search reads under row-level security, and that this reveals nothing."""

import json

import psycopg
import pytest
from helpers import BruteForce, blobs, rows_read
from psycopg.conninfo import make_conninfo
from tenant_data import QUERIES, column

import slosh_db
from slosh_db import Hit, Record

LARGE = blobs(12_000, seed=3)
SEARCH = "SELECT key, distance FROM slosh.search('large', %s::float8[], 10, %s::jsonb, %s)"


@pytest.fixture(scope="module")
def large(host):
    """Tenant 0 has half of its rows, and tenant 1 an eighth. Their days are indexed."""
    with psycopg.connect(host, autocommit=True) as admin:
        admin.execute("CREATE DATABASE large TEMPLATE model")
    url = make_conninfo(host, dbname="large")
    with slosh_db.connect(url) as db, psycopg.connect(url, autocommit=True) as sql:
        sql.execute("CREATE TABLE large (id int PRIMARY KEY, tenant int, day int, points float8[])")
        with sql.cursor().copy("COPY large FROM STDIN") as copy:
            for i, one in enumerate(LARGE):
                copy.write_row((i, large_tenant(i), i % 7, one.points.tolist()))
        collection = db.create_collection(
            "large", 2, embedding="SlicedWasserstein(slices=4, quantiles=4)"
        )
        collection.attach("large", metadata_columns=["day"])
        sql.execute(
            """CREATE INDEX ON large (tenant); GRANT SELECT ON large TO reader;
            CREATE POLICY own ON large USING (tenant = current_setting('app.tenant')::int);
            ALTER TABLE large ENABLE ROW LEVEL SECURITY"""
        )
        sql.execute("VACUUM ANALYZE")
        yield url, collection


def large_tenant(i):
    return 0 if i % 2 else 1 if i % 8 == 0 else 2


def as_tenant(url, tenant):
    return psycopg.connect(url, user="reader", options=f"-c app.tenant={tenant}", autocommit=True)


@pytest.mark.parametrize("tenant", [0, 1])
@pytest.mark.parametrize("day", [None, 3])
def test_a_large_tenant_gets_its_recall_through_the_index(large, tenant, day):
    url, collection = large
    own = [
        Record(i, one.points)
        for i, one in enumerate(LARGE)
        if large_tenant(i) == tenant and day in (None, i % 7)
    ]
    truth, where = BruteForce(collection.embedding, own), day and json.dumps({"day": day})
    with as_tenant(url, tenant) as sql:

        def search(query, recall=0.99):
            return [Hit(*row, {}) for row in sql.execute(SEARCH, [query.tolist(), where, recall])]

        with rows_read(sql, "large") as read:
            assert truth.recall(list(map(search, QUERIES)), QUERIES) >= 0.99
        truth.assert_exact(search(QUERIES[0], 1), QUERIES[0])
    if tenant == 0 and day is None:
        assert read[0] / len(QUERIES) < len(own) / 2


def test_what_a_tenant_can_count_does_not_depend_on_hidden_sets(large):
    """Within its bucket, a hidden set may be anywhere."""
    url, _ = large

    def observed(sql):
        sql.execute("SET LOCAL ROLE reader; SET LOCAL app.tenant = 0")
        with rows_read(sql, "large", "slosh.buckets", "slosh.vectors") as read:
            found = [sql.execute(SEARCH, [one.tolist(), None, 0.99]).fetchall() for one in QUERIES]
        sql.execute("RESET ROLE")
        return found, read[::2]

    with psycopg.connect(url) as sql:
        observed(sql)  # planning reads rows too
        before = observed(sql)
        sql.execute(
            "UPDATE slosh.buckets SET sketch = sketch + sketch"
            " WHERE index_id > 1 AND key::int % 2 = 0"
        )
        assert observed(sql) == before
        sql.rollback()


def test_the_focus_and_the_view_show_no_hidden_set(large):
    url, collection = large
    with psycopg.connect(url) as admin:
        admin.execute("SELECT slosh.put('large', 'secret', '{{0,0}}')")
        (codes,) = admin.execute(
            "SELECT array_agg(DISTINCT code)::text FROM slosh.buckets"
        ).fetchone()
    own = {str(i) for i in range(0, 12_000, 8)}
    with as_tenant(url, 1) as sql:
        told = []
        sql.add_notice_handler(
            lambda notice: told.append(f"{notice.message_primary}{notice.message_detail}")
        )
        sql.execute(f"SET slosh.focus = {collection._state.id}; SET slosh.focus_codes = '{codes}'")
        sql.execute("SET slosh.focus_keys = '{1,2,8,secret}'")
        sql.execute("SET client_min_messages = debug1; SET debug_print_plan = on")
        assert set(column(sql, "SELECT key FROM slosh._visible_bucket_rows")) == own
        assert "115 101 99 114 101 116" not in " ".join("".join(told).split())  # "secret" in a plan
        sql.execute("RESET client_min_messages")
        query = "SELECT key FROM slosh.{} WHERE collection_id = " + str(collection._state.id)
        assert set(column(sql, query.format("vectors"))) == own
        assert column(sql, query.format("field_values")) == []
        with rows_read(sql, "slosh.field_values") as read:
            sql.execute("SET LOCAL enable_seqscan = off")
            sql.execute(query.format("field_values") + " AND field = 'day' AND number = 3")
        assert read == [0]
    collection.delete(["secret"])


def test_no_search_or_write_looks_at_other_tables(app):
    admin = app.sql()
    admin.execute("ALTER TABLE scans DISABLE ROW LEVEL SECURITY")

    def reads(sql):
        catalogs = "pg_trigger", "pg_constraint", "pg_depend", "slosh.collections", "slosh.indexes"
        for _ in range(2):  # the first time fills the caches
            with rows_read(sql, *catalogs) as read:
                sql.execute(
                    "SELECT FROM slosh.search('scans', '{{0,0}}'::float8[], 5, '{\"tenant\": 1}')"
                )
                sql.execute("SELECT FROM slosh.neighbors('scans', 3), slosh.count('scans')")
                sql.execute(
                    "INSERT INTO scans VALUES (5000, 1, '{{0,0}}')"
                    "; DELETE FROM scans WHERE id = 5000"
                )
        return read

    def both():
        plain = reads(app.sql("writer"))
        admin.execute("ALTER TABLE scans ENABLE ROW LEVEL SECURITY")
        restricted = reads(app.sql("writer"))
        admin.execute("ALTER TABLE scans DISABLE ROW LEVEL SECURITY")
        return plain + restricted

    alone = both()
    for i in range(40):
        admin.execute(
            f"""CREATE TABLE t{i} (id int PRIMARY KEY, points float8[]);
            SELECT slosh.create_collection('t{i}', 2); SELECT slosh.attach('t{i}', 't{i}');
            INSERT INTO t{i} VALUES (1, '{{{{0,0}}}}'); SELECT slosh.reindex('t{i}');
            ALTER TABLE t{i} ENABLE ROW LEVEL SECURITY"""
        )
    assert all(now < then + 20 for now, then in zip(both(), alone, strict=True))
