"""Whitening: even out the variance of the directions in which a collection's vectors differ."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from slosh_db.base import blas, limits, options
from slosh_db.base.points import Floats, PointSet, Vectors
from slosh_db.embedding.wrapper import Wrapper

_FEWEST_SETS = 64  # fewer say too little about the sets that will follow
_FLAT = 1e-6  # a spread this small, beside the vectors' own size, is rounding


@dataclass(repr=False, kw_only=True)
class Whitening(Wrapper):
    """Shortens the vectors of `inner`, and keeps a few strong directions from drowning the rest.

    It learns the vectors' principal axes, and scales each by its variance to the power -1/4. The
    weakest directions share the last quarter of the numbers, so none is lost. The result has
    length 1. Until it has seen 64 sets that differ, it gives the vector of `inner` unchanged.

    Args:
        inner: The embedding whose vectors are whitened; by default `SlicedWasserstein`.
        axes: How many numbers are kept, at most.

    Raises:
        InvalidInput: If an option is out of range.
    """

    axes: int = 128

    _small_products = True

    def _check_options(self) -> None:
        super()._check_options()
        self.axes = options.whole("axes", self.axes, 2, limits.VECTOR_LENGTH)

    @property
    def _length(self) -> int:
        learned = vars(self).get("_arrays", {})  # asked for before any array is drawn
        return len(learned["axes"]) if "axes" in learned else self.inner.length

    @property
    def learns(self) -> bool:
        return True

    @blas.one_thread()
    def _learn(self, sets: Sequence[PointSet], random: np.random.Generator) -> dict[str, Floats]:
        if len(sets) < _FEWEST_SETS:
            return {}
        chosen = random.permutation(len(sets))[: self.sample_size]
        standard = standardized(self.inner.vectors([sets[i] for i in chosen]))
        if standard is None:
            return {}
        rows, mean, spread = standard
        axes = whitening_axes(rows, min(self.axes, rows.shape[1]), 1 / 4, random)
        return {"mean": mean, "spread": np.array([spread]), "axes": axes}

    def _embed(self, sets: Sequence[PointSet]) -> Floats:
        """The arithmetic, which SQL repeats.

        Without the array `axes`, the result is the inner vector v. With it, the result is
        z / sqrt(|z|^2 + 1e-6), where z = axes @ ((v - mean) / spread).
        """
        vectors = self.inner.vectors(sets)
        if "axes" not in self._arrays:
            return vectors
        vectors -= self._arrays["mean"]
        white = vectors @ self._arrays["axes"].T / self._arrays["spread"]
        white /= np.sqrt(np.vecdot(white, white) + 1e-6)[:, None]
        return white


def standardized(rows: Floats) -> tuple[Vectors, Floats, float] | None:
    """The rows less their mean and over their spread, with both. None if they are all alike."""
    mean = rows.mean(axis=0)
    centered = rows - mean
    spread = math.sqrt(np.vdot(centered, centered) / len(rows))
    if spread <= _FLAT * np.linalg.norm(mean):
        return None
    centered /= spread
    return centered.astype(np.float32), mean, spread


def whitening_axes(rows: Vectors, count: int, power: float, random: np.random.Generator) -> Floats:
    """`count` principal axes of standardized `rows`, each over its variance to the `power`.

    Whatever the leading axes leave out is projected at random on the last rows, which keeps its
    distances in expectation. So directions that this sample lacks still count for later data.
    """
    samples, width = rows.shape
    leading = min(count if count == width else 3 * count // 4, samples // 2)
    variances, axes = _principal(rows, leading, random)
    # The fewer the samples, the less their small variances can be trusted.
    scales = (variances + 0.25 / samples + 0.01 / width) ** -power
    matrix = axes * scales[:, None]
    if leading < count:
        rest = random.normal(size=(width, count - leading))
        rest = np.linalg.qr(rest - axes.T @ (axes @ rest))[0].T
        stretch = math.sqrt((width - leading) / (count - leading))
        matrix = np.concatenate([matrix, rest * stretch * scales[-1]])
    white = rows @ matrix.T.astype(np.float32)
    return np.ascontiguousarray(matrix / math.sqrt(np.vdot(white, white) / samples))


def _principal(rows: Vectors, count: int, random: np.random.Generator) -> tuple[Floats, Floats]:
    """The largest variances and their axes. Subspace iteration saves time where they are few."""
    width = rows.shape[1]
    basis = np.eye(width, dtype=np.float32) if width <= 3 * count else None
    if basis is None:
        basis = random.standard_normal((width, count + 16), np.float32)
        for _ in range(2):
            basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
        rows = rows @ basis
    variances, axes = np.linalg.eigh((rows.T @ rows).astype(np.float64) / len(rows))
    return variances[::-1][:count].clip(min=0), (basis @ axes[:, ::-1][:, :count]).T
