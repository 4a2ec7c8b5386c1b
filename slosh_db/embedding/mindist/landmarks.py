"""Embeddings that measure from landmarks, and the ways to place those."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from slosh_db.base import options
from slosh_db.base.points import Floats, PointSet, check_set
from slosh_db.embedding.base import Embedding
from slosh_db.errors import InvalidInput

_MARGIN = 0.1  # landmarks just outside the data tell its edges apart
_POOL = 16  # candidates for each landmark that is sampled by importance


@dataclass(repr=False, kw_only=True)
class LandmarkEmbedding(Embedding):
    """`landmarks` is an array, or says how to place `count` of them within `bounds`.

    `bounds` is [lowest corner, highest corner]; without it, the box around the first data is
    taken. With `sample=True`, given landmarks are a pool to draw `count` from by importance.
    """

    landmarks: Any = "grid"
    count: int = 0
    bounds: Any = None
    sample: bool = False

    _importance: ClassVar[str]
    _importance_needs_data: ClassVar[bool]

    @abstractmethod
    def _scores(
        self, pool: Floats, sets: Sequence[PointSet], random: np.random.Generator
    ) -> Floats:
        """How much each candidate can contribute to a squared distance."""

    def _check_options(self) -> None:
        options.flag("sample", self.sample)
        if isinstance(self.landmarks, str):
            options.choice("landmarks", self.landmarks, ("grid", "uniform", self._importance))
            self.sample = self.sample or self.landmarks == self._importance
        else:
            self.landmarks = check_set(self.landmarks, None, self.dim, "landmarks").points.tolist()
            if not self.sample:
                if self.count not in (0, len(self.landmarks)):
                    raise InvalidInput("count must match the landmarks, unless sample=True")
                self.count = len(self.landmarks)
        self.count = options.whole("count", self.count or 64, 1, 65_536)
        if self.landmarks == "grid" and not self.sample:
            self.count = _side(self.count, self.dim) ** self.dim
        if self.bounds is not None:
            box = check_set(self.bounds, None, self.dim, "bounds").points
            if len(box) != 2 or (box[0] > box[1]).any():
                raise InvalidInput("bounds must be [lowest corner, highest corner]")
            self.bounds = box.tolist()

    @property
    def _length(self) -> int:
        return self.count

    @property
    def needs_data(self) -> bool:
        return "landmarks" not in self.arrays

    def _placed(self) -> tuple[Floats, Floats]:
        if self.needs_data:
            raise InvalidInput("the landmarks are not placed yet: give bounds=, or call fit(sets)")
        return self.arrays["landmarks"], self.arrays["scales"]

    def _draw(self, random: np.random.Generator) -> dict[str, Floats]:
        unbounded = isinstance(self.landmarks, str) and self.bounds is None
        if unbounded or (self.sample and self._importance_needs_data):
            return {}
        return self._learn([], random)

    def _learn(self, sets: Sequence[PointSet], random: np.random.Generator) -> dict[str, Floats]:
        pool = self._pool(sets, random)
        if not self.sample:
            return {"landmarks": pool, "scales": np.full(len(pool), len(pool) ** -0.5)}
        scores = self._scores(pool, sets, random)
        chances = scores / scores.sum()
        picks = random.choice(len(pool), self.count, p=chances)
        # These weights make the sample's squared distance an unbiased estimate of the pool's.
        weights = 1 / (self.count * len(pool) * chances[picks])
        return {"landmarks": pool[picks], "scales": np.sqrt(weights)}

    def _pool(self, sets: Sequence[PointSet], random: np.random.Generator) -> Floats:
        if not isinstance(self.landmarks, str):
            return np.array(self.landmarks)
        low, high = _box_around(sets) if self.bounds is None else np.array(self.bounds)
        count = self.count * (_POOL if self.sample else 1)
        if self.landmarks != "grid":
            return random.uniform(low, high, (count, self.dim))
        axes = np.linspace(low, high, _side(count, self.dim), axis=1)
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, self.dim)


def _side(count: int, dim: int) -> int:
    side = int(count ** (1 / dim) + 1e-9)
    if side < 2:
        raise InvalidInput(
            f"{count} landmarks make no grid in {dim} dimensions: use landmarks='uniform'"
        )
    return side


def _box_around(sets: Sequence[PointSet]) -> Floats:
    low = np.min([points.min(axis=0) for points, _ in sets], axis=0)
    high = np.max([points.max(axis=0) for points, _ in sets], axis=0)
    margin = _MARGIN * (high - low).max()
    if margin == 0:
        raise InvalidInput("the first data is a single point, so landmarks need bounds=")
    return np.array([low - margin, high + margin])
