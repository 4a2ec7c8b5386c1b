"""Connections, and the named statements of sql/queries.sql."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import resources
from itertools import count
from typing import Any, TypeVar

import psycopg
from psycopg.adapt import Dumper
from psycopg.pq import Format, TransactionStatus
from sqlalchemy import Connection, Engine
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from slosh_db.errors import InvalidInput, NotFound, SchemaError, ServerError, SloshError
from slosh_db.storage import wire

T = TypeVar("T")
Row = tuple[Any, ...]

_cursor_numbers = count()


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


class Forbidden(ServerError):
    """The role, or a read-only server, does not allow this."""


def sql_text(name: str) -> str:
    return (resources.files("slosh_db.storage") / "sql" / f"{name}.sql").read_text("utf-8")


@cache
def _statements(vector_schema: str) -> dict[str, str]:
    text = sql_text("queries").replace("{vector}", vector_schema.replace("%", "%%"))
    found = re.findall(r"^-- name: (\w+)\n(?:--.*\n)*((?s:.*?));$", text, re.MULTILINE)
    return dict(found)


class Session:
    """One connection, in autocommit outside `transaction`."""

    def __init__(self, connection: psycopg.Connection[Row], pool: "Pool") -> None:
        self.connection = connection
        self.pool = pool
        self.statements = _statements(pool.vector_schema)

    def execute(self, statement: str, params: Any, prepare: bool = False) -> list[Row]:
        cursor = self.connection.execute(statement, params, prepare=prepare, binary=True)
        return cursor.fetchall() if cursor.rownumber is not None else []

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

    def plan_by_key(self) -> None:
        generic = not self.pool.citus
        self.run("plan_by_key", mode="force_generic_plan" if generic else "force_custom_plan")


class Pool:
    """Lends out an engine's connections, and turns their errors into ours."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.vector_schema = "public"
        self.citus = False
        # Behind a pooler, a prepared statement may be on another backend next time.
        self.prepares = False
        self.closed = False
        self._pid = os.getpid()

    @contextmanager
    def session(self) -> Iterator[Session]:
        if self.closed:
            raise InvalidInput("this database has been closed")
        if self._pid != os.getpid():  # after a fork, the connections are the parent's
            self.engine.dispose(close=False)
            self._pid = os.getpid()
        with translated():
            lent = self.engine.raw_connection()
        connection: Any = lent.driver_connection
        if "slosh" not in lent.info:
            connection.adapters.register_dumper(Encoded, _EncodedDumper)
            lent.info["slosh"] = True
        autocommit = connection.autocommit
        try:
            if not autocommit:
                connection.autocommit = True
            yield Session(connection, self)
        except psycopg.Error as error:
            if connection.closed:
                self.engine.dispose()  # the others are likely dead too
                raise ConnectionLost(f"the connection to the server was lost: {error}") from error
            raise _ours(error) from error
        finally:
            if connection.pgconn.transaction_status != TransactionStatus.IDLE:
                lent.invalidate()
            elif not autocommit:
                connection.autocommit = False
            lent.close()

    @contextmanager
    def begin(self) -> Iterator[Connection]:
        """A SQLAlchemy transaction, for work that applications also do on their own connections."""
        self.retrying(lambda session: session.run("environment"))  # weeds out dead connections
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
    "42501": Forbidden,
    "25006": Forbidden,
    "23505": Conflict,
    "40001": Conflict,
    "40P01": Conflict,
    "55P03": Conflict,
}


def _ours(error: BaseException) -> SloshError:
    diagnostic = getattr(error, "diag", None)
    if diagnostic is None or not diagnostic.message_primary:
        return ServerError(f"cannot reach the server: {error}")
    hint = f" ({diagnostic.message_hint})" if diagnostic.message_hint else ""
    return _BY_STATE.get(diagnostic.sqlstate, ServerError)(diagnostic.message_primary + hint)


def _adapted(params: dict[str, Any]) -> dict[str, Any]:
    return {
        name: wire.array_literal(value) if isinstance(value, list) else value
        for name, value in params.items()
    }
