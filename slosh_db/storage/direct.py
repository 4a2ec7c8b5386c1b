"""One statement through psycopg's libpq layer, without a cursor: that saves a tenth of a search."""

from collections.abc import Iterator, Sequence
from typing import Any

import psycopg
from psycopg import generators
from psycopg.errors import InvalidSqlStatementName, error_from_result
from psycopg.pq import ExecStatus, Format
from psycopg.pq.abc import PGresult


def result(
    connection: psycopg.Connection[Any],
    name: str,
    statement: str,
    params: Sequence[object],
    prepared: set[str] | None,
) -> PGresult:
    """Bytes go in binary form and all else as text. The result is in binary.

    `prepared` names this connection's prepared statements. With None, there will be none.
    """
    _send(connection, name, statement, params, prepared)
    try:
        return _awaited(connection)
    except InvalidSqlStatementName:  # someone ran DEALLOCATE
        if prepared is None:
            raise
        prepared.discard(name)
        return result(connection, name, statement, params, prepared)


def rows(
    connection: psycopg.Connection[Any], statement: str, params: Sequence[object]
) -> Iterator[PGresult]:
    """One row at a time, so that the server sends the next while the caller works on this one."""
    link, failed = connection.pgconn, None
    _send(connection, "", statement, params, None)
    link.set_single_row_mode()
    connection.wait(generators.send(link))
    while (row := connection.wait(generators.fetch(link))) is not None:
        if row.status == ExecStatus.SINGLE_TUPLE:
            yield row
        elif row.status == ExecStatus.FATAL_ERROR:
            failed = row
    if failed is not None:
        raise error_from_result(failed)


def _send(
    connection: psycopg.Connection[Any],
    name: str,
    statement: str,
    params: Sequence[object],
    prepared: set[str] | None,
) -> None:
    values = [p if p is None or p.__class__ is bytes else str(p).encode() for p in params]
    formats = [p.__class__ is bytes for p in params]
    link, label = connection.pgconn, f"slosh_{name}".encode()
    if prepared is None:
        link.send_query_params(
            statement.replace("%%", "%").encode(), values, None, formats, Format.BINARY
        )
        return
    if name not in prepared:
        link.send_prepare(label, statement.replace("%%", "%").encode())
        _awaited(connection)
        prepared.add(name)
    link.send_query_prepared(label, values, formats, Format.BINARY)


def _awaited(connection: psycopg.Connection[Any]) -> PGresult:
    results: list[PGresult] = connection.wait(generators.execute(connection.pgconn))
    if results[0].status == ExecStatus.FATAL_ERROR:
        raise error_from_result(results[0])
    return results[0]
