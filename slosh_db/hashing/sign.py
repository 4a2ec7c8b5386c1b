"""Random-hyperplane codes (Charikar), which the SLOSH paper's experiments use."""

from dataclasses import dataclass

import numpy as np

from slosh_db.base import options
from slosh_db.base.points import Floats, Vectors
from slosh_db.errors import InvalidInput
from slosh_db.hashing import sketch
from slosh_db.hashing.banded import BandedFamily, BandedHasher
from slosh_db.hashing.base import Hasher, Sketches


class SignHasher(BandedHasher):
    """The sketch is the whole code, and the tables are bands of its first bits."""

    def _values(self, centered: Vectors) -> tuple[Floats, Sketches]:
        values = (centered @ self.arrays["planes"].T).astype(np.float64)
        banded = self.tables * self.settings["code_length"]
        return values[:, :banded], np.packbits(values > 0, axis=1)

    def _scales(self, norms: Floats) -> Floats:
        # Each differing bit stands for an angle of pi / bits, seen from the center.
        scales: Floats = np.maximum(norms, 1e-30) * np.pi / self.settings["bits"]
        return scales

    def sketch_distances(self, first: Sketches, second: Sketches) -> Floats:
        distances: Floats = np.bitwise_count(first ^ second).sum(axis=-1, dtype=np.float64)
        return distances


@dataclass(kw_only=True)
class Sign(BandedFamily):
    """A code says on which side of some random hyperplanes a vector lies.

    Args:
        bits: How many hyperplanes there are, as a multiple of 8.
        center: Whether they pass through the data's mean, and not through the origin.
        tables: How many hash tables there are. A set has a bucket row in each.
        code_length: How many functions make a table's code. 0 chooses it.
        seed: For the random functions.

    Raises:
        InvalidInput: If an option is out of range.
    """

    bits: int = 256
    center: bool = True

    hasher = SignHasher

    def __post_init__(self) -> None:
        super().__post_init__()
        self.bits = options.whole("bits", self.bits, 8, 8192)
        if self.bits % 8:
            raise InvalidInput(f"bits must be a multiple of 8, not {self.bits}")
        options.flag("center", self.center)

    def train(self, sample: Vectors, count: int) -> Hasher:
        mean = sketch.inliers(sample).mean(axis=0, keepdims=True, dtype=np.float64)
        planes = np.random.default_rng(self.seed).normal(size=(self.bits, sample.shape[1]))
        return SignHasher(
            {"bits": self.bits, **self._bit_bands(count, self.bits)},
            {"center": (mean * self.center).astype(np.float32), "planes": planes.astype("f4")},
        )
