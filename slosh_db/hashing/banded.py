"""Classic LSH: tables whose codes join several hash functions, searched by multi-probe."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from slosh_db.base import constants, options
from slosh_db.base.points import Floats, Ints, Vectors
from slosh_db.hashing.base import Hasher, HashFamily, Probes, Sketches, row_norms


class BandedHasher(Hasher):
    """A code is the table's shifted number, plus cell * multiplier for each of its functions."""

    @abstractmethod
    def _values(self, centered: Vectors) -> tuple[Floats, Sketches]:
        """The functions' real values, table after table, and the sketches."""

    def _cells(self, values: Floats) -> tuple[Ints, Ints, Floats]:
        """Each value's cell, the step to the nearest other cell, and how far away that is."""
        cells = (values > 0).astype(np.int64)
        return cells, 1 - 2 * cells, np.abs(values)

    def _scales(self, norms: Floats) -> Floats | None:
        return None

    def encode(self, vectors: Vectors) -> tuple[Ints, Sketches]:
        values, sketches = self._values(self._centered(vectors))
        return self._codes(self._by_table(self._cells(values)[0])), sketches

    def probe(self, vectors: Vectors) -> Probes:
        centered = self._centered(vectors)
        values, sketches = self._values(centered)
        cells, steps, margins = (self._by_table(part) for part in self._cells(values))
        uncertain = np.argsort(margins, axis=2, kind="stable")[:, :, : constants.UNCERTAIN_BITS]
        moves = np.take_along_axis(steps * self.settings["multipliers"], uncertain, axis=2)
        squares = np.take_along_axis(margins, uncertain, axis=2) ** 2
        bits = np.arange(uncertain.shape[2])
        subsets = (np.arange(2 ** len(bits)) >> bits[:, None]) & 1
        codes = self._codes(cells)[:, :, None] + moves @ subsets
        costs = squares @ subsets.astype(np.float64)
        norms = row_norms(centered)
        shape = len(vectors), -1
        return Probes(
            sketches, codes.reshape(shape), costs.reshape(shape), norms, self._scales(norms)
        )

    def _by_table(self, flat: Any) -> Any:
        return flat.reshape(len(flat), self.tables, self.settings["code_length"])

    def _codes(self, cells: Ints) -> Ints:
        tables = np.arange(self.tables) << constants.TABLE_SHIFT
        codes: Ints = tables + cells @ np.array(self.settings["multipliers"])
        return codes


@dataclass(kw_only=True)
class BandedFamily(HashFamily):
    """Each set gets one bucket row in each of `tables`, under `code_length` hash functions."""

    tables: int = 8
    code_length: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.tables = options.whole("tables", self.tables, 1, 64)
        self.code_length = options.whole("code_length", self.code_length, 0, 32)

    def _bit_bands(self, count: int, bits: int) -> dict[str, Any]:
        """Settings that deal `bits` one-bit functions out to the tables."""
        length = min(self.code_length or round(math.log2(count + 1)), bits)
        return {
            "tables": min(self.tables, bits // length),
            "code_length": length,
            "multipliers": [1 << bit for bit in range(length)],
        }
