"""What happens around an application's statements: client vectors, the index, and freezing."""

import re
import weakref
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

from sqlalchemy import Column, Connection, Engine, Table, event
from sqlalchemy.engine.interfaces import ExecuteStyle
from sqlalchemy.orm import InstanceState, Mapper

from slosh_db.errors import InvalidInput
from slosh_db.orm import connections
from slosh_db.orm.column import PointsType, named_column, set_columns
from slosh_db.orm.frozen import FrozenArray
from slosh_db.orm.hits import Late
from slosh_db.orm.route import route_of
from slosh_db.orm_shared import arrays, auto_index, client_vectors


@event.listens_for(Engine, "before_execute")
def _teach_driver(connection: Connection, *_: Any) -> None:
    if connection.dialect.driver == "psycopg" and "slosh_arrays" not in connection.info:
        driver_connection: Any = connection.connection.driver_connection
        arrays.register(driver_connection.adapters)
        connection.info["slosh_arrays"] = True


@event.listens_for(Engine, "before_cursor_execute", retval=True)
def _before_statement(
    connection: Connection, _cursor: Any, statement: str, parameters: Any, context: Any, _many: bool
) -> tuple[str, Any]:
    if context is None or context.compiled is None:
        return statement, parameters
    if context.isinsert or context.isupdate:
        table = context.compiled.dml_compile_state.dml_table
        if isinstance(table, Table) and connection.dialect.name == "postgresql":
            for column, _ in set_columns(table):
                _before_write(connection, context, table, column)
    if "slosh._query_" in statement:
        parameters = _resolved(parameters, connection, context.execution_options)
    return statement, parameters


def _resolved(value: Any, connection: Connection, options: Any) -> Any:
    if isinstance(value, Late):
        return value.value(connection, options)
    if isinstance(value, dict):
        return {name: _resolved(one, connection, options) for name, one in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_resolved(one, connection, options) for one in value)
    return value


def _before_write(connection: Connection, context: Any, table: Table, column: Column[Any]) -> None:
    declaration = column.info["slosh"]
    # A long INSERT comes here once for each of its pages.
    paged = context.execute_style is ExecuteStyle.INSERTMANYVALUES
    pending = vars(context).setdefault("slosh_sets", {})
    if column.key not in pending:
        pending[column.key] = _sets(context, table, column)
    page = context.execution_options.get(
        "insertmanyvalues_page_size", connection.dialect.insertmanyvalues_page_size
    )
    sets = list(islice(pending[column.key], page if paged else None))
    if not sets and not context.isinsert:
        return
    run = connections.runner(connection)
    collection = declaration.spec.collection
    place = connections.place_of(connection, table, collection, context.execution_options)
    if (copy := client_vectors.copy_of(run, place)) is None:
        return
    autocommits = connections.autocommits(connection)
    # The stash lasts for one transaction.
    if not autocommits and (entries := copy.stash_entries(sets)):
        run("SELECT slosh._stash(%s)", entries)
    if declaration.auto_index:
        transaction = None if autocommits else connection.get_transaction()
        held = weakref.ref(transaction) if transaction else lambda: None
        auto_index.note_write(
            copy, route_of(connection), id(connection), lambda: getattr(held(), "is_active", False)
        )


def _sets(context: Any, table: Table, column: Column[Any]) -> Iterator[tuple[Any, Any]]:
    """The points and weights in a statement's parameters. A wrong guess only wastes a vector."""
    weights = column.info["slosh"].weights_column
    weights_key = weights and named_column(table, weights).key
    names = re.compile(re.escape(column.key) + r"(_m\d+)?")
    for row in context.compiled_parameters:
        for name, points in row.items():
            if points is not None and (match := names.fullmatch(name)):
                yield points, row.get(weights_key + (match[1] or "")) if weights_key else None


@event.listens_for(Mapper, "mapper_configured")
def _watch(mapper: Mapper[Any], _class: type) -> None:
    """A session takes a flushed value for the stored one, so from then on it must not change."""
    types = {
        one.key: one.columns[0].type
        for one in mapper.column_attrs
        if isinstance(one.columns[0].type, PointsType)
    }

    def freeze(state: InstanceState[Any]) -> None:
        for key, kind in types.items():
            value = state.dict.get(key)
            if value is None or (isinstance(value, FrozenArray) and not value.flags.writeable):
                continue
            with suppress(InvalidInput):  # it is a SQL expression
                state.dict[key] = kind.loaded(kind.checked(value))

    if types:
        for name in ("after_insert", "after_update"):
            event.listen(mapper, name, lambda _mapper, _connection, state: freeze(state), raw=True)
        for name in ("refresh", "load"):
            event.listen(mapper, name, lambda state, *_: freeze(state), raw=True)
