"""Which steps a search takes. It does no I/O: it yields each step, and is sent the answers.

storage/sql/search/planner.sql takes the same decisions for SQL.

A first pass finds k sets, widening until it has them. The last one's distance bounds the true
k-th distance, and a second pass reranks whatever could lie within it, unless the first pass
already did. Whenever the index would not help, the search scans, which is exact.
"""

from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from slosh_db.base import constants
from slosh_db.base.points import Ints, Vectors
from slosh_db.catalog.definition import Index
from slosh_db.hashing.base import Probes
from slosh_db.hashing.params import SearchParams
from slosh_db.search.steps import Answer, Plan, Probe, RangeSearch, Region, Request, Scan, Step

_Steps = Generator[Step, Sequence[Any], None]


def plan(index: Index | None, request: Request, vectors: Vectors) -> Plan:
    found: dict[int, Answer] = {}
    if index is not None:
        yield from _IndexSearch(index, request, found).run(vectors)
    if rest := [row for row in range(len(vectors)) if row not in found]:
        found.update(zip(rest, (yield Scan(rest)), strict=True))
    return [found[row] for row in range(len(vectors))]


class _IndexSearch:
    """Puts its answers into `found`, by row. A query that it leaves out is better scanned for."""

    def __init__(self, index: Index, request: Request, found: dict[int, Answer]) -> None:
        self.hasher = index.hasher
        self.request = request
        self.size = index.size
        self.longest = min(max(1000, index.size // 8), 1_000_000)
        k = request.k if request.radius is None else 100
        self.params = index.params(k, request.recall, request.filter is not None)
        self.found = found
        self.regions: list[Region] = []

    def run(self, vectors: Vectors) -> _Steps:
        if self.params.exact and not self.hasher.bounded:
            return
        rows = list(range(len(vectors)))
        probes = self.hasher.probe(vectors, precise=self.params.exact)
        if self.request.radius is None:
            yield from self._first_pass(probes, rows)
        else:
            for row, codes in enumerate(probes.cheapest(rows, self.params.probes)[0]):
                self._settle(probes, row, codes, 0, self.request.radius, None)
        if self.regions:
            covered = yield RangeSearch(self.regions, probes.sketches, self.longest)
            for region, answer in zip(self.regions, covered, strict=True):
                if answer is not None and _stands(answer, region.first):
                    self.found[region.row] = answer

    def _first_pass(self, probes: Probes, rows: list[int]) -> _Steps:
        params, budget = self.params, constants.SCAN_BUDGET
        while rows and params.shortlist <= self.longest:
            codes, next_costs = probes.cheapest(rows, params.probes)
            usual = params.median_radius if self.request.filter is None else None
            tried = yield Probe(rows, probes.sketches, codes, params.shortlist, usual)
            short, rare = [], []
            for row, probed, cost, answer in zip(rows, codes, next_costs, tried, strict=True):
                if len(answer.keys) < self.request.k:
                    short.append(row)
                    # The share of the short list that matched hints at how many sets do.
                    matches = len(answer.keys) or answer.too_few
                    if matches * self.size < 2 * budget * params.shortlist:
                        rare.append(row)
                else:
                    self._settle(probes, row, probed, cost, answer.distances[-1], answer)
            if not short:
                return
            if rare and self.request.filter is not None:
                yield from self._scan_if_few(rare, budget)
            rows = [row for row in short if row not in self.found]
            params, budget = _widened(params), 8 * budget

    def _scan_if_few(self, rows: list[int], budget: int) -> _Steps:
        scanned = yield Scan(rows, budget)
        self.found |= {r: one for r, one in zip(rows, scanned, strict=True) if one.seen < budget}

    def _settle(
        self,
        probes: Probes,
        row: int,
        probed: Ints,
        next_cost: float,
        radius: float,
        first: Answer | None,
    ) -> None:
        """Accept the first answer, or note the region that a second pass must cover."""
        params = self.params
        bound = params.sketch_bound(radius, probes.norms.item(row))
        if probes.scales is not None:
            bound /= probes.scales.item(row)
        wanted, covered = probed, True
        if params.exact:
            wanted = self.hasher.buckets_within(probes, row, bound)
            covered = set(probed.tolist()).issuperset(wanted.tolist())
        elif next_cost <= params.second_pass_ratio * radius**2:
            near = probes.costs[row] <= np.float64((params.probe_ratio or 0) * radius**2)
            if (count := np.count_nonzero(near)) > len(probed):
                if not self.hasher.bounded and count > len(near) // 2:
                    return  # multi-probe lists only the nearest buckets, and they are running out
                wanted, covered = probes.codes_of(row)[near], False
        if first is not None and covered and (first.cutoff is None or first.cutoff > bound):
            self.found[row] = first
        else:
            self.regions.append(Region(row, wanted, bound, first))


def _stands(second: Answer, first: Answer | None) -> bool:
    """The second pass has a new snapshot. If first hits have gone, their radius bounds nothing."""
    return first is None or (
        len(second.keys) == len(first.keys) and second.distances[-1] <= first.distances[-1]
    )


def _widened(params: SearchParams) -> SearchParams:
    return replace(params, probes=3 * params.probes, shortlist=5 * params.shortlist)
