"""OPORP as a hash family. It learns nothing from the data."""

from dataclasses import dataclass

import numpy as np

from slosh_db.base import options
from slosh_db.base.oporp import Binning
from slosh_db.base.points import Floats, Vectors
from slosh_db.hashing import sketch
from slosh_db.hashing.banded import BandedFamily, BandedHasher
from slosh_db.hashing.base import Hasher, Sketches, row_norms


class OporpHasher(BandedHasher):
    """Codes are signs of bins. A sketch is the bins, normalised and given the vector's length.

    The distance of two sketches is then the law of cosines with the true lengths and the
    paper's normalised estimate of the cosine.
    """

    def _values(self, centered: Vectors) -> tuple[Floats, Sketches]:
        bins = self._sketch(centered)
        scales = row_norms(centered) / np.maximum(row_norms(bins), 1e-30)
        sketches = (bins * scales[:, None]).astype(np.float32)
        return (sketches @ self.arrays["planes"].T).astype(np.float64), sketches


@dataclass(kw_only=True)
class Oporp(BandedFamily):
    """One permutation and one vector of signs, summed into bins. It learns nothing from the data.

    Args:
        bins: How many bins there are, which is also the length of a sketch.
        tables: How many hash tables there are. A set has a bucket row in each.
        code_length: How many functions make a table's code. 0 chooses it.
        seed: For the random functions.

    Raises:
        InvalidInput: If an option is out of range.
    """

    bins: int = 64

    hasher = OporpHasher

    def __post_init__(self) -> None:
        super().__post_init__()
        self.bins = options.whole("bins", self.bins, 1, sketch.WIDEST)

    def train(self, sample: Vectors, count: int) -> Hasher:
        random = np.random.default_rng(self.seed)
        length = sample.shape[1]
        bins = min(self.bins, length)
        settings = self._bit_bands(count, bins) | {"tables": self.tables, "bins": bins}
        bands = [random.permutation(bins)[: settings["code_length"]] for _ in range(self.tables)]
        # A bin is shorter than the vector by this factor, and costs are in the vector's units.
        planes = np.eye(bins)[np.concatenate(bands)] * np.sqrt(bins)
        arrays = {
            "center": np.zeros((1, length)),
            "axes": Binning.draw(length, bins, random).matrix(),
            "planes": planes,
        }
        return OporpHasher(settings, {name: a.astype(np.float32) for name, a in arrays.items()})
