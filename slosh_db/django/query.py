"""Searches as ordinary QuerySets."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from django.core.exceptions import FieldDoesNotExist
from django.db import connections as databases
from django.db.models import ExpressionWrapper, Func, Manager, Model, QuerySet, TextField
from numpy.typing import ArrayLike

from slosh_db.django import connections, hits
from slosh_db.django.field import SetField
from slosh_db.errors import InvalidInput
from slosh_db.orm_shared import search
from slosh_db.search import options as search_options
from slosh_db.search.options import SearchOptions

_TYPES_OF_SETS = re.compile(r"\]\[|(vector|halfvec)\b.*\[|^(geometry|geography|jsonb)\b")


def nearest(
    rows: Any,
    field: str,
    points: Any,
    k: int = 10,
    *,
    recall: float = 0.99,
    weights: ArrayLike | None = None,
    offset: int = 0,
    rerank: str | None = None,
    candidates: int | None = None,
) -> Any:
    """Find the rows whose sets are nearest to a query.

    Args:
        rows: A QuerySet, a manager or a model. Its filters apply before the top k is taken, as does
            row-level security. A filter on the result applies after it.
        field: The name of a `SetField` of that model, or of a field that `AttachField` attached.
        points: The query, as an (n, dim) array, or a geometry from GEOS or Shapely.
        k: How many rows to return. Fewer come only if fewer match.
        recall: The share of the true nearest to find on average. 1 is exact.
        weights: The weights of the query's points.
        offset: How many of the nearest to pass over. Exact pages join up.
        rerank: A distance on the raw points that reorders the nearest `candidates`, and is
            reported: "chamfer", "hausdorff", "wasserstein", "frechet" or "dtw".
        candidates: How many rows to rerank. The default is 100, or 4k if that is more.

    Returns:
        A lazy QuerySet with the annotation `distance`, nearest first. With `rerank`, which Python
        computes, a list of instances with that attribute. If the model has a `distance` of its
        own, the name is `search_distance`.

    Raises:
        InvalidInput: If the field holds no sets, `rows` is sliced, or the query or an option
            cannot be used.
    """
    how = search_options.nearest(k, None, recall, rerank, candidates, offset, None, False)
    return _Search(rows, field, how).by_points(points, weights)


def neighbors(
    rows: Any,
    field: str,
    key: Any,
    k: int = 10,
    *,
    recall: float = 0.99,
    offset: int = 0,
    rerank: str | None = None,
    candidates: int | None = None,
) -> Any:
    """As `nearest`, by the set of an instance or of the row with the primary `key`.

    That row is itself left out, and need not pass the filters. One with NULL points has no
    neighbours. If there is no such row, the query fails with a DatabaseError.

    Returns:
        As for `nearest`.

    Raises:
        InvalidInput: If the field holds no sets, `rows` is sliced, or an option cannot be used.
    """
    how = search_options.nearest(k, None, recall, rerank, candidates, offset, None, False)
    return _Search(rows, field, how).by_row(key.pk if isinstance(key, Model) else key)


def within(
    rows: Any,
    field: str,
    points: Any,
    radius: float,
    *,
    recall: float = 1,
    weights: ArrayLike | None = None,
) -> Any:
    """Find all rows whose sets are at most `radius` away. The rest is as for `nearest`.

    Returns:
        A lazy QuerySet with the annotation `distance`, nearest first. It is exact by default.

    Raises:
        InvalidInput: If the field holds no sets, `rows` is sliced, or the query or an option
            cannot be used.
    """
    how = search_options.within(radius, None, recall, None, False)
    return _Search(rows, field, how).by_points(points, weights)


def containing(
    rows: Any,
    field: str,
    points: Any,
    k: int = 10,
    *,
    recall: float = 0.99,
    weights: ArrayLike | None = None,
    offset: int = 0,
) -> Any:
    """Find the rows whose sets best cover a part. The rest is as for `nearest`.

    Returns:
        A lazy QuerySet with the annotation `distance`, best first. See `Collection.containing` for
        that measure. If the model has a `distance` of its own, the name is `search_distance`.

    Raises:
        InvalidInput: If the field holds no sets, `rows` is sliced, or the query or an option
            cannot be used.
    """
    how = search_options.part(k, None, recall, offset)
    return _Search(rows, field, how).by_part(points, weights)


def maxsim(
    rows: Any,
    field: str,
    points: Any,
    k: int = 10,
    *,
    recall: float = 0.99,
    weights: ArrayLike | None = None,
    offset: int = 0,
) -> Any:
    """Find the rows whose sets have the highest MaxSim. The rest is as for `nearest`.

    Returns:
        A lazy QuerySet with the annotation `score`, best first. See `Collection.maxsim` for
        that measure. If the model has a `score` of its own, the name is `search_score`.

    Raises:
        InvalidInput: If the field holds no sets, `rows` is sliced, or the query or an option
            cannot be used.
    """
    how = search_options.part(k, None, recall, offset, scored=True)
    return _Search(rows, field, how).by_part(points, weights)


class _Search:
    def __init__(self, rows: Any, name: str, how: SearchOptions) -> None:
        rows = getattr(rows, "_default_manager", rows)
        if not isinstance(rows, QuerySet | Manager):
            raise InvalidInput(f"expected a QuerySet, a manager or a model, not {type(rows)}")
        self._rows, self._how = rows.all(), how
        try:
            self._field = rows.model._meta.get_field(name)
        except FieldDoesNotExist:
            self._field = None
        self._spec = self._field.spec if isinstance(self._field, SetField) else None
        kind = getattr(self._field, "column", None) and self._field.db_type(databases[rows.db])
        if self._spec is None and not _TYPES_OF_SETS.search(kind or ""):
            raise InvalidInput(
                f"{rows.model.__name__}.{name} is not a SetField, or another field of sets"
            )
        query = self._rows.query
        # Each of these depends on the other rows, which the result no longer has.
        windowed = query.where.contains_over_clause
        if query.is_sliced or query.combinator or query.distinct_fields or windowed:
            raise InvalidInput(
                "a search cannot start from a QuerySet that is sliced, combined, distinct on "
                "fields or filtered by a window. Start from filter(pk__in=that QuerySet)"
            )
        # With inheritance, this is the model whose table has the field.
        self._owner = self._field.model._base_manager
        self._key = self._field.model._meta.pk

    def by_points(self, points: ArrayLike, weights: ArrayLike | None) -> Any:
        query = search.checked_query(points, weights, self._spec)
        tagged = partial(_tagged_vector, self._field, query)
        parts = search.packed(query) | {"tagged": tagged, "radius": self._how.radius}
        return self._found(search.BY_POINTS, parts | self._about(query), self._rows, lambda: query)

    def by_part(self, points: ArrayLike, weights: ArrayLike | None) -> Any:
        query = search.checked_query(points, weights, self._spec)
        parts = search.packed(query) | self._about(query)
        return self._found(search.BY_PART, parts, self._rows, lambda: query)

    def by_row(self, key: Any) -> Any:
        row = self._owner.using(self._rows.db).filter(pk=key)
        parts = {"row": self._keys(row), "key": str(key)} | self._about(None)
        others = self._rows.exclude(**{self._key.name: key})
        return self._found(search.BY_ROW, parts, others, lambda: self._sets(row).popitem()[1])

    def _found(self, query: str, parts: dict[str, Any], among: Any, own: Callable[[], Any]) -> Any:
        field = self._field
        parts |= {
            "matching": self._keys(among.filter(**{f"{field.name}__isnull": False})),
            "table": partial(_table, field),
        }
        template = search.template(query, self._how, bool(self._rows.query.where))
        shortcut = search.shortcut(query, self._how)
        subject = field, query, self._how.scored, *map(parts.get, ("points", "weights", "key"))
        wanted = hits.Hits(template, shortcut, parts, search.measure(self._how), subject)
        found, name = hits.joined(self._rows, self._key.name, wanted)
        return found if self._how.rerank is None else self._reranked(found, name, own)

    def _about(self, query: search.Query | None) -> dict[str, Any]:
        return {"about": search.about(self._spec, connections.columns_of(self._field), query)}

    def _reranked(self, found: Any, name: str, own: Callable[[], Any]) -> list[Any]:
        if found._fields is not None:
            raise InvalidInput("a rerank needs instances, so it cannot follow values()")
        instances = {getattr(one, self._key.attname): one for one in found}
        sets = self._sets(self._owner.using(found.db).filter(pk__in=list(instances)))
        # A row may have gone, or lost its points, since the search.
        keys = [key for key in instances if sets.get(key, [None])[0] is not None]
        connection = databases[found.db]
        page = search.reranked(
            connections.runner(connection),
            connections.place_of(connection, self._field),
            self._how,
            own() if keys else (),
            [sets[key] for key in keys],
        )
        for i, distance in page:
            setattr(instances[keys[i]], name, distance)
        return [instances[keys[i]] for i, _ in page]

    def _sets(self, rows: Any) -> dict[Any, tuple[Any, Any]]:
        if self._spec is None:
            text = Func("pk", template="(slosh._key_texts(ARRAY[%(expressions)s]))[1]")
            pairs = rows.values_list("pk", ExpressionWrapper(text, TextField()))
            return {key: (as_text, None) for key, as_text in pairs}
        wanted = filter(None, ("pk", self._field.name, self._field.weights_field))
        return {key: (points, *rest, None)[:2] for key, points, *rest in rows.values_list(*wanted)}

    def _keys(self, rows: Any) -> Any:
        query = rows.order_by().values(self._key.name).query
        query.subquery, query.select_for_update = True, False
        return query


def _table(field: Any, connection: Any) -> str:
    return connections.place_of(connection, field).table


def _tagged_vector(field: Any, query: search.Query, connection: Any) -> str | None:
    place = connections.place_of(connection, field)
    return search.tagged_vector(connections.runner(connection), place, query)
