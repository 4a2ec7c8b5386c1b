"""The interface of a hash family (options) and of its hasher (trained numbers)."""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slosh_db.base import constants, options
from slosh_db.base.points import Floats, Ints, Vectors

Sketches = NDArray[Any]  # rows of float32, or of packed bits


class Probes(NamedTuple):
    """Where to look, with one row for each query."""

    sketches: Sketches
    codes: Ints | None  # every bucket worth a look; None where a cost's column is its code
    costs: Floats  # how unlikely each is to hold a neighbour, in units of squared distance
    norms: Floats  # the query's distance from the center
    scales: Floats | None  # the distance that one unit between sketches stands for, if not 1

    def cheapest(self, rows: list[int], count: int) -> tuple[Ints, list[float]]:
        """For each of these queries, its `count` best codes in no order and the next cost."""
        everyone = len(rows) == len(self.costs)
        costs = self.costs if everyone else self.costs[rows]
        if count >= costs.shape[1]:
            codes = np.arange(costs.shape[1])[None].repeat(len(rows), 0)
            return self._coded(rows, codes), [np.inf] * len(rows)
        ranked = costs.argpartition(count, axis=1)
        following = [costs.item(*at) for at in enumerate(ranked[:, count].tolist())]
        return self._coded(rows, ranked[:, :count]), following

    def codes_of(self, row: int) -> Ints:
        return np.arange(self.costs.shape[1]) if self.codes is None else self.codes[row]

    def _coded(self, rows: list[int], columns: Ints) -> Ints:
        return columns if self.codes is None else np.take_along_axis(self.codes[rows], columns, 1)


@dataclass(eq=False)
class Hasher(ABC):
    """Holds what is stored with an index: JSON `settings`, and `arrays` as rows of vectors."""

    settings: dict[str, Any]
    arrays: dict[str, Vectors]

    # Whether `buckets_within` is a proof. Otherwise an exact search scans.
    bounded: ClassVar[bool] = False
    # Whether a build measures recalls. Otherwise every search for whole sets scans.
    calibrated: ClassVar[bool] = True

    @abstractmethod
    def encode(self, vectors: Vectors) -> tuple[Ints, Sketches]:
        """Each vector's bucket codes (one for each table), and its sketch.

        A family may instead pad rows of codes with NO_BUCKET, and give a sketch for each code.
        """

    @abstractmethod
    def probe(self, vectors: Vectors, precise: bool = True) -> Probes:
        """Costs that are not `precise` serve an approximate search, but no proof."""

    def buckets_within(self, probes: Probes, row: int, radius: float) -> Ints:
        """Every bucket that can hold a sketch within `radius` of the query's."""
        raise NotImplementedError

    def could_assign(self, probes: Probes, row: int, codes: list[int]) -> bool:
        """Whether these are the vector's own buckets, allowing for rounding at their borders."""
        nearly_free = probes.costs[row] <= (10 * constants.ROUNDING * probes.norms[row]) ** 2
        return set(probes.codes_of(row)[nearly_free].tolist()).issuperset(codes)

    def sketch_distances(self, first: Sketches, second: Sketches) -> Floats:
        return row_norms(first - second)

    @property
    def tables(self) -> int:
        return int(self.settings.get("tables", 1))

    def _centered(self, vectors: Vectors) -> Vectors:
        return vectors - self.arrays["center"]

    def _sketch(self, centered: Vectors) -> Sketches:
        return centered @ self.arrays["axes"].T


@dataclass(kw_only=True)
class HashFamily(ABC):
    """Options of 0 are chosen from the data at each build."""

    seed: int = 0

    hasher: ClassVar[type[Hasher]]

    def __post_init__(self) -> None:
        self.seed = options.whole("seed", self.seed, 0, 2**31 - 1)

    @property
    def settings(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, **asdict(self)}

    def sample_size(self, count: int) -> int:
        """How many of a collection's `count` vectors `train` would like to see."""
        return 10_000

    @abstractmethod
    def train(self, sample: Vectors, count: int) -> Hasher: ...


def row_by_row(rows: NDArray[Any], matrix: NDArray[Any]) -> NDArray[Any]:
    """rows @ matrix for queries. One large product would wake BLAS threads, which then spin on
    the cores that the server needs."""
    product: NDArray[Any] = (rows[:, None] @ matrix)[:, 0]
    return product


def row_norms(rows: NDArray[Any]) -> Floats:
    norms: Floats = np.sqrt(np.vecdot(rows, rows), dtype=np.float64)
    return norms


def squared_distances(first: NDArray[Any], second: NDArray[Any]) -> Floats:
    squares: Floats = (-2 * first) @ second.T
    squares += np.einsum("ij,ij->i", second, second)
    squares += np.einsum("ij,ij->i", first, first)[:, None]
    return squares
