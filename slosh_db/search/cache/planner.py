"""The steps of a search with the cache. It does no I/O: it yields each, and is sent the answers.

storage/sql/search/planner.sql takes the same decisions for all other searches.

A first pass finds k sets, widening until it has them. The last one's distance bounds the true
k-th distance, and a second pass reranks whatever could lie within it, unless the first pass
already did. Whenever the index would not help, the search scans, which is exact.
"""

import math
from collections.abc import Generator, Sequence
from typing import Any

import numpy as np

from slosh_db.base import constants
from slosh_db.base.points import Ints, Vectors
from slosh_db.catalog.definition import Definition
from slosh_db.hashing.memory import MemoryTree, NextCosts
from slosh_db.search.cache.steps import Plan, Probe, RangeSearch, Region, Scan, Step, some_rows
from slosh_db.search.server import Answer, Request

_Steps = Generator[Step, Sequence[Any], None]


def plan(definition: Definition, tree: MemoryTree, request: Request, vectors: Vectors) -> Plan:
    search = _IndexSearch(definition, tree, request, vectors)
    yield from search.run()
    found = search.found
    if rest := [row for row in range(len(vectors)) if row not in found]:
        found.update(zip(rest, (yield Scan(rest)), strict=True))
    return [found[row] for row in range(len(vectors))]


class _IndexSearch:
    """Puts its answers into `found`, by row. A query that it leaves out is better scanned for."""

    def __init__(
        self, definition: Definition, tree: MemoryTree, request: Request, vectors: Vectors
    ) -> None:
        index = definition.index
        assert index is not None
        self.tree, self.request, self.size = tree, request, index.size
        self.has_fields = bool(definition.fields)
        self.longest = min(max(1000, index.size // 8), 1_000_000)
        self.params = index.params(request.k if request.radius is None else 100, request.recall)
        self.sketches, self.norms = tree.hasher.sketches(vectors)
        self.found: dict[int, Answer] = {}
        self.regions: list[Region] = []

    def run(self) -> _Steps:
        rows, budget = list(range(len(self.sketches))), 0
        wider = max(1, self.request.k / self.params.k) if self.request.radius is None else 1
        if self.request.filter is not None:
            even = math.sqrt(2 * self.params.shortlist * wider * self.size)
            budget, wider = max(constants.SCAN_BUDGET, int(even)), wider * constants.FILTER_WIDENING
            if self.has_fields:
                yield from self._scan_if_few(Scan(rows, budget, by_fields=True))
                rows = [row for row in rows if row not in self.found]
        while rows and math.ceil(self.params.shortlist * wider) <= self.longest:
            rows = yield from self._first_pass(rows, wider, budget)
            wider, budget = 5 * wider, 8 * budget
        if self.regions:
            covered = yield RangeSearch(self.regions, self.sketches, self.longest)
            for region, answer in zip(self.regions, covered, strict=True):
                if answer is not None and _stands(answer, region.first):
                    self.found[region.row] = answer

    def _first_pass(
        self, rows: list[int], wider: float, budget: int
    ) -> Generator[Step, Sequence[Any], list[int]]:
        """Looks at `wider` times the usual number of sets. Returns the rows that need more."""
        params, radius = self.params, self.request.radius
        size = math.ceil(params.shortlist * wider)
        probes = params.probes * wider**constants.PROBE_GROWTH
        if wider > 1:  # enough buckets to fill the list twice
            probes = max(probes, 2 * size * self.tree.buckets / max(self.size, 1))
        groups = math.ceil(params.groups * math.sqrt(probes / params.probes))
        probed = self.tree.cheapest(some_rows(self.sketches, rows), groups, math.ceil(probes))
        tried = (
            [None] * len(rows)
            if radius is not None
            else (yield Probe(rows, self.sketches, probed[0], size))
        )
        short, rare = [], []
        for row, codes, left, answer in zip(rows, *probed, tried, strict=True):
            if answer is None or len(answer.keys) == self.request.k:
                reached = (radius or 0) if answer is None else answer.distances[-1]
                self._settle(row, codes, left, reached, answer)
                continue
            short.append(row)
            # The share of the short list that matched hints at how many sets do.
            if (len(answer.keys) or answer.too_few) * self.size < 2 * budget * size:
                rare.append(row)
        if rare:
            yield from self._scan_if_few(Scan(rare, budget))
        return [row for row in short if row not in self.found]

    def _scan_if_few(self, scan: Scan) -> _Steps:
        answers = zip(scan.rows, (yield scan), strict=True)
        self.found |= {row: one for row, one in answers if one.seen < (scan.budget or 0)}

    def _settle(
        self,
        row: int,
        probed: Ints,
        left: NextCosts,
        radius: float,
        first: Answer | None,
    ) -> None:
        """Accept the first answer, or note the region that a second pass must cover."""
        params, sketch = self.params, self.sketches[row]
        bound = params.sketch_bound(radius, self.norms.item(row))
        if params.exact:
            self.regions.append(Region(row, self.tree.within(sketch, bound), bound, first))
            return
        ratio = params.probe_ratio or 0
        next_cost = min(left.bucket, left.group * ratio / params.group_ratio)
        if next_cost <= (ratio if first is None else params.second_pass_ratio) * radius**2:
            wanted = self.tree.hasher.buckets_up_to(
                sketch, left.base + ratio * radius**2, params.group_ratio * radius**2
            )
        elif first is not None and (first.cutoff is None or first.cutoff > bound):
            self.found[row] = first
            return
        else:
            wanted = probed[:0]
        self.regions.append(Region(row, np.union1d(wanted, probed[probed >= 0]), bound, first))


def _stands(second: Answer, first: Answer | None) -> bool:
    """The second pass has a new snapshot. If first hits have gone, their radius bounds nothing."""
    return first is None or (
        len(second.keys) == len(first.keys) and second.distances[-1] <= first.distances[-1]
    )
