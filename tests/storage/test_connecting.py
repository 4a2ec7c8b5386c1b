"""Addresses, and installing the schema."""

import socket
import traceback
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from helpers import POINT
from psycopg.conninfo import make_conninfo
from sqlalchemy import create_engine

import slosh_db
from slosh_db import InvalidInput, Record, SchemaError, SloshError
from slosh_db.storage import address, models, schema


def test_many_first_connects_at_once(new_database):
    url = new_database()

    def first_use(i):
        with slosh_db.connect(url) as db:
            db.create_collection("shapes", 2, exist_ok=True).upsert([Record(i, POINT)])

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(first_use, range(4)))
    with slosh_db.connect(url) as db:
        assert db.collection("shapes").count() == 4


def test_the_models_are_what_the_migrations_build(new_database):
    revisions = ScriptDirectory(str(schema.migrations_folder())).walk_revisions()
    assert [one.revision for one in revisions][::-1] == schema.REVISIONS
    with slosh_db.connect(new_database()) as db, db.engine.connect() as connection:
        options = {"include_schemas": True, "version_table_schema": "slosh"}
        context = MigrationContext.configure(connection, opts=options)
        assert compare_metadata(context, models.Base.metadata) == []
        connection.exec_driver_sql("ALTER TABLE slosh.sets ADD extra integer")
        assert compare_metadata(context, models.Base.metadata) != []


@pytest.mark.parametrize(("version", "cause"), [("0000", "slosh migrate"), ("9999", "newer")])
def test_another_releases_schema_is_left_alone(new_database, version, cause):
    url = new_database()
    slosh_db.connect(url).close()
    with psycopg.connect(url, autocommit=True) as sql:
        sql.execute("UPDATE slosh.alembic_version SET version_num = %s", [version])
        with pytest.raises(SchemaError, match=cause):
            slosh_db.connect(url)
        assert sql.execute("SELECT * FROM slosh.alembic_version").fetchall() == [(version,)]


def test_without_pgvector_nothing_is_installed(tmp_path):
    with slosh_db.connect(tmp_path) as host, psycopg.connect(host.url, autocommit=True) as sql:
        sql.execute("CREATE ROLE owner LOGIN")
        sql.execute("CREATE DATABASE bare OWNER owner")
        url = make_conninfo(host.url, dbname="bare", user="owner")
        with pytest.raises(SchemaError, match="no pgvector"):
            slosh_db.connect(url)
        with psycopg.connect(url) as bare:
            assert bare.execute("SELECT to_regnamespace('slosh')").fetchone() == (None,)


@pytest.mark.parametrize(
    "template",
    [
        "postgresql://me:{}@127.0.0.1:{}/db",
        "postgresql+psycopg2://me:{}@127.0.0.1:{}/db",
        "postgresql://me:a@{}@127.0.0.1:{}/db",
        "postgresql://me:a/{}@127.0.0.1:{}/db",
        "postgresql://me:a?{}@127.0.0.1:{}/db",
        "postgresql://me:%zz{}@127.0.0.1:{}/db",
        "postgresql://me@127.0.0.1:{1}/db?password={0}",
        "postgresql:/me:{}@127.0.0.1:{}/db",
        "mysql://me:{}@127.0.0.1:{}/db",
        "host=127.0.0.1 password={} port={}",
    ],
)
def test_an_unreachable_server_never_shows_the_password(template):
    secret = "hunter2"
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and not listening
        with pytest.raises(SloshError) as caught:
            slosh_db.connect(template.format(secret, closed.getsockname()[1]))
    assert secret not in "".join(traceback.format_exception(caught.value))


def test_urls_are_shown_without_the_password():
    shown = address.public_url(
        address.locate("postgresql://me:hunter2@db.example/a%20b?sslmode=require")
    )
    assert address.locate(shown) == {
        "user": "me",
        "host": "db.example",
        "dbname": "a b",
        "sslmode": "require",
    }


def test_the_default_place(monkeypatch, tmp_path):
    monkeypatch.setenv("SLOSH_DB", str(tmp_path))
    assert address.locate(None) == tmp_path
    monkeypatch.delenv("SLOSH_DB")
    assert address.locate(None).name == "slosh-db"
    with pytest.raises(InvalidInput, match="for PostgreSQL"):
        slosh_db.connect(create_engine("sqlite://"))
