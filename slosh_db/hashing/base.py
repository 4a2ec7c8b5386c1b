"""The interface of a hash family (options) and of its hasher (trained numbers)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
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
    codes: Ints  # every bucket worth a look
    costs: Floats  # how unlikely each is to hold a neighbour, in units of squared distance
    norms: Floats  # the query's distance from the center
    scales: Floats | None  # the distance that one unit between sketches stands for, if not 1
    group_costs: Floats | None = None  # likewise for each group of buckets, by its number


@dataclass(eq=False)
class Hasher(ABC):
    """Holds what is stored with an index: JSON `settings`, and `arrays` as rows of vectors."""

    settings: dict[str, Any]
    arrays: dict[str, Vectors]

    # Whether sketches and buckets bound distances. Otherwise an exact search scans.
    bounded: ClassVar[bool] = False
    # Whether a build measures recalls. Otherwise every search for whole sets scans.
    calibrated: ClassVar[bool] = True

    @abstractmethod
    def encode(self, vectors: Vectors) -> tuple[Ints, Sketches]:
        """Each vector's bucket codes (one for each table), and its sketch.

        A family may instead pad rows of codes with NO_BUCKET, and give a sketch for each code.
        """

    @abstractmethod
    def probe(self, vectors: Vectors) -> Probes: ...

    def could_assign(self, vector: Vectors, codes: list[int]) -> bool:
        """Whether these are the vector's own buckets, allowing for rounding at their borders."""
        probes = self.probe(vector[None])
        nearly_free = probes.costs <= (10 * constants.ROUNDING * probes.norms[0]) ** 2
        return set(probes.codes[nearly_free].tolist()).issuperset(codes)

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

    def train_on(
        self, sample: Vectors, count: int, more: Callable[[int], Iterable[Vectors]]
    ) -> Hasher:
        # `more` streams a sample of any size, for a family that need not hold it whole.
        return self.train(sample, count)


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
