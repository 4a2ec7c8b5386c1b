"""What the planner is asked, the steps that it asks a backend to run, and their answers.

A step is for several queries at once. `rows` are their positions among the planner's vectors.
"""

from collections.abc import Generator, Sequence
from typing import Any, NamedTuple

from slosh_db.base.points import Ints
from slosh_db.hashing.base import Sketches


class Request(NamedTuple):
    """The `k` nearest sets, or with `radius` all within it, in the units of stored vectors."""

    k: int
    recall: float
    radius: float | None = None
    filter: str | None = None  # as jsonpath
    keys: list[str] | None = None


class Answer(NamedTuple):
    """One query's hits from one step, nearest first."""

    keys: list[str]
    distances: list[float]
    metadata: list[dict[str, Any]]
    seen: int  # how many sets a scan with a budget read
    cutoff: float | None = None  # the sketch distance at which the short list was cut, if it was
    ctids: Sequence[int] = ()  # the short list, if the cache made it
    too_few: int = 0  # how many of it match, if the cache knew that to be too few to rerank


class Scan(NamedTuple):
    """Read every set that matches, or stop after `budget` of them."""

    rows: list[int]
    budget: int | None = None


class Probe(NamedTuple):
    """Rerank the `shortlist` sets with the nearest sketches in each query's buckets."""

    rows: list[int]
    sketches: Sketches
    codes: Ints
    shortlist: int
    usual_radius: float | None  # about where such a list ends, if that is known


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
