"""A template from orm_shared/search.py as a FROM clause, with its parameters and its order."""

from collections.abc import Callable
from typing import Any

from sqlalchemy import (
    CTE,
    BigInteger,
    BindParameter,
    Connection,
    Double,
    LargeBinary,
    Over,
    ScalarSelect,
    Subquery,
    Text,
    TypeDecorator,
    column,
    func,
    literal_column,
    null,
)
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql import visitors
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

from slosh_db.errors import InvalidInput
from slosh_db.orm_shared import search

_AGGREGATES = {"count", "sum", "avg", "min", "max", "array_agg", "string_agg", "json_agg"}


class Late:
    """A text parameter whose value comes from the connection and the options that it is run with.

    `printed` stands for it where a statement is written out with its values.
    """

    def __init__(self, value: Callable[[Connection, Any], str | None], printed: str | None) -> None:
        self.value, self.printed = value, printed


def hits(template: str, shortcut: str | None, parts: dict[str, Any], measure: str) -> Any:
    """Rows of (id, `measure`, place)."""
    given = (bound(parts[name]) for name in search.part_names(template))
    call = _Hits(literal_column(f"{template}\n{shortcut or ''}"), *given)
    return call.table_valued(column("id"), column(measure, _DOUBLE), column("place", _BIGINT))


def bound(value: Any) -> Any:
    if type(value) in _TYPES:
        return BindParameter(None, value, _TYPES[type(value)], unique=True)
    return null() if value is None else value


class _Hits(FunctionElement[Any]):
    """Its arguments are the two templates as lines of one text, and then their parts."""

    name = "hits"
    inherit_cache = True


@compiles(_Hits)
def _render(call: _Hits, compiler: SQLCompiler, **options: Any) -> str:
    templates, *parts = call.clauses
    template, shortcut = str(templates.name).split("\n")
    _check_uncorrelated(parts, compiler)
    rendered = {
        name: compiler.process(part, **options)
        for name, part in zip(search.part_names(template), parts, strict=True)
    }
    if shortcut and search.is_whole_table(rendered["matching"]):
        template = shortcut
    return template.format_map(rendered)


def _check_uncorrelated(parts: list[Any], compiler: SQLCompiler) -> None:
    """A part would read all of an enclosing statement's table, where one row of it is meant."""
    if len(compiler.stack) < 2:
        return
    own, outer = compiler.stack[-1], compiler.stack[-2]
    selects: list[Any] = [part.element for part in parts if isinstance(part, ScalarSelect)]
    conditions = [condition for one in selects for condition in one._where_criteria]
    named = {table for condition in conditions for table in condition._from_objects}
    joined = (one for one in outer["asfrom_froms"] if isinstance(one, Subquery | CTE))
    if (shared := named & outer["correlate_froms"] - own["asfrom_froms"]) and not any(
        isinstance(part, _Hits) for one in joined for part in visitors.iterate(one)
    ):
        raise InvalidInput(
            f"a search's where= cannot refer to {shared.pop().description} of the enclosing "
            "statement. Use .where() on the search, which applies to its k rows"
        )


class BestFirst(FunctionElement[int]):
    """The order of a search, in the form that its Select allows when it is finally compiled.

    Its arguments are the hits' place, their measure, and the same order in terms of that measure.
    """

    name = "best_first"
    type = BigInteger()
    inherit_cache = True


@compiles(BestFirst)
def _render_order(order: BestFirst, compiler: SQLCompiler, **options: Any) -> str:
    place, measure, by_measure = order.clauses
    select: Any = compiler.stack[-1]["selectable"]
    columns = [getattr(one, "element", one) for one in select.selected_columns]
    if select._distinct and not any(isinstance(one, BestFirst) for one in columns):
        extended = getattr(select, "_pre_columns_clause", None) is not None  # as by distinct_on()
        if select._distinct_on or extended or not any(measure.compare(one) for one in columns):
            raise InvalidInput(
                f"a search keeps its order under distinct() only if it selects {measure.name}, and "
                "never under DISTINCT ON. Call order_by(None) first"
            )
        return compiler.process(by_measure, **options)
    return compiler.process(func.min(place) if is_grouped(select) else place, **options)


def is_grouped(select: Any) -> bool:
    return bool(select._group_by_clauses) or any(map(_aggregates, select.selected_columns))


def _aggregates(element: Any) -> bool:
    if isinstance(element, FunctionElement) and getattr(element, "name", "").lower() in _AGGREGATES:
        return True
    return not isinstance(element, Over | ScalarSelect) and any(
        map(_aggregates, element.get_children())
    )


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


_DOUBLE, _BIGINT = Double[float](), BigInteger()
_TYPES: dict[type, Any] = {str: Text(), float: _DOUBLE, bytes: _Bytes(), Late: _LateText()}
