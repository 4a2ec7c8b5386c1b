"""An application's engine, however it is set up, and clients that live long or briefly."""

import multiprocessing
import os
import time
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from click.testing import CliRunner
from helpers import POINT, blobs, keys, one_node, someone_waits
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from servers import program
from sqlalchemy import URL, StaticPool, create_engine, event

import slosh_db
from slosh_db import InvalidInput, Record, ServerError
from slosh_db.cli import main
from slosh_db.maintain.index import rebuild

pytestmark = one_node
RECORDS = blobs(1100)


def engine_for(url, driver="psycopg", **options):
    given = conninfo_to_dict(url) | options.pop("connect_args", {})
    return create_engine(f"postgresql+{driver}://", connect_args=given, **options)


@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_the_engines_own_database_is_reached(url, new_database, driver):
    other = conninfo_to_dict(new_database())["dbname"]
    misleading = URL.create(f"postgresql+{driver}", query=conninfo_to_dict(url))
    engine = create_engine(misleading, connect_args={"dbname": other})
    with slosh_db.connect(engine) as db, psycopg.connect(db.url) as sql:
        db.create_collection("here", 2)
        assert sql.info.dbname == other
        assert sql.execute("SELECT name FROM slosh.collection_info").fetchall() == [("here",)]
    engine.dispose()


def test_an_engine_whose_role_cannot_be_copied_is_refused(url):
    engine = engine_for(url, "psycopg2", isolation_level="AUTOCOMMIT")
    event.listen(engine, "connect", lambda raw, _: raw.cursor().execute("SET ROLE pg_monitor"))
    with pytest.raises(InvalidInput, match="takes on a role"):
        slosh_db.connect(engine)


@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_a_space_in_the_options_stays_a_space(url, db, driver):
    query = conninfo_to_dict(url) | {"options": "-c work_mem=5MB -c lock_timeout=7s"}
    spaced = URL.create(f"postgresql+{driver}", query=query)
    for target in (create_engine(spaced), spaced.render_as_string(False)):
        with slosh_db.connect(target) as opened, psycopg.connect(opened.url) as sql:
            assert sql.execute("SHOW lock_timeout").fetchone() == ("7s",)


@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_a_read_only_engine_writes_nothing(url, shapes, driver):
    shapes.upsert([Record("a", POINT)])
    engine = engine_for(url, driver).execution_options(postgresql_readonly=True)
    with slosh_db.connect(engine) as db:
        own = db.collection(shapes.name)
        for write in (
            lambda: own.upsert([Record("b", POINT)]),
            lambda: own.delete(["a"]),
            lambda: own.update_metadata("a", {"b": 1}),
            own.reindex,
            own.refit,
            lambda: db.drop_collection(own.name),
            lambda: db.create_collection(own.name + "2", 2),
        ):
            with pytest.raises(ServerError, match="read-only"):
                write()
        assert list(own.records()) == [Record("a", POINT)]


@pytest.mark.parametrize(
    "options",
    [
        {"poolclass": StaticPool},
        {"pool_size": 1, "max_overflow": 0, "pool_timeout": 2},
        {"connect_args": {"cursor_factory": psycopg.ClientCursor}},
        {"isolation_level": "AUTOCOMMIT"},
    ],
    ids=["static", "one", "client cursor", "autocommit"],
)
def test_any_pool_and_cursor_will_do(new_database, options):
    engine = engine_for(new_database(), **options)
    with slosh_db.connect(engine) as db, ThreadPoolExecutor(3) as threads:
        shapes = db.create_collection("shapes", 2)
        shapes.upsert(RECORDS)
        assert shapes.info().index.built_on == 1100
        found = shapes.search_many(RECORDS[:300])
        assert [hits[0].key for hits in found] == [record.key for record in RECORDS[:300]]
        assert list(threads.map(shapes.search, RECORDS[:30])) == found[:30]
        for record in shapes.records(where={"number": 1}):
            shapes.refit()
            assert keys(shapes.search(record, 1)) == ["b1"]
    engine.dispose()


def test_the_applications_transaction_on_a_static_pool_is_left_alone(url, shapes):
    engine = engine_for(url, poolclass=StaticPool)
    with slosh_db.connect(engine) as db:
        own = db.collection(shapes.name)
        with engine.begin() as connection:
            connection.exec_driver_sql(f"SELECT slosh.put('{own.name}', 'a', '{{{{0,0}}}}')")
            with pytest.raises(InvalidInput, match="in a transaction"):
                own.count()
        assert own.count() == 1
    engine.dispose()


