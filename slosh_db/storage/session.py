"""Connections, and the named statements of sql/queries.sql."""

import os
import re
import socket
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from importlib import resources
from itertools import count
from typing import Any, TypeVar, cast

import psycopg
from psycopg.adapt import Dumper
from psycopg.pq import Format, TransactionStatus
from psycopg.rows import tuple_row
from sqlalchemy import Connection, Engine
from sqlalchemy.exc import DBAPIError, SQLAlchemyError
from sqlalchemy.pool import PoolProxiedConnection

from slosh_db.errors import InvalidInput, NotFound, SchemaError, ServerError, SloshError
from slosh_db.storage import direct, wire

T = TypeVar("T")
Row = tuple[Any, ...]

_MOST_IDLE = 8
_SEND_BUFFER = 4 << 20

_cursor_numbers = count()
_inherited: list["Session"] = []  # collecting these would send a rollback down a parent's socket


class Encoded(bytes):
    """A parameter that is already in the binary form of whichever type the statement expects."""


class _EncodedDumper(Dumper):
    format = Format.BINARY

    def dump(self, obj: Encoded) -> bytes:
        return obj


class ConnectionLost(ServerError):
    pass


class Conflict(ServerError):
    """The transaction met another one, and may work if it is run again."""


def sql_text(name: str) -> str:
    return (resources.files("slosh_db.storage") / "sql" / f"{name}.sql").read_text("utf-8")


@cache
def _statements(vector_schema: str) -> dict[str, str]:
    text = sql_text("queries").replace("{vector}", vector_schema.replace("%", "%%"))
    found = re.findall(r"^-- name: (\w+)\n(?:--.*\n)*((?s:.*?));$", text, re.MULTILINE)
    return dict(found)


class Session:
    """One connection, in autocommit outside `transaction`."""

    def __init__(self, lent: PoolProxiedConnection, pool: "Pool") -> None:
        self.pool = pool
        self.connection = cast("psycopg.Connection[Row]", lent.driver_connection)
        self._lent = lent
        if "slosh" not in lent.info:
            self.connection.adapters.register_dumper(Encoded, _EncodedDumper)
            _widen_send_buffer(self.connection)
            lent.info["slosh"] = set()
        self._prepared: set[str] = lent.info["slosh"]
        self._was_autocommit = self.connection.autocommit
        self.connection.autocommit = True

    @property
    def sound(self) -> bool:
        return self.connection.pgconn.transaction_status == TransactionStatus.IDLE

    @property
    def statements(self) -> dict[str, str]:
        return _statements(self.pool.vector_schema)

    def release(self) -> None:
        if self.sound:
            self.connection.autocommit = self._was_autocommit
        else:
            self._lent.invalidate()
        self._lent.close()

    def execute(self, statement: str, params: Any) -> list[Row]:
        cursor = self.connection.cursor(binary=True, row_factory=tuple_row)
        cursor.execute(statement, params, prepare=False)
        return cursor.fetchall() if cursor.rownumber is not None else []

    def call(self, query: str, params: Sequence[object]) -> str:
        """The one value of a search's statement."""
        prepared = self._prepared if self.pool.prepares else None
        return direct.call(self.connection, query, self.statements[query], params, prepared)

    def run(self, query: str, /, **params: Any) -> list[Row]:
        return self.execute(self.statements[query], _adapted(params))

    def value(self, query: str, /, **params: Any) -> Any:
        rows = self.run(query, **params)
        return rows[0][0] if rows else None

    def column(self, query: str, /, **params: Any) -> list[Any]:
        return [row[0] for row in self.run(query, **params)]

    def stream(self, query: str, size: int, /, **params: Any) -> Iterator[list[Row]]:
        """Rows in lists of `size`. Needs a transaction."""
        with self.connection.cursor(f"slosh_{next(_cursor_numbers)}", binary=True) as cursor:
            cursor.execute(self.statements[query], _adapted(params))
            while rows := cursor.fetchmany(size):
                yield rows

    def copy(self, table: str, pieces: Iterable[bytes]) -> None:
        with self.connection.cursor().copy(f"COPY slosh.{table} FROM STDIN BINARY") as copy:
            copy.write(wire.COPY_START)
            for piece in pieces:
                copy.write(piece)
            copy.write(wire.COPY_END)

    @contextmanager
    def transaction(self, *, snapshot: bool = False, by_key: bool = False) -> Iterator[None]:
        """The locking relies on READ COMMITTED, so the server's default level is not used."""
        level = "REPEATABLE READ, READ ONLY" if snapshot else "READ COMMITTED"
        with self.connection.transaction():
            self.connection.execute(f"SET TRANSACTION ISOLATION LEVEL {level}", prepare=False)
            self.run("work_long")
            if by_key:
                self.plan_by_key()
            yield

    def wait_at_most(self, milliseconds: int) -> None:
        """For each lock until the transaction ends, on Citus's workers too. 0 is no limit."""
        onward = "SET LOCAL citus.propagate_set_commands = local; " if self.pool.citus else ""
        self.connection.execute(f"{onward}SET LOCAL lock_timeout = {milliseconds:d}", prepare=False)

    def plan_by_key(self) -> None:
        generic = not self.pool.citus
        self.run("plan_by_key", mode="force_generic_plan" if generic else "force_custom_plan")


