"""One connection: named statements, transactions and bulk inserts."""

import logging
import os
import socket
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from typing import TYPE_CHECKING, Any, cast

import psycopg
from psycopg.adapt import Dumper
from psycopg.errors import Diagnostic
from psycopg.pq import Format, TransactionStatus
from psycopg.rows import tuple_row

from slosh_db.base import constants
from slosh_db.storage import direct, statements, wire

if TYPE_CHECKING:
    from sqlalchemy.pool import PoolProxiedConnection

Row = tuple[Any, ...]

_SEND_BUFFER = 4 << 20
_IN_TRANSACTION = TransactionStatus.INTRANS, TransactionStatus.INERROR

_cursor_numbers = count()

log = logging.getLogger("slosh_db")


@dataclass
class ServerTraits:
    """What sessions must know of the server and of the way to it."""

    vector_schema: str = "public"
    citus: bool = False
    # Behind a pooler, a prepared statement may be on another backend next time.
    prepares: bool = False
    read_only: bool = False


class Encoded(bytes):
    """A parameter that is already in the binary form of whichever type the statement expects."""


class _EncodedDumper(Dumper):
    format = Format.BINARY

    def dump(self, obj: Encoded) -> bytes:
        return obj


class Session:
    """In autocommit outside `transaction`, which every write needs."""

    def __init__(self, lent: "PoolProxiedConnection", server: ServerTraits) -> None:
        self.server = server
        self.connection = cast("psycopg.Connection[Row]", lent.driver_connection)
        self._lent = lent
        if "slosh" not in lent.info:
            self.connection.adapters.register_dumper(Encoded, _EncodedDumper)
            _widen_send_buffer(self.connection)
            lent.info["slosh"] = set()
        self._prepared: set[str] = lent.info["slosh"]
        self._under_policies = False
        self._was_autocommit = self.connection.autocommit
        self.connection.autocommit = True

    @property
    def sound(self) -> bool:
        return self.connection.pgconn.transaction_status == TransactionStatus.IDLE

    def release(self) -> None:
        if self.sound:
            self.connection.autocommit = self._was_autocommit
        else:
            self._lent.invalidate()
        self._lent.close()

    def execute(self, statement: str, /, *params: Any) -> list[Row]:
        return self._execute(statement, params or None)

    def _execute(self, statement: str, params: Any) -> list[Row]:
        cursor = self._cursor().execute(statement, params, prepare=False, binary=params is not None)
        return cursor.fetchall() if cursor.rownumber is not None else []

    def result(self, query: str, params: Sequence[object]) -> Any:
        """libpq's own result of a search's statement, with its values in binary."""
        prepared = self._prepared if self.server.prepares else None
        return direct.result(self.connection, query, self._statement(query), params, prepared)

    def rows(self, query: str, params: Sequence[object]) -> Iterator[Any]:
        """The same, as a result for each row. The caller must read them all."""
        return direct.rows(self.connection, self._statement(query), params)

    def call(self, query: str, params: Sequence[object]) -> str:
        """The one value of a search's statement, which is text."""
        return str(self.result(query, params).get_value(0, 0).decode())

    def run(self, query: str, /, **params: Any) -> list[Row]:
        return self._execute(self._statement(query), _adapted(params))

    def value(self, query: str, /, **params: Any) -> Any:
        rows = self.run(query, **params)
        return rows[0][0] if rows else None

    def column(self, query: str, /, **params: Any) -> list[Any]:
        return [row[0] for row in self.run(query, **params)]

    def stream(self, query: str, size: int, /, **params: Any) -> Iterator[list[Row]]:
        """Rows in lists of `size`. Needs a transaction."""
        name = f"slosh_{next(_cursor_numbers)}"
        with psycopg.ServerCursor(self.connection, name, row_factory=tuple_row) as cursor:
            cursor.execute(self._statement(query), _adapted(params), binary=True)
            while rows := cursor.fetchmany(size):
                yield rows

    def insert(self, table: str, columns: str, pieces: Iterable[Sequence[wire.Column]]) -> None:
        """Each piece holds some rows, as one column of fields for each of `columns`."""
        if self._under_policies:  # PostgreSQL then refuses COPY
            types = self.run("column_types", table=f"slosh.{table}", columns=columns.split(", "))
            arrays = ", ".join(f"unnest(%b::{name.replace('%', '%%')}[])" for _, name in types)
            for piece in pieces:
                params = map(Encoded, wire.column_arrays(piece, [oid for oid, _ in types]))
                self.execute(f"INSERT INTO slosh.{table} ({columns}) SELECT {arrays}", *params)
            return
        with self._cursor().copy(f"COPY slosh.{table} ({columns}) FROM STDIN BINARY") as copy:
            copy.write(wire.COPY_START)
            for piece in pieces:
                copy.write(wire.copy_rows(*piece))
            copy.write(wire.COPY_END)

    @contextmanager
    def transaction(self, *, snapshot: bool = False, by_key: bool = False) -> Iterator[None]:
        """The locking relies on READ COMMITTED, so the server's default level is not used."""
        level = "REPEATABLE READ" if snapshot else "READ COMMITTED"
        access = ", READ ONLY" if snapshot or self.server.read_only else ""
        with self.connection.transaction():
            self.execute(f"SET TRANSACTION ISOLATION LEVEL {level}{access}")
            self._under_policies = bool(self.run("work_long")[0][-1])
            if by_key:
                self.plan_by_key()
            yield

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """One snapshot for a search's statements, with the least work, and its time limits kept."""
        self.execute("BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        try:
            yield
        finally:
            if self.connection.pgconn.transaction_status in _IN_TRANSACTION:
                self.execute("COMMIT")

    @contextmanager
    def logging_warnings(self) -> Iterator[None]:
        """Pass on what the server warns of, which psycopg would drop."""

        def notice(diagnostic: Diagnostic) -> None:
            ours = diagnostic.source_function == "exec_stmt_raise"  # and not Citus's, say
            if ours and diagnostic.severity_nonlocalized == "WARNING":
                log.warning("%s. %s", diagnostic.message_primary, diagnostic.message_hint or "")

        self.connection.add_notice_handler(notice)
        try:
            yield
        finally:
            self.connection.remove_notice_handler(notice)

    def wait_at_most(self, milliseconds: int) -> None:
        """For each lock until the transaction ends, on Citus's workers too. 0 is no limit."""
        onward = "SET LOCAL citus.propagate_set_commands = local; " if self.server.citus else ""
        self.execute(f"{onward}SET LOCAL lock_timeout = {milliseconds:d}")

    def limit_silence(self, seconds: int | None = None) -> None:
        """Have the server end this transaction if we fall silent, as a frozen process does."""
        self.run("limit_silence", seconds=seconds or constants.SWITCH_SILENCE_SECONDS)

    def plan_by_key(self) -> None:
        generic = not self.server.citus
        self.run("plan_by_key", mode="force_generic_plan" if generic else "force_custom_plan")

    def _cursor(self) -> psycopg.Cursor[Row]:
        # Not `connection.cursor()`: an application may have chosen a class without binary forms.
        return psycopg.Cursor(self.connection, row_factory=tuple_row)

    def _statement(self, query: str) -> str:
        return statements.named(self.server.vector_schema)[query]


def _widen_send_buffer(connection: psycopg.Connection[Row]) -> None:
    """So that a COPY has data waiting while Python is busy. TCP grows its own buffer."""
    if not hasattr(socket, "AF_UNIX"):  # Windows
        return
    with suppress(OSError), socket.socket(fileno=os.dup(connection.fileno())) as link:
        if link.family == socket.AF_UNIX:
            link.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER)


def _adapted(params: dict[str, Any]) -> dict[str, Any]:
    return {
        name: wire.array_literal(value) if isinstance(value, list) else value
        for name, value in params.items()
    }
