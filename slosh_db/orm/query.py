"""Searches as ordinary Selects."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from numpy.typing import ArrayLike
from sqlalchemy import (
    BigInteger,
    BindParameter,
    Column,
    ColumnExpressionArgument,
    Connection,
    Double,
    Integer,
    LargeBinary,
    Result,
    Select,
    Text,
    TypeDecorator,
    column,
    event,
    literal_column,
    null,
    select,
)
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.orm import ORMExecuteState, QueryableAttribute, Session
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

from slosh_db.errors import InvalidInput
from slosh_db.orm import connections
from slosh_db.orm.column import key_of, named_column
from slosh_db.orm.events import Late
from slosh_db.orm.shared import search
from slosh_db.orm.shared.encoders import Place
from slosh_db.orm.shared.link import sql_name
from slosh_db.search import options as search_options
from slosh_db.search.options import SearchOptions

Rows = Select[*tuple[Any, ...]]
Where = ColumnExpressionArgument[bool] | None


def nearest(
    attribute: QueryableAttribute[Any],
    points: ArrayLike,
    k: int = 10,
    *,
    where: Where = None,
    recall: float = 0.99,
    weights: ArrayLike | None = None,
    offset: int = 0,
    rerank: str | None = None,
    candidates: int | None = None,
) -> Rows:
    """Select the rows whose sets are nearest to a query.

    Args:
        attribute: A model's `set_column`, such as `Scan.points`, or that of an alias.
        points: The query, as an (n, dim) array.
        k: How many rows to return. Fewer come only if fewer match.
        where: A condition that applies before the top k is taken, as do `with_loader_criteria`
            and row-level security. A `.where()` on the result applies after it.
        recall: The share of the true nearest to find on average. 1 is exact.
        weights: The weights of the query's points.
        offset: How many of the nearest to pass over. Exact pages join up.
        rerank: A distance on the raw points that reorders the nearest `candidates`, and is
            reported: "chamfer", "hausdorff", "wasserstein", "frechet" or "dtw". Python computes it,
            so the statement must be run by a session, and cannot be a subquery.
        candidates: How many rows to rerank. The default is 100, or 4k if that is more.

    Returns:
        A Select of (entity, distance), nearest first, for `Session` and `AsyncSession`.

    Raises:
        InvalidInput: If the attribute is no set column, or the query or an option cannot be used.
    """
    how = search_options.nearest(k, None, recall, rerank, candidates, offset, None, False)
    return _Search(attribute, how, where).by_points(points, weights)


def neighbors(
    attribute: QueryableAttribute[Any],
    key: Any,
    k: int = 10,
    *,
    where: Where = None,
    recall: float = 0.99,
    offset: int = 0,
    rerank: str | None = None,
    candidates: int | None = None,
) -> Rows:
    """As `nearest`, by the set of the row with the primary `key`. That row is itself left out.

    A row with NULL points has no neighbours. If there is no such row, running the statement fails.

    Returns:
        A Select of (entity, distance), nearest first.

    Raises:
        InvalidInput: If the attribute is no set column, or an option cannot be used.
    """
    how = search_options.nearest(k, None, recall, rerank, candidates, offset, None, False)
    return _Search(attribute, how, where).by_row(key)


def within(
    attribute: QueryableAttribute[Any],
    points: ArrayLike,
    radius: float,
    *,
    where: Where = None,
    recall: float = 1,
    weights: ArrayLike | None = None,
) -> Rows:
    """Select all rows whose sets are at most `radius` away. The rest is as for `nearest`.

    Returns:
        A Select of (entity, distance), nearest first. It is exact by default.

    Raises:
        InvalidInput: If the attribute is no set column, or the query or an option cannot be used.
    """
    how = search_options.within(radius, None, recall, None, False)
    return _Search(attribute, how, where).by_points(points, weights)


class _Hits(FunctionElement[Any]):
    """A template from shared/search.py, and then its parts in their order."""

    name = "hits"
    inherit_cache = True


@compiles(_Hits)
def _render_hits(hits: _Hits, compiler: SQLCompiler, **options: Any) -> str:
    template, *parts = hits.clauses
    rendered = [compiler.process(part, **options) for part in parts]
    text: str = template.name
    return text.format_map(dict(zip(search.part_names(text), rendered, strict=True)))


class _Unknown(Late):
    """With what stands for the value where a statement is only printed."""

    def __init__(self, value: Callable[[Connection, Any], Any], printed: str | None) -> None:
        super().__init__(value)
        self.printed = printed


class _LateText(TypeDecorator[Any]):
    impl = Text
    cache_ok = True

    def literal_processor(self, dialect: Any) -> Callable[[Any], str]:
        plain: Any = Text()
        quote = plain.literal_processor(dialect)
        return lambda late: "NULL" if late.printed is None else quote(late.printed)


class _Bytes(TypeDecorator[bytes]):
    impl = LargeBinary
    cache_ok = True

    def literal_processor(self, dialect: Any) -> Callable[[Any], str]:
        return lambda value: f"decode('{value.hex()}', 'hex')"


_TYPES: dict[type, Any] = {
    str: Text(),
    int: Integer(),
    float: Double(),
    bytes: _Bytes(),
    _Unknown: _LateText(),
}


class _Search:
    def __init__(
        self, attribute: QueryableAttribute[Any], how: SearchOptions, where: Where
    ) -> None:
        columns = getattr(getattr(attribute, "property", None), "columns", ())
        if not columns or "slosh" not in getattr(columns[0], "info", ()):
            raise InvalidInput(f"{attribute} is not a set_column")
        self._attribute, self._how, self._where = attribute, how, where
        self._table, self._declaration = columns[0].table, columns[0].info["slosh"]
        self._link = self._declaration.link
        self._mapper, self._entity = attribute.parent.mapper, attribute.parent.entity
        self._key = self._mapped(key_of(self._table))

    def by_points(self, points: ArrayLike, weights: ArrayLike | None) -> Rows:
        query = search.checked_query(points, weights, self._link.dim)

        def offer(connection: Connection, options: Any) -> str | None:
            place = self._place(connection, options)
            return search.offer(connections.runner(connection), place, query)

        parts = search.packed(query) | {"offer": _Unknown(offer, None), "radius": self._how.radius}
        return self._select(search.BY_POINTS, parts, [], lambda _session, _options: query)

    def by_row(self, key: Any) -> Rows:
        def own_set(session: Session, options: Any) -> Any:
            statement = select(*self._set_columns()).where(self._key == key)
            return session.execute(statement, execution_options=options).one()

        row = self._keys().where(self._key == key).scalar_subquery()
        parts = {"row": row, "key": str(key)}
        return self._select(search.BY_ROW, parts, [self._key != key], own_set)

    def _select(
        self, query: str, parts: dict[str, Any], conditions: list[Any], own_set: Callable[..., Any]
    ) -> Rows:
        if self._where is not None:
            conditions.append(self._where)
        name = self._link.collection
        parts |= {
            "matching": self._keys().where(self._attribute.is_not(None), *conditions)
            .scalar_subquery(),
            "table": _Unknown(self._table_name, sql_name(self._table.schema, self._table.name)),
            "collection": name,
            "unattached": _Unknown(self._unattached_name, name),
        }  # fmt: skip
        template = search.template(query, self._how, self._where is not None)
        hits = _Hits(
            literal_column(template), *(_bound(parts[part]) for part in search.part_names(template))
        ).table_valued(column("id"), column("distance", Double), column("place", BigInteger))
        statement = (
            select(self._entity, hits.c.distance.label("distance"))
            .join_from(self._entity, hits, self._key == hits.c.id)
            .order_by(hits.c.place)
        )
        if self._how.rerank is None:
            return statement
        _listen_for_reranks()
        return statement.execution_options(slosh_rerank=partial(self._rerank, own_set))

    def _rerank(self, own_set: Callable[..., Any], state: ORMExecuteState) -> Result[Any]:
        statement: Any = state.statement
        described = [one["name"] for one in statement.column_descriptions]
        result = state.invoke_statement(
            statement.add_columns(*self._set_columns()),
            execution_options={"slosh_rerank": None, "slosh_reranking": True},
        )
        found: Any = result.freeze()
        # A joined eager load of a collection repeats rows.
        rows = list({id(row[0]): list(row) for row in found()}.values())
        connection = state.session.connection(bind_arguments=dict(state.bind_arguments))
        translations = connections.schema_map(
            {**connection.get_execution_options(), **state.execution_options}
        )
        options = {"schema_translate_map": translations} if translations else {}
        page = search.reranked(
            connections.runner(connection),
            self._place(connection, options),
            self._how,
            own_set(state.session, options) if rows else (),
            [row[-2:] for row in rows],
        )
        for i, distance in page:
            if "distance" in described:
                rows[i][described.index("distance")] = distance
        reordered: Result[Any] = found.with_new_rows([rows[i] for i, _ in page])()
        return reordered.columns(*range(len(described)))

    def _keys(self) -> Select[Any]:
        return select(self._key).select_from(self._entity).correlate(None)

    def _mapped(self, one: Column[Any]) -> Any:
        return getattr(self._entity, self._mapper.get_property_by_column(one).key)

    def _set_columns(self) -> list[Any]:
        name = self._declaration.weights_column
        weights = null() if name is None else self._mapped(named_column(self._table, name))
        return [self._attribute.label("slosh_points"), weights.label("slosh_weights")]

    def _place(self, connection: Connection, options: Any) -> Place:
        return connections.place_of(connection, self._table, self._link.collection, options)

    def _table_name(self, connection: Connection, options: Any) -> str:
        if self._how.rerank is not None and not options.get("slosh_reranking"):
            raise InvalidInput("a search with rerank= must be run by a session, not as a subquery")
        return self._place(connection, options).table

    def _unattached_name(self, _connection: Connection, options: Any) -> str:
        schema, name = connections.schema_of(self._table, options), str(self._link.collection)
        return name if schema in (None, self._table.schema) else f"{schema}.{name}"


def _bound(value: Any) -> Any:
    if type(value) in _TYPES:
        return BindParameter(None, value, _TYPES[type(value)], unique=True)
    return null() if value is None else value


@cache
def _listen_for_reranks() -> None:
    """Only from the first rerank on, since a listener slows every query of every session."""

    @event.listens_for(Session, "do_orm_execute")
    def rerank(state: ORMExecuteState) -> Result[Any] | None:
        work = state.execution_options.get("slosh_rerank")
        nested = state.is_relationship_load or state.is_column_load
        return None if work is None or nested else work(state)
