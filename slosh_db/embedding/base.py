"""What all embeddings share: input checks, their defining numbers, and compression."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from slosh_db.base import blas, constants, limits, options
from slosh_db.base.oporp import Binning
from slosh_db.base.points import Floats, PointSet, Vectors, check_set, with_weights
from slosh_db.errors import InvalidInput

WORK_NUMBERS = 2_000_000  # the size of temporary arrays, where a set can be taken in parts
LONGEST_UNCOMPRESSED = 20_000_000


def per_page(size: int, fewest: int, most: int) -> int:
    """How many blocks of `size` numbers fill a page, kept within bounds."""
    return min(max(constants.PAGE_NUMBERS // size, fewest), most)


@dataclass(repr=False)
class Embedding(ABC):
    """A map from sets of points to vectors, whose Euclidean distance compares the sets.

    Args:
        dim: How many coordinates a point has.
        compress: Shortens the vector to this many numbers with OPORP. False forbids that, and
            None does it only where the vector would be too long.
        seed: For whatever the embedding draws at random.

    Raises:
        InvalidInput: If an option is out of range.
    """

    dim: int
    _: KW_ONLY
    compress: int | None = None
    seed: int = 0

    _small_products: ClassVar[bool] = False  # whether a batch is quicker on one BLAS thread

    def __post_init__(self) -> None:
        self.dim = options.whole("dim", self.dim, 1, limits.DIM)
        self.seed = options.whole("seed", self.seed, 0, 2**32 - 1)
        longest = self._longest_by_default()
        self._check_options()
        length = options.whole("the embedding's length", self._length, 1, LONGEST_UNCOMPRESSED)
        if self.compress is None and length > longest:
            self.compress = math.ceil(length / math.ceil(length / constants.PAGE_NUMBERS))
        elif self.compress is None or self.compress is False:
            self.compress = False
        else:
            self.compress = options.whole("compress", self.compress, 1, length)

    @property
    def length(self) -> int:
        """How many numbers a vector has."""
        return self.compress or self._length

    def embed(self, points: ArrayLike, weights: ArrayLike | None = None) -> Floats:
        """The vector of one set.

        Args:
            points: One row of `dim` numbers for each point.
            weights: One number of at least 0 for each point. Only their ratios count.

        Returns:
            `length` numbers.

        Raises:
            InvalidInput: If the set is empty or malformed, or the embedding needs `fit` first.
        """
        vector: Floats = self.vectors([check_set(points, weights, self.dim, "the set")])[0]
        return vector

    def embed_many(
        self, sets: Iterable[ArrayLike], weights: Sequence[ArrayLike | None] | None = None
    ) -> Floats:
        """The vectors of many sets. This is much quicker than a loop over `embed`.

        Args:
            sets: Arrays of points, which may differ in size.
            weights: For each set, its points' weights or None.

        Returns:
            One row of `length` numbers for each set.

        Raises:
            InvalidInput: As for `embed`. The message gives the set's position.
        """
        return self.vectors(self._checked(sets, weights))

    def fit(
        self, sets: Iterable[ArrayLike], weights: Sequence[ArrayLike | None] | None = None
    ) -> Self:
        """Take from data whatever the options leave open. No labels are used.

        Args:
            sets: Arrays of points, typical of those that will be embedded.
            weights: For each set, its points' weights or None.

        Returns:
            A fitted copy, or this embedding if it has nothing to learn.

        Raises:
            InvalidInput: If there is no set, or one is malformed.
        """
        sample = self._checked(sets, weights)
        if not sample:
            raise InvalidInput("fit needs at least one set")
        return self.fitted(sample)

    # What collections use.

    @property
    def settings(self) -> dict[str, Any]:
        """The class and its options as JSON, which `from_settings` reads back."""
        return {"kind": type(self).__name__, **copy.deepcopy(self._options())}

    @property
    def arrays(self) -> dict[str, Floats]:
        """The numbers that define the embedding. Assigning them restores a stored one.

        They are stored, so no seed is ever replayed.
        """
        return self._arrays

    @arrays.setter
    def arrays(self, arrays: dict[str, Floats]) -> None:
        self._restore(arrays)

    @property
    def needs_data(self) -> bool:
        """Whether it gives no vectors until it is fitted."""
        return False

    @property
    def learns(self) -> bool:
        """Whether it gets better when it is fitted again to more sets."""
        return False

    @property
    def sample_size(self) -> int:
        """How many sets are enough to learn from."""
        return 2048

    @property
    def ordered(self) -> bool:
        """Whether the order of a set's points matters."""
        return False

    @property
    def has_origin(self) -> bool:
        """Whether the user chose what the vectors are measured from."""
        return False

    def fitted(self, sets: Sequence[PointSet]) -> Self:
        """As `fit`, for sets that are already checked."""
        if not (self.needs_data or self.learns):
            return self
        random = np.random.default_rng(self.seed)
        return self._with(self._learn([one.support() for one in sets], random))

    def aligned(self, sets: Sequence[PointSet]) -> list[PointSet]:
        """Checked sets, less any position, size or rotation that the embedding ignores.

        A rerank compares these, so that it ignores the same.
        """
        return [one.support() for one in sets]

    def vectors(self, sets: Sequence[PointSet]) -> Floats:
        """As `embed_many`, for sets that are already checked."""
        if self.needs_data:
            raise InvalidInput(f"{self!r} takes part of its definition from data: call fit(sets)")
        if len(sets) == 1 and not self.compress:
            return self._embed([sets[0].support()])
        result = np.empty((len(sets), self.length))
        step = max(1, WORK_NUMBERS // self._length)
        with blas.one_thread() if self._small_products else nullcontext():
            for start in range(0, len(sets), step):
                block = self._embed([one.support() for one in sets[start : start + step]])
                result[start : start + step] = self._binning(block) if self.compress else block
        return result

    def __repr__(self) -> str:
        given = self._options().items()
        shown = (f"{name}={value!r}" for name, value in given if value is not None)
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

    def _options(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _with(self, learned: dict[str, Floats]) -> Self:
        fitted = copy.copy(self)
        fitted.arrays = self.arrays | learned
        return fitted

    def _restore(self, arrays: dict[str, Floats]) -> None:
        for name in set(vars(self)) - set(self._options()):  # all cached from the old arrays
            delattr(self, name)
        self._arrays = arrays

    @cached_property
    def _arrays(self) -> dict[str, Floats]:
        random = np.random.default_rng(self.seed)
        arrays = self._draw(random)
        if self.compress:
            binning = Binning.draw(self._length, self.compress, random)
            arrays |= {"bins": binning.bin_of.astype(np.float64), "signs": binning.signs}
        return arrays

    @cached_property
    def _float32(self) -> dict[str, Vectors]:
        # Arrays beyond float32's range are only ever read from `arrays`.
        with np.errstate(over="ignore"):
            return {name: array.astype(np.float32) for name, array in self._arrays.items()}

    @cached_property
    def _binning(self) -> Binning:
        return Binning(self.arrays["bins"].astype(np.int64), self.arrays["signs"])

    def _checked(
        self, sets: Iterable[ArrayLike], weights: Sequence[ArrayLike | None] | None
    ) -> list[PointSet]:
        pairs = with_weights(sets, weights)
        return [check_set(*pair, self.dim, f"set {i}") for i, pair in enumerate(pairs)]
