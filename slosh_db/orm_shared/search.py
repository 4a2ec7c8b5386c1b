"""The subquery that finds a table's nearest rows, and the rerank of those rows.

Its parts in braces are each ORM's to fill in. `matching` is the ORM's own query for the keys of the
rows that may be found, so its filters, its criteria and the table's policies all come before the
top k. The search first takes the nearest sets and keeps those that match, in ever wider rounds.
Only if too few do are the matching keys listed.
"""

import json
import re
from collections.abc import Sequence
from functools import lru_cache
from string import Formatter
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from slosh_db.base.points import Floats, PointSet, check_set
from slosh_db.errors import InvalidInput
from slosh_db.orm_shared import client_vectors
from slosh_db.orm_shared.spec import CollectionSpec
from slosh_db.search.options import SearchOptions
from slosh_db.search.query import points_and_srid
from slosh_db.search.rerank.distances import set_distances
from slosh_db.storage import schema, script, wire
from slosh_db.storage.schema import Run

_COLUMN = "CAST(CAST({table} AS text) AS regclass), CAST(CAST({about} AS text) AS jsonb)"
_POINTS = f"{_COLUMN}, {{tagged}}, {{points}}, {{weights}}"
BY_POINTS = f"_query_by_points({_POINTS})"
BY_PART = f"_query_by_part({_COLUMN}, {{points}}, {{weights}})"
BY_ROW = f'_query_by_row({_COLUMN}, slosh._key_texts(ARRAY{{row}}) COLLATE "default", {{key}})'

_NAME = r'(?:"[^"]*"|[\w.\[\]])+'
_WHOLE_TABLE = re.compile(
    rf"\(SELECT {_NAME}( AS {_NAME})?\s+FROM {_NAME}( {_NAME})?\s+WHERE {_NAME} IS NOT NULL\)"
)

# A NULL that has the type of the keys.
_ALL = "(SELECT ARRAY[id] FROM slosh_matching WHERE false)"
# These limits limit nothing, but for each the planner counts a tenth of the cost. Or else a listing
# that seldom runs would have every search of a large table compiled by the JIT.
_NO_LIMIT = "LIMIT (SELECT CAST(NULL AS bigint))"
_LISTED = f"ARRAY(SELECT id FROM (TABLE slosh_matching {_NO_LIMIT}) AS listed {_NO_LIMIT})"
_MATCHES = "hit.id IN (TABLE slosh_matching)"


class Query(NamedTuple):
    """`srid` is that of a geometry, or 0 if it has none. For other queries it is None."""

    points: Floats
    weights: Floats | None
    srid: int | None

    def within(self, dim: int) -> PointSet:
        """As slosh._query_points."""
        flat = self.srid is not None and dim == 2
        return PointSet(self.points[:, :2] if flat else self.points, self.weights)


def template(query: str, how: SearchOptions, filtered: bool) -> str:
    """Rows of (id, `measure(how)`, place). `query` is BY_POINTS, BY_PART or BY_ROW."""
    # FOR UPDATE does not reach into a WITH query, and no plan runs a materialized one twice.
    return (
        "(WITH slosh_matching (id) AS NOT MATERIALIZED {matching},"
        f" slosh_query AS MATERIALIZED (SELECT * FROM slosh.{query}),"
        f" slosh_found (id, {measure(how)}, place) AS MATERIALIZED ({_found(query, how, filtered)})"
        " TABLE slosh_found)"
    )


def measure(how: SearchOptions) -> str:
    return "score" if how.scored else "distance"


def _found(query: str, how: SearchOptions, filtered: bool) -> str:
    if how.radius is not None:
        hits = _hits(query, how, how.candidates, _ALL)
        return f"SELECT hit.* FROM slosh_query, {hits} WHERE {_MATCHES}"

    k, offset = how.candidates, _offset(how)
    sizes = [k + (query == BY_ROW), 3 * k + 10, 30 * k + 200][filtered:]
    if query == BY_PART:  # each hit costs so much that a listing is soon the quicker way
        sizes = sizes[:1]
    listed = _hits(query, how, k, _LISTED)
    return (
        "WITH slosh_near AS MATERIALIZED ("
        f"SELECT id, distance, place FROM slosh_query, unnest(ARRAY{sizes}) AS size, LATERAL ("
        f"SELECT hit.*, count(*) OVER () AS found FROM {_hits(query, how, 'size', _ALL)}"
        f" WHERE {_MATCHES} ORDER BY place LIMIT {k}) AS page WHERE found >= {k} LIMIT {k})"
        f" TABLE slosh_near UNION ALL SELECT hit.* FROM slosh_query, {listed}"
        " WHERE NOT EXISTS (TABLE slosh_near)"
        + (f" ORDER BY place OFFSET {offset}" if offset else "")
    )


