"""Tests use an embedded server, unless the environment names another: see docs/development.md."""

import os
import uuid
from contextlib import ExitStack

import psycopg
import pytest
import release
from click.testing import CliRunner
from helpers import digit_records
from hypothesis import HealthCheck, Phase, settings
from psycopg.conninfo import make_conninfo
from sqlalchemy import create_engine

import slosh_db
from slosh_db.cli import main

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    deadline=None,
    # Shrinking a failure that involves the server can take longer than all the tests.
    phases=[Phase.explicit, Phase.generate] if not os.environ.get("SHRINK") else list(Phase),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def url(tmp_path_factory):
    with ExitStack() as stack:
        if target := os.environ.get("SLOSH_TEST_CITUS"):
            stack.enter_context(slosh_db.connect(target, migrate=True)).distribute(shards=4)
        elif os.environ.get("SLOSH_TEST_DOCKER"):
            from testcontainers.postgres import PostgresContainer

            container = PostgresContainer("pgvector/pgvector:pg18", driver=None)
            target = stack.enter_context(container).get_connection_url()
        elif not (target := os.environ.get("SLOSH_TEST_DB")):
            target = stack.enter_context(slosh_db.connect(tmp_path_factory.mktemp("server"))).url
        yield target


@pytest.fixture(scope="session")
def db(url):
    with slosh_db.connect(url) as database:
        yield database


@pytest.fixture(scope="session")
def uncached(url):
    with slosh_db.connect(url, cache_mb=0) as database:
        yield database


@pytest.fixture
def sql(db, url):
    with psycopg.connect(url, autocommit=True) as connection:
        yield connection


@pytest.fixture
def name(db):
    """A fresh name. Collections that start with it are dropped afterwards."""
    fresh = f"t{uuid.uuid4().hex[:12]}"
    yield fresh
    for collection in db.collections():
        if collection.startswith(fresh):
            db.drop_collection(collection)


@pytest.fixture
def shapes(db, name):
    return db.create_collection(name, dim=2)


@pytest.fixture(scope="session")
def digits(db):
    """5,000 indexed digits, which tests only read."""
    collection = db.create_collection(f"digits-{uuid.uuid4().hex[:8]}", dim=2)
    collection.upsert(digit_records())
    yield collection
    db.drop_collection(collection.name)


@pytest.fixture
def new_database(url):
    """Makes empty databases on the same server, and gives their connection strings."""
    names = []
    with psycopg.connect(url, autocommit=True) as admin:

        def create():
            names.append(f"t{uuid.uuid4().hex[:12]}")
            admin.execute(f"CREATE DATABASE {names[-1]}")
            return make_conninfo(url, dbname=names[-1])

        yield create
        for made in names:
            admin.execute(f"DROP DATABASE {made} WITH (FORCE)")


@pytest.fixture
def engine(db, url):
    made = create_engine("postgresql+psycopg://", creator=lambda: psycopg.connect(url))
    yield made
    made.dispose()


@pytest.fixture
def slosh(db, url, tmp_path, monkeypatch):
    """Runs the CLI in a scratch folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0, input=None):
        words = ["--db", url, *map(str, arguments)]
        result = CliRunner().invoke(main, words, input=input, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture(scope="session", params=release.COMMITS)
def released(request, tmp_path_factory):
    """A folder with the code and the manual of a release, named after its commit."""
    return release.unpack(request.param, tmp_path_factory.mktemp("release") / request.param)


@pytest.fixture(scope="session")
def has_postgis(url):
    with psycopg.connect(url) as admin:
        if not admin.execute(
            "SELECT 1 FROM pg_available_extensions WHERE name = 'postgis'"
        ).rowcount:
            pytest.skip("this server has no PostGIS; scripts/test-postgres installs one that has")
