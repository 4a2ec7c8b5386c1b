"""The Select of a search, and its rerank."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import Any

from numpy.typing import ArrayLike
from sqlalchemy import (
    Boolean,
    Column,
    ColumnExpressionArgument,
    Connection,
    Date,
    DateTime,
    Float,
    Integer,
    Numeric,
    Result,
    Select,
    String,
    Text,
    Uuid,
    asc,
    desc,
    event,
    func,
    null,
    select,
)
from sqlalchemy.dialects.postgresql import ARRAY, array
from sqlalchemy.orm import LoaderCriteriaOption, ORMExecuteState, QueryableAttribute, Session

from slosh_db.errors import InvalidInput
from slosh_db.orm import connections
from slosh_db.orm.column import key_of, named_column
from slosh_db.orm.hits import BestFirst, Late, bound, hits, is_grouped
from slosh_db.orm_shared import search
from slosh_db.orm_shared.client_vectors import Columns, Place
from slosh_db.orm_shared.spec import sql_name
from slosh_db.search.options import SearchOptions

Rows = Select[*tuple[Any, ...]]
Where = ColumnExpressionArgument[bool] | None


class _Searched:
    """What all searches of one attribute have in common. Building it takes a search's time."""

    def __init__(self, attribute: QueryableAttribute[Any]) -> None:
        self.attribute, self.owner = attribute, attribute.parent
        self.column = attribute.property.columns[0]
        self.table, self.declaration = self.column.table, self.column.info.get("slosh")
        self.spec = self.declaration and self.declaration.spec
        self.columns = Columns(self.column.name, key_of(self.table).name)
        self.key = self._mapped(key_of(self.table))
        self.keys = select(self.key).select_from(self.owner.entity).correlate(None)
        self.with_points = self.keys.where(attribute.is_not(None))
        printed = sql_name(self.table.schema, self.table.name)
        self.parts = {
            "matching": self.with_points.scalar_subquery(),
            "table": bound(Late(lambda *run: self.place(*run).table, printed)),
        }

    def place(self, connection: Connection, options: Any) -> Place:
        collection = self.spec.collection if self.spec else self.columns
        return connections.place_of(connection, self.table, collection, options)

    def about(self, query: search.Query | None) -> Late:
        def text(options: Any) -> str:
            schema = connections.schema_of(self.table, options)
            tenant = None if schema == self.table.schema else schema
            return search.about(self.spec, self.columns, query, tenant)

        return Late(lambda _, options: text(options), text({}))

    def set_columns(self) -> list[Any]:
        if self.declaration is None:
            keys = func.slosh._key_texts(array([self.key]), type_=ARRAY(Text))
            return [keys[1].label("slosh_points"), null().label("slosh_weights")]
        name = self.declaration.weights_column
        weights: Any = null() if name is None else self._mapped(named_column(self.table, name))
        # A bare label would be mistaken for its column, if the model has one called distance.
        points, weights = (func.coalesce(one) for one in (self.attribute, weights))
        return [points.label("slosh_points"), weights.label("slosh_weights")]

    def _mapped(self, one: Column[Any]) -> Any:
        return getattr(self.owner.entity, self.owner.mapper.get_property_by_column(one).key)


_searched = lru_cache(256)(_Searched)


def _is_scalar(kind: object) -> bool:
    return isinstance(kind, String | Integer | Numeric | Float | Boolean | Date | DateTime | Uuid)


