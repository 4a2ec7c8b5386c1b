"""A client's hold on one collection."""

import threading

from slosh_db.catalog import definition
from slosh_db.catalog.definition import Definition
from slosh_db.errors import InvalidInput
from slosh_db.storage.pool import Pool
from slosh_db.storage.session import Session


class CollectionState:
    """Its `definition` may be out of date: each search and write finds out, and reloads it."""

    def __init__(self, pool: Pool, first: Definition) -> None:
        self.pool = pool
        self.id = first.collection_id
        self.name = first.name
        self.definition = first
        self.streaming_thread: int | None = None  # it holds the write lock, and runs user code

    def reload(self, session: Session) -> Definition:
        self.definition = loaded = definition.load(session, self.id, self.name, self.definition)
        return loaded

    def refresh(self) -> Definition:
        return self.pool.retrying(self.reload)

    def refuse_reentry(self) -> None:
        if self.streaming_thread == threading.get_ident():
            raise InvalidInput("an iterator that upsert is reading cannot write to that collection")
