"""One thread that keeps indexes up to date after an application's writes.

It has connections of its own, and never makes the application wait for a build. Before a fork or
an exit it gives the build up, so a child inherits no lock and no half-done native call.
"""

import atexit
import logging
import os
import re
import threading
import time
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

import psycopg

from slosh_db.base import constants, forks
from slosh_db.base.progress import Progress
from slosh_db.errors import NotFound, ServerError
from slosh_db.storage import address

_PAUSE = 1.0  # the least time between two looks at a collection, in seconds
_QUICK_LOOK = 0.05  # a look that takes longer makes the pause longer in proportion
_PATIENCE = 5.0  # how long a fork or an exit waits for native code to return
_FAILURE_PAUSE = 60.0
# An embedded server that was stopped, or a test database that was dropped, needs no index.
_GONE = re.compile(r'No such file or directory|database ".*" does not exist')

log = logging.getLogger("slosh_db")


class Job(Protocol):
    """A collection that was written to, and the ways to rebuild its index."""

    collection_id: int
    name: str

    def params(self) -> address.Params | None:
        """For the next connection, or None if libpq cannot make one."""

    def reindex(self, engine: Any, progress: Progress) -> None: ...

    def reindex_in_sql(self) -> None:
        """Without libpq. It looks for itself whether that is due."""


@dataclass
class _Waiting:
    job: Job
    at: float
    # For each writer, whether its transaction is still open.
    writers: dict[Hashable, Callable[[], bool]] = field(default_factory=dict)
    looks: int = 0
    failed: bool = False


class _Interrupted(BaseException):
    pass


class _Unreachable(Exception):
    pass


class _Indexer:
    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._waiting: dict[Hashable, _Waiting] = {}
        self._thread: threading.Thread | None = None
        self._connections: list[psycopg.Connection[Any]] = []
        self._busy = False
        self._holds = 0

    def add(self, place: Hashable, job: Job, writer: Hashable, is_open: Callable[[], bool]) -> None:
        with self._changed:
            if place not in self._waiting:
                self._waiting[place] = _Waiting(job, time.monotonic() + _PAUSE)
                self._changed.notify_all()
            waiting = self._waiting[place]
            # A second look covers a commit that was still under way at the first.
            waiting.job, waiting.writers[writer], waiting.looks = job, is_open, 2
            if self._thread is None:
                thread = threading.Thread(
                    target=self._run, name=constants.BACKGROUND_NAME, daemon=True
                )
                with suppress(RuntimeError):  # the interpreter is exiting, or has no more threads
                    thread.start()
                    self._thread = thread

    def hold(self) -> None:
        """Give up any build, and start none until `release`."""
        deadline = time.monotonic() + _PATIENCE
        with self._changed:
            self._holds += 1
        while self._busy and time.monotonic() < deadline:
            for connection in list(self._connections):
                with suppress(psycopg.Error):
                    connection.cancel_safe(timeout=1)
            with self._changed:
                self._changed.wait_for(lambda: not self._busy, 0.05)

    def release(self) -> None:
        with self._changed:
            self._holds -= 1
            self._changed.notify_all()

    def _run(self) -> None:
        while (waiting := self._next()) is not None:
            pause, again, failed = _PAUSE, False, False
            try:
                pause, again = self._look(waiting.job)
            except NotFound:
                pass
            except (Exception, _Interrupted) as error:
                again, failed = bool(self._holds), not self._holds
                # A drop ends a build by cutting it off, and the next look then finds nothing.
                if failed and waiting.failed and not _GONE.search(str(error)):
                    log.warning("%r was not reindexed: %s", waiting.job.name, error)
                    pause = _FAILURE_PAUSE
            with self._changed:
                if again or (failed and not waiting.failed):
                    waiting.looks = max(waiting.looks, 1)
                waiting.at, waiting.failed = time.monotonic() + pause, failed
                self._busy = False
                self._changed.notify_all()

    def _next(self) -> _Waiting | None:
        """Wait for the next look to come due. The thread ends when there is none."""
        with self._changed:
            while self._waiting:
                place, waiting = min(self._waiting.items(), key=lambda item: item[1].at)
                if self._holds or waiting.at > time.monotonic():
                    self._changed.wait(None if self._holds else waiting.at - time.monotonic())
                elif not waiting.looks:
                    del self._waiting[place]
                else:
                    writers = waiting.writers.items()
                    waiting.writers = {one: is_open for one, is_open in writers if is_open()}
                    if not waiting.writers:
                        waiting.looks -= 1
                    self._busy = True
                    return waiting
            self._thread = None
            return None

    def _look(self, job: Job) -> tuple[float, bool]:
        """Rebuild if that is due. Returns how long to pause, and whether to look again."""
        from slosh_db.storage import engines  # Django's start need not wait for SQLAlchemy

        engine = engines.engine_for(lambda: self._connect(job))
        try:
            with engines.translated(), engine.connect() as connection:
                started = time.monotonic()
                due, under_way = connection.exec_driver_sql(
                    "SELECT * FROM slosh._upkeep_state(%s, %s)", (job.collection_id, job.name)
                ).one()
            # Counting a large collection takes a while, so it is done less often.
            pause = _PAUSE * max(1, (time.monotonic() - started) / _QUICK_LOOK)
            if due and not under_way:
                job.reindex(engine, self._check_in)
            return min(pause, _FAILURE_PAUSE), bool(due and under_way)
        except _Unreachable:
            job.reindex_in_sql()
            return _PAUSE, False
        finally:
            self._connections = []
            engine.dispose()

    def _connect(self, job: Job) -> psycopg.Connection[Any]:
        if (params := job.params()) is None:
            raise _Unreachable
        try:
            connection = address.connect(params | {"application_name": constants.BACKGROUND_NAME})
        except ServerError as error:  # the application may have a certificate that we lack
            raise _Unreachable from error
        self._connections.append(connection)
        return connection

    def _check_in(self, _stage: str, _done: int, _total: int) -> None:
        if self._holds:
            raise _Interrupted


_indexer = _Indexer()


def schedule(place: Hashable, job: Job, writer: Hashable, is_open: Callable[[], bool]) -> None:
    """Have a collection looked at soon, and again until the writer's transaction is over.

    `place` tells collections apart. This returns at once, and SLOSH_AUTO_INDEX=0 turns it off.
    """
    if os.environ.get("SLOSH_AUTO_INDEX", "").lower() not in ("0", "false", "no", "off"):
        _indexer.add(place, job, writer, is_open)


def _start_afresh() -> None:
    global _indexer
    _indexer = _Indexer()


atexit.register(lambda: _indexer.hold())
forks.register(
    before=lambda: _indexer.hold(),
    after_in_parent=lambda: _indexer.release(),
    after_in_child=_start_afresh,
)
