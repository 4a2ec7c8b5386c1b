"""One statement through psycopg's libpq layer, without a cursor: that saves a tenth of a search."""

from collections.abc import Sequence
from typing import Any

import psycopg
from psycopg import generators
from psycopg.errors import InvalidSqlStatementName, error_from_result
from psycopg.pq import ExecStatus


def call(
    connection: psycopg.Connection[Any],
    name: str,
    statement: str,
    params: Sequence[object],
    prepared: set[str] | None,
) -> str:
    """Bytes go in binary form and all else as text. Returns the first value of the first row.

    `prepared` names this connection's prepared statements. With None, there will be none.
    """
    values = [p if p is None or isinstance(p, bytes) else str(p).encode() for p in params]
    formats = [int(isinstance(p, bytes)) for p in params]
    link, label = connection.pgconn, f"slosh_{name}".encode()
    if prepared is None:
        link.send_query_params(statement.encode(), values, None, formats)
        return _value(connection)
    if name not in prepared:
        link.send_prepare(label, statement.encode())
        _value(connection)
        prepared.add(name)
    link.send_query_prepared(label, values, formats)
    try:
        return _value(connection)
    except InvalidSqlStatementName:  # someone ran DEALLOCATE
        prepared.discard(name)
        return call(connection, name, statement, params, prepared)


def _value(connection: psycopg.Connection[Any]) -> str:
    results = connection.wait(generators.execute(connection.pgconn))
    if results[0].status == ExecStatus.FATAL_ERROR:
        raise error_from_result(results[0])
    return ((results[0].ntuples and results[0].get_value(0, 0)) or b"").decode()
