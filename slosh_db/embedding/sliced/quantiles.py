"""Summarise each slice of a set by a fixed number of quantiles."""

from functools import lru_cache

import numpy as np

from slosh_db.base.points import Floats, Ints

_LARGEST_MATRIX = 32_768
_TIE_STEPS = 2**20  # values in one of this many parts of their range count as equal


def quantiles(slices: Floats, weights: Floats | None, count: int, interpolate: bool) -> Floats:
    """Reduce the last axis of `slices`, which is sorted in place, from n values to `count`.

    Quantile m is the mean of the quantile function over [m, m + 1] / count. With `interpolate`
    it is that function's value at (m + 1) / count, as in equation 13 of the SLOSH paper.
    """
    size = slices.shape[-1]
    if weights is None:
        slices.sort()
        if size * count <= _LARGEST_MATRIX:
            return slices @ _matrix(size, count, interpolate)

    result = np.empty((*slices.shape[:-1], count))
    for index in np.ndindex(slices.shape[:-1]):
        values, mass = slices[index], np.ones(size)
        if weights is not None:
            order = _order_with_ties(values, weights) if interpolate else np.argsort(values)
            values, mass = values[order], weights[order]
        result[index] = _of_sorted(values, mass, count, interpolate)
    return result


def _order_with_ties(values: Floats, weights: Floats) -> Ints:
    """Interpolation jumps when two weights swap, so rounding must not decide their order."""
    steps = np.rint((values - values.min()) / (np.ptp(values) or 1) * _TIE_STEPS)
    return np.lexsort((values, weights, steps))


def _of_sorted(values: Floats, mass: Floats, count: int, interpolate: bool) -> Floats:
    reached = np.cumsum(mass)
    edges = reached[-1] * np.arange(1, count + 1) / count
    if interpolate:
        return np.asarray(np.interp(edges, reached, values))
    at = np.searchsorted(reached, edges).clip(max=len(values) - 1)
    integral = np.cumsum(values * mass)[at] - (reached[at] - edges) * values[at]
    means: Floats = np.diff(integral, prepend=0) * count / reached[-1]
    return means


@lru_cache(maxsize=512)
def _matrix(size: int, count: int, interpolate: bool) -> Floats:
    """For equal weights both rules are linear in the sorted values."""
    edges = size * np.arange(count + 1) / count
    ranks = np.arange(size)[:, None]
    if interpolate:
        return np.asarray(np.maximum(0, 1 - np.abs(np.maximum(edges[1:] - 1, 0) - ranks)))
    return np.diff(np.clip(edges - ranks, 0, 1)) * count / size
