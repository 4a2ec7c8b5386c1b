"""Write sets. A call is one transaction: a set, its vector and its bucket rows change together.

A write that can be repeated shares the collection with other writers. It never waits for one of
them while it holds rows: it rolls back and tries again, so it is never part of a deadlock. A
write that cannot be repeated, or keeps meeting others, takes the collection for itself.
"""

import logging
import random
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, count, islice
from typing import TypeVar

from slosh_db.base.progress import Progress
from slosh_db.catalog.encoder import Encoder
from slosh_db.catalog.state import CollectionState
from slosh_db.errors import InvalidInput
from slosh_db.maintain.write import batches
from slosh_db.maintain.write.batches import Entry
from slosh_db.maintain.write.writer import Writer
from slosh_db.records import Record, Written
from slosh_db.storage import locks
from slosh_db.storage.errors import Conflict, ConnectionLost

T = TypeVar("T")

_SHARED_TRIES = 4
_WAIT_MILLISECONDS = 100

log = logging.getLogger("slosh_db")


def upsert(state: CollectionState, records: Iterable[Record], progress: Progress) -> Written:
    if isinstance(records, Record) or not isinstance(records, Iterable):
        raise InvalidInput("upsert takes an iterable of Records, such as a list")
    in_memory = isinstance(records, list | tuple)
    total = len(records) if isinstance(records, Sequence) else 0

    def checked(encoder: Encoder) -> Iterator[Entry]:
        # A generator may fill one array again.
        return (batches.checked(record, encoder, copy=not in_memory) for record in records)

    def tell(written: Written) -> None:
        progress("loading", written.total, max(written.total, total))

    if isinstance(records, Sequence):

        def store_all(writer: Writer) -> Written:
            writer.learn_from(records)
            return writer.store(checked(writer.definition.encoder), in_memory, tell)

        return shared(state, store_all)

    # This also finds a dead connection while the stream is still whole.
    encoder = state.refresh().encoder
    rest = checked(encoder)
    start = next(batches.batched(rest, encoder), [])
    following = list(islice(rest, 1))
    if not following:
        return shared(state, lambda writer: writer.store(start, stored=tell))
    return alone(state, lambda writer: writer.store(chain(start, following, rest), stored=tell))


def delete(state: CollectionState, remove: Callable[[Writer], int]) -> int:
    def work(writer: Writer) -> tuple[int, str | None]:
        return remove(writer), writer.session.value("attachment", name=state.name)

    count, table = shared(state, work)
    if count and table is not None:
        log.warning(
            "%r follows the table %s. Any rows of the deleted sets stay, and no search finds them",
            state.name,
            table,
        )
    return count


def shared(state: CollectionState, work: Callable[[Writer], T], ever_alone: bool = True) -> T:
    """Run `work`, which must be safe to repeat, in one transaction."""
    state.refuse_reentry()
    reconnected = False
    for attempt in count():
        if ever_alone and attempt >= _SHARED_TRIES:
            break
        try:
            with state.pool.session() as session, session.transaction(by_key=True):
                writer = Writer(state, session)
                session.wait_at_most(_WAIT_MILLISECONDS)
                return work(writer)
        except Conflict:
            time.sleep(random.uniform(0, 0.02 * 2 ** min(attempt, 6)))
        except ConnectionLost:
            if reconnected:
                raise
            reconnected = True
    return alone(state, work)


def alone(state: CollectionState, work: Callable[[Writer], T]) -> T:
    state.refuse_reentry()
    with (
        state.pool.session() as session,
        session.transaction(by_key=True),
        locks.heartbeat(session),
    ):
        locks.exclude_writers(session, state.id)
        state.streaming_thread = threading.get_ident()
        try:
            return work(Writer(state, session))
        finally:
            state.streaming_thread = None
