"""Run searches for a collection, starting again whenever what the client held was out of date."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import Any

from slosh_db import limits, options, search
from slosh_db.definition import Home, Rebuilt
from slosh_db.errors import InvalidInput
from slosh_db.mirror import Mirrors
from slosh_db.points import Vectors
from slosh_db.records import Hit, json_object
from slosh_db.space import Space
from slosh_db.steps import Answer, MirrorBehind, MirrorSteps, Request, Steps
from slosh_db.storage.session import Session

Where = Mapping[str, Any] | None

_HITS_AT_ONCE = 1280
_FILTERS_KEPT = 256


class Reader:
    def __init__(self, home: Home, mirrors: Mirrors) -> None:
        self._home = home
        self._mirrors = mirrors
        self._filters: dict[str, str | None] = {"{}": None}

    def request(self, k: int, where: Where, recall: float, radius: float | None = None) -> Request:
        recall = options.recall(recall)
        if radius is None:
            k = options.whole("k", k, 1, limits.K)
        elif not options.real("radius", radius) >= 0:
            raise InvalidInput("radius must be 0 or more")
        return Request(self._home.id, k, recall, radius, self._compiled(where))

    def hits(
        self, request: Request, count: int, embed: Callable[[Space, slice], Vectors]
    ) -> list[list[Hit]]:
        """`embed` gives the vectors of a range of the `count` queries."""
        home = self._home
        space = home.definition.space
        if space.unit is None:
            space = home.pool.retrying(home.reload).space
        if (unit := space.unit) is None:
            return [[] for _ in range(count)]  # nothing was ever written
        if request.radius is not None:
            request = request._replace(radius=min(request.radius / unit, 1e30))
        step = max(1, _HITS_AT_ONCE // max(request.k, 10))

        def block(start: int) -> list[list[Hit]]:
            vectors = embed(space, slice(start, start + step))
            answers = home.pool.retrying(
                lambda session: self._answers(session, request, vectors, count)
            )
            return [
                list(map(Hit, a.keys, map(unit.__mul__, a.distances), a.metadata)) for a in answers
            ]

        found = block(0) if count else []
        if count > step:
            # On two connections: one block is prepared while the server answers the other.
            with ThreadPoolExecutor(2) as threads:
                found += chain.from_iterable(threads.map(block, range(step, count, step)))
        return found

    def _answers(
        self, session: Session, request: Request, vectors: Vectors, queries: int
    ) -> list[Answer]:
        home, mirrors = self._home, self._mirrors
        misses = 0
        while True:
            definition = home.definition
            arguments = session, definition, request, vectors
            try:
                # Under a stream of writes the mirror may never be current. The server always is.
                mirror = (
                    mirrors.get(session, home.id, definition.index, queries) if misses < 2 else None
                )
                if mirror is None:
                    return search.answers(Steps(*arguments), definition.index, request, vectors)
                try:
                    return search.answers(
                        MirrorSteps(mirror, *arguments), definition.index, request, vectors
                    )
                except MirrorBehind as behind:
                    misses += 1
                    if behind.doubtful is None:
                        mirrors.catch_up(session, mirror)
                    else:
                        mirror.forget_empty(session, behind.doubtful)
            except Rebuilt:
                mirrors.drop(home.id)
                home.reload(session)

    def _compiled(self, where: Where) -> str | None:
        if where is None:
            return None
        text = json_object(where, "a filter")
        try:
            return self._filters[text]
        except KeyError:
            path: str | None = self._home.pool.retrying(lambda s: s.value("filter", filter=text))
        if len(self._filters) > _FILTERS_KEPT:
            self._filters = {"{}": None}
        self._filters[text] = path
        return path
