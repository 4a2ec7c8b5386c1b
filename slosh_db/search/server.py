"""Ask the server for a search, or for a scan: see slosh._serve in storage/sql/search/steps.sql."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

from slosh_db.base.points import Ints, Vectors
from slosh_db.catalog.definition import Definition
from slosh_db.storage import wire
from slosh_db.storage.session import Session


class Request(NamedTuple):
    """The `k` nearest sets, or with `radius` all within it, in the units of stored vectors."""

    k: int
    recall: float
    radius: float | None = None
    where: str | None = None  # the filter as JSON
    filter: str | None = None  # and as jsonpath
    keys: list[str] | None = None


class Answer(NamedTuple):
    """One query's hits, nearest first."""

    keys: list[str]
    distances: list[float]
    metadata: list[dict[str, Any]]
    seen: int  # how many of a short list were still there, or a scan's budget if it met that
    cutoff: float | None = None  # the sketch distance at which the cache cut its short list
    ctids: Sequence[int] = ()  # that short list
    too_few: int = 0  # how many of it match, if the cache knew that to be too few to rerank


class DefinitionChanged(Exception):
    """The collection is no longer at the version that the search began with."""


class CacheBehind(Exception):
    """Sets were written since the cache's snapshot, or some of the `doubtful` ctids are empty."""

    def __init__(self, doubtful: Ints | None = None) -> None:
        self.doubtful = doubtful


# What the server replies in place of answers.
REFUSALS = {"changed": DefinitionChanged, "written": CacheBehind}


def serve(
    session: Session,
    definition: Definition,
    request: Request,
    vectors: Vectors,
    step: str = "search",
    budget: int | None = None,
) -> list[Answer]:
    keys = None if request.keys is None else wire.array_literal(request.keys)
    queries = wire.real_array(vectors), vectors.shape[1]
    how = keys, request.filter and request.where, request.recall, budget
    reply = call(session, definition, request, "serve", step, *queries, *how)
    return [
        Answer(
            [h["key"] for h in hits],
            [h["distance"] for h in hits],
            [h["metadata"] for h in hits],
            0,
        )
        if hits is not None
        else Answer([], [], [], budget or 0)
        for hits in reply
    ]


def call(
    session: Session, definition: Definition, request: Request, query: str, *params: object
) -> Any:
    live = definition.collection_id, definition.version
    reply = json.loads(
        session.call(query, (*live, *params, request.k, request.filter, request.radius))
    )
    if isinstance(reply, str):
        raise REFUSALS[reply]
    return reply
