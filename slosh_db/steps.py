"""The steps of a search, taken on the server (storage/sql/passes.sql) or partly in a mirror."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from slosh_db.definition import Definition
from slosh_db.hashing.base import Sketches
from slosh_db.mirror import Mirror
from slosh_db.points import Ints, Vectors
from slosh_db.storage import wire
from slosh_db.storage.session import Encoded, Session


class Rebuilt(Exception):
    """The definition that the search used is no longer the live one."""


class MirrorBehind(Exception):
    def __init__(self, doubtful_keys: list[str]) -> None:
        self.doubtful_keys = doubtful_keys


@dataclass(frozen=True)
class Request:
    collection_id: int
    k: int
    recall: float
    radius: float | None = None
    filter: str | None = None


class Answer(NamedTuple):
    keys: list[str]
    distances: list[float]
    metadata: list[dict[str, Any]]
    seen: int
    edge: float | None  # the sketch distance at which the short list was cut, if it was
    shortlist: Sequence[str] = ()


class Region(NamedTuple):
    """The sets in these buckets whose sketches lie within `bound`, for the query in `row`."""

    row: int
    codes: Ints
    bound: float
    first: Answer | None


class Steps:
    """Takes a step for many queries in one round trip."""

    def __init__(
        self,
        session: Session,
        definition: Definition,
        mirror: Mirror | None,
        request: Request,
        vectors: Vectors,
    ) -> None:
        self._session = session
        self._mirror = mirror
        self._vectors = vectors
        self._request = {
            "collection": request.collection_id,
            "index": definition.index_id,
            "one_table": definition.index is not None and definition.index.hasher.tables == 1,
            "length": vectors.shape[1],
            "k": request.k,
            "radius": request.radius,
            "filter": request.filter,
        }

    def scan(self, rows: list[int], budget: int | None = None) -> list[Answer]:
        return self._send(rows, [{"budget": budget}] * len(rows))

    def nearest(self, rows: list[int], sketches: Sketches, codes: Ints, size: int) -> list[Answer]:
        """Rerank the `size` sets with the nearest sketches in each query's buckets."""
        if self._mirror is None:
            steps = [{"codes": _literal(row), "size": size} for row in codes]
            return self._send(rows, steps, sketches[rows])
        with self._mirror.lock:
            moment = self._mirror.moment
            listed = self._mirror.buckets.nearest(sketches[rows], codes, size)
        answers = self._rerank(rows, [keys for keys, _ in listed], moment)
        return [
            Answer(*answer[:4], edge, keys)
            for answer, (keys, edge) in zip(answers, listed, strict=True)
        ]

    def cover(self, regions: list[Region], sketches: Sketches, most: int) -> list[Answer | None]:
        """Rerank each region along with its first hits. None where it has `most` sets or more."""
        if self._mirror is not None:
            return self._cover_from_mirror(self._mirror, regions, sketches, most)
        rows = [region.row for region in regions]
        steps = [
            {
                "codes": _literal(codes),
                "size": most,
                "bound": bound,
                "keys": wire.array_literal(first.keys if first else []),
            }
            for _, codes, bound, first in regions
        ]
        answers = self._send(rows, steps, sketches[rows])
        return [answer if answer.edge is None else None for answer in answers]

    def _cover_from_mirror(
        self, mirror: Mirror, regions: list[Region], sketches: Sketches, most: int
    ) -> list[Answer | None]:
        with mirror.lock:
            moment = mirror.moment
            found = [mirror.buckets.within(sketches[r.row], r.codes, r.bound) for r in regions]
        results: list[Answer | None] = [None] * len(regions)
        asked = {}
        for i, (region, keys) in enumerate(zip(regions, found, strict=True)):
            first = region.first
            if first is not None and set(first.shortlist).issuperset(keys):
                results[i] = first
            elif len(keys) < most:
                asked[i] = list({*keys, *(first.keys if first else ())})
        answers = self._rerank([regions[i].row for i in asked], list(asked.values()), moment)
        for i, answer in zip(asked, answers, strict=True):
            results[i] = answer
        return results

    def _rerank(self, rows: list[int], lists: list[list[str]], moment: Any) -> list[Answer]:
        steps = [{"keys": wire.array_literal(keys)} for keys in lists]
        answers = self._send(rows, steps, moment=moment)
        short = [keys for keys, one in zip(lists, answers, strict=True) if one.seen < len(keys)]
        if short:
            raise MirrorBehind([key for keys in short for key in keys])
        return answers

    def _send(
        self,
        rows: list[int],
        steps: Sequence[dict[str, Any]],
        sketches: Sketches | None = None,
        moment: Any = None,
    ) -> list[Answer]:
        if not rows:
            return []
        numbers = self._vectors[rows]
        if sketches is not None and sketches.dtype == np.uint8:
            for step, bits in zip(steps, np.unpackbits(sketches, axis=1) + ord("0"), strict=True):
                step["signature"] = bits.tobytes().decode()
        elif sketches is not None:
            numbers = np.concatenate([numbers, sketches], axis=1)
        request = self._request if moment is None else self._request | {"moment": moment}
        params = json.dumps(request), Encoded(wire.real_array(numbers)), json.dumps(steps)
        session = self._session
        found = session.execute(session.statements["take_steps"], params, session.pool.prepares)
        reply = json.loads(found[0][0])
        if reply == "rebuilt":
            raise Rebuilt
        if reply == "written":
            raise MirrorBehind([])
        return [
            Answer(keys or [], distances or [], metadata or [], seen, edge)
            for keys, distances, metadata, seen, edge in reply
        ]


def _literal(codes: Ints) -> str:
    return "{" + str(codes.tolist())[1:-1] + "}"
