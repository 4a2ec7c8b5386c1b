"""Lend out an engine's connections as sessions."""

import threading
import weakref
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import psycopg
import sqlalchemy.pool
from psycopg.pq import TransactionStatus
from sqlalchemy import Engine

from slosh_db.base import forks
from slosh_db.errors import InvalidInput, SchemaError, ServerError
from slosh_db.storage import errors, schema
from slosh_db.storage.engines import translated
from slosh_db.storage.errors import ConnectionLost
from slosh_db.storage.session import ServerTraits, Session

T = TypeVar("T")

_MOST_IDLE = 8
_TURN_SECONDS = 30
_ANY_CONNECTION = nullcontext()

_pools: "weakref.WeakSet[Pool]" = weakref.WeakSet()
_inherited: list[object] = []  # collecting these would send a rollback down a parent's socket


class Pool:
    """`owned` says that the engine is ours, and not an application's."""

    def __init__(self, engine: Engine, owned: bool) -> None:
        self.engine = engine
        read_only = bool(engine.get_execution_options().get("postgresql_readonly"))
        self.server = ServerTraits(read_only=read_only)
        # Checking a connection out and in costs a tenth of a search, so a few of ours stay out.
        self._idle: list[Session] = []
        self._most_idle = _MOST_IDLE if owned else 0
        self._owned = owned
        self._closed = False
        self._single = _SingleConnection(engine) if _has_one_connection(engine.pool) else None
        _pools.add(self)

    @property
    def parallel(self) -> bool:
        """Whether several threads can have a session at once."""
        return self._single is None

    @contextmanager
    def session(self) -> Iterator[Session]:
        if self._closed:
            raise InvalidInput("this database has been closed")
        with _ANY_CONNECTION if self._single is None else self._single.turn() as source:
            session = self._borrow(source)
            connection = session.connection
            try:
                yield session
            except psycopg.Error as error:
                errors.raise_lost_interrupt(error)
                if connection.closed:
                    self._discard_idle()  # the others are likely dead too
                    raise ConnectionLost(
                        f"the connection to the server was lost: {error}"
                    ) from error
                raise self._explained(error, session) from error
            finally:
                if session.sound and len(self._idle) < self._most_idle:
                    self._idle.append(session)
                else:
                    session.release()

    def retrying(self, work: Callable[[Session], T]) -> T:
        """For work that is safe to repeat: a pooled connection may have died while it was idle."""
        try:
            with self.session() as session:
                return work(session)
        except ConnectionLost:
            with self.session() as session:
                return work(session)

    def value(self, query: str, /, **params: Any) -> Any:
        """The one value of a statement that only reads."""
        return self.retrying(lambda session: session.value(query, **params))

    def change(self, query: str, /, **params: Any) -> Any:
        """The one value of a statement that writes, and is safe to repeat."""

        def work(session: Session) -> Any:
            with session.logging_warnings(), session.transaction():
                session.limit_silence()
                return session.value(query, **params)

        return self.retrying(work)

    def inspect(self) -> schema.Installed | None:
        """Learn what the server is like, and return what it has of our schema."""

        def work(session: Session) -> schema.Installed | None:
            vector_schema, backend, *encodings, citus = session.run("environment")[0]
            if set(encodings) != {"UTF8"}:
                raise SchemaError(f"the database and client must use UTF8, not {encodings}")
            self.server.vector_schema = vector_schema or "public"
            self.server.prepares = backend == session.connection.info.backend_pid
            self.server.citus = citus
            return schema.installed(session.execute)

        return self.retrying(work)

    def open_schema(self, upgrade: bool) -> None:
        """Make sure that the database has this release's schema."""
        if (found := self.inspect()) is None or upgrade:

            def work(session: Session) -> None:
                with session.logging_warnings(), session.transaction():
                    schema.install_with(session.execute, upgrade)

            self.retrying(work)
            found = self.inspect()
        schema.require_current(found)

    def close(self) -> None:
        self._closed, self._most_idle = True, 0
        if self._single is not None:
            self._single.close()
        if self._owned:
            self._discard_idle()

    def leave_to_parent(self) -> None:
        """After a fork, the connections are the parent's."""
        _inherited.extend([*self._idle, self.engine.pool, self._single])
        self._idle = []
        self.engine.dispose(close=False)
        self._single = self._single and _SingleConnection(self.engine)

    def _borrow(self, source: sqlalchemy.pool.Pool | None) -> Session:
        try:
            return self._idle.pop()
        except IndexError:
            pass
        with translated():
            return Session((source or self.engine.pool).connect(), self.server)

    def _discard_idle(self) -> None:
        idle, self._idle = self._idle, []
        for session in idle:
            session.release()
        self.engine.dispose()

    def _explained(self, error: psycopg.Error, session: Session) -> Exception:
        """A missing function, column or type may mean that the schema has changed under us."""
        if error.sqlstate in ("42883", "42703", "42704", "3F000") and session.sound:
            try:
                schema.require_current(schema.installed(session.execute))
            except SchemaError as cause:
                return cause
            except psycopg.Error:
                pass
        return errors.ours(error)


class _SingleConnection:
    """Threads take turns with an application's only connection.

    A thread that needs another while it holds that one, as a rebuild does, gets it from a copy of
    the pool.
    """

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._spares: list[sqlalchemy.pool.Pool] = []
        self._lock = threading.Lock()
        self._held: Counter[int] = Counter()

    @contextmanager
    def turn(self) -> Iterator[sqlalchemy.pool.Pool]:
        thread = threading.get_ident()
        depth = self._held[thread]
        if not depth and not self._lock.acquire(timeout=_TURN_SECONDS):
            raise ServerError("the engine's pool has no free connection")
        self._held[thread] += 1
        try:
            if depth > len(self._spares):
                self._spares.append(self._engine.pool.recreate())
            yield self._spares[depth - 1] if depth else self._own_pool()
        finally:
            self._held[thread] -= 1
            if not self._held[thread]:
                del self._held[thread]
                self._lock.release()

    def close(self) -> None:
        for spare in self._spares:
            spare.dispose()

    def _own_pool(self) -> sqlalchemy.pool.Pool:
        pool = self._engine.pool
        if isinstance(pool, sqlalchemy.pool.StaticPool):
            # Borrowing and returning it would roll the application's transaction back.
            with translated():
                shared: Any = pool.connection.driver_connection
            if shared is not None and shared.info.transaction_status in (
                TransactionStatus.INTRANS,
                TransactionStatus.INERROR,
            ):
                raise InvalidInput("the engine's only connection is in a transaction: end it first")
        return pool


def _has_one_connection(pool: sqlalchemy.pool.Pool) -> bool:
    if isinstance(pool, sqlalchemy.pool.QueuePool):
        return pool.size() == 1 and getattr(pool, "_max_overflow", 0) == 0
    return not isinstance(pool, sqlalchemy.pool.NullPool)


def _after_fork() -> None:
    for pool in list(_pools):
        pool.leave_to_parent()


forks.register(after_in_child=_after_fork)
