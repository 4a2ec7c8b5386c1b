"""Run searches for a collection, starting again whenever what the client held was out of date."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from slosh_db import limits, options, search
from slosh_db.definition import Home
from slosh_db.errors import InvalidInput
from slosh_db.mirror import Mirrors
from slosh_db.points import Vectors
from slosh_db.records import Hit, json_object
from slosh_db.space import Space
from slosh_db.steps import MirrorBehind, Rebuilt, Request, Steps
from slosh_db.storage.session import Session

Where = Mapping[str, Any] | None

_HITS_AT_ONCE = 2560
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

        def work(session: Session) -> list[list[Hit]]:
            space = self._home.definition.space
            if space.unit is None:
                space = self._home.reload(session).space
            if space.unit is None:
                return [[] for _ in range(count)]  # nothing was ever written
            scaled = request
            if request.radius is not None:
                scaled = replace(request, radius=min(float(request.radius) / space.unit, 1e30))
            step = max(1, _HITS_AT_ONCE // max(request.k, 10))
            found: list[list[Hit]] = []
            for start in range(0, count, step):
                vectors = embed(space, slice(start, start + step))
                found += self._search(session, scaled, vectors, space.unit)
            return found

        return self._home.pool.retrying(work)

    def _search(
        self, session: Session, request: Request, vectors: Vectors, unit: float
    ) -> list[list[Hit]]:
        home, mirrors = self._home, self._mirrors
        misses = 0
        while True:
            definition = home.definition
            # Under a stream of writes the mirror may never be current. The server always is.
            mirror = None
            if definition.index is not None and misses < 2:
                mirror = mirrors.get(session, home.id, definition.index, len(vectors))
            steps = Steps(session, definition, mirror, request, vectors)
            try:
                answers = search.answers(steps, definition.index, request, vectors)
            except Rebuilt:
                mirrors.drop(home.id)
                home.reload(session)
            except MirrorBehind as behind:
                assert mirror is not None
                misses += 1
                if behind.doubtful_keys:
                    mirror.forget_deleted(session, home.id, behind.doubtful_keys)
                else:
                    mirrors.catch_up(session, home.id, mirror)
            else:
                return [
                    list(map(Hit, a.keys, _scaled(a.distances, unit), a.metadata)) for a in answers
                ]

    def _compiled(self, where: Where) -> str | None:
        text = json_object(where, "a filter")
        try:
            return self._filters[text]
        except KeyError:
            path: str | None = self._home.pool.retrying(lambda s: s.value("filter", filter=text))
        if len(self._filters) > _FILTERS_KEPT:
            self._filters = {"{}": None}
        self._filters[text] = path
        return path


def _scaled(distances: Sequence[float], unit: float) -> list[float]:
    return [distance * unit for distance in distances]
