"""Create and drop the collections of set columns: with their tables, or from a migration."""

from collections.abc import Sequence
from typing import Any

from alembic.ddl.postgresql import PostgresqlColumnType
from sqlalchemy import Connection, Engine, MetaData, Table, event, inspect

from slosh_db.embedding import Embedding
from slosh_db.errors import InvalidInput
from slosh_db.hashing import HashFamily
from slosh_db.orm.column import set_columns, source_of
from slosh_db.orm.connections import atomic, runner, schema_map, schema_of
from slosh_db.orm_shared import ddl
from slosh_db.orm_shared.spec import CollectionSpec, Source, names, sql_name
from slosh_db.storage import schema, script
from slosh_db.storage.schema import Run


def attach_column(
    connection: Connection,
    collection: str,
    table: str,
    key_column: str,
    points_column: str,
    *,
    dim: int,
    preset: str | None = None,
    embedding: Embedding | str | None = None,
    hashing: HashFamily | str | None = None,
    normalize: str | None = None,
    weights_column: str | None = None,
    metadata_columns: Sequence[str] = (),
) -> None:
    """Have a collection follow a column, and store the rows that are there. For migrations.

    It installs the `slosh` schema and creates the collection where they are missing. A collection
    that follows the table already is pointed at these columns, as it must be after a rename.

    Args:
        connection: The migration's connection, `op.get_bind()`. Its `schema_translate_map` applies.
        collection: The collection's name.
        table: The table's name as SQL writes it: with its schema and quotes, where it needs them.
        key_column: The name of the primary key's column.
        points_column: The name of the set column, or of a column of any other type that
            `Collection.attach` takes. For such a column it also builds the index.
        dim: As for `set_column`, like `preset`, `embedding`, `hashing`, `normalize`,
            `weights_column` and `metadata_columns`.

    Raises:
        InvalidInput: If the collection exists with other options or with sets of its own, the table
            cannot be followed, or a row holds no valid set.
        NotFound: If there is no such table.
        SchemaError: If there is no pgvector, or the schema is of another release.
    """
    _require_online(connection)
    spec = CollectionSpec.define(collection, dim, preset, embedding, hashing, normalize)
    metadata = names("metadata_columns", metadata_columns)
    with atomic(connection) as run:
        mapped = _mapped(connection, run, table)
        source = Source(mapped, key_column, points_column, weights_column, metadata)
        ddl.attach(run, spec, source, per_schema=mapped != table)


def drop_collection(connection: Connection, collection: str, table: str | None = None) -> None:
    """Drop the collection of a set column, if there is one. For migrations.

    If it follows a table and has sets which that table did not write, it stays with just those.

    Args:
        connection: The migration's connection, `op.get_bind()`. Its `schema_translate_map` applies.
        collection: The collection's name, as the model gives it.
        table: The table's name as SQL writes it. Only a collection that follows it is dropped.

    Raises:
        SchemaError: If the schema is of another release.
    """
    _require_online(connection)
    with atomic(connection) as run:
        if table is not None:
            ddl.drop_follower(run, _mapped(connection, run, table), collection)
        elif ddl.is_current(run):
            targets = schema_map(connection.get_execution_options()).values()
            tenants = [*targets, run("SELECT CAST(current_schema AS text)")[0][0]]
            for tenant in filter(None, tenants):
                name = f"{tenant}.{collection}"
                if any(found.schema == tenant for found in ddl.stored(run, name)):
                    ddl.drop(run, name)
                    return
            if any(found.source for found in ddl.stored(run, collection)):
                ddl.drop(run, collection)
            else:
                run("SELECT slosh.drop_collection(%s, true)", collection)


def _require_online(connection: object) -> None:
    if not isinstance(connection, Connection):
        raise InvalidInput("set columns need a real connection; Alembic's --sql mode has none")


def _mapped(connection: Connection, run: Run, table: str) -> str:
    """A table's SQL name after the connection's `schema_translate_map`."""
    if not (translations := schema_map(connection.get_execution_options())):
        return table
    parts = run("SELECT parse_ident(%s)", table)[0][0]
    given, name = parts[-2] if len(parts) > 1 else None, parts[-1]
    target = translations.get(given, given)
    return table if target == given else sql_name(target, name)


def _attach(table: Table, connection: Connection, only: Sequence[str] | None = None) -> None:
    target = schema_of(table, connection.get_execution_options())
    for column, declaration in set_columns(table):
        if only is None or column.name in only:
            source = source_of(column, sql_name(target, table.name))
            with atomic(connection) as run:
                ddl.attach(run, declaration.spec, source, target != table.schema)


@event.listens_for(Table, "after_create")
def _table_created(table: Table, connection: Connection, **_: Any) -> None:
    if set_columns(table):
        _require_online(connection)
        _attach(table, connection)


@event.listens_for(MetaData, "after_create")
def _all_created(
    metadata: MetaData, connection: Connection, tables: Sequence[Table], **_: Any
) -> None:
    """A table that was there already may be unattached, or its model may have changed."""
    skipped = [one for one in metadata.tables.values() if set_columns(one) and one not in tables]
    if not skipped or not isinstance(connection, Connection):
        return
    found = schema.installed(runner(connection))
    if found is not None and found.checksum != script.checksum():
        return  # the triggers work as they are, until `slosh migrate`
    inspector = inspect(connection)
    for table in skipped:
        target = schema_of(table, connection.get_execution_options())
        if inspector.has_table(table.name, target):
            present = [column["name"] for column in inspector.get_columns(table.name, target)]
            _attach(table, connection, present)


@event.listens_for(Engine, "after_execute")
def _type_altered(connection: Connection, statement: Any, *_: Any) -> None:
    """Alembic's `alter_column(type_=...)` ends in this statement, also from a batch."""
    if isinstance(statement, PostgresqlColumnType):
        with atomic(connection) as run:
            table = sql_name(statement.schema, statement.table_name)
            ddl.store_again(run, table, statement.column_name)


@event.listens_for(Table, "before_drop")
def _table_dropping(table: Table, connection: Connection, **_: Any) -> None:
    for _column, declaration in set_columns(table):
        drop_collection(connection, declaration.spec.collection, sql_name(table.schema, table.name))
