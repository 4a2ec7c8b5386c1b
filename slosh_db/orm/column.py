"""The column type, and the DDL events that tie it to a collection."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import (
    Column,
    Connection,
    Dialect,
    Double,
    Table,
    TypeDecorator,
    event,
    func,
    select,
    text,
)
from sqlalchemy.dialects.postgresql import ARRAY
from sqlalchemy.orm import MappedColumn, mapped_column

from slosh_db.base.points import Floats, check_set
from slosh_db.catalog import definition
from slosh_db.catalog.create import create
from slosh_db.catalog.encoder import Encoder
from slosh_db.embedding import Embedding
from slosh_db.errors import InvalidInput
from slosh_db.hashing import HashFamily
from slosh_db.records import check_name
from slosh_db.storage import schema
from slosh_db.storage.errors import translated


class PointsType(TypeDecorator[Floats]):
    """float8[] in the database, and a read-only (n, dim) array in Python."""

    impl = ARRAY(Double, dimensions=2)
    cache_ok = True

    def __init__(self, dim: int | None = None) -> None:
        super().__init__()
        self.dim = dim

    def __repr__(self) -> str:
        return f"PointsType(dim={self.dim})"

    def process_bind_param(self, value: Any, dialect: Dialect) -> Any:
        return (
            None if value is None else check_set(value, None, self.dim, "the set").points.tolist()
        )

    def process_result_value(self, value: Any, dialect: Dialect) -> Floats | None:
        if value is None:
            return None
        points = np.array(value, np.float64)
        points.flags.writeable = False  # a session would not see a change in place, and lose it
        return points

    def compare_values(self, x: Any, y: Any) -> bool:
        try:
            return x is y or np.array_equal(x, y)
        except ValueError:
            return False


@dataclass(frozen=True)
class Link:
    """What a set column knows of its collection. Options are text, as a migration writes them."""

    collection: str
    dim: int
    embedding: str | None = None
    hashing: str | None = None
    normalize: str | None = None


def set_column(
    collection: str,
    dim: int,
    *,
    embedding: Embedding | str | None = None,
    hashing: HashFamily | str | None = None,
    normalize: str | None = None,
    **column_options: Any,
) -> MappedColumn[Any]:
    """A column of points that `collection` follows, keyed by the table's primary key.

    Other keywords go to `mapped_column`.
    """
    encoder = Encoder.define(dim, embedding, normalize)
    if encoder.embedding.needs_data:
        raise InvalidInput(
            "a trigger cannot place landmarks or a reference from data: "
            "give the embedding bounds=, or landmarks or a reference of your own"
        )
    link = Link(
        check_name(collection),
        encoder.dim,
        None if embedding is None else repr(encoder.embedding),
        None if hashing is None else repr(definition.family(hashing)),
        normalize,
    )
    info = column_options.pop("info", {}) | {"slosh": link}
    return mapped_column(PointsType(encoder.dim), info=info, **column_options)


def attach_column(
    connection: Connection,
    collection: str,
    table: str,
    key_column: str,
    points_column: str,
    *,
    dim: int,
    embedding: Embedding | str | None = None,
    hashing: HashFamily | str | None = None,
    normalize: str | None = None,
) -> None:
    """Install the schema and create the collection if needed, and attach it. For migrations.

    `table` is as SQL writes it: with its schema and quotes, where it needs them.
    """
    _require_online(connection)
    with translated():
        schema.install(connection)
        options: dict[str, Any] = {"embedding": embedding, "hashing": hashing}
        create(connection, collection, dim, normalize=normalize, exist_ok=True, **options)
        connection.execute(
            text(
                "SELECT slosh.attach(:name, CAST(CAST(:table AS text) AS regclass), :key, :points)"
            ),
            {"name": collection, "table": table, "key": key_column, "points": points_column},
        )


def drop_collection(connection: Connection, collection: str) -> None:
    """Drop the collection, if there is one. For migrations."""
    _require_online(connection)
    with translated():
        if schema.installed(schema.executor(connection)):
            connection.execute(select(func.slosh.drop_collection(collection, True)))


def _require_online(connection: object) -> None:
    if not isinstance(connection, Connection):
        raise InvalidInput("set columns need a real connection; Alembic's --sql mode has none")


def links(table: Table) -> list[tuple[Column[Any], Link]]:
    return [(column, column.info["slosh"]) for column in table.columns if "slosh" in column.info]


def key_of(table: Table) -> Column[Any]:
    if len(table.primary_key) != 1:
        raise InvalidInput(f"table {table.name} needs a primary key of one column for its sets")
    return next(iter(table.primary_key))


def sql_name(schema_name: str | None, table: str) -> str:
    return ".".join('"' + part.replace('"', '""') + '"' for part in (schema_name, table) if part)


@event.listens_for(Table, "after_create")
def _attach(table: Table, connection: Connection, **_: Any) -> None:
    for column, link in links(table):
        attach_column(
            connection,
            table=sql_name(connection.schema_for_object(table), table.name),
            key_column=key_of(table).name,
            points_column=column.name,
            **vars(link),
        )


@event.listens_for(Table, "before_drop")
def _drop(table: Table, connection: Connection, **_: Any) -> None:
    for _column, link in links(table):
        drop_collection(connection, link.collection)
