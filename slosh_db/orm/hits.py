"""A template from shared/search.py as a FROM clause, and the parameters that go in it."""

from collections.abc import Callable
from typing import Any

from sqlalchemy import (
    BigInteger,
    BindParameter,
    Connection,
    Double,
    LargeBinary,
    Text,
    TypeDecorator,
    column,
    literal_column,
    null,
)
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

from slosh_db.orm_shared import search


class Late:
    """A text parameter whose value comes from the connection and the options that it is run with.

    `printed` stands for it where a statement is written out with its values.
    """

    def __init__(self, value: Callable[[Connection, Any], str | None], printed: str | None) -> None:
        self.value, self.printed = value, printed


def hits(template: str, shortcut: str | None, parts: dict[str, Any]) -> Any:
    """Rows of (id, distance, place)."""
    given = (bound(parts[name]) for name in search.part_names(template))
    call = _Hits(literal_column(f"{template}\n{shortcut or ''}"), *given)
    return call.table_valued(column("id"), column("distance", _DOUBLE), column("place", _BIGINT))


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
    rendered = {
        name: compiler.process(part, **options)
        for name, part in zip(search.part_names(template), parts, strict=True)
    }
    if shortcut and search.is_whole_table(rendered["matching"]):
        template = shortcut
    return template.format_map(rendered)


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
