"""Addresses, and installing the schema."""

import socket
import traceback
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from helpers import POINT
from psycopg.conninfo import make_conninfo
from sqlalchemy import create_engine

import slosh_db
from slosh_db import InvalidInput, Record, SchemaError, SloshError
from slosh_db.storage import address


def test_many_first_connects_at_once(new_database):
    url = new_database()

    def first_use(i):
        with slosh_db.connect(url) as db:
            db.create_collection("shapes", 2, exist_ok=True).upsert([Record(i, POINT)])

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(first_use, range(4)))
    with slosh_db.connect(url) as db:
        assert db.collection("shapes").count() == 4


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
