"""One statement through psycopg's libpq layer, without a cursor: that saves a tenth of a search."""

from collections.abc import Sequence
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
    values = [p if p is None or p.__class__ is bytes else str(p).encode() for p in params]
    formats = [p.__class__ is bytes for p in params]
    link, label = connection.pgconn, f"slosh_{name}".encode()
    if prepared is None:
        link.send_query_params(
            statement.replace("%%", "%").encode(), values, None, formats, Format.BINARY
        )
        return _awaited(connection)
    if name not in prepared:
        link.send_prepare(label, statement.replace("%%", "%").encode())
        _awaited(connection)
        prepared.add(name)
    link.send_query_prepared(label, values, formats, Format.BINARY)
    try:
        return _awaited(connection)
    except InvalidSqlStatementName:  # someone ran DEALLOCATE
        prepared.discard(name)
        return result(connection, name, statement, params, prepared)


def _awaited(connection: psycopg.Connection[Any]) -> PGresult:
    results: list[PGresult] = connection.wait(generators.execute(connection.pgconn))
    if results[0].status == ExecStatus.FATAL_ERROR:
        raise error_from_result(results[0])
    return results[0]
