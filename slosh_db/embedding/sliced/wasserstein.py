"""The Sliced-Wasserstein embedding (Lu et al., SLOSH)."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from slosh_db.base import constants, limits, options
from slosh_db.base.points import Floats, PointSet, check_set
from slosh_db.embedding import directions
from slosh_db.embedding.base import WORK_NUMBERS, Embedding
from slosh_db.embedding.sliced import references
from slosh_db.embedding.sliced.quantiles import quantiles


@dataclass(repr=False, kw_only=True)
class SlicedWasserstein(Embedding):
    """Compares where the mass of two sets lies, in the points' own units. It is the default.

    It projects a set on several directions, and keeps quantiles of each projection. The paper's
    own recipe is `directions="random", interpolate=True` with a `reference`.

    Args:
        slices: How many directions there are; by default it depends on `dim`.
        quantiles: How many numbers are kept of each projection; likewise.
        directions: "even" spreads them over the sphere, and "random" draws each by itself.
        interpolate: Take each quantile at its cell's end, not as the mean over its cell.
        reference: A set whose vector is taken off all others: "uniform", "normal", "kmeans",
            "set" (one of the first sets) or an array of points. It changes no distance.
        slicer: "linear", or "circular" for the distances to points on a sphere.
        radius: That sphere's radius.

    Raises:
        InvalidInput: If an option is out of range.
    """

    slices: int = 0
    quantiles: int = 0
    directions: str = "even"
    interpolate: bool = False
    reference: Any = None
    slicer: str = "linear"
    radius: float = 1.0

    def _longest_by_default(self) -> int:
        return limits.VECTOR_LENGTH if self.slices or self.quantiles else constants.PAGE_NUMBERS

    def _check_options(self) -> None:
        slices, cells = _default_shape(self.dim)
        most_slices = 2**24 // self.dim
        self.slices = options.whole("slices", self.slices or slices, 1, most_slices)
        self.quantiles = options.whole("quantiles", self.quantiles or cells, 1, 65_536)
        options.choice("directions", self.directions, ("even", "random"))
        options.choice("slicer", self.slicer, ("linear", "circular"))
        options.flag("interpolate", self.interpolate)
        self.radius = options.positive("radius", self.radius)
        if isinstance(self.reference, str):
            options.choice("reference", self.reference, references.DRAWN + references.LEARNED)
        elif self.reference is not None:
            checked = check_set(self.reference, None, self.dim, "the reference")
            self.reference = checked.points.tolist()

    @property
    def _length(self) -> int:
        return self.slices * self.quantiles

    @property
    def needs_data(self) -> bool:
        return self.reference in references.LEARNED and "reference" not in self.arrays

    @property
    def has_origin(self) -> bool:
        return self.reference is not None

    def _draw(self, random: np.random.Generator) -> dict[str, Floats]:
        spread = directions.even if self.directions == "even" else directions.independent
        rays = spread(self.slices, self.dim, random)
        if self.slicer == "circular" and self.directions == "even":
            rays[1::2] *= -1  # circles around opposite points differ, so use the whole sphere
        if self.reference is None or self.reference in references.LEARNED:
            return {"directions": rays}
        if self.reference in references.DRAWN:
            reference = references.draw(self.reference, self.quantiles, self.dim, random)
        else:
            reference = PointSet(np.array(self.reference))
        return {"directions": rays, "reference": self._sliced([reference], rays)[0]}

    def _learn(self, sets: Sequence[PointSet], random: np.random.Generator) -> dict[str, Floats]:
        reference = references.learn(self.reference, self.quantiles, sets, random)
        return {"reference": self._sliced([reference], self.arrays["directions"])[0]}

    def _embed(self, sets: Sequence[PointSet]) -> Floats:
        vectors = self._sliced(sets, self.arrays["directions"])
        if self.reference is not None:
            vectors -= self.arrays["reference"]
        return vectors

    def _sliced(self, sets: Sequence[PointSet], rays: Floats) -> Floats:
        if len(sets) == 1 and self.slicer == "linear":  # a query: stacking would double its time
            points, weights = sets[0]
            if len(points) * self.slices <= WORK_NUMBERS:
                slices = rays @ (points - points[0]).T
                cells = quantiles(slices, weights, self.quantiles, self.interpolate)
                cells += (rays @ points[0])[:, None]
                return cells.reshape(1, -1) / math.sqrt(self._length)

        result = np.empty((len(sets), self.slices, self.quantiles))
        for members in _stacks(sets, max(self.slices, self.dim)):
            first = sets[members[0]]
            stack = np.array([sets[i].points.T for i in members])
            # Working from a point of the set keeps the sums exact far from the origin.
            anchors = stack[:, :, :1].copy()
            stack -= anchors
            step = max(1, WORK_NUMBERS // len(first.points))
            for start in range(0, self.slices, step):
                slices, offsets = self._project(stack, anchors, rays[start : start + step])
                cells = quantiles(slices, first.weights, self.quantiles, self.interpolate)
                result[members, start : start + step] = cells + offsets
        return result.reshape(len(sets), -1) / math.sqrt(self._length)

    def _project(self, stack: Floats, anchors: Floats, rays: Floats) -> tuple[Floats, Any]:
        if self.slicer == "linear":
            return rays @ stack, rays @ anchors
        centers = self.radius * rays[:, None, :, None] - anchors
        return np.stack([np.linalg.norm(stack - one, axis=1) for one in centers], axis=1), 0


def _default_shape(dim: int) -> tuple[int, int]:
    """Slices and quantiles. Lengths of up to 960 put two vectors on a page."""
    if dim <= 2:
        return {1: (1, 128), 2: (8, 32)}[dim]
    if dim == 3:
        return 30, 16
    slices = min(dim * math.ceil(48 / dim), 1024)
    return slices, max(8, 960 // slices)


def _stacks(sets: Sequence[PointSet], width: int) -> Iterator[list[int]]:
    """Groups that one sort and two products can embed: equal in size, and without weights."""
    by_size = defaultdict(list)
    for i, (points, weights) in enumerate(sets):
        if weights is None:
            by_size[len(points)].append(i)
        else:
            yield [i]
    for size, members in by_size.items():
        step = max(1, WORK_NUMBERS // 16 // (size * width))
        for start in range(0, len(members), step):
            yield members[start : start + step]
