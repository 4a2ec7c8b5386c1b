"""Nearest-neighbour queries as ordinary Selects."""

from typing import Any

from numpy.typing import ArrayLike
from sqlalchemy import (
    ColumnExpressionArgument,
    Double,
    Integer,
    Select,
    String,
    Text,
    cast,
    column,
    func,
    literal,
    null,
    select,
)
from sqlalchemy.dialects.postgresql import ARRAY
from sqlalchemy.orm import QueryableAttribute
from sqlalchemy.sql.elements import ColumnElement

from slosh_db.base import limits, options
from slosh_db.base.points import check_set
from slosh_db.errors import InvalidInput
from slosh_db.orm.column import key_of


def nearest(
    attribute: QueryableAttribute[Any],
    points: ArrayLike,
    k: int = 10,
    *,
    where: ColumnExpressionArgument[bool] | None = None,
    recall: float = 0.99,
    weights: ArrayLike | None = None,
) -> Select[*tuple[Any, ...]]:
    """A Select of (entity, distance) for the `k` rows nearest to `points`, nearest first.

    `where` applies before the top k is taken. A `.where()` on the result applies after it.
    """
    columns = getattr(getattr(attribute, "property", None), "columns", ())
    if not columns or "slosh" not in columns[0].info:
        raise InvalidInput(f"{attribute} is not a set_column")
    link, owner = columns[0].info["slosh"], attribute.parent
    mapper, entity = owner.mapper, owner.entity
    key = getattr(entity, mapper.get_property_by_column(key_of(columns[0].table)).key)
    query = check_set(points, weights, link.dim, "the query")

    allowed: ColumnElement[Any] = null()
    # The rows of a subclass are only some of the collection's sets.
    if where is not None or mapper.inherits is not None:
        matching = select(cast(key, Text)).select_from(entity).correlate(None)
        allowed = func.array(
            (matching if where is None else matching.where(where)).scalar_subquery()
        )
    hits = func.slosh.search(
        cast(link.collection, Text),
        cast(literal(query.points.tolist(), ARRAY(Double, dimensions=2)), ARRAY(Double)),
        cast(options.whole("k", k, 1, limits.K), Integer),
        null(),
        cast(options.recall(recall), Double),
        allowed,
        null() if query.weights is None else cast(query.weights.tolist(), ARRAY(Double)),
    ).table_valued(column("key", Text), column("distance", Double))

    # Casting the hit, and not the table's key, keeps the primary key's index in use.
    hit_key = hits.c.key if isinstance(key.type, String) else cast(hits.c.key, key.type)
    return (
        select(entity, hits.c.distance.label("distance"))
        .join_from(entity, hits, key == hit_key)
        .order_by(hits.c.distance, hits.c.key.collate("C"))
    )
