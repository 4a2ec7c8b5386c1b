"""An application's SQLAlchemy connection, as the shared code sees it."""

import re
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any

from sqlalchemy import Connection, Table, text

from slosh_db.orm_shared.client_vectors import Columns, Place
from slosh_db.orm_shared.spec import sql_name
from slosh_db.storage.engines import translated
from slosh_db.storage.schema import Run


def runner(connection: Connection) -> Run:
    def run(statement: str, /, *params: Any) -> Sequence[Sequence[Any]]:
        if not params:
            result = connection.exec_driver_sql(statement, None, {"no_parameters": True})
            return result.all() if result.returns_rows else []
        numbers = count()
        named = text(re.sub("%s", lambda _: f":p{next(numbers)}", statement))
        return connection.execute(named, {f"p{i}": one for i, one in enumerate(params)}).all()

    return run


@contextmanager
def atomic(connection: Connection) -> Iterator[Run]:
    """Statements that take effect together, with our errors, even on an AUTOCOMMIT engine."""
    run = runner(connection)
    with translated():
        if not autocommits(connection):
            yield run
            return
        run("BEGIN")
        try:
            yield run
        except BaseException:
            if not connection.invalidated:
                run("ROLLBACK")
            raise
        run("COMMIT")


def autocommits(connection: Connection) -> bool:
    return getattr(connection.connection.dbapi_connection, "autocommit", False) is True


def schema_map(options: Any) -> dict[str | None, str | None]:
    return options.get("schema_translate_map") or {}


def schema_of(table: Table, options: Any) -> str | None:
    """The table's schema under these execution options."""
    return schema_map(options).get(table.schema, table.schema)


def place_of(
    connection: Connection, table: Table, collection: str | Columns, options: Any
) -> Place:
    name = sql_name(schema_of(table, options), table.name)
    return Place(weakref.ref(connection.engine.pool), name, collection)
