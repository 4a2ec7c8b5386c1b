"""Kills, interrupts and cut connections lose nothing that was acknowledged."""

import signal
import subprocess
import sys
import time
from contextlib import closing, suppress

import psutil
import psycopg
import pytest
from helpers import POINT, blobs, keys, wait_for
from servers import kill_server

import slosh_db
from slosh_db import InvalidInput, Record, ServerError, formats
from slosh_db.base import constants

RECORDS = blobs(9500)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("faults")
    formats.write(RECORDS, path / "sets.jsonl")
    with slosh_db.connect(path):
        yield path


@pytest.fixture
def own(folder):
    """A collection on a server that tests may kill, through a client that outlives the kill."""
    with slosh_db.connect(folder) as db:
        yield db, db.create_collection("sets", 2)
        db.drop_collection("sets")


def start(url, *arguments):
    command = [
        sys.executable,
        "-m",
        "slosh_db",
        "--db",
        url + "&application_name=victim",
        *arguments,
    ]
    return subprocess.Popen(command, stderr=subprocess.PIPE, text=True)


def interrupt(db, folder, arguments, obstacle, fault):
    """Runs a command until it waits for `obstacle`, in the middle of its work, and strikes."""
    victims = "FROM pg_stat_activity WHERE application_name = 'victim'"
    blocker, watcher = psycopg.connect(db.url), psycopg.connect(db.url, autocommit=True)
    blocker.execute(obstacle)
    # The blocker goes first, so that a command which ignores the fault fails the test, and ends.
    with start(db.url, *arguments) as process, closing(blocker), closing(watcher):
        wait_for(
            lambda: watcher.execute(f"SELECT 1 {victims} AND wait_event_type = 'Lock'").fetchone()
        )
        if fault == "kill the server":
            kill_server(folder)
        elif fault == "cut the connection":
            while process.poll() is None:
                watcher.execute(f"SELECT pg_terminate_backend(pid) {victims}")
        else:
            process.send_signal(signal.SIGKILL if fault == "kill the client" else signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    assert process.returncode != 0
    assert "Traceback" not in errors
    return errors


def assert_no_leftovers(db, count):
    with psycopg.connect(db.url) as sql:
        tables = ("sets", "vectors", "buckets", "indexes", "backlog")
        counts = [
            sql.execute(f"SELECT count(*) FROM slosh.{table}").fetchone()[0] for table in tables
        ]
    assert counts == [count, count, count, 1, 0]


FAULTS = ["kill the client", "kill the server", "Ctrl-C", "cut the connection"]


@pytest.mark.parametrize("fault", FAULTS)
def test_an_interrupted_ingest_is_finished_by_running_it_again(own, folder, fault):
    db, collection = own
    collection.upsert(RECORDS[:1])
    arguments = "ingest", "sets", folder / "sets.jsonl"
    # Holds a key of the second batch, so that the first one commits.
    errors = interrupt(db, folder, arguments, "SELECT slosh.put('sets', 'b9000', '{{0,0}}')", fault)
    assert fault == "kill the client" or "with 8,192 sets of this load stored" in errors
    assert (collection.count(), collection.check()) == (8192, [])

    assert "1,308 added, 0 replaced, 8,192 unchanged" in start(db.url, *arguments).communicate()[1]
    assert collection.get("b9000") == RECORDS[9000]
    assert_no_leftovers(db, len(RECORDS))


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    "obstacle",
    [
        "LOCK slosh.index_vectors IN SHARE MODE",
        "SELECT FROM slosh.collections FOR SHARE",
        "SELECT pg_advisory_xact_lock(slosh._lock_class('cleanup'), id) FROM slosh.collections",
    ],
    ids=["building", "switching", "cleaning up"],
)
def test_an_interrupted_reindex_leaves_a_sound_collection(own, folder, fault, obstacle):
    db, collection = own
    collection.upsert(RECORDS[:1200])
    queries = [record.points for record in RECORDS[:30]]
    expected = collection.search_many(queries, recall=1)
    interrupt(db, folder, ("reindex", "sets"), obstacle, fault)
    assert collection.search_many(queries, recall=1) == expected
    assert collection.check() == []
    collection.reindex()
    assert_no_leftovers(db, 1200)


@pytest.mark.parametrize("fault", FAULTS[:2])
@pytest.mark.parametrize(
    "obstacle",
    ["LOCK slosh.index_vectors IN SHARE MODE", "SELECT FROM slosh.collections FOR SHARE"],
    ids=["building", "switching"],
)
def test_a_killed_refit_changes_nothing(own, folder, fault, obstacle):
    db, collection = own
    collection.upsert(RECORDS[:1200])
    expected = collection.search_many(RECORDS[:30])
    interrupt(db, folder, ("refit", "sets", "--preset", "tracks"), obstacle, fault)
    assert collection.search_many(RECORDS[:30]) == expected
    assert (collection.info().preset, collection.check()) == (None, [])
    collection.delete(["b0"])
    collection.refit(preset="tracks")
    assert_no_leftovers(db, 1199)


