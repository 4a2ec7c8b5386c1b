"""Run a plan's steps, each for many queries in one round trip."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from slosh_db.base.points import Ints, Vectors
from slosh_db.catalog.definition import Definition
from slosh_db.hashing.base import Sketches
from slosh_db.search.steps import Answer, Plan, Probe, RangeSearch, Request, Scan
from slosh_db.storage import wire
from slosh_db.storage.session import Session


class DefinitionChanged(Exception):
    """The collection is no longer at the version that the search began with."""


class Restricted(Exception):
    """Row-level security lets this role see only some sets."""


class CacheBehind(Exception):
    """Sets were written since the cache's snapshot, or some of the `doubtful` ctids are empty."""

    def __init__(self, doubtful: Ints | None = None) -> None:
        self.doubtful = doubtful


# What the server replies in place of answers.
REFUSALS = {"changed": DefinitionChanged, "restricted": Restricted, "written": CacheBehind}


class SearchBackend:
    """The server does all the work: see `_run_steps` in storage/sql/search/steps.sql."""

    def __init__(
        self, session: Session, definition: Definition, request: Request, vectors: Vectors
    ) -> None:
        self._session = session
        self._definition = definition
        self._request = request
        self._vectors = vectors

    def run(self, plan: Plan) -> list[Answer]:
        try:
            step = next(plan)
            while True:
                if isinstance(step, Probe):
                    step = plan.send(self.probe(step))
                elif isinstance(step, RangeSearch):
                    step = plan.send(self.range_search(step))
                else:
                    step = plan.send(self.scan(step))
        except StopIteration as end:
            answers: list[Answer] = end.value
            return answers

    def run_in_sql(self) -> list[Answer]:
        """Leave the planning to the server too, which alone can narrow a search to some keys."""
        rows = list(range(len(self._vectors)))
        return self._send(rows, [{"recall": self._request.recall}] * len(rows))

    def scan(self, step: Scan) -> list[Answer]:
        return self._send(step.rows, [{"budget": step.budget}] * len(step.rows))

    def probe(self, step: Probe) -> list[Answer]:
        sent = [
            {"codes": _literal(codes), "size": step.shortlist, "usual": step.usual_radius}
            for codes in step.codes
        ]
        return self._send(step.rows, sent, some_rows(step.sketches, step.rows))

    def range_search(self, step: RangeSearch) -> list[Answer | None]:
        rows = [region.row for region in step.regions]
        sent = [
            {
                "codes": _literal(codes),
                "size": step.most,
                "bound": bound,
                "keys": wire.array_literal(first.keys if first else []),
            }
            for _, codes, bound, first in step.regions
        ]
        answers = self._send(rows, sent, some_rows(step.sketches, rows))
        return [answer if answer.cutoff is None else None for answer in answers]

    def _send(
        self, rows: list[int], sent: Sequence[dict[str, Any]], sketches: Sketches | None = None
    ) -> list[Answer]:
        numbers, index, keys = (
            some_rows(self._vectors, rows),
            self._definition.index,
            self._request.keys,
        )
        if sketches is not None and sketches.dtype == np.uint8:
            for one, bits in zip(sent, np.unpackbits(sketches, axis=1) + ord("0"), strict=True):
                one["signature"] = bits.tobytes().decode()
        elif sketches is not None:
            numbers = np.concatenate([numbers, sketches], axis=1)
        reply = self._call(
            "run_steps",
            index and index.hasher.tables,
            wire.real_array(numbers),
            self._vectors.shape[1],
            json.dumps(sent),
            None if keys is None else wire.array_literal(keys),
        )
        return [
            Answer(keys or [], distances or [], metadata or [], seen or 0, cutoff)
            for keys, distances, metadata, seen, cutoff in reply
        ]

    def _call(self, query: str, *params: object) -> Any:
        definition, (k, _, radius, path, _) = self._definition, self._request
        given = (definition.collection_id, definition.version, *params, k, path, radius)
        reply = json.loads(self._session.call(query, given))
        if isinstance(reply, str):
            raise REFUSALS[reply]
        return reply


def some_rows(matrix: Any, rows: list[int]) -> Any:
    return matrix if len(matrix) == 1 else matrix[rows]


def _literal(codes: Ints) -> str:
    return "{" + str(codes.tolist())[1:-1] + "}"
