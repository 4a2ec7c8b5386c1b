"""The ways that people run PostgreSQL: versions, roles, poolers, standbys, backups."""

import json
import re
import shutil
from pathlib import Path

import psycopg
import pytest
from helpers import POINT, digit_queries, digit_records, keys, wait_for
from psycopg.conninfo import make_conninfo
from servers import pgbouncer, program

import slosh_db
from slosh_db import Record, ServerError

QUERIES = digit_queries()[:40]
ODD = """it's "100%s" %(x)s \\ {名前}; --"""


def exercise(db, sql):
    """The whole product, under awkward names."""
    collection = db.create_collection(ODD, 2)
    collection.upsert([*digit_records()[:1200], Record(ODD, QUERIES[0], {ODD: ODD})])
    assert collection.info().index.built_on == 1201
    assert keys(collection.search_many(QUERIES * 4)[0])[0] == ODD
    assert keys(collection.search(QUERIES[1], where={ODD: ODD})) == [ODD]
    sql.execute("SELECT slosh.put(%s, %s, %s::float8[])", [ODD, ODD + "2", QUERIES[1].tolist()])
    assert keys(collection.search(QUERIES[1], 1)) == [ODD + "2"]
    search = "SELECT key FROM slosh.search(%s, %s::float8[], filter => %s, recall => 1)"
    assert sql.execute(search, [ODD, POINT, json.dumps({ODD: {"$in": [ODD]}})]).fetchall() == [
        (ODD,)
    ]

    column = '"' + ODD.replace('"', '""') + '"'
    table = f"app.{column}"
    sql.execute(f"CREATE TABLE {table} ({column} text PRIMARY KEY, points real[])")
    sql.execute(f"INSERT INTO {table} VALUES ('before', '{{{{8,8}}}}')")
    collection.attach(table, ODD, metadata_columns=[ODD])
    sql.execute(f"UPDATE {table} SET {column} = 'after'")
    assert collection.search([[8, 8]], 1)[0].metadata == {ODD: "after"}

    collection.reindex("PStable")
    assert collection.delete([ODD]) == 1
    assert len(collection.neighbors("d1")) == 10
    assert (collection.count(), collection.check()) == (1202, [])
    db.drop_collection(ODD)


@pytest.mark.parametrize("version", ["16", "18"])
def test_a_plain_role_with_pgvector_off_the_path(tmp_path, monkeypatch, version):
    monkeypatch.delenv("SLOSH_PG_BIN", raising=False)
    monkeypatch.setenv("SLOSH_PG_VERSION", version)
    with slosh_db.connect(tmp_path) as host, psycopg.connect(host.url, autocommit=True) as admin:
        assert admin.info.server_version // 10000 == int(version)
        admin.execute("CREATE ROLE owner LOGIN; ALTER ROLE owner SET search_path = ''")
        admin.execute("ALTER ROLE owner SET default_transaction_isolation = 'repeatable read'")
        admin.execute("CREATE DATABASE app OWNER owner")
        with psycopg.connect(host.url, dbname="app", autocommit=True) as setup:
            setup.execute('CREATE SCHEMA "Ext %s"; CREATE EXTENSION vector SCHEMA "Ext %s"')
            setup.execute(
                'GRANT USAGE ON SCHEMA "Ext %s" TO owner; CREATE SCHEMA app AUTHORIZATION owner'
            )
        url = make_conninfo(host.url, dbname="app", user="owner")
        with slosh_db.connect(url) as db, psycopg.connect(url, autocommit=True) as sql:
            exercise(db, sql)


def test_through_pgbouncer_in_transaction_mode(tmp_path):
    with (
        slosh_db.connect(tmp_path) as host,
        pgbouncer(host.url) as url,
        slosh_db.connect(url) as db,
        psycopg.connect(url, autocommit=True, prepare_threshold=None) as sql,
    ):
        sql.execute("CREATE SCHEMA app")
        exercise(db, sql)
        assert len({sql.execute("SELECT pg_backend_pid()").fetchone() for _ in range(6)}) > 1


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    with slosh_db.connect(tmp_path_factory.mktemp("loaded")) as db:
        collection = db.create_collection("digits", 2)
        collection.upsert(digit_records()[:1500])
        collection.upsert(digit_records()[1500:1600])
        yield db


