"""Waiting for a collection's locks. sql/core/locks.sql says what each one guards."""

import time
from itertools import count

from psycopg.errors import LockNotAvailable

from slosh_db.storage.errors import raise_lost_interrupt
from slosh_db.storage.session import Session


def exclude_writers(session: Session, collection_id: int, patience: float | None = None) -> None:
    """Take the write lock alone, until the transaction or savepoint ends.

    While this waits, new writers queue behind it. So it steps back now and then, and one long
    transaction does not stall all others. With `patience`, it gives up after so many seconds.
    """
    started = time.monotonic()
    for attempt in count():
        wait = 0.2 * 2 ** min(attempt, 4)
        try:
            with session.connection.transaction():
                session.wait_at_most(round(1000 * wait))
                session.run("lock", name="write", collection=collection_id)
                session.wait_at_most(0)
            return
        except LockNotAvailable as error:
            raise_lost_interrupt(error)
            if patience is not None and time.monotonic() - started > patience:
                raise
            time.sleep(wait)
