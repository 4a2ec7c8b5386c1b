"""What all embeddings share: input checks, their defining numbers, and compression."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from slosh_db.base import limits, options
from slosh_db.base.oporp import Binning
from slosh_db.base.points import Floats, PointSet, check_set, with_weights
from slosh_db.errors import InvalidInput

PAGE_NUMBERS = 1920  # a vector this long shares a PostgreSQL page with its key and metadata
WORK_NUMBERS = 2_000_000  # the size of temporary arrays, where a set can be taken in parts
LONGEST_UNCOMPRESSED = 20_000_000


@dataclass(repr=False)
class Embedding(ABC):
    """`compress` shortens the vector to that many numbers with OPORP; False forbids it."""

    dim: int
    _: KW_ONLY
    compress: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        self.dim = options.whole("dim", self.dim, 1, limits.DIM)
        self.seed = options.whole("seed", self.seed, 0, 2**32 - 1)
        longest = self._longest_by_default()
        self._check_options()
        length = options.whole("the embedding's length", self._length, 1, LONGEST_UNCOMPRESSED)
        if self.compress is None and length > longest:
            self.compress = math.ceil(length / math.ceil(length / PAGE_NUMBERS))
        elif self.compress is None or self.compress is False:
            self.compress = False
        else:
            self.compress = options.whole("compress", self.compress, 1, length)

    @property
    def length(self) -> int:
        """How many numbers a vector has."""
        return self.compress or self._length

    def embed(self, points: ArrayLike, weights: ArrayLike | None = None) -> Floats:
        vector: Floats = self.vectors([check_set(points, weights, self.dim, "the set")])[0]
        return vector

    def embed_many(
        self, sets: Iterable[ArrayLike], weights: Sequence[ArrayLike | None] | None = None
    ) -> Floats:
        """One row for each set. Much quicker than a loop over `embed`."""
        return self.vectors(self._checked(sets, weights))

    def fit(self, sets: Iterable[ArrayLike]) -> Self:
        """A copy that has taken from `sets` whatever its options leave to the data."""
        sample = self._checked(sets, None)
        if not sample:
            raise InvalidInput("fit needs at least one set")
        return self.fitted(sample)

    # What collections use.

    @property
    def settings(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, **asdict(self)}

    @cached_property
    def arrays(self) -> dict[str, Floats]:
        """The numbers that define the embedding. They are stored, so no seed is ever replayed."""
        random = np.random.default_rng(self.seed)
        arrays = self._draw(random)
        if self.compress:
            binning = Binning.draw(self._length, self.compress, random)
            arrays |= {"bins": binning.bin_of.astype(np.float64), "signs": binning.signs}
        return arrays

    @property
    def needs_data(self) -> bool:
        return False

    @property
    def has_origin(self) -> bool:
        """Whether the user chose what the vectors are measured from."""
        return False

    def fitted(self, sets: Sequence[PointSet]) -> Self:
        if not self.needs_data:
            return self
        learned = self._learn([one.support() for one in sets], np.random.default_rng(self.seed))
        fitted = copy.copy(self)
        fitted.arrays = self.arrays | learned
        return fitted

    def vectors(self, sets: Sequence[PointSet]) -> Floats:
        if self.needs_data:
            raise InvalidInput(f"{self!r} takes part of its definition from data: call fit(sets)")
        if len(sets) == 1 and not self.compress:
            return self._embed([sets[0].support()])
        result = np.empty((len(sets), self.length))
        step = max(1, WORK_NUMBERS // self._length)
        for start in range(0, len(sets), step):
            block = self._embed([one.support() for one in sets[start : start + step]])
            result[start : start + step] = self._binning(block) if self.compress else block
        return result

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in asdict(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    # What an embedding provides.

    @property
    @abstractmethod
    def _length(self) -> int:
        """The vector's length before compression."""

    @abstractmethod
    def _check_options(self) -> None:
        """Refuse bad options, and replace the open ones by their defaults."""

    @abstractmethod
    def _embed(self, sets: Sequence[PointSet]) -> Floats: ...

    def _draw(self, random: np.random.Generator) -> dict[str, Floats]:
        return {}

    def _learn(self, sets: Sequence[PointSet], random: np.random.Generator) -> dict[str, Floats]:
        return {}

    def _longest_by_default(self) -> int:
        return limits.VECTOR_LENGTH

    @cached_property
    def _binning(self) -> Binning:
        return Binning(self.arrays["bins"].astype(np.int64), self.arrays["signs"])

    def _checked(
        self, sets: Iterable[ArrayLike], weights: Sequence[ArrayLike | None] | None
    ) -> list[PointSet]:
        pairs = with_weights(sets, weights)
        return [check_set(*pair, self.dim, f"set {i}") for i, pair in enumerate(pairs)]
