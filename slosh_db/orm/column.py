"""The set column and its type."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Column, Dialect, Double, Table, TypeDecorator, cast, func, type_coerce
from sqlalchemy.dialects.postgresql import ARRAY
from sqlalchemy.orm import MappedColumn, mapped_column
from sqlalchemy.sql.elements import ColumnElement

from slosh_db.base import options
from slosh_db.base.points import Floats, check_set
from slosh_db.embedding import Embedding
from slosh_db.errors import InvalidInput, quoted
from slosh_db.hashing import HashFamily
from slosh_db.orm import sqlmodel
from slosh_db.orm.frozen import equal, frozen
from slosh_db.orm_shared import arrays
from slosh_db.orm_shared.spec import CollectionSpec, Source, names
from slosh_db.storage import wire


class PointsType(TypeDecorator[Floats]):
    """The type of a set column: float8[] in the database, and an (n, dim) array in Python.

    A loaded array is read-only, because a session cannot see a change in place. `row.points += 1`
    works, and assigns a new array. In SQL, `points[1][2]` is a number, counted from 1.

    To Pydantic and SQLModel, `Annotated[np.ndarray, PointsType(3)]` is a field that validates a set
    and writes it to JSON as nested lists.

    Args:
        dim: How many coordinates a point has, or None for any number.
        as_lists: Whether to load nested lists in place of arrays.
    """

    impl = ARRAY(Double, dimensions=2)
    cache_ok = True
    hashable = False

    class Comparator(TypeDecorator.Comparator, ARRAY.Comparator):  # type: ignore[type-arg]
        def __getitem__(self, index: Any) -> ColumnElement[Any]:
            part = type_coerce(self.expr, PointsType.impl)[index]
            return type_coerce(part, PointsType()) if isinstance(index, slice) else part

    comparator_factory = Comparator

    def __init__(self, dim: int | None = None, as_lists: bool = False) -> None:
        super().__init__()
        self.dim = dim
        self.as_lists = as_lists

    def __repr__(self) -> str:
        return f"PointsType(dim={self.dim})"

    def checked(self, value: Any) -> Floats:
        """`value` as a float64 array. It raises InvalidInput unless that is a set of `dim`."""
        return check_set(value, None, self.dim, "the set").points

    def loaded(self, value: Any) -> Any:
        """`value` as a row holds it once it is loaded or flushed."""
        points = arrays.read(value)
        return points.tolist() if self.as_lists else frozen(points)

    def process_bind_param(self, value: Any, dialect: Dialect) -> Any:
        return None if value is None else self.checked(value).tolist()

    def process_result_value(self, value: Any, dialect: Dialect) -> Any:
        return None if value is None else self.loaded(value)

    def bind_processor(self, dialect: Dialect) -> Callable[[Any], Any] | None:
        write = {"psycopg": arrays.ArrayParam, "psycopg2": wire.numbers_literal}.get(dialect.driver)
        # A subclass may have its own idea of what a value is.
        if write is None or type(self).process_bind_param is not PointsType.process_bind_param:
            return super().bind_processor(dialect)
        return lambda value: None if value is None else write(self.checked(value))

    def column_expression(self, column: ColumnElement[Any]) -> ColumnElement[Any]:
        return func.array_send(cast(column, ARRAY(Double)), type_=self)

    def result_processor(self, dialect: Dialect, coltype: Any) -> Callable[[Any], Any]:
        return lambda value: self.process_result_value(value, dialect)

    def compare_values(self, x: Any, y: Any) -> bool:
        return equal(x, y)

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        return sqlmodel.core_schema(self.checked, self.dim)


@dataclass(frozen=True)
class Declaration:
    """What `set_column` keeps in its column's `info`."""

    spec: CollectionSpec
    weights_column: str | None
    metadata_columns: tuple[str, ...]
    auto_index: bool


def set_column(
    collection: str,
    dim: int,
    *,
    preset: str | None = None,
    embedding: Embedding | str | None = None,
    hashing: HashFamily | str | None = None,
    normalize: str | None = None,
    weights_column: str | None = None,
    metadata_columns: Sequence[str] = (),
    auto_index: bool = True,
    **column_options: Any,
) -> MappedColumn[Any]:
    """Declare a column of points that a collection follows, keyed by the table's primary key.

    Args:
        collection: The collection's name. Under a `schema_translate_map`, each schema gets a
            collection of its own, named "schema.collection".
        dim: How many coordinates a point has.
        preset: The options for a kind of data, as for `Database.create_collection`.
        embedding: An embedding or its name, in place of a preset. SQL must be able to compute it.
        hashing: A hash family or its name.
        normalize: "center", "unit", "lonlat" or "cosine".
        weights_column: A column of the same table, with an array of one weight for each point.
        metadata_columns: Columns to copy into each set's metadata, for searches from SQL, the CLI
            and the Python client. `nearest` filters by any column without them.
        auto_index: Whether a process that writes rows builds the index in the background.
        **column_options: These go to `mapped_column`.

    Returns:
        A mapped column, for a declarative model or for SQLModel's `Field(sa_column=...)`.

    Raises:
        InvalidInput: If an option cannot be used.
    """
    declaration = Declaration(
        CollectionSpec.define(collection, dim, preset, embedding, hashing, normalize),
        weights_column and names("weights_column", [weights_column])[0],
        names("metadata_columns", metadata_columns),
        options.flag("auto_index", auto_index),
    )
    sqlmodel.accept_set_columns(sys.modules.get("sqlmodel.main"))
    info = column_options.pop("info", {}) | {"slosh": declaration}
    return mapped_column(PointsType(declaration.spec.dim), info=info, **column_options)


def set_columns(table: Table) -> list[tuple[Column[Any], Declaration]]:
    return [(column, column.info["slosh"]) for column in table.columns if "slosh" in column.info]


def key_of(table: Table) -> Column[Any]:
    if len(table.primary_key) != 1:
        raise InvalidInput(f"table {table.name} needs a primary key of one column for its sets")
    return next(iter(table.primary_key))


def named_column(table: Table, name: str) -> Column[Any]:
    for column in table.columns:
        if column.name == name:
            return column
    raise InvalidInput(f"table {table.name} has no column {quoted(name)}")


def source_of(column: Column[Any], table_name: str) -> Source:
    declaration: Declaration = column.info["slosh"]
    return Source(
        table_name,
        key_of(column.table).name,
        column.name,
        declaration.weights_column,
        declaration.metadata_columns,
    )