class Search:
    def __init__(
        self, attribute: QueryableAttribute[Any], how: SearchOptions, where: Where
    ) -> None:
        columns = getattr(getattr(attribute, "property", None), "columns", ())
        if not columns or not isinstance(columns[0], Column) or _is_scalar(columns[0].type):
            raise InvalidInput(f"{attribute} is not a set_column, or another column of sets")
        self._on, self._how = _searched(attribute), how
        self._conditions = [] if where is None else [where]

    def by_points(self, points: ArrayLike, weights: ArrayLike | None) -> Rows:
        query = search.checked_query(points, weights, self._on.spec)

        def tagged(connection: Connection, options: Any) -> str | None:
            place = self._on.place(connection, options)
            return search.tagged_vector(connections.runner(connection), place, query)

        parts = search.packed(query) | {"tagged": Late(tagged, None), "radius": self._how.radius}
        parts["about"] = self._on.about(query)
        return self._select(search.BY_POINTS, parts, self._conditions, lambda *_: query)

    def by_part(self, points: ArrayLike, weights: ArrayLike | None) -> Rows:
        query = search.checked_query(points, weights, self._on.spec)
        parts = search.packed(query) | {"about": self._on.about(query)}
        return self._select(search.BY_PART, parts, self._conditions, lambda: query)

    def by_row(self, key: Any) -> Rows:
        on = self._on
        if getattr(getattr(key, "expression", key), "_from_objects", None):
            raise InvalidInput(f"neighbors needs the key of one row, not the column {key}")

        def own_set(session: Session, options: Any) -> Any:
            statement = select(*on.set_columns()).where(on.key == key)
            return session.execute(statement, execution_options=options).one()

        parts: dict[str, Any] = {
            "row": on.keys.where(on.key == key).scalar_subquery(),
            "key": str(key),
        }
        parts |= {"about": on.about(None)}
        return self._select(search.BY_ROW, parts, [*self._conditions, on.key != key], own_set)

    def _select(
        self, query: str, parts: dict[str, Any], conditions: list[Any], own_set: Callable[..., Any]
    ) -> Rows:
        on, how, parts = self._on, self._how, self._on.parts | parts
        if conditions:
            parts["matching"] = on.with_points.where(*conditions).scalar_subquery()
        if how.rerank is not None:
            parts["table"] = Late(self._table_for_rerank, None)
        # An alias may stand for a CTE, which looks like a table.
        shortcut = None if on.owner.is_aliased_class else search.shortcut(query, how)
        name = search.measure(how)
        found = hits(search.template(query, how, bool(self._conditions)), shortcut, parts, name)
        measure = found.c[name]
        statement = (
            select(on.owner.entity, measure.label(name))
            .join_from(on.owner.entity, found, on.key == found.c.id)
            .order_by(BestFirst(found.c.place, measure, (desc if how.scored else asc)(measure)))
        )
        if how.rerank is None:
            return statement
        _listen_for_reranks()
        return statement.execution_options(slosh_rerank=partial(self._rerank, statement, own_set))

    def _table_for_rerank(self, connection: Connection, options: Any) -> str:
        if not options.get("slosh_reranking"):
            raise InvalidInput("a search with rerank= must be run by a session, not as a subquery")
        return self._on.place(connection, options).table

    def _rerank(self, plain: Rows, own_set: Callable[..., Any], state: ORMExecuteState) -> Any:
        """The `plain` search chooses the rows, and what was added to it applies to those."""
        statement: Any = state.statement
        order = statement._order_by_clauses
        if is_grouped(statement) or (order and not isinstance(order[0], BestFirst)):
            raise InvalidInput(
                "Python orders a search with rerank=, so SQL cannot group or sort it"
            )
        run = partial(
            state.invoke_statement,
            execution_options={"slosh_rerank": None, "slosh_reranking": True},
        )
        criteria = (one for one in statement._with_options if isinstance(one, LoaderCriteriaOption))
        sets = plain.with_only_columns(self._on.key, *self._on.set_columns()).options(*criteria)
        distances = self._distances(run(sets).all(), own_set, state)

        chosen = statement.limit(None).offset(None).where(self._on.key.in_(distances))
        result: Any = run(chosen.add_columns(self._on.key.label("slosh_key")))
        # A joined eager load of a collection repeats rows, and sets this to insist on unique().
        found = (result.unique() if result._unique_filter_state else result).freeze()
        places = {key: place for place, key in enumerate(distances)}
        rows = sorted(map(list, found()), key=lambda row: places[row[-1]])
        names = [one["name"] for one in statement.column_descriptions]
        for row in rows if "distance" in names else ():
            row[names.index("distance")] = distances[row[-1]]
        rows = rows[statement._offset :][: statement._limit]
        return found.with_new_rows(rows)().columns(*range(len(names)))

    def _distances(
        self, candidates: Sequence[Any], own_set: Callable[..., Any], state: ORMExecuteState
    ) -> dict[Any, float]:
        connection = state.session.connection(bind_arguments=dict(state.bind_arguments))
        translations = connections.schema_map(
            {**connection.get_execution_options(), **state.execution_options}
        )
        options = {"schema_translate_map": translations} if translations else {}
        page = search.reranked(
            connections.runner(connection),
            self._on.place(connection, options),
            self._how,
            own_set(state.session, options) if candidates else (),
            [row[1:] for row in candidates],
        )
        return {candidates[i][0]: distance for i, distance in page}


@cache
def _listen_for_reranks() -> None:
    """Only from the first rerank on, since a listener slows every query of every session."""

    @event.listens_for(Session, "do_orm_execute")
    def rerank(state: ORMExecuteState) -> Result[Any] | None:
        work = state.execution_options.get("slosh_rerank")
        nested = state.is_relationship_load or state.is_column_load
        return None if work is None or nested else work(state)