@pytest.mark.parametrize("limit", ["statement_timeout", "transaction_timeout"])
def test_time_limits_do_not_end_a_rebuild(url, shapes, sql, limit):
    if limit == "transaction_timeout" and sql.info.server_version < 170000:
        pytest.skip("transaction_timeout came with PostgreSQL 17")
    shapes.upsert(RECORDS)
    with ThreadPoolExecutor(1) as thread, psycopg.connect(url) as blocker:
        lock = "SELECT pg_advisory_xact_lock(slosh._lock_class('cleanup'), %s)"
        blocker.execute(lock, [shapes._state.id])
        with slosh_db.connect(make_conninfo(url, options=f"-c {limit}=700")) as db:
            # Slow before the switch, and held up after it.
            rebuilding = thread.submit(
                db.collection(shapes.name).reindex, progress=lambda *_: time.sleep(0.3)
            )
            someone_waits(sql)
            time.sleep(0.8)
            blocker.rollback()
            assert rebuilding.result()


def test_records_reconnects(url, shapes, sql):
    shapes.upsert([Record("a", POINT)])
    with slosh_db.connect(make_conninfo(url, application_name="cut")) as db:
        own = db.collection(shapes.name)
        sql.execute(
            "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity"
            " WHERE application_name = 'cut'"
        )
        assert [record.key for record in own.records()] == ["a"]


@pytest.mark.parametrize("quick_to_count", [20_000, 0], ids=["small", "large"])
def test_short_lived_clients_rebuild_at_each_doubling(url, shapes, monkeypatch, quick_to_count):
    monkeypatch.setattr(rebuild, "_QUICK_TO_COUNT", quick_to_count)
    shapes.upsert(RECORDS[:1000])
    shapes.upsert(blobs(950, prefix="more"), index=False)
    for turn in range(20):
        with slosh_db.connect(url) as db:
            db.collection(shapes.name).upsert(blobs(40, prefix=f"{turn}-"))
    assert shapes.info().index.built_on >= 2000


def test_a_client_that_outlives_a_restore_stores_the_right_vectors(new_database, tmp_path):
    source, target = new_database(), new_database()
    with slosh_db.connect(source) as db:
        db.create_collection("shapes", 2).upsert(blobs(1000, shift=500))
    program("pg_dump", "--format=custom", "--file", tmp_path / "dump", source)
    with slosh_db.connect(target) as db:
        shapes = db.create_collection("shapes", 2)
        shapes.upsert(RECORDS)
        shapes.search_many(RECORDS[:50])
        program("pg_restore", "--clean", "--if-exists", "--dbname", target, tmp_path / "dump")
        shapes.upsert([Record("after", POINT)])
        assert shapes.search(POINT, 1)[0].distance == pytest.approx(0, abs=1e-3)
        assert (shapes.count(), shapes.check()) == (1001, [])


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_builds_an_index_on_connections_of_its_own(db, shapes):

    def backend():
        with db.engine.connect() as connection:
            return connection.exec_driver_sql("SELECT pg_backend_pid()").scalar()

    def work():
        assert backend() != parents
        assert shapes.reindex("KMeans(buckets=200)")

    shapes.upsert(RECORDS)
    parents = backend()
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0
    assert keys(shapes.search(RECORDS[0], 1)) == ["b0"]


def test_libpqs_variables_do_not_reach_a_folder(tmp_path, monkeypatch):
    for variable, value in {
        "PGHOSTADDR": "127.0.0.1",
        "PGPORT": "1",
        "PGSERVICE": "unknown",
        "PGOPTIONS": "-c default_transaction_read_only=on",
        "PGREQUIREAUTH": "scram-sha-256",
        "PGCHANNELBINDING": "require",
        "PGSSLMODE": "verify-full",
        "PGTARGETSESSIONATTRS": "standby",
        "PGREQUIREPEER": "nobody",
        "PGCLIENTENCODING": "LATIN1",
    }.items():
        monkeypatch.setenv(variable, value)
    with slosh_db.connect(tmp_path) as db:
        assert db.create_collection("shapes", 2).upsert([Record("é", POINT)]).added == 1
        ran = CliRunner().invoke(main, ["--db", str(tmp_path), "psql", "-Xc", "TABLE slosh.sets"])
        assert ran.exit_code == 0
    assert os.environ["PGSERVICE"] == "unknown"
