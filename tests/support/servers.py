"""Extra servers for tests, on Unix sockets of their own or on loopback."""

import os
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import psycopg
import pytest
from helpers import wait_for
from psycopg.conninfo import conninfo_to_dict

import slosh_db
from slosh_db.server import binaries


def program(name, *arguments, **options):
    return subprocess.run(
        [binaries.program(name), *map(str, arguments)], check=True, capture_output=True, **options
    )


def postmaster(folder):
    return psutil.Process(int((folder / "postgres/postmaster.pid").read_text().split()[0]))


def kill_server(folder, backends=True):
    """As a power cut would. The process ids are those of the test's own folder."""
    server = postmaster(folder)
    for process in [server, *(server.children() if backends else ())]:
        with suppress(psutil.NoSuchProcess):
            process.send_signal(signal.SIGKILL)


@contextmanager
def pgbouncer(url):
    """A pooler in transaction mode that hands out its backends in turn."""
    path = shutil.which("pgbouncer", path=os.environ["PATH"] + ":/usr/sbin")
    if path is None:
        pytest.skip("PgBouncer is not installed")
    host = conninfo_to_dict(url)["host"]
    owner = Path(host).stat().st_uid
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\npostgres = host={host} user=postgres\n"
            f"[pgbouncer]\nunix_socket_dir = {folder}\nauth_type = any\npool_mode = transaction\n"
            "server_round_robin = 1\nmin_pool_size = 3\n"
        )
        os.chown(folder, owner, -1)
        user = owner if os.geteuid() == 0 else None
        with subprocess.Popen([path, "--quiet", folder / "pgbouncer.ini"], user=user) as pooler:
            try:
                wait_for((folder / ".s.PGSQL.6432").exists)
                yield f"host={folder} port=6432 dbname=postgres user=postgres"
            finally:
                pooler.terminate()


@contextmanager
def tls_server(folder):
    """Gives a superuser's URL, and a loopback port that wants a password.

    TLS is on offer there, with the certificate postgres/server.crt for localhost.
    """
    with slosh_db.connect(folder) as db, psycopg.connect(db.url) as sql:
        if sql.execute("SHOW ssl_library").fetchone() == ("",) or not shutil.which("openssl"):
            pytest.skip("this PostgreSQL has no TLS, or openssl is not installed")
    data = folder / "postgres"
    owner = data.stat().st_uid
    user = owner if os.geteuid() == 0 else None
    request = "req -x509 -newkey rsa:2048 -nodes -keyout server.key -out server.crt"
    name = "-subj /CN=localhost -addext subjectAltName=DNS:localhost"
    command = ["openssl", *request.split(), *name.split()]
    subprocess.run(command, cwd=data, user=user, check=True, capture_output=True)
    (data / "pg_hba.conf").write_text("local all all trust\nhost all all 127.0.0.1/32 password\n")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    options = f"-h 127.0.0.1 -p {port} -k {data} -c ssl=on -c log_connections=on"
    control = {"user": user, "cwd": "/"}
    program("pg_ctl", "start", "-D", data, "-l", data / "tls.log", "-o", options, **control)
    try:
        yield f"host={data} port={port} dbname=postgres user=postgres", port
    finally:
        program("pg_ctl", "stop", "-D", data, **control)