@pytest.mark.parametrize("records", [RECORDS[1:2], iter(RECORDS[1:])], ids=["shared", "alone"])
def test_an_interrupt_is_not_lost_to_a_lock_timeout(own, records):
    db, collection = own
    collection.upsert(RECORDS[:1])
    waiting = "SELECT FROM pg_locks WHERE NOT granted"

    def interrupt_late(*_):
        if watcher.execute(waiting).fetchone() is None:
            signal.setitimer(signal.ITIMER_REAL, 0.01)
            return
        time.sleep(0.5)  # the wait has timed out before psycopg can cancel it
        blocker.rollback()
        raise KeyboardInterrupt

    with psycopg.connect(db.url) as blocker, psycopg.connect(db.url, autocommit=True) as watcher:
        blocker.execute("SELECT slosh.put('sets', 'b1', '{{0,0}}')")
        before = signal.signal(signal.SIGALRM, interrupt_late)
        try:
            with pytest.raises(KeyboardInterrupt):
                signal.setitimer(signal.ITIMER_REAL, 0.01)
                collection.upsert(records)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, before)
    assert collection.count() == 1


def test_an_interrupt_that_the_caller_handles_is_not_raised_again(own):
    try:
        raise KeyboardInterrupt
    except KeyboardInterrupt:
        with pytest.raises(InvalidInput, match="nonsense"):
            own[1].count(where={"a": {"$nonsense": 1}})


def test_a_stream_that_loses_its_connection_stores_nothing(own):
    db, collection = own

    def records():
        yield from RECORDS
        with psycopg.connect(db.url, autocommit=True) as sql:
            sql.execute(
                "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity"
                " WHERE backend_xid IS NOT NULL"
            )

    with pytest.raises(ServerError, match="lost"):
        collection.upsert(records())
    collection.upsert([Record("a", POINT)])
    assert keys(collection.search(POINT)) == ["a"]


def test_a_build_that_fails_changes_nothing(own):
    db, collection = own
    collection.upsert(RECORDS[: constants.SMALLEST_INDEXED])

    def fail(stage, done, total):
        if stage == "hashing":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        collection.reindex("Sign", progress=fail)
    assert type(collection.info().hashing).__name__ == "KMeans"
    assert_no_leftovers(db, constants.SMALLEST_INDEXED)


@pytest.mark.parametrize("written_since", [False, True])
def test_a_backends_crash_voids_what_clients_hold(own, written_since):
    """Recovery may hand out transaction ids a second time."""
    db, collection = own
    url = db.url
    collection.upsert(RECORDS[:1200])
    expected = collection.search_many(RECORDS[:30])
    (cache,) = db._caches._held.values()
    with psycopg.connect(url, autocommit=True) as sql:
        psutil.Process(sql.info.backend_pid).kill()

    def epoch():
        with suppress(psycopg.OperationalError), psycopg.connect(url) as sql:
            return sql.execute("SELECT slosh._epoch()").fetchone()[0]

    wait_for(lambda: epoch() not in (None, cache.epoch))
    if written_since:  # the client then finds out as it catches up, and else with the rerank
        collection.upsert([Record("far", [[99, 99]])])
    assert collection.search_many(RECORDS[:30]) == expected
    assert cache not in db._caches._held.values()


# Stops itself while it has writers shut out.
FREEZING = """
import os, signal, sys, time, slosh_db
from slosh_db.base import constants
from slosh_db.storage import locks, script
script.checksum()
constants.SWITCH_SILENCE_SECONDS, exclude = 1, locks.exclude_writers
def exclude_and_pause(*arguments):
    exclude(*arguments)
    print(flush=True)
    os.kill(os.getpid(), signal.SIGSTOP) if sys.argv[2] == "frozen" else time.sleep(2.5)
locks.exclude_writers = exclude_and_pause
sets = slosh_db.connect(sys.argv[1]).collection("sets")
"""


@pytest.mark.parametrize("state", ["frozen", "slow"])
@pytest.mark.parametrize(
    "work",
    [
        "sets.reindex()",
        "sets.refit()",
        "sets.upsert(slosh_db.Record(i, [[i, 0]]) for i in range(4100))",
    ],
)
def test_a_frozen_process_loses_its_locks_and_a_slow_one_keeps_them(own, work, state):
    db, sets = own
    sets.upsert(RECORDS[:50])
    command = [sys.executable, "-c", FREEZING + work, db.url, state]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            with psycopg.connect(db.url, options="-c statement_timeout=60s") as sql:
                sql.execute("SELECT slosh.put('sets', 'new', '{{9,9}}')")
        finally:
            process.send_signal(signal.SIGCONT)
        complaint = process.communicate()[1]
    assert (b"idle-in-transaction" in complaint) == (state == "frozen") == bool(process.returncode)
    assert (keys(sets.search([[9, 9]], 1)), sets.check()) == (["new"], [])
