"""Local geometry: which way a shape runs and where it ends, region by region."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from slosh_db.base import options
from slosh_db.base.points import Floats, PointSet, Vectors
from slosh_db.embedding.base import WORK_NUMBERS, Embedding
from slosh_db.embedding.packed import Packed, batches
from slosh_db.errors import InvalidInput

_FAINT = 1e-4  # less mass than this fades out, so that no root or ratio magnifies rounding


class _Layout(NamedTuple):
    """How many places each grid has along an axis, and how far out its last one lies."""

    lattice: int
    lattice_extent: float
    probes: int
    probe_extent: float
    regions: int
    region_extent: float
    sets_at_once: int


_LAYOUTS = {2: _Layout(33, 2.0, 16, 1.7, 6, 1.3, 48), 3: _Layout(25, 1.8, 10, 1.5, 4, 1.15, 6)}


@dataclass(repr=False, kw_only=True)
class LocalGeometry(Embedding):
    """Describes a 2-D or 3-D shape by its edges, lines and surfaces. It ignores position and size.

    The set is centred and scaled to a root-mean-square radius of 1. Probes on a grid each measure
    the points around them: the offset to their mean, and their covariance over its trace. These
    are pooled over broad regions, so a part may shift a little. The vector has length 1.

    Args:
        radius: The width of a probe's Gaussian, from 0.1 to 1. Widen it for sparse or noisy sets.
        regions: How many regions lie along each axis; by default 6 in 2-D and 4 in 3-D.

    Raises:
        InvalidInput: If `dim` is not 2 or 3, or an option is out of range.
    """

    radius: float = 0.17
    regions: int = 0

    _small_products = True

    def _check_options(self) -> None:
        if self.dim not in _LAYOUTS:
            raise InvalidInput(f"LocalGeometry is for 2-D and 3-D points, not dim={self.dim}")
        layout = _LAYOUTS[self.dim]
        self.regions = options.whole("regions", self.regions or layout.regions, 2, layout.probes)
        self.radius = options.within("radius", self.radius, 0.1, 1)

    @property
    def _length(self) -> int:
        return int(2 * self.dim**2 * self.regions**self.dim)

    def aligned(self, sets: Sequence[PointSet]) -> list[PointSet]:
        return [one for some in batches(super().aligned(sets)) for one in _standard(some).sets()]

    def _draw(self, random: np.random.Generator) -> dict[str, Floats]:
        layout = _LAYOUTS[self.dim]
        lattice = np.linspace(-1, 1, layout.lattice) * layout.lattice_extent
        probes = np.linspace(-1, 1, layout.probes) * layout.probe_extent
        regions = np.linspace(-1, 1, self.regions) * layout.region_extent
        steps = (lattice - probes[:, None]) / self.radius
        return {
            "lattice": lattice,
            "filters": np.array([_bell(steps) * steps**power for power in range(3)]),
            "windows": _bell((probes - regions[:, None]) / (0.6 * (regions[1] - regions[0]))),
        }

    def _embed(self, sets: Sequence[PointSet]) -> Floats:
        """The arithmetic, which SQL repeats. Only step 1 needs more than float32.

        1. Centre the set on its weighted mean, and divide it by its root-mean-square radius
           unless that is 0. Scale the weights to add up to 1.
        2. Clip each coordinate to the ends of `lattice`, and spread each weight multilinearly on
           the 2^dim nodes around its point.
        3. For powers (p, q, ...) that add up to at most 2, apply `filters[p]` along the first
           axis, `filters[q]` along the second, and so on. Each probe then has a mass m, first
           moments f[a] and second moments s[a, b].
        4. With M = m + 1e-4: o[a] = f[a] / M, c[a, b] = s[a, b] / M - o[a] o[b], and
           k = 4 / (trace(c) + 0.05). A probe's dim^2 features are 1.5 o[a] for each a, then
           k (c[a, a] - c[b, b]) / sqrt(dim) for each a < b, then k sqrt(2) c[a, b] for each a < b.
           Each is multiplied by m / M^0.25.
        5. The channels are max(x, 0) for each feature x, then max(-x, 0) for each. Apply `windows`
           along every axis of each. The order is channel, first axis, ..., last axis.
        6. Replace each number x by sqrt(x + 1e-4) - 0.01, and divide by the norm plus 1e-12.
        """
        runs = batches(sets, _LAYOUTS[self.dim].sets_at_once)
        pooled = np.concatenate([self._pooled(self._density(_standard(some))) for some in runs])
        pooled += _FAINT
        vectors = np.sqrt(pooled, dtype=np.float64) - math.sqrt(_FAINT)
        vectors /= np.sqrt(np.vecdot(vectors, vectors))[:, None] + 1e-12
        return np.asarray(vectors)

    def _density(self, packed: Packed) -> Vectors:
        """The mass at each node of the lattice, with the sets along the last axis."""
        lattice, count = self.arrays["lattice"], len(packed.sizes)
        side = len(lattice)
        places = packed.coordinates
        places -= lattice[0]
        places *= (side - 1) / (lattice[-1] - lattice[0])
        places.clip(0, side - 1 - 1e-9, out=places)
        owners = packed.spread(np.arange(count))
        strides = count * side ** np.arange(self.dim)[::-1]
        density = np.zeros(count * side**self.dim, np.float32)
        step = WORK_NUMBERS >> self.dim
        for start in range(0, len(owners), step):
            part = slice(start, start + step)
            nodes, mass = _corners(places[:, part], packed.shares[part], owners[part], strides)
            density += np.bincount(nodes, mass, len(density)).astype(np.float32)
        return density

    def _pooled(self, density: Vectors) -> Vectors:
        features = _features(self._moments(density), self.dim)
        channels = np.empty((2, *features.shape), np.float32)
        np.maximum(features, 0, out=channels[0])
        np.subtract(channels[0], features, out=channels[1])
        pooled = channels.reshape(2, -1, len(self._windows)) @ self._windows
        by_set = pooled.reshape(2 * len(features), -1, pooled.shape[-1]).swapaxes(0, 1)
        return by_set.reshape(len(by_set), -1)

    def _moments(self, density: Vectors) -> dict[tuple[int, ...], Vectors]:
        """Keyed by the axes that are multiplied: () is the mass, and (0, 0) the sum of x^2."""
        filters = self._filters
        moments: dict[tuple[int, ...], Vectors] = {(): density}
        for axis in range(self.dim):  # each turn takes the first axis, and puts its result last
            moments = {
                axes + (axis,) * power: grid.reshape(filters.shape[1], -1).T @ filters[power]
                for axes, grid in moments.items()
                for power in range(3 - len(axes))
            }
        return moments

    @cached_property
    def _filters(self) -> Vectors:
        return self._float32["filters"].mT.copy()

    @cached_property
    def _windows(self) -> Vectors:
        windows: np.ndarray = np.ones((1, 1))
        for _ in range(self.dim):
            windows = np.kron(windows, self.arrays["windows"].T)
        return np.ascontiguousarray(windows, np.float32)


def _standard(sets: Sequence[PointSet]) -> Packed:
    packed = Packed(sets)
    packed.standardize()
    return packed


def _bell(steps: Floats) -> Floats:
    """A Gaussian without its far tails, whose products would be slow subnormal floats."""
    return np.where(np.abs(steps) < 5, np.exp(-(steps**2) / 2), 0)


def _corners(
    places: Floats, shares: Floats, owners: np.ndarray, strides: np.ndarray
) -> tuple[np.ndarray, Floats]:
    """The nodes around each point, and the mass that each one gets."""
    low = np.floor(places)
    nodes = np.empty((2 ** len(places), len(shares)), np.int64)
    mass = np.empty(nodes.shape)
    nodes[0], mass[0] = strides.astype(np.float64) @ low + owners, shares
    for axis, rest in enumerate(places - low):
        done, new = slice(2**axis), slice(2**axis, 2 ** (axis + 1))
        np.add(nodes[done], strides[axis], out=nodes[new])
        np.multiply(mass[done], rest, out=mass[new])
        mass[done] -= mass[new]
    return nodes.ravel(), mass.ravel()


def _features(moments: dict[tuple[int, ...], Vectors], dim: int) -> Vectors:
    inverse = 1 / (moments[()] + _FAINT)
    strength = moments[()] * np.sqrt(np.sqrt(inverse))
    offsets = [moments[(a,)] * inverse for a in range(dim)]
    covariance = {
        (a, b): moments[a, b] * inverse - offsets[a] * offsets[b]
        for a, b in itertools.combinations_with_replacement(range(dim), 2)
    }
    per_trace = strength / sum((covariance[a, a] for a in range(dim)), 0.05)
    pairs = list(itertools.combinations(range(dim), 2))
    terms = (
        (offsets, 1.5 * strength),
        ([covariance[a, a] - covariance[b, b] for a, b in pairs], 4 / math.sqrt(dim) * per_trace),
        ([covariance[pair] for pair in pairs], 4 * math.sqrt(2) * per_trace),
    )
    features = np.empty((dim**2, *inverse.shape), np.float32)
    rows = iter(features)
    for values, factor in terms:
        for value in values:
            np.multiply(value, factor, out=next(rows))
    return features
