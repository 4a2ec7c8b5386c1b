"""Searches as ordinary Selects."""

from typing import Any

from numpy.typing import ArrayLike
from sqlalchemy.orm import QueryableAttribute

from slosh_db.orm.statement import Rows, Search, Where
from slosh_db.search import options as search_options


def nearest(
    attribute: QueryableAttribute[Any],
    points: Any,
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
        attribute: A model's `set_column`, such as `Scan.points`, or that of an alias. It may also
            be an attached column of another type, such as GeoAlchemy2's `Geometry`.
        points: The query, as an (n, dim) array, or a geometry from Shapely or GeoAlchemy2.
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
        InvalidInput: If the attribute holds no sets, or the query or an option cannot be used.
    """
    how = search_options.nearest(k, None, recall, rerank, candidates, offset, None, False)
    return Search(attribute, how, where).by_points(points, weights)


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
        InvalidInput: If the attribute holds no sets, or an option cannot be used.
    """
    how = search_options.nearest(k, None, recall, rerank, candidates, offset, None, False)
    return Search(attribute, how, where).by_row(key)


def within(
    attribute: QueryableAttribute[Any],
    points: Any,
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
        InvalidInput: If the attribute holds no sets, or the query or an option cannot be used.
    """
    how = search_options.within(radius, None, recall, None, False)
    return Search(attribute, how, where).by_points(points, weights)


def containing(
    attribute: QueryableAttribute[Any],
    points: Any,
    k: int = 10,
    *,
    where: Where = None,
    recall: float = 0.99,
    weights: ArrayLike | None = None,
    offset: int = 0,
) -> Rows:
    """Select the rows whose sets best cover a part. The rest is as for `nearest`.

    Returns:
        A Select of (entity, distance), best first. See `Collection.containing` for that measure.

    Raises:
        InvalidInput: If the attribute holds no sets, or the query or an option cannot be used.
    """
    how = search_options.part(k, None, recall, offset)
    return Search(attribute, how, where).by_part(points, weights)


def maxsim(
    attribute: QueryableAttribute[Any],
    points: Any,
    k: int = 10,
    *,
    where: Where = None,
    recall: float = 0.99,
    weights: ArrayLike | None = None,
    offset: int = 0,
) -> Rows:
    """Select the rows whose sets have the highest MaxSim. The rest is as for `nearest`.

    Returns:
        A Select of (entity, score), best first. See `Collection.maxsim` for that measure.

    Raises:
        InvalidInput: If the attribute holds no sets, or the query or an option cannot be used.
    """
    how = search_options.part(k, None, recall, offset, scored=True)
    return Search(attribute, how, where).by_part(points, weights)