def shortcut(query: str, how: SearchOptions) -> str | None:
    """A template that does the same, where `matching` turns out to be the whole table."""
    if query != BY_POINTS or how.radius is not None:
        return None
    return (
        f"(SELECT * FROM slosh._query_whole_table({_POINTS}, {how.candidates}, {how.recall!r},"
        " (SELECT ARRAY[id] FROM {matching} AS matching (id) WHERE false))"
        f" WHERE place > {_offset(how)})"
    )


def is_whole_table(matching: str) -> bool:
    """Only its SQL tells, since an ORM adds some conditions as it writes that."""
    return _WHOLE_TABLE.fullmatch(matching) is not None


def about(
    spec: CollectionSpec | None,
    columns: client_vectors.Columns,
    query: Query | None,
    schema_name: str | None = None,
) -> str:
    """See slosh._searched_collection. `schema_name` is given for a tenant's table."""
    told: dict[str, Any] = columns._asdict()
    if spec is not None:
        name = spec.collection
        told |= {"declared": name, "unattached": f"{schema_name}.{name}" if schema_name else name}
    if query is not None:
        told["dim"] = query.points.shape[1]
        told |= {} if query.srid is None else {"srid": query.srid}
    return json.dumps(told)


@lru_cache(256)
def part_names(template: str) -> list[str]:
    """In their order, in which each appears once."""
    return [name for _, name, _, _ in Formatter().parse(template) if name]


def checked_query(given: Any, weights: ArrayLike | None, spec: CollectionSpec | None) -> Query:
    """A copy, since the search is run later, and the caller may change its arrays meanwhile."""
    points, srid = points_and_srid(given)
    dim = spec.dim if spec and srid is None else None
    points, weights = check_set(points, weights, dim, "the query")
    return Query(points.copy(), None if weights is None else weights.copy(), srid)


def packed(query: Query) -> dict[str, Any]:
    """The parameters from which the server embeds the query, if it passes over our vector."""
    points, weights = (one if one is None else one.astype(">f8").tobytes() for one in query[:2])
    return {"points": points, "weights": weights}


def tagged_vector(run: Run, place: client_vectors.Place, query: Query) -> str | None:
    if (copy := client_vectors.copy_of(run, place)) is not None:
        return copy.tagged_vector(*query.within(copy.encoder.dim))
    if (found := schema.installed(run)) is None or found.revision < script.REVISIONS[-1]:
        schema.require_current(found)
    return None


def reranked(
    run: Run,
    place: client_vectors.Place,
    how: SearchOptions,
    query: Sequence[Any],
    candidates: Sequence[Sequence[Any]],
) -> list[tuple[int, float]]:
    """The page's positions among `candidates`, with their distances.

    A row's set is given as its points and weights, or for a column of another type, by its key.
    """
    if not candidates:
        return []
    copy = _fresh_copy(run, place)
    encoder = copy.encoder
    given: list[Any] = [
        query.within(encoder.dim) if isinstance(query, Query) else query,
        *candidates,
    ]
    stored = _stored_sets(run, copy, [one[0] for one in given if isinstance(one[0], str)])
    given = [stored.get(one[0]) if isinstance(one[0], str) else one for one in given]
    if given[0] is None:
        return []
    present = [i for i, one in enumerate(given[1:]) if one is not None]
    sets = [encoder.check(one[0], one[1], "a set") for one in given if one is not None]
    first, *others = encoder.embedding.aligned(encoder.normalized(sets))
    distances = set_distances(str(how.rerank), first, others, how.page.stop)
    return sorted(zip(present, distances, strict=True), key=lambda pair: pair[1])[how.page]


def _fresh_copy(run: Run, place: client_vectors.Place) -> client_vectors.EncoderCopy:
    if (copy := client_vectors.copy_of(run, place, fresh=True)) is None:
        schema.require_current(schema.installed(run))
        raise InvalidInput(f"a rerank needs a collection that follows the table {place.table}")
    return copy


def _stored_sets(run: Run, copy: client_vectors.EncoderCopy, keys: list[str]) -> dict[str, Any]:
    ask = (
        "SELECT key, points, weights FROM slosh._sets_by_key("
        "CAST(%s AS integer), CAST(CAST(%s AS text) AS text[]))"
    )
    found = run(ask, copy.collection_id, wire.array_literal(keys)) if keys else ()
    return {
        key: (wire.read_points(bytes(points)), weights and wire.read_array(bytes(weights)))
        for key, points, weights in found
    }


def _offset(how: SearchOptions) -> int:
    """A rerank cuts its page afterwards."""
    return 0 if how.rerank else int(how.page.start)


def _hits(query: str, how: SearchOptions, k: int | str, among: str) -> str:
    if query == BY_PART:
        asked = f"_row_covers(collection, part, part_weights, {how.scored}, {k}"
    else:
        asked = f"_row_hits(collection, query, {k}, {'NULL' if how.radius is None else '{radius}'}"
    return f"slosh.{asked}, {how.recall!r}, {among}) AS hit"
