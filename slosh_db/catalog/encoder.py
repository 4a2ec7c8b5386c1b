"""A collection's way from a user's points to the float32 vector that is stored."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import ArrayLike

from slosh_db import embedding as embeddings
from slosh_db.base import limits, options
from slosh_db.base.points import Floats, PointSet, Vectors, check_set
from slosh_db.embedding import Embedding, SlicedWasserstein, normalize, presets
from slosh_db.errors import InvalidInput

NO_PRESET = "none"


@dataclass(frozen=True, eq=False)
class Encoder:
    """A stored vector is (embedding - origin) / unit. The first write fixes both.

    The origin keeps the detail of data far from zero. The unit is 1, except for data so large
    or small that its squares would leave float32.
    """

    dim: int
    normalize: str | None
    embedding: Embedding
    origin: Floats | None = None
    unit: float | None = None
    preset: str | None = None

    @classmethod
    def define(
        cls,
        dim: int,
        embedding: Embedding | str | None,
        mode: str | None,
        preset: str | None = None,
    ) -> "Encoder":
        dim = options.whole("dim", dim, 1, limits.DIM)
        if preset == NO_PRESET:
            preset = None
        if preset is not None:
            if embedding is not None:
                raise InvalidInput("a preset chooses the embedding, so give only one of the two")
            embedding, mode, _ = presets.expand(preset, dim, mode)
        embedded_dim = normalize.embedded_dim(dim, mode)
        if embedding is None:
            embedding = SlicedWasserstein(embedded_dim)
        elif isinstance(embedding, str):
            embedding = options.from_text(embedding, embeddings.REGISTRY, dim=embedded_dim)
        if type(embedding) not in embeddings.REGISTRY.values():
            raise InvalidInput(
                f"embedding must be a name or an instance: {', '.join(embeddings.REGISTRY)}"
            )
        if embedding.dim != embedded_dim:
            reason = ", as lonlat puts points on the globe" if mode == "lonlat" else ""
            raise InvalidInput(
                f"the embedding must have dim={embedded_dim}, not {embedding.dim}{reason}"
            )
        if embedding.length > limits.VECTOR_LENGTH:
            raise InvalidInput(
                f"the embedding has {embedding.length} numbers, and pgvector holds "
                f"{limits.VECTOR_LENGTH}: shorten it, or give it compress="
            )
        return cls(dim, mode, embedding, preset=preset)

    @property
    def arrays(self) -> dict[str, Floats]:
        """All the numbers that are stored."""
        return self.embedding.arrays | ({} if self.origin is None else {"origin": self.origin})

    @property
    def hashing(self) -> str | None:
        """The hash family that the preset asks for, if it does."""
        return self.preset and presets.expand(self.preset, self.dim, self.normalize).hashing

    def equals(self, other: "Encoder") -> bool:
        mine, theirs = (
            (one.dim, one.normalize, one.unit, one.preset, one.embedding.settings, {*one.arrays})
            for one in (self, other)
        )
        return mine == theirs and all(
            np.array_equal(numbers, other.arrays[name]) for name, numbers in self.arrays.items()
        )

    def unfitted(self) -> "Encoder":
        """The same recipe, with nothing taken from data."""
        embedding = embeddings.from_settings(self.embedding.settings)
        return replace(self, embedding=embedding, origin=None, unit=None)

    def check(self, points: ArrayLike, weights: ArrayLike | None, subject: str) -> PointSet:
        checked = check_set(points, weights, self.dim, subject)
        if self.normalize == "lonlat":
            normalize.check_degrees(checked, subject)
        elif self.normalize == "cosine":
            normalize.check_unpadded(checked, subject)
        elif self.preset == "parts" and normalize.looks_padded(checked.points):
            warnings.warn(
                'a set has rows of zeros among unit vectors, which the preset "parts" takes for '
                'points. If they are padding, use the preset "tokens"',
                stacklevel=1,  # so that it shows once
            )
        return checked

    def normalized(self, sets: Sequence[PointSet]) -> list[PointSet]:
        if self.normalize == "lonlat" and len(sets) > 1 and all(w is None for _, w in sets):
            # Each point goes on the globe by itself, so one call does for all sets.
            together = PointSet(np.concatenate([one.points for one in sets]))
            globe = normalize.normalized(together, "lonlat").points
            ends = list(accumulate(len(one.points) for one in sets))
            return [PointSet(globe[start:end]) for start, end in pairwise([0, *ends])]
        return [normalize.normalized(one, self.normalize) for one in sets]

    def fixed_by(self, sets: Sequence[PointSet]) -> "Encoder":
        sets = self.normalized(sets)
        embedding = (self.unfitted() if self.embedding.learns else self).embedding.fitted(sets)
        exact = embedding.vectors(sets[:: len(sets) // 256 + 1])
        middle = np.median(exact, axis=0)
        size = float(np.median(np.abs(exact).max(axis=1)))
        unit = 1.0
        if size and not 1e-9 <= size <= 1e12:
            # A power of two scales without rounding. The margin leaves room for other sizes.
            unit = 2.0 ** (math.floor(math.log2(max(size, 1e-120))) + (20 if size < 1 else -20))
        origin = np.zeros_like(middle) if embedding.has_origin else middle
        return replace(self, embedding=embedding, origin=origin, unit=unit)

    def float64_vectors(self, sets: Sequence[PointSet]) -> Floats:
        """Before the origin is taken off."""
        return self.embedding.vectors(self.normalized(sets))

    def vectors(self, sets: Sequence[PointSet], subject: Callable[[int], str]) -> Vectors:
        exact = self.float64_vectors(sets)
        if self.origin is not None:
            exact -= self.origin
        most = (limits.VECTOR_NORM * (self.unit or 1)) ** 2
        if (squares := np.vecdot(exact, exact)).size and max(squares.tolist()) > most:
            raise InvalidInput(
                f"{subject(int(squares.argmax()))} is too far from the collection's first sets "
                "for float32 distances"
            )
        return (exact if self.unit in (1, None) else exact / (self.unit or 1)).astype(np.float32)
