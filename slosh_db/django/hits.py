"""A search's hits as part of a QuerySet: a join, a condition, an annotation and an order.

The join is an outer one, and the condition keeps the rows that were hit. So Django can combine a
search as it would any filter. Where the condition must hold, PostgreSQL plans an inner join.
"""

import copy
from collections.abc import Hashable
from typing import Any, NamedTuple

from django.core.exceptions import FieldError
from django.db.models import BigIntegerField, Expression, FloatField
from django.db.models.lookups import IsNull
from django.db.models.sql import Query
from django.db.models.sql.constants import LOUTER
from django.db.models.sql.where import AND

from slosh_db.errors import InvalidInput
from slosh_db.orm_shared import search


class Hits(NamedTuple):
    """Templates from orm_shared/search.py for rows of (id, `measure`, place), and their parts."""

    template: str
    shortcut: str | None
    parts: dict[str, Any]  # each a Query, a value, or a picklable function of the connection
    measure: str
    subject: Hashable  # equal for searches that give a row the same measure


def joined(rows: Any, key: str, hits: Hits) -> tuple[Any, str]:
    """Those of `rows` that were hit, best first, and the name of their annotation."""
    found = rows.all()
    query = found.query
    for alias, earlier in _joins(query).items():
        query.alias_map[alias] = copy.copy(earlier)
        query.alias_map[alias].orders = False
    alias = query.join(_Join(hits, query.resolve_ref(key)))
    subqueries = {name: part for name, part in hits.parts.items() if isinstance(part, Query)}
    query.where.add(IsNull(_Hit(alias, subqueries), False), AND)

    name, own = hits.measure, getattr(rows.model, hits.measure, None)
    fields = rows._fields or [field.name for field in rows.model._meta.get_fields()]
    if name in fields or (isinstance(own, property) and own.fset is None):
        name = f"search_{name}"
    return found.annotate(**{name: _Column(alias, hits.measure)}).order_by(_Order()), name


class _Join:
    """An entry of Query.alias_map."""

    table_name = table_alias = "slosh_hits"
    join_type, nullable = LOUTER, True
    filtered_relation = join_field = None
    orders = True  # until another search starts from this one

    def __init__(self, hits: Hits, key: Any) -> None:
        self.hits, self._key = hits, key

    @property
    def parent_alias(self) -> str:
        return str(self._key.alias)

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, list[Any]]:
        template, parts = self.hits.template, dict(self.hits.parts)
        for leaf in compiler.query.where.leaves():
            if isinstance(hit := getattr(leaf, "lhs", 0), _Hit) and hit.alias == self.table_alias:
                parts |= hit.subqueries

        def compiled(part: Any) -> Any:
            if not isinstance(part, Query):
                return "%s", [part(connection) if callable(part) else part]
            # Django would take an empty part to mean that the whole statement has no rows.
            sql, params = part.get_compiler(connection=connection, elide_empty=False).as_sql()
            return f"({sql})", params

        matching = compiled(parts["matching"])
        if self.hits.shortcut is not None and search.is_whole_table(matching[0]):
            template = self.hits.shortcut
        rendered, params = {}, []
        for name in search.part_names(template):
            rendered[name], some = matching if name == "matching" else compiled(parts[name])
            params += some
        alias, (key, _) = connection.ops.quote_name(self.table_alias), compiler.compile(self._key)
        return f"{LOUTER} {template.format_map(rendered)} {alias} ON ({key} = {alias}.id)", params

    def relabeled_clone(self, change_map: dict[str, str]) -> "_Join":
        clone = copy.copy(self)
        clone._key = self._key.relabeled_clone(change_map)
        clone.table_alias = change_map.get(self.table_alias, self.table_alias)
        return clone


def _joins(query: Any) -> dict[str, _Join]:
    return {alias: one for alias, one in query.alias_map.items() if isinstance(one, _Join)}


class _Column(Expression):  # type: ignore[misc]
    def __init__(self, alias: str, name: str) -> None:
        super().__init__(FloatField())
        self.alias, self.name = alias, name

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, tuple[Any, ...]]:
        return f"{connection.ops.quote_name(self.alias)}.{self.name}", ()

    def relabeled_clone(self, change_map: dict[str, str]) -> "_Column":
        return _Column(change_map.get(self.alias, self.alias), self.name)

    def resolve_expression(
        self, query: Any = None, allow_joins: bool = True, *_: Any, **__: Any
    ) -> "_Column":
        if not allow_joins and self.alias in query.alias_map:
            raise FieldError(f"update() cannot read a search's {self.name}. Use bulk_update()")
        return self

    def select_format(self, compiler: Any, sql: str, params: Any) -> tuple[str, Any]:
        query = compiler.query
        if query.combinator in ("intersection", "difference"):
            joins = (one for part in query.combined_queries for one in _joins(part).values())
            if len({one.hits.subject for one in joins if one.orders}) > 1:
                raise InvalidInput(
                    f"{query.combinator}() would compare each row's {self.name} too, which differs "
                    "between these searches. Use & or exclude(pk__in=...), or values() without it"
                )
        return sql, params


class _Hit(_Column):
    """NULL for a row that was not hit.

    It carries the join's subqueries, since Django resolves an OuterRef in a condition, and not in
    a join.
    """

    def __init__(self, alias: str, subqueries: dict[str, Any]) -> None:
        super().__init__(alias, "place")
        self.subqueries = subqueries

    def resolve_expression(self, *args: Any, **kwargs: Any) -> "_Hit":
        parts = self.subqueries.items()
        return _Hit(self.alias, {n: one.resolve_expression(*args, **kwargs) for n, one in parts})

    def relabeled_clone(self, change_map: dict[str, str]) -> "_Hit":
        # Until a subquery is resolved, all its aliases are its own, whatever their names are.
        parts = {
            name: one.relabeled_clone(change_map) if one.external_aliases else one
            for name, one in self.subqueries.items()
        }
        return _Hit(change_map.get(self.alias, self.alias), parts)

    def get_external_cols(self) -> list[Any]:
        return [column for one in self.subqueries.values() for column in one.get_external_cols()]


class _Order(Expression):  # type: ignore[misc]
    """The rows' places in the searches of whichever query it ends up in, from left to right.

    It names no alias, because Django does not relabel an ordering. Rows that are grouped or made
    distinct take their best place, or else the ordering would keep them apart.
    """

    output_field = BigIntegerField()

    def as_sql(self, compiler: Any, connection: Any) -> tuple[str, tuple[Any, ...]]:
        query, quote = compiler.query, connection.ops.quote_name
        places = [f"{quote(alias)}.place" for alias, one in _joins(query).items() if one.orders]
        place = places[0] if len(places) == 1 else f"ARRAY[{', '.join(places)}]"
        if query.group_by is not None:
            place = f"min({place})"
        if not query.distinct or query.distinct_fields or query.default_cols:
            return place, ()
        shown = [sql for one, sql, _ in compiler.select if not one.contains_over_clause]
        partition = ", ".join(sql for sql, _ in shown) or "true"
        params = tuple(param for _, some in shown for param in some)
        return f"min({place}) OVER (PARTITION BY {partition})", params

    def get_group_by_cols(self) -> list[Any]:
        return []
