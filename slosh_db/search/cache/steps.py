"""The steps that the planner asks the backend to run.

A step is for several queries at once. `rows` are their positions among the planner's vectors.
"""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

from slosh_db.base.points import Ints
from slosh_db.hashing.base import Sketches
from slosh_db.search.server import Answer


class Scan(NamedTuple):
    """Read every set that matches, or stop after `budget` of them.

    One `by_fields` stops at once unless the indexed fields show that fewer can match.
    """

    rows: list[int]
    budget: int | None = None
    by_fields: bool = False


class Probe(NamedTuple):
    """Rerank the `shortlist` sets with the nearest sketches in each query's buckets."""

    rows: list[int]
    sketches: Sketches
    codes: Ints
    shortlist: int


class Region(NamedTuple):
    """The sets in these buckets whose sketches lie within `bound`, for the query in `row`."""

    row: int
    codes: Ints
    bound: float
    first: Answer | None


class RangeSearch(NamedTuple):
    """Rerank each region along with its first hits. None where it has `most` sets or more."""

    regions: list[Region]
    sketches: Sketches
    most: int


Step = Scan | Probe | RangeSearch

# Yields steps, is sent each one's answers, and returns an answer for each query.
Plan = Generator[Step, Sequence[Any], list[Answer]]


def some_rows(matrix: Any, rows: list[int]) -> Any:
    return matrix if len(matrix) == 1 else matrix[rows]
