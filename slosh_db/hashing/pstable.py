"""p-stable LSH (Datar et al.; equation 4 of the SLOSH paper), on the sketch."""

from dataclasses import dataclass

import numpy as np

from slosh_db.base import constants, options
from slosh_db.base.points import Floats, Ints, Vectors
from slosh_db.hashing import sketch
from slosh_db.hashing.banded import BandedFamily, BandedHasher
from slosh_db.hashing.base import Hasher, Sketches, row_norms


class PStableHasher(BandedHasher):
    def _values(self, centered: Vectors) -> tuple[Floats, Sketches]:
        sketches = self._sketch(centered)
        return sketches @ self.arrays["planes"].T + self.settings["offsets"], sketches

    def _cells(self, values: Floats) -> tuple[Ints, Ints, Floats]:
        width = self.settings["width"]
        scaled = (values / width).clip(-constants.FARTHEST_CELL, constants.FARTHEST_CELL)
        cells = np.floor(scaled)
        inside = scaled - cells
        steps = np.where(inside < 0.5, -1, 1)
        return cells.astype(np.int64), steps, np.minimum(inside, 1 - inside) * width


@dataclass(kw_only=True)
class PStable(BandedFamily):
    """Functions floor((a @ x + b) / width), with a Gaussian and b uniform below the width.

    Args:
        width: The width of a function's cells. 0 chooses by the distances between neighbours.
        sketch: How many principal axes a sketch keeps. 0 chooses by the data.
        tables: How many hash tables there are. A set has a bucket row in each.
        code_length: How many functions make a table's code. 0 chooses it.
        seed: For the random functions.

    Raises:
        InvalidInput: If an option is out of range.
    """

    width: float = 0
    sketch: int = 0

    hasher = PStableHasher

    def __post_init__(self) -> None:
        super().__post_init__()
        self.width = options.positive("width", self.width) if self.width != 0 else 0
        self.sketch = options.whole("sketch", self.sketch, 0, sketch.WIDEST)

    def train(self, sample: Vectors, count: int) -> Hasher:
        random = np.random.default_rng(self.seed)
        sample = sketch.inliers(sample)
        arrays = sketch.principal_axes(sample, self.sketch)
        width = self.width or _width(sample.astype(np.float64))
        length = self.code_length or 10
        functions = self.tables * length
        planes = random.normal(size=(functions, len(arrays["axes"]))).astype(np.float32)
        settings = {
            "tables": self.tables,
            "code_length": length,
            "width": width,
            "sketch": len(arrays["axes"]),
            "offsets": random.uniform(0, width, functions).tolist(),
            "multipliers": random.integers(1, 2**31, length).tolist(),
        }
        return PStableHasher(settings, arrays | {"planes": planes})


def _width(sample: Floats) -> float:
    """A few steps between neighbours: they then agree on most functions, and others do not."""
    steps = row_norms(sketch.neighbor_steps(sample - sample[0]))
    return 4 * float(np.median(steps)) if len(steps) else 1.0