def test_the_documented_grants_are_enough_and_no_more(loaded):
    page = (Path(__file__).parents[2] / "docs/sql.md").read_text()
    with psycopg.connect(loaded.url, autocommit=True) as admin:
        admin.execute("CREATE ROLE reader LOGIN; CREATE ROLE writer LOGIN")
        admin.execute("\n".join(re.findall(r"^GRANT [^;]*;", page, re.MULTILINE)))
        held = admin.execute(
            """SELECT grantee::regrole::text, string_agg(DISTINCT privilege_type, ' ')
            FROM (
                SELECT relacl FROM pg_class WHERE relnamespace = 'slosh'::regnamespace
                UNION ALL SELECT nspacl FROM pg_namespace WHERE nspname = 'slosh'
            ) objects, aclexplode(relacl) WHERE grantee <> 'postgres'::regrole GROUP BY 1"""
        )
        assert dict(held.fetchall()) == {
            "reader": "SELECT USAGE",
            "writer": "DELETE INSERT SELECT UPDATE USAGE",
        }
    reader, writer = (make_conninfo(loaded.url, user=role) for role in ("reader", "writer"))
    put = "SELECT slosh.put('granted', 'a', '{{0,0}}')"
    loaded.create_collection("granted", 2)

    with slosh_db.connect(writer) as db, psycopg.connect(writer, autocommit=True) as sql:
        sql.execute(put)
        db.collection("granted").upsert(digit_records()[:1000])
        assert db.collection("granted").info().index is not None
    with slosh_db.connect(reader) as db, psycopg.connect(reader, autocommit=True) as sql:
        assert len(db.collection("granted").search_many(QUERIES)[0]) == 10
        assert len(sql.execute("SELECT * FROM slosh.neighbors('granted', 'a')").fetchall()) == 10
        with pytest.raises(psycopg.errors.InsufficientPrivilege):
            sql.execute(put)
        with pytest.raises(ServerError, match="permission denied"):
            db.collection("granted").delete(["a"])


def test_a_standby_searches(loaded, tmp_path):
    program(
        "pg_basebackup",
        "--dbname",
        loaded.url,
        "-D",
        tmp_path / "postgres",
        "--write-recovery-conf",
        "-c",
        "fast",
    )
    primary = loaded.collection("digits")
    with (
        slosh_db.connect(tmp_path) as standby,
        psycopg.connect(standby.url, autocommit=True) as sql,
    ):
        assert sql.execute("SELECT pg_is_in_recovery()").fetchone() == (True,)
        copy = standby.collection("digits")
        assert copy.search_many(QUERIES) == primary.search_many(QUERIES)
        found = sql.execute(
            "SELECT key FROM slosh.search('digits', %s::float8[])", [QUERIES[0].tolist()]
        )
        assert [key for (key,) in found] == keys(primary.search(QUERIES[0]))
        primary.upsert([Record("new", QUERIES[0])])
        wait_for(lambda: keys(copy.search(QUERIES[0], 1)) == ["new"])
        with pytest.raises(ServerError, match="read-only|recovery"):
            copy.delete(["new"])


def test_a_dump_restores_to_the_same_hits(loaded, tmp_path):
    program("pg_dump", "--format=custom", "--file", tmp_path / "dump", loaded.url)
    with (
        slosh_db.connect(tmp_path / "other") as host,
        psycopg.connect(host.url, autocommit=True) as admin,
    ):
        admin.execute("CREATE DATABASE restored")
        url = make_conninfo(host.url, dbname="restored")
        program("pg_restore", "--exit-on-error", "--no-acl", "--dbname", url, tmp_path / "dump")
        with slosh_db.connect(url) as db:
            copy = db.collection("digits")
            assert copy.search_many(QUERIES) == loaded.collection("digits").search_many(QUERIES)
            assert copy.check() == []
            copy.upsert([Record("after", QUERIES[2])])
            assert keys(copy.search(QUERIES[2], 1)) == ["after"]


def test_a_copied_folder_gives_the_same_hits_and_keeps_its_version(tmp_path, monkeypatch):
    monkeypatch.delenv("SLOSH_PG_BIN", raising=False)
    monkeypatch.setenv("SLOSH_PG_VERSION", "16")
    with slosh_db.connect(tmp_path / "first") as db:
        db.create_collection("digits", 2).upsert(digit_records()[:1100])
        expected = db.collection("digits").search_many(QUERIES)
    monkeypatch.delenv("SLOSH_PG_VERSION")
    shutil.copytree(tmp_path / "first", tmp_path / "second")
    with slosh_db.connect(tmp_path / "second") as db, psycopg.connect(db.url) as sql:
        assert db.collection("digits").search_many(QUERIES) == expected
        assert sql.info.server_version // 10000 == 16
