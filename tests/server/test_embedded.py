"""The embedded server's life and privacy."""

import fcntl
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psycopg
import pytest
from helpers import POINT, keys, wait_for
from servers import kill_server, postmaster

import slosh_db
from slosh_db import Record, ServerError
from slosh_db.server import account

as_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


def running(folder):
    return (folder / "postgres/postmaster.pid").exists()


def cli(folder, *arguments):
    command = [sys.executable, "-m", "slosh_db", "--db", folder, *arguments]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def test_the_last_user_stops_the_server(tmp_path):
    starters = [cli(tmp_path, "create", f"c{i}", "--dim", "2") for i in range(3)]
    with slosh_db.connect(tmp_path) as db:
        assert [(one.communicate()[0], one.returncode) for one in starters] == [("", 0)] * 3
        assert db.collections() == ["c0", "c1", "c2"]
    assert not running(tmp_path)


def test_an_engine_that_is_used_after_close_leaves_no_server_behind(tmp_path):
    code = "import slosh_db; db = slosh_db.connect('.'); db.close(); db.engine.connect().close()"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert not running(tmp_path)


def test_start_url_psql_and_stop(tmp_path):
    folder = tmp_path / ("a folder, with 'quotes' & a long name " * 3).strip()
    try:
        assert "running" in cli(folder, "start").communicate()[1]
        url = cli(folder, "url").communicate()[0].strip()
        with psycopg.connect(url) as sql:
            assert sql.execute("SHOW listen_addresses").fetchone() == ("",)
            assert os.stat(sql.info.host).st_mode & 0o077 == 0  # noqa: PTH116
        assert (
            cli(folder, "psql", "-Atc", "SELECT count(*) FROM slosh.collections").communicate()[0]
            == "0\n"
        )
        assert running(folder)
    finally:
        cli(folder, "stop").communicate()
    assert not running(folder)


@pytest.mark.parametrize("backends", [True, False])
def test_a_long_lived_client_outlives_a_kill(tmp_path, backends):
    with slosh_db.connect(tmp_path) as db:
        shapes = db.create_collection("shapes", 2)
        shapes.upsert([Record("a", POINT)])
        before = postmaster(tmp_path).pid
        kill_server(tmp_path, backends)
        shapes.upsert([Record("b", POINT)])
        assert keys(shapes.search(POINT)) == ["a", "b"]
        with slosh_db.connect(tmp_path):
            assert postmaster(tmp_path).pid != before


def test_a_server_stops_while_it_recovers_from_a_backends_crash(tmp_path):
    db = slosh_db.connect(tmp_path)
    db.create_collection("shapes", 2).upsert([Record("a", POINT)])
    with psycopg.connect(db.url, autocommit=True) as sql:
        os.kill(sql.info.backend_pid, signal.SIGKILL)
        wait_for(lambda: "was interrupted" in (tmp_path / "server.log").read_text())
    assert "terminated by signal 9" in db._access.server.log()
    with ThreadPoolExecutor(1) as pool:
        try:
            pool.submit(db.close).result(timeout=60)
        finally:
            if running(tmp_path):
                kill_server(tmp_path)
    with slosh_db.connect(tmp_path) as db:
        assert keys(db.collection("shapes").search(POINT)) == ["a"]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_leaves_its_parents_connections_alone(tmp_path):
    with slosh_db.connect(tmp_path) as db:
        shapes = db.create_collection("shapes", 2)

        def backend():
            with db._pool.session() as session:
                return session.connection.info.backend_pid

        server, parents = postmaster(tmp_path).pid, backend()
        if (child := os.fork()) == 0:
            status = 1
            try:
                shapes.upsert([Record("child", POINT)])
                status = int(backend() == parents)
                db.close()
            finally:
                os._exit(status)
        assert os.waitpid(child, 0)[1] == 0
        assert keys(shapes.search(POINT)) == ["child"]
        assert (postmaster(tmp_path).pid, backend()) == (server, parents)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_never_stops_its_parents_server(tmp_path):
    """A daemon's parent may be gone without a word, and its other children still be at work."""
    db = slosh_db.connect(tmp_path)
    fcntl.flock(db._access.server._lease, fcntl.LOCK_UN)
    if (child := os.fork()) == 0:
        try:
            db.close()
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    assert postmaster(tmp_path).is_running()
    db.close()


@as_root
def test_root_opens_nothing_to_other_users(tmp_path):
    private = tmp_path / "private"
    private.mkdir(mode=0o700)
    (private / "secret").write_text("")

    def allowed(user, test, path):
        return (
            subprocess.run(["test", test, path], user=user, group=65534, extra_groups=[]).returncode
            == 0
        )

    with slosh_db.connect(private / "data"):
        server = postmaster(private / "data").uids().real
        assert server != 0
        assert private.stat().st_mode & 0o067 == 0
        assert allowed(server, "-x", private)
        assert not allowed(server, "-r", private)
        assert not allowed(server, "-w", private / "data")
        assert not allowed(65534, "-x", private)
        assert (private / "data/postgres").stat().st_mode & 0o077 == 0


@as_root
def test_first_starts_at_once_create_one_account(tmp_path, monkeypatch):
    # A stand-in for useradd, so that the machine gains no account.
    added, useradd = tmp_path / "added", tmp_path / "useradd"
    added.touch()
    useradd.write_text(f"#!/bin/sh\nsleep 0.1\necho $$ >> '{added}'\n")
    useradd.chmod(0o700)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)

    def look_up(name):
        if not added.read_text():
            raise KeyError(name)
        return added.read_text().split()[-1]

    monkeypatch.setattr("pwd.getpwnam", look_up)
    with ThreadPoolExecutor(3) as pool:
        found = set(pool.map(account.server_account, [tmp_path / "data"] * 3))
    assert [*found] == added.read_text().split()
    assert len(found) == 1


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "file").write_text("")
    with pytest.raises(ServerError, match="cannot keep a database"):
        slosh_db.connect(tmp_path / "file")


def test_someone_elses_postgres_folder_is_left_alone(tmp_path):
    (tmp_path / "postgres").mkdir()
    before = (tmp_path / "postgres").stat()
    with pytest.raises(ServerError, match="not made by slosh-db"):
        slosh_db.connect(tmp_path)
    assert ((tmp_path / "postgres").stat(), len(list(tmp_path.iterdir()))) == (before, 1)
