"""Measure, on stored sets used as queries, the search parameters that each recall needs."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from slosh_db.base import constants
from slosh_db.base.points import Floats, Ints, Vectors
from slosh_db.hashing.base import Hasher, Sketches, row_norms, squared_distances
from slosh_db.hashing.params import SearchParams

_LEVELS = (1, 10, 100)
_RIVALS = 4096
_PAIRS_AT_ONCE = 1024  # their sketches stay in the processor's cache


class Calibration:
    """Sees each vector of the collection once, and keeps the queries' true neighbours."""

    def __init__(self, hasher: Hasher, queries: Vectors) -> None:
        self._hasher = hasher
        self._queries = queries.astype(np.float64)
        self._probes = hasher.probe(queries)
        self._sorted_costs = np.sort(self._probes.costs, axis=1)
        groups = self._probes.group_costs
        self._group_costs = np.zeros((len(queries), 1)) if groups is None else groups
        self._float32: bool | None = None
        shape = len(queries), constants.NEIGHBORS + 1  # a query is also its own neighbour
        self._squares = np.full(shape, np.inf)
        self._sketch_distances = np.full(shape, np.inf)
        self._codes = np.zeros((*shape, hasher.tables), np.int64)
        # Every `_stride`-th sketch, to tell how long a short list gets beyond those neighbours.
        self._rivals = self._probes.sketches[:0]
        self._stride, self._count = 1, 0

    def observe(self, vectors: Vectors, codes: Ints, sketches: Sketches) -> None:
        first = -self._count % self._stride
        self._rivals = np.concatenate([self._rivals, sketches[first :: self._stride]])
        self._count += len(vectors)
        while len(self._rivals) > _RIVALS:
            self._rivals, self._stride = self._rivals[::2], 2 * self._stride

        squares = self._squares_to(vectors)
        rows, columns = _contenders(squares, self._squares)
        places, entering = _places(self._squares, rows, squares[rows, columns])
        rows, columns = rows[entering], columns[entering]
        self._squares[rows, places] = squares[rows, columns]
        self._codes[rows, places] = codes[columns]
        for start in range(0, len(rows), _PAIRS_AT_ONCE):
            part = slice(start, start + _PAIRS_AT_ONCE)
            self._sketch_distances[rows[part], places[part]] = self._hasher.sketch_distances(
                self._probes.sketches[rows[part]], sketches[columns[part]]
            )

    def _squares_to(self, vectors: Vectors) -> Floats:
        """In float32 if the first vectors show that it can tell neighbours apart."""
        if self._float32 is None:
            squares = squared_distances(self._queries, vectors[:1000].astype(np.float64))
            near = np.partition(squares, min(1, len(vectors) - 1), axis=1)[
                :, min(1, len(vectors) - 1)
            ]
            self._float32 = bool(
                np.quantile(near / (row_norms(self._queries) ** 2 + 1e-300), 0.1) > 0.01
            )
        kind = np.float32 if self._float32 else np.float64
        return squared_distances(self._queries.astype(kind), vectors.astype(kind, copy=False))

    def search_params(self) -> list[SearchParams]:
        order = np.argsort(self._squares, axis=1)[:, 1:]
        radii = np.sqrt(np.take_along_axis(self._squares, order, axis=1).clip(min=0))
        scales = self._probes.scales
        sketched = self._sketch_distances * (1 if scales is None else scales[:, None])
        sketched = np.take_along_axis(sketched, order, axis=1)
        costs = np.take_along_axis(self._bucket_costs(), order, axis=1)
        # A family without groups has one, which is free.
        own_groups = (
            np.take_along_axis(self._codes[:, :, 0], order, axis=1) // constants.GROUP_CODES
        )
        own_groups = own_groups.clip(0, self._group_costs.shape[1] - 1)
        costs = np.stack([costs, np.take_along_axis(self._group_costs, own_groups, axis=1)])
        measured: list[SearchParams] = []
        for k in reversed(_LEVELS):
            measured = (
                self._level(k, radii[:, k - 1], costs[:, :, :k], sketched, measured) + measured
            )
        return measured

    def _level(
        self, k: int, radii: Floats, costs: Floats, sketched: Floats, wider: list[SearchParams]
    ) -> list[SearchParams]:
        # Duplicates are always found, so they say nothing about other queries.
        usable = np.isfinite(radii) & (radii > constants.ROUNDING * row_norms(self._queries))
        exact = SearchParams(k, 1, max(8, self._hasher.tables), 2 * k + 8, None, 0, 1, 0, groups=2)
        if usable.sum() < constants.FEWEST_QUERIES:
            return [exact]
        radii, sketched = radii[usable, None], sketched[usable]
        (cost_ratios, group_ratios), sketch_ratios = (
            costs[:, usable] / radii**2,
            sketched[:, :k] / radii,
        )
        probe_costs, group_costs = self._sorted_costs[usable], self._group_costs[usable]

        by_cost, by_sketch = np.sort(cost_ratios, axis=None), np.sort(sketch_ratios, axis=None)
        by_group = np.sort(group_ratios, axis=None)
        for_groups = constants.GROUP_MISSES if group_costs.shape[1] > 1 else 0
        to_buckets = _FirstPass(probe_costs / radii**2, cost_ratios)
        to_groups = _FirstPass(group_costs / radii**2, group_ratios)
        measured = []
        for recall in constants.RECALLS:
            misses = constants.BUCKET_MISSES * (1 - recall)
            probe_ratio = _exceeded_by(by_cost, (1 - for_groups) * misses)
            group_ratio = min(_exceeded_by(by_group, for_groups * misses), float(by_group[-1]))
            sketch_ratio = _exceeded_by(by_sketch, (1 - constants.BUCKET_MISSES) * (1 - recall))
            if not math.isfinite(probe_ratio):
                break
            # The ratios of a few neighbours do not carry over to a new query. They are too low in
            # tight clusters, and far too high for near copies. So stay near those of a larger k.
            for_more = next((one for one in wider if one.recall == recall), None)
            if for_more is not None and for_more.probe_ratio is not None:
                probe_ratio = _near(probe_ratio, for_more.probe_ratio)
                group_ratio = _near(group_ratio, for_more.group_ratio)
                sketch_ratio = max(sketch_ratio, for_more.sketch_ratio)
            probe_ratio, group_ratio = (
                max(one, 0.5 * recall**8) for one in (probe_ratio, group_ratio)
            )
            sketch_ratio = min(sketch_ratio, 1 if self._hasher.bounded else float(by_sketch[-1]))
            probes = to_buckets.count(probe_ratio, (1 - for_groups) * misses)
            probes = min(max(probes, 2, self._hasher.tables), probe_costs.shape[1] - 1)
            shortlist = np.quantile((sketched <= sketch_ratio * radii).sum(axis=1), 0.9)
            if shortlist >= constants.NEIGHBORS:
                shortlist = max(
                    shortlist, np.quantile(self._rivals_within(sketch_ratio * radii, usable), 0.7)
                )
            next_ratios = probe_costs[:, probes : probes + 1] / radii**2
            measured.append(
                SearchParams(
                    k=k,
                    recall=recall,
                    probes=max(probes, 1),
                    shortlist=max(math.ceil(shortlist), k) + 2,
                    probe_ratio=probe_ratio,
                    second_pass_ratio=_second_pass_ratio(
                        cost_ratios, next_ratios, probe_ratio, recall
                    ),
                    sketch_ratio=sketch_ratio,
                    median_radius=float(np.median(radii)),
                    groups=to_groups.count(group_ratio, for_groups * misses),
                    group_ratio=group_ratio,
                )
            )
        if measured:
            shortlist = max(measured[-1].shortlist, exact.shortlist)
            middle = measured[len(measured) // 2]
            exact = replace(exact, probes=middle.probes, groups=middle.groups, shortlist=shortlist)
        # Where sketches rule out too little, a list so long makes an exact search scan at once.
        if (not_pruned := int(np.median(self._rivals_within(radii, usable)))) > self._count // 4:
            exact = replace(exact, shortlist=max(not_pruned, exact.shortlist))
        return [*measured, exact]

    def _rivals_within(self, bounds: Floats, chosen: Any) -> Ints:
        """For each chosen query, about how many sketches lie within its bound."""
        if not self._hasher.bounded:
            return np.zeros(1, np.int64)
        counts: Ints = self._stride * np.count_nonzero(self._rival_squares[chosen] <= bounds**2, 1)
        return counts

    @cached_property
    def _rival_squares(self) -> Floats:
        sketches = self._probes.sketches.astype(np.float64)
        return squared_distances(sketches, self._rivals.astype(np.float64))

    def _bucket_costs(self) -> Floats:
        """For each neighbour, the cost of the first probe that finds it."""
        result = np.empty(self._squares.shape)
        for row, wanted in enumerate(self._codes):
            codes = self._probes.codes[row]
            order = np.argsort(codes, kind="stable")
            at = order[np.searchsorted(codes, wanted, sorter=order).clip(max=len(codes) - 1)]
            costs = np.where(codes[at] == wanted, self._probes.costs[row, at], np.inf)
            result[row] = costs.min(axis=1)
        return result


class _FirstPass:
    """For each query, the cost ratios of its `listed` buckets or groups, and of its neighbours'."""

    def __init__(self, listed: Floats, own: Floats) -> None:
        self._listed, self._own = np.sort(listed), own
        self._ranks = np.array([*map(partial(np.searchsorted, side="right"), self._listed, own)])

    def count(self, ratio: float, misses: float) -> int:
        """All within `ratio` for most queries, and enough of the neighbours beyond it."""
        usual = np.quantile((self._listed <= ratio).sum(axis=1), constants.USUAL_QUERIES)
        beyond = np.sort(self._ranks * (self._own > ratio), axis=None)
        return math.ceil(max(usual, min(_exceeded_by(beyond, misses), beyond[-1])))


def _near(ratio: float, for_more: float) -> float:
    return min(max(ratio, for_more), constants.RATIO_GROWTH * for_more)


def _contenders(values: Floats, kept: Floats) -> tuple[Ints, Ints]:
    """The rows and columns of the values that may displace one of those `kept` for their row."""
    below = values < kept.max(axis=1, keepdims=True).astype(values.dtype)
    width = kept.shape[1]
    groups = 4 * width
    if (size := values.shape[1] // groups) and np.count_nonzero(below) > kept.size:
        # The least of each group give a bound far more quickly than all values would.
        least = values[:, : size * groups].reshape(-1, size, groups).min(axis=1)
        below &= values <= np.partition(least, width)[:, width, None]
    return np.divmod(np.flatnonzero(below), values.shape[1])


def _places(kept: Floats, rows: Ints, values: Floats) -> tuple[Ints, Any]:
    """The columns of `kept` that new values take, and a mask of the values that get one."""
    count, width = kept.shape
    slots = width + np.arange(len(rows)) - np.searchsorted(rows, np.arange(count))[rows]
    merged = np.full((count, slots.max(initial=width) + 1), np.inf)
    merged[:, :width], merged[rows, slots] = kept, values
    stays = np.zeros(merged.shape, bool)
    np.put_along_axis(stays, merged.argpartition(width)[:, :width], True, axis=1)
    entering, freed = stays[rows, slots], ~stays[:, :width]
    # A place that is still empty may have given way to mere padding.
    freed &= freed.cumsum(axis=1) <= np.bincount(rows[entering], minlength=count)[:, None]
    return np.nonzero(freed)[1], entering


def _second_pass_ratio(
    cost_ratios: Floats, next_ratios: Floats, probe_ratio: float, recall: float
) -> float:
    """The first pass often finds more than it must, so a near miss needs no second one."""
    for share in (0.6, 0.7, 0.8, 0.9):
        repeated = next_ratios <= share * probe_ratio
        searched = np.where(repeated, probe_ratio, next_ratios * (1 - 1e-9))
        if (cost_ratios > searched).mean() <= 0.6 * constants.BUCKET_MISSES * (1 - recall):
            return share * probe_ratio
    return probe_ratio


def _exceeded_by(ratios: Floats, share: float) -> float:
    """A value that at most `share` of future ratios exceed, or infinity. `ratios` are sorted."""
    expected = share * ratios.size
    if expected < constants.FEWEST_MISSES:
        return math.inf
    allowed = math.floor(expected - 1.5 * math.sqrt(expected))  # a margin for sampling noise
    return float(ratios[-max(allowed, 1)])
