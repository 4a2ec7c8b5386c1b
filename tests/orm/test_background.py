"""The index comes by itself, and nothing waits for it."""

import logging
import subprocess
import sys
import time

import numpy as np
import psycopg
import pytest
from helpers import one_node, wait_for
from sqlalchemy import insert
from sqlalchemy.orm import Session

from slosh_db.base import constants
from slosh_db.maintain.index import background
from slosh_db.orm import nearest

pytestmark = one_node

SMALL = "SlicedWasserstein(slices=4, quantiles=4)"
BUILDERS = (
    f"SELECT pid FROM pg_stat_activity WHERE application_name = '{constants.BACKGROUND_NAME}'"
)

# Writes 1,100 rows, waits until the build is stuck behind the test's lock, and then forks or exits.
PROGRAM = f"""
import os, sys, time, numpy, psycopg, slosh_db.orm, sqlalchemy as sa, sqlalchemy.orm as orm
from slosh_db.maintain.index import background
background._PAUSE = 0.05
url, name, ending = sys.argv[1:]
class Base(orm.DeclarativeBase): pass
class Scan(Base):
    __tablename__ = name
    id = orm.mapped_column(sa.Integer, primary_key=True)
    points = slosh_db.orm.set_column(name, 2, embedding="{SMALL}")
def write(count):
    engine = sa.create_engine("postgresql+psycopg://", creator=lambda: psycopg.connect(url))
    with engine.begin() as connection:
        rows = [{{"points": numpy.random.rand(3, 2)}} for _ in range(count)]
        connection.execute(sa.insert(Scan), rows)
def until(query):
    with psycopg.connect(url, autocommit=True) as connection:
        while not connection.execute(query).fetchone():
            time.sleep(0.02)
write(1100)
until("{BUILDERS} AND wait_event = 'relation'")
if ending == "fork" and (child := os.fork()):
    os._exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
print("ready", flush=True)
if ending == "fork":
    write(1)
    until(f"SELECT 1 FROM slosh.collections WHERE name = '{{name}}' AND index_id IS NOT NULL")
"""


@pytest.fixture(autouse=True)
def quick_background(monkeypatch, no_background_index):
    monkeypatch.delenv("SLOSH_AUTO_INDEX")
    monkeypatch.setattr(background, "_PAUSE", 0.05)
    monkeypatch.setattr(background, "_indexer", background._Indexer())
    yield
    idle()


def idle():
    wait_for(lambda: background._indexer._thread is None)


def write(session, scan, count):
    sets = np.random.default_rng(count).normal(size=(count, 3, 2))
    session.execute(insert(scan), [{"points": points} for points in sets])


def built_on(db, name):
    return getattr(db.collection(name).info().index, "built_on", 0)


@pytest.fixture
def stall(url):
    """While its transaction lasts, builds are stuck halfway, with the rebuild lock."""
    with psycopg.connect(url) as connection:
        connection.execute("LOCK slosh.buckets IN SHARE MODE")
        yield connection


def test_commits_alone_bring_an_index_and_its_rebuild(model, engine_for, url, db, name):
    scan, engine = model(embedding=SMALL), engine_for(url, pool_size=1, max_overflow=0)
    scan.metadata.create_all(engine)
    with Session(engine) as session:
        for size in (1000, 2000):
            write(session, scan, 1000)
            time.sleep(0.2)  # the first looks come before the commit
            session.commit()
            wait_for(lambda size=size: built_on(db, name) == size)
    idle()
    assert db.collection(name).check() == []


@pytest.mark.parametrize("writer", ["psycopg", "psycopg2", "tenant"])
def test_a_preset_learns_by_itself(model, engine_for, url, sql, db, name, request, writer):
    scan = model(preset="shapes")
    engine = engine_for(url, "psycopg" if writer == "tenant" else writer)
    scan.metadata.create_all(engine)
    sql.execute(f"INSERT INTO {name} VALUES (0, 'hidden', NULL, ARRAY[[0, 0], [1, 2]])")
    with Session(engine) as session:
        if writer == "tenant":
            request.getfixturevalue("restrict")("site IS NULL")
            session.connection().exec_driver_sql(f"SET LOCAL ROLE {name}")
        write(session, scan, 19)
        session.commit()
        fitted = "SELECT 1 FROM slosh.collections WHERE name = %s AND fitted_on = 20"
        wait_for(lambda: sql.execute(fitted, [name]).fetchone())
        assert session.scalar(nearest(scan.points, session.get(scan, 7).points, 1)).id == 7
    idle()
    assert db.collection(name).check() == []


@pytest.mark.parametrize("way", ["option", "environment"])
def test_it_can_be_turned_off(model, engine, sql, name, monkeypatch, way):
    scan = model(preset="shapes", auto_index=way != "option")
    if way == "environment":
        monkeypatch.setenv("SLOSH_AUTO_INDEX", "0")
    scan.metadata.create_all(engine)
    with Session(engine) as session, session.begin():
        write(session, scan, 3)
    idle()
    assert sql.execute(
        "SELECT generation FROM slosh.collections WHERE name = %s", [name]
    ).fetchone() == (0,)


def test_a_stuck_build_holds_up_no_commit_and_no_drop(model, engine, sql, db, name, stall, caplog):
    scan = model(embedding=SMALL)
    scan.metadata.create_all(engine)
    with Session(engine) as session:
        write(session, scan, 1000)
        session.commit()
        wait_for(lambda: sql.execute(f"{BUILDERS} AND wait_event = 'relation'").fetchone())
        state = "SELECT slosh._upkeep_state(id, name)::text FROM slosh.collections WHERE name = %s"
        # Another worker sees that the build is under way, and leaves it alone.
        assert sql.execute(state, [name]).fetchone() == ("(t,t)",)
        session.connection().exec_driver_sql("SET LOCAL lock_timeout = '2s'")
        write(session, scan, 5)
        session.commit()
    with engine.begin() as connection:
        connection.exec_driver_sql("SET LOCAL lock_timeout = '2s'")
        scan.metadata.drop_all(connection)
    stall.rollback()
    idle()
    assert name not in db.collections()
    assert [one.message for one in caplog.records if one.levelno >= logging.WARNING] == []


@pytest.mark.parametrize("ending", ["exit", "fork"])
def test_a_process_exits_or_forks_during_a_build(model, engine, url, db, name, stall, ending):
    model(embedding=SMALL).metadata.create_all(engine)
    command = [sys.executable, "-c", PROGRAM, url, name, ending]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"ready\n"
            if ending == "fork":
                stall.rollback()
            assert (process.communicate(timeout=60), process.returncode) == ((b"", b""), 0)
        finally:
            process.kill()
    assert (built_on(db, name) >= 1100) == (ending == "fork")
    assert db.collection(name).check() == []
