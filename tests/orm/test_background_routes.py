"""The background build connects as securely as the application, and with a valid password."""

import asyncio
import ssl

import numpy as np
import psycopg
import pytest
from helpers import wait_for
from servers import tls_server
from sqlalchemy import Integer, create_engine, event, insert
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import DeclarativeBase, mapped_column

from slosh_db.maintain.index import background
from slosh_db.orm import set_column
from slosh_db.storage import address

ROWS = [{"points": points} for points in np.random.default_rng(0).normal(size=(3, 4, 2))]


class Base(DeclarativeBase):
    pass


class Scan(Base):
    __tablename__ = "scans"
    id = mapped_column(Integer, primary_key=True)
    points = set_column("scans", 2, preset="shapes")  # its first refit is due at two sets


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    with tls_server(folder) as (url, port), psycopg.connect(url, autocommit=True) as admin:
        yield admin, f"postgres@localhost:{port}/postgres", folder / "postgres"


@pytest.fixture
def libpq(server, monkeypatch):
    """The parameters of the background thread's own connections."""
    admin, _, data = server
    admin.execute("ALTER ROLE postgres PASSWORD 'first'")
    monkeypatch.delenv("SLOSH_AUTO_INDEX")
    monkeypatch.setattr(background, "_PAUSE", 0.05)
    monkeypatch.setattr(background, "_indexer", background._Indexer())
    seen, connect = [], address.connect
    monkeypatch.setattr(address, "connect", lambda params: seen.append(params) or connect(params))
    (data / "tls.log").write_text("")
    yield seen
    wait_for(lambda: background._indexer._thread is None)
    admin.execute("DROP TABLE scans; SELECT slosh.drop_collection('scans')")
    logins = [line for line in (data / "tls.log").read_text().splitlines() if "authorized" in line]
    assert logins and all("SSL enabled" in line for line in logins)


def write(engine, between=lambda: None):
    def work(connection):
        Base.metadata.create_all(connection)
        between()
        connection.execute(insert(Scan), ROWS)

    async def write_async():
        async with engine.begin() as connection:
            await connection.run_sync(work)
        await engine.dispose()

    if engine.dialect.is_async:
        return asyncio.run(write_async())
    with engine.begin() as connection:
        work(connection)
    return engine.dispose()


def refitted(admin):
    query = "SELECT 1 FROM slosh.collections WHERE fitted_on = 3"
    return wait_for(lambda: admin.execute(query).fetchone())


def test_an_asyncpg_urls_ssl_is_kept(server, libpq, monkeypatch):
    admin, place, data = server
    monkeypatch.setenv("PGSSLROOTCERT", str(data / "server.crt"))
    monkeypatch.setenv("PGSSLMODE", "disable")
    url = f"postgresql+asyncpg://{place}?ssl=verify-full"
    write(create_async_engine(url, connect_args={"password": "first"}))
    assert refitted(admin)
    assert {params["sslmode"] for params in libpq} == {"verify-full"}


@pytest.mark.parametrize("way", ["context", "dsn", "password function"])
def test_what_libpq_cannot_do_goes_through_the_applications_driver(server, libpq, way):
    admin, place, data = server
    given = {
        "context": {"ssl": ssl.create_default_context(cafile=data / "server.crt")},
        "dsn": {"dsn": f"postgresql://{place}?sslmode=require&sslrootcert={data}/server.crt"},
        "password function": {"ssl": "require", "password": lambda: "first"},
    }[way]
    url = f"postgresql+asyncpg://{place}"
    write(create_async_engine(url, connect_args={"password": "first"} | given))
    assert refitted(admin)
    assert libpq == []


@pytest.mark.parametrize("driver", ["psycopg", "psycopg2", "psycopg_async", "asyncpg"])
def test_an_expired_password_is_asked_for_again(server, libpq, driver):
    admin, place, _ = server
    url = f"postgresql+{driver}://{place}"
    engine = create_async_engine(url) if "async" in driver else create_engine(url)
    tokens = ["first"]

    @event.listens_for(getattr(engine, "sync_engine", engine), "do_connect")
    def provide_token(_dialect, _record, _arguments, params):
        params["password"] = tokens[-1]

    def expire():
        tokens.append("second")
        admin.execute("ALTER ROLE postgres PASSWORD 'second'")

    write(engine, between=expire)
    assert refitted(admin)
    assert {params["password"] for params in libpq} == {"second"}
