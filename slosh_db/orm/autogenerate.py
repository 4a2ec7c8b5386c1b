"""Alembic's autogenerate: leave our own tables alone, and attach or drop collections."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from alembic.autogenerate import comparators, renderers
from alembic.autogenerate.api import AutogenContext
from alembic.operations import ops
from alembic.util import DispatchPriority, PriorityDispatchResult
from sqlalchemy import Column

from slosh_db.orm import connections
from slosh_db.orm.column import set_columns, source_of
from slosh_db.orm_shared import ddl
from slosh_db.orm_shared.ddl import Stored
from slosh_db.orm_shared.spec import CollectionSpec, Source, sql_name
from slosh_db.storage import models
from slosh_db.storage.schema import Run

_OUR_TABLES = {table.name for table in models.Base.metadata.tables.values()}


class _Call(NamedTuple):
    function: str
    arguments: dict[str, Any]


@dataclass(eq=False)
class _Step(ops.MigrateOperation):
    """A call for the upgrade, and one for the same place in the downgrade. Either may be None."""

    forward: _Call | None
    backward: _Call | None

    def reverse(self) -> ops.MigrateOperation:
        return _Step(self.backward, self.forward)

    def to_diff_tuple(self) -> tuple[Any, ...]:
        call: Any = self.forward or self.backward
        kind = "drop_collection" if call.function == "drop_collection" else "attach_collection"
        return kind, call.arguments["collection"]


@renderers.dispatch_for(_Step)
def _render(context: AutogenContext, step: _Step) -> list[str]:
    if step.forward is None:
        return []
    context.imports.add("import slosh_db.orm")
    function, arguments = step.forward
    given = (f"{name}={value!r}" for name, value in arguments.items() if value not in (None, ()))
    return [f"slosh_db.orm.{function}(op.get_bind(), {', '.join(given)})"]


@comparators.dispatch_for("schema", priority=DispatchPriority.LAST)
def _compare(
    context: AutogenContext, upgrade: ops.UpgradeOps, schemas: Any
) -> PriorityDispatchResult:
    connection = context.connection
    ours = context.metadata is models.Base.metadata
    if ours or connection is None or connection.dialect.name != "postgresql":
        return PriorityDispatchResult.CONTINUE
    run = connections.runner(connection)
    kept = [one for one in upgrade.ops if not _is_ours(run, one)]
    wanted = list(_included_columns(context))
    going = {(ddl.table_id(run, table), column) for table, column in _dropped(kept)}
    attached = ddl.stored(run) if (wanted or going) and ddl.is_current(run) else []

    before: list[_Step] = []
    after: list[_Step] = []
    for column in wanted:
        table, spec = column.table, column.info["slosh"].spec
        source = source_of(column, sql_name(table.schema, table.name))
        target = sql_name(
            connections.schema_of(table, connection.get_execution_options()), table.name
        )
        found = ddl.follower(run, target, spec.collection) if attached else None
        if found is None or found.source is None:
            # Whatever follows the column under another name makes way.
            going.add((ddl.table_id(run, target), column.name))
            after.append(_Step(_attach(spec, source), _drop(spec, source)))
            continue
        attached.remove(found)
        old = (
            replace(found.spec, collection=spec.collection),
            replace(found.source, table=source.table),
        )
        if found.changes(spec):
            before.append(_Step(_drop(*old), _attach(*old)))
            after.append(_Step(_attach(spec, source), _drop(spec, source)))
        elif not found.follows(source):
            # Each direction attaches last, once the columns are there. After a rename in an earlier
            # migration, the old ones are not there to go back to.
            if _has_columns(run, found):
                before.append(_Step(None, _attach(spec, old[1])))
            after.append(_Step(_attach(spec, source), None))

    # A collection that was attached by hand stays, unless its column goes.
    for one in attached:
        if one.source and going & {(one.table_id, None), (one.table_id, one.source.points_column)}:
            old = _as_modelled(run, one, one.source)
            before.append(_Step(_drop(*old), _attach(*old)))
    upgrade.ops = [*before, *kept, *after]
    return PriorityDispatchResult.CONTINUE


def _attach(spec: CollectionSpec, source: Source) -> _Call:
    return _Call("attach_column", vars(spec) | vars(source))


def _drop(spec: CollectionSpec, source: Source) -> _Call:
    return _Call("drop_collection", {"collection": spec.collection, "table": source.table})


def _is_ours(run: Run, operation: ops.MigrateOperation) -> bool:
    """For a role named slosh, ours is the default schema, and has the application's tables."""
    schema, name = getattr(operation, "schema", None), getattr(operation, "table_name", None)
    if schema is not None or name not in _OUR_TABLES:
        return bool(schema == "slosh")
    ours = ddl.table_id(run, sql_name("slosh", name))
    return ours is not None and ours == ddl.table_id(run, name)


def _included_columns(context: AutogenContext) -> Iterator[Column[Any]]:
    for table in context.sorted_tables:
        for column, _ in set_columns(table):
            if context.run_object_filters(
                table, table.name, "table", False, None
            ) and context.run_object_filters(column, column.name, "column", False, None):
                yield column


def _dropped(operations: list[ops.MigrateOperation]) -> Iterator[tuple[str, str | None]]:
    """Each table that goes, or each table with a column that does."""
    for one in operations:
        if isinstance(one, ops.DropTableOp):
            yield sql_name(one.schema, one.table_name), None
        elif isinstance(one, ops.DropColumnOp):
            yield sql_name(one.schema, one.table_name), one.column_name
        elif isinstance(one, ops.ModifyTableOps):
            yield from _dropped(one.ops)


def _has_columns(run: Run, found: Stored) -> bool:
    return not run(
        "SELECT slosh._attachment_problem(source, options) FROM slosh._attachment(%s)",
        found.spec.collection,
    )[0][0]


def _as_modelled(run: Run, found: Stored, source: Source) -> tuple[CollectionSpec, Source]:
    """Without a tenant's schema in either name, so that the migration serves every tenant."""
    plain = source.table.removeprefix(sql_name(None, str(found.schema)) + ".")
    if ddl.table_id(run, plain) != found.table_id:
        return found.spec, source
    name = found.spec.collection
    if found.declared:
        name = name.removeprefix(f"{found.schema}.")
    return replace(found.spec, collection=name), replace(source, table=plain)
