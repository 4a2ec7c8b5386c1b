"""Alembic's autogenerate: leave the `slosh` schema alone, and attach or drop collections."""

import json
from typing import Any

from alembic.autogenerate import comparators, renderers
from alembic.autogenerate.api import AutogenContext
from alembic.operations import ops
from alembic.util import DispatchPriority, PriorityDispatchResult
from sqlalchemy import Connection, Row, text

from slosh_db.catalog import definition
from slosh_db.embedding import from_settings
from slosh_db.orm.column import key_of, links, sql_name
from slosh_db.storage import models, schema


class _Attach(ops.MigrateOperation):
    def __init__(self, arguments: dict[str, Any]) -> None:
        self.arguments = arguments

    def reverse(self) -> ops.MigrateOperation:
        return _Drop(self.arguments)

    def to_diff_tuple(self) -> tuple[Any, ...]:
        return "attach_collection", self.arguments["collection"]


class _Drop(ops.MigrateOperation):
    def __init__(self, arguments: dict[str, Any]) -> None:
        self.arguments = arguments

    def reverse(self) -> ops.MigrateOperation:
        return _Attach(self.arguments)

    def to_diff_tuple(self) -> tuple[Any, ...]:
        return "drop_collection", self.arguments["collection"]


@renderers.dispatch_for(_Attach)
def _render_attach(context: AutogenContext, operation: _Attach) -> str:
    context.imports.add("import slosh_db.orm")
    given = (
        f"{name}={value!r}" for name, value in operation.arguments.items() if value is not None
    )
    return f"slosh_db.orm.attach_column(op.get_bind(), {', '.join(given)})"


@renderers.dispatch_for(_Drop)
def _render_drop(context: AutogenContext, operation: _Drop) -> str:
    context.imports.add("import slosh_db.orm")
    return f"slosh_db.orm.drop_collection(op.get_bind(), {operation.arguments['collection']!r})"


@comparators.dispatch_for("schema", priority=DispatchPriority.LAST)
def _compare(
    context: AutogenContext, upgrade: ops.UpgradeOps, schemas: Any
) -> PriorityDispatchResult:
    connection = context.connection
    ours = context.metadata is models.Base.metadata  # slosh-db's own migrations
    if ours or connection is None or connection.dialect.name != "postgresql":
        return PriorityDispatchResult.CONTINUE
    kept = [one for one in upgrade.ops if getattr(one, "schema", None) != "slosh"]
    default = connection.dialect.default_schema_name
    wanted = {
        (link.collection, table.schema or default, table.name, column.name): vars(link)
        | {
            "table": sql_name(table.schema, table.name),
            "key_column": key_of(table).name,
            "points_column": column.name,
        }
        for table in context.sorted_tables
        for column, link in links(table)
    }
    attached = {
        (row.collection, row.schema, row.table, row.points_column): row
        for row in _attachments(connection)
    }
    # A collection that was attached by hand stays, unless its column goes.
    going = _dropped(kept, default)
    replaced = {place[1:] for place in wanted}
    drops = [
        _Drop(_arguments(row))
        for place, row in attached.items()
        if place not in wanted and (place[1:3] in going or place[1:] in going | replaced)
    ]
    attaches = [_Attach(arguments) for place, arguments in wanted.items() if place not in attached]
    upgrade.ops = [*drops, *kept, *attaches]
    return PriorityDispatchResult.CONTINUE


def _dropped(operations: list[ops.MigrateOperation], default: str | None) -> set[tuple[Any, ...]]:
    going: set[tuple[Any, ...]] = set()
    for one in operations:
        if isinstance(one, ops.DropTableOp):
            going.add((one.schema or default, one.table_name))
        elif isinstance(one, ops.DropColumnOp):
            going.add((one.schema or default, one.table_name, one.column_name))
        elif isinstance(one, ops.ModifyTableOps):
            going |= _dropped(one.ops, default)
    return going


def _arguments(row: Row[Any]) -> dict[str, Any]:
    return {
        "collection": row.collection,
        "dim": row.dim,
        "embedding": repr(from_settings(json.loads(row.embedding))),
        "hashing": repr(definition.restored_family(row.hashing)),
        "normalize": row.normalize,
        "table": sql_name(row.schema, row.table),
        "key_column": row.key_column,
        "points_column": row.points_column,
    }


def _attachments(connection: Connection) -> list[Row[Any]]:
    """Each attached collection with its table, or nothing if the schema is not installed."""
    if not schema.installed(schema.executor(connection)):
        return []
    statement = text(
        "SELECT a.collection, n.nspname AS schema, t.relname AS table, a.key_column,"
        " a.points_column, c.dim, c.normalize, c.embedding::text, c.hashing::text"
        " FROM slosh.attachments a JOIN pg_class t ON t.oid = a.source"
        " JOIN pg_namespace n ON n.oid = t.relnamespace"
        " JOIN slosh.collections c ON c.name = a.collection"
    )
    return list(connection.execute(statement))