class Pool:
    """Lends out an engine's connections, and turns their errors into ours."""

    def __init__(self, engine: Engine, owned: bool) -> None:
        self.engine = engine
        self.vector_schema = "public"
        self.citus = False
        # Behind a pooler, a prepared statement may be on another backend next time.
        self.prepares = False
        # Checking a connection out and in costs a tenth of a search, so a few stay out,
        # unless the engine is the application's.
        self._idle: list[Session] = []
        self._most_idle = _MOST_IDLE if owned else 0
        self._owned = owned
        self._closed = False
        self._pid = os.getpid()

    @contextmanager
    def session(self) -> Iterator[Session]:
        session = self._borrow()
        connection = session.connection
        try:
            yield session
        except psycopg.Error as error:
            if connection.closed:
                self._discard_idle()  # the others are likely dead too
                raise ConnectionLost(f"the connection to the server was lost: {error}") from error
            raise _ours(error) from error
        finally:
            if session.sound and len(self._idle) < self._most_idle:
                self._idle.append(session)
            else:
                session.release()

    def close(self) -> None:
        self._closed, self._most_idle = True, 0
        if self._owned and self._pid == os.getpid():
            self._discard_idle()

    def _borrow(self) -> Session:
        if self._closed:
            raise InvalidInput("this database has been closed")
        if self._pid != os.getpid():  # after a fork, the connections are the parent's
            _inherited.extend(self._idle)
            self._idle, self._pid = [], os.getpid()
            self.engine.dispose(close=False)
        with suppress(IndexError):
            return self._idle.pop()
        with translated():
            return Session(self.engine.raw_connection(), self)

    def _discard_idle(self) -> None:
        idle, self._idle = self._idle, []
        for session in idle:
            session.release()
        self.engine.dispose()

    @contextmanager
    def begin(self) -> Iterator[Connection]:
        """A SQLAlchemy transaction, for work that applications also do on their own connections."""
        self.retrying(lambda session: session.run("environment"))  # notices a restart
        with translated(), self.engine.connect() as connection:
            connection.execution_options(isolation_level="READ COMMITTED")
            with connection.begin():
                yield connection

    def retrying(self, work: Callable[[Session], T]) -> T:
        """For work that is safe to repeat: a pooled connection may have died while it was idle."""
        try:
            with self.session() as session:
                return work(session)
        except ConnectionLost:
            with self.session() as session:
                return work(session)


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except DBAPIError as error:
        raise _ours(error.orig or error) from error
    except (SQLAlchemyError, psycopg.Error) as error:
        raise _ours(error) from error


_BY_STATE: dict[str, type[SloshError]] = {
    "22023": InvalidInput,
    "0A000": InvalidInput,
    "P0002": NotFound,
    "42P01": NotFound,
    "3F000": SchemaError,
    "23505": Conflict,
    "40001": Conflict,
    "40P01": Conflict,
    "55P03": Conflict,
}


def _ours(error: BaseException) -> SloshError:
    diagnostic = getattr(error, "diag", None)
    if diagnostic is None or not diagnostic.message_primary:
        return ServerError(f"cannot reach the server: {error}")
    # Citus passes on a worker's error in a COPY without its code.
    if diagnostic.sqlstate == "XX000" and re.search(
        "sets_pkey|lock timeout", diagnostic.message_primary
    ):
        return Conflict(diagnostic.message_primary)
    hint = f" ({diagnostic.message_hint})" if diagnostic.message_hint else ""
    return _BY_STATE.get(diagnostic.sqlstate, ServerError)(diagnostic.message_primary + hint)


def _widen_send_buffer(connection: psycopg.Connection[Row]) -> None:
    """So that a COPY has data waiting while Python is busy. TCP grows its own buffer."""
    with suppress(OSError), socket.socket(fileno=os.dup(connection.fileno())) as link:
        if link.family == socket.AF_UNIX:
            link.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)


def _adapted(params: dict[str, Any]) -> dict[str, Any]:
    return {
        name: wire.array_literal(value) if isinstance(value, list) else value
        for name, value in params.items()
    }
