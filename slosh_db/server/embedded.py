"""A private PostgreSQL server in a folder, shared by the processes that use it.

Each user holds a shared lock on `users.lock`, which the kernel frees however the process ends.
The last one to leave stops the server, unless `slosh start` has pinned it. The server's processes
inherit a lock on `server.lock`, so a second server never starts beside any of them.
"""

import atexit
import fcntl
import hashlib
import os
import re
import shutil
import signal
import stat
import subprocess
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import psutil

from slosh_db.errors import ServerError
from slosh_db.server import account, binaries
from slosh_db.storage import address

_MARK = "made-by-slosh-db"
_LONGEST_SOCKET_FOLDER = 85  # a socket's whole path has about 100 bytes

_SETTINGS = """
# slosh-db: few clients, bulk loads, and lookups that are over before a JIT could help.
shared_buffers = {buffers}MB
work_mem = 32MB
maintenance_work_mem = 256MB
wal_buffers = 32MB
max_wal_size = 4GB
random_page_cost = 1.1
jit = off
log_checkpoints = off
log_min_error_statement = panic
"""


class EmbeddedServer:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.data = folder / "postgres"
        self._pin = folder / "pinned"
        self._lease: IO[bytes] | None = None
        self._pid = os.getpid()

    def join(self) -> None:
        """Start the server if needed, and keep it running until `leave`."""
        with self._control():
            self._ensure_running()
            if self._lease is None:
                self._lease = self._private_file("users.lock")
                fcntl.flock(self._lease, fcntl.LOCK_SH)

    def leave(self) -> None:
        lease, self._lease = self._lease, None
        if lease is None or self._pid != os.getpid():
            return
        lease.close()
        if not self.data.exists():
            return
        with self._control(), self._private_file("users.lock") as users:
            if _try_lock(users) and not self._pin.exists():
                self._stop()

    def pin(self) -> bool:
        """Keep the server running without users, until `stop`. Returns whether that is new."""
        new = not self._pin.exists()
        self._pin.touch()
        return new

    def stop(self) -> bool:
        """Returns whether the server was running."""
        if not self.data.exists():
            return False
        with self._control():
            self._pin.unlink(missing_ok=True)
            return self._stop()

    def params(self) -> address.Params:
        """How to connect, after starting the server again if it has gone."""
        if not self._ready():
            if self._lease is None:  # an engine is used after its Database was closed
                atexit.register(self.leave)
            self.join()
        return self._params()

    def _params(self) -> address.Params:
        own = {"dbname": "postgres", "user": "postgres", "host": self._status()[4], "port": 5432}
        return address.without_environment(own)

    def _ensure_running(self) -> None:
        unclaimed = 0
        while not self._ready():
            with self._private_file("server.lock") as life:
                if _try_lock(life):
                    return self._start(life)
            # It is starting or stopping, or the backends of a killed server have yet to notice.
            unclaimed = 0 if self._postmaster() else unclaimed + 1
            if unclaimed > 600:
                raise ServerError(
                    f"{self.folder} is held by server processes that cannot be reached from here"
                )
            time.sleep(0.05)
        return None

    def _start(self, life: IO[bytes]) -> None:
        binaries.check_cpu()
        self._account = account.server_account(self.data)
        for part in binaries.wheel_folders():
            account.let_run(part, self._account)
        version = (self.data / "PG_VERSION").read_text().strip() if self.data.exists() else None
        postgres = binaries.program("postgres", version)
        account.let_reach(postgres, self._account)
        account.let_reach(self.data, self._account)
        if not self.data.exists():
            self._initialize(life)
        account.hand_over(self.data, self._account)

        # Their owner is gone, but PostgreSQL would trust its pid if that was reused or a zombie.
        sockets = self._socket_folder()
        for stale in (self.data / "postmaster.pid", sockets / ".s.PGSQL.5432.lock"):
            stale.unlink(missing_ok=True)
        listed = '"' + str(sockets).replace('"', '""') + '"'
        options = ["-h", "", "-p", "5432", "-k", listed, "-c", "unix_socket_permissions=0700"]
        with self._private_file("server.log") as log:
            server = self._spawn([postgres, *options], self.data, log, life)
        while server.poll() is None and not self._ready():
            time.sleep(0.01)
        if server.returncode is not None:
            raise ServerError(f"the server in {self.folder} did not start:\n{self.log()}")
        # The server outlives this call. Someone must still collect it when it ends.
        threading.Thread(target=server.wait, daemon=True).start()

    def _initialize(self, life: IO[bytes]) -> None:
        # Built aside, so that a kill never leaves half a cluster in place.
        draft = self.folder / ".slosh-db-draft"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        account.hand_over(draft, self._account)
        options = ["-U", "postgres", "-E", "UTF8", "--locale=C", "--auth-local=trust"]
        with self._private_file("server.log") as log:
            command = [binaries.program("initdb"), *options, "--auth-host=reject"]
            if self._spawn(command, draft, log, life).wait():
                raise ServerError(f"no database could be made in {self.folder}:\n{self.log()}")
        buffers = min(max(psutil.virtual_memory().total // 8 // 2**20, 128), 4096)
        with (draft / "postgresql.conf").open("a") as configuration:
            configuration.write(_SETTINGS.format(buffers=buffers))
        (draft / _MARK).touch()
        (draft / _MARK).chmod(0o644)  # root makes it, and the server reads it for a base backup
        draft.rename(self.data)

    def _spawn(
        self, command: Sequence[object], data: Path, log: IO[bytes], life: IO[bytes]
    ) -> "subprocess.Popen[bytes]":
        user = self._account
        return subprocess.Popen(
            [*map(str, command), "-D", data],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            pass_fds=[life.fileno()],
            cwd="/",
            env={"PATH": os.defpath},
            start_new_session=True,  # Ctrl-C is for the client
            user=user.pw_uid if user else None,
            group=user.pw_gid if user else None,
            extra_groups=[] if user else None,
        )

    def _socket_folder(self) -> Path:
        """Whoever can enter this folder is the database's superuser."""
        if len(os.fsencode(self.data)) <= _LONGEST_SOCKET_FOLDER and "," not in str(self.data):
            return self.data
        owner = self.data.stat().st_uid
        digest = hashlib.sha256(os.fsencode(self.data)).hexdigest()[:16]
        folder = Path("/tmp", f"slosh-{owner}-{digest}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
        if not stat.S_ISDIR(status.st_mode) or status.st_uid not in (owner, os.geteuid()):
            raise ServerError(f"{folder} belongs to someone else, so the socket cannot go there")
        account.hand_over(folder, self._account)
        return folder

    def _stop(self) -> bool:
        # PostgreSQL 18 never ends a shutdown that starts while it recovers from a backend's crash.
        while self._ready() and address.turns_clients_away(self._params()):
            time.sleep(0.05)
        server = self._postmaster()
        if server is None:
            return False
        server.send_signal(signal.SIGINT)  # a fast shutdown
        while self._postmaster() is not None:
            time.sleep(0.01)
        return True

    def _status(self) -> list[str]:
        try:
            return (self.data / "postmaster.pid").read_text().splitlines()
        except FileNotFoundError:
            return []

    def _ready(self) -> bool:
        return self._status()[7:8] == ["ready   "] and self._postmaster() is not None

    def _postmaster(self) -> psutil.Process | None:
        """The pid file may be stale, or copied from a folder whose server still runs."""
        try:
            process = psutil.Process(int(self._status()[0]))
            arguments = process.cmdline()
            return (
                process if Path(arguments[arguments.index("-D") + 1]).samefile(self.data) else None
            )
        except (IndexError, ValueError, OSError, psutil.Error):
            return None

    def log(self) -> str:
        """The last lines that tell of trouble, or else just the last lines."""
        text = (self.folder / "server.log").read_text(errors="replace")
        lines = text.splitlines()[-30:]
        grave = [line for line in lines if re.search("PANIC:|FATAL:|terminated by signal", line)]
        return "\n".join((grave or lines)[-4:])

    def _private_file(self, name: str) -> IO[bytes]:
        descriptor = os.open(
            self.folder / name, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NOFOLLOW, 0o600
        )
        return os.fdopen(descriptor, "ab")

    @contextmanager
    def _control(self) -> Iterator[None]:
        """One process at a time starts or stops the server."""
        try:
            if self.data.exists() and not (self.data / _MARK).exists():
                raise ServerError(f"{self.data} was not made by slosh-db: choose another folder")
            self.folder.mkdir(parents=True, exist_ok=True)
            with self._private_file("control.lock") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                yield
        except OSError as error:
            raise ServerError(f"cannot keep a database in {self.folder}: {error}") from error


def _try_lock(file: IO[bytes]) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
