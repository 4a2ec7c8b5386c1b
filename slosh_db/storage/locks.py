"""Waiting for a collection's locks. sql/core/locks.sql says what each one guards."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count

import psycopg
from psycopg.errors import LockNotAvailable
from psycopg.pq import TransactionStatus

from slosh_db.base import constants
from slosh_db.storage.errors import raise_lost_interrupt
from slosh_db.storage.session import Session


@contextmanager
def heartbeat(session: Session) -> Iterator[None]:
    """Tell the server that this process is alive, while it computes in the session's transaction.

    If the process is frozen, as on Lambda or in a debugger, the server ends the session, and with
    it the locks.
    """
    done = threading.Event()

    def beat() -> None:
        while not done.wait(constants.SWITCH_SILENCE_SECONDS / 5):
            with suppress(psycopg.Error):  # the work itself will meet it
                if session.connection.info.transaction_status == TransactionStatus.INTRANS:
                    session.execute("SELECT")

    session.limit_silence(constants.BUILD_SILENCE_SECONDS)
    thread = threading.Thread(target=beat, name="slosh-db heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def exclude_writers(session: Session, collection_id: int, patience: float | None = None) -> None:
    """Take the write lock alone, until the transaction or savepoint ends.

    While this waits, new writers queue behind it. So it steps back now and then, and one long
    transaction does not stall all others. With `patience`, it gives up after so many seconds.
    The caller must keep a `heartbeat` going.
    """
    started = time.monotonic()
    for attempt in count():
        wait = 0.2 * 2 ** min(attempt, 4)
        try:
            with session.connection.transaction():
                session.wait_at_most(round(1000 * wait))
                session.limit_silence()
                session.run("lock", name="write", collection=collection_id)
                session.wait_at_most(0)
            return
        except LockNotAvailable as error:
            raise_lost_interrupt(error)
            if patience is not None and time.monotonic() - started > patience:
                raise
            time.sleep(wait)
