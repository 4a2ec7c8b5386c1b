"""Extra servers for tests, on Unix sockets of their own."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest
from helpers import wait_for
from psycopg.conninfo import conninfo_to_dict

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
