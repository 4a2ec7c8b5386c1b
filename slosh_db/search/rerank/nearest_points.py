"""How far the points of a query and of other sets are from each other's nearest points."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slosh_db.base.points import Floats, Ints, PointSet, Vectors

_CACHED_BYTES = 600_000  # this many squares stay in the processor's cache
_FEW_DIMS = 6  # in more dimensions, a tree prunes too little
_TREE_PAIRS = 600  # for each point: with more, a tree beats comparing all pairs in float64
_CANCELLED = 1e-6  # a square this small, beside the query's own, has lost too many digits


class Gaps(NamedTuple):
    there: Floats  # a row for each other set, with its distance from each query point
    back: Floats  # from each point of the other sets, one set after another, to the query
    starts: Ints  # where each set starts in `back`


def exact(query: Floats, others: Sequence[PointSet]) -> Gaps:
    points, starts = _joined(others)
    if _trees_pay(query, len(points) / len(others), _TREE_PAIRS):
        from scipy.spatial import KDTree

        there = [KDTree(one.points, balanced_tree=False).query(query)[0] for one in others]
        return Gaps(np.array(there), KDTree(query).query(points)[0], starts)
    ours, theirs = _lifted(query, points)
    squares = _least_products(ours, theirs, starts, (query, points))
    return Gaps(np.sqrt(squares[0]), np.sqrt(squares[1]), starts)


def on_sphere(query: Vectors, points: Vectors, scales: Vectors) -> Vectors:
    """The squared distance from each unit vector to the nearest of the scaled `points`."""
    cosines = np.multiply((points @ query.T).T, scales, order="C")
    squares: Vectors = 2 - 2 * cosines.max(axis=1)
    if squares.min() < 2e-3:  # too few digits are left
        nearest = cosines.argmax(axis=1)
        steps = query - points[nearest] * scales[nearest, None]
        squares = np.vecdot(steps, steps)
    return squares


def bounds(query: Floats, others: Sequence[PointSet]) -> tuple[Gaps, Gaps]:
    """Gaps that are surely too low and too high, in about half the time of the exact ones."""
    points, starts = _joined(others)
    dim = query.shape[1]
    ours, theirs = _lifted(query, points)
    largest = ours[:, dim].max() + theirs[:, dim + 1].max()
    if not 1e-25 < largest < 1e25 or _trees_pay(query, len(points) / len(others), 3 * _TREE_PAIRS):
        return (exact(query, others),) * 2
    squares = _least_products(ours.astype(np.float32), theirs.astype(np.float32), starts, None)
    # A sum of dim + 2 products of rounded factors, whose sizes add up to twice `largest` at most.
    error = (dim + 5) * float(np.finfo(np.float32).eps) * largest
    low, high = (
        [np.sqrt(np.maximum(side + shift, 0)) for side in squares] for shift in (-error, error)
    )
    return Gaps(low[0], low[1], starts), Gaps(high[0], high[1], starts)


def _joined(others: Sequence[PointSet]) -> tuple[Floats, Ints]:
    sizes = np.array([len(one.points) for one in others])
    return np.concatenate([one.points for one in others]), sizes.cumsum() - sizes


def _trees_pay(query: Floats, other_size: float, pairs_per_point: int) -> bool:
    size, dim = query.shape
    return bool(dim <= _FEW_DIMS and size * other_size > pairs_per_point * (size + other_size))


def _lifted(query: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Rows (-2a, |a|^2, 1) and (b, 1, |b|^2), whose product is |a - b|^2."""
    dim, center = query.shape[1], query.mean(axis=0)

    def lift(rows: Floats, squares_at: int) -> Floats:
        lifted = np.empty((len(rows), dim + 2), order="F" if dim <= _FEW_DIMS else "C")
        moved = np.subtract(rows, center, out=lifted[:, :dim])
        lifted[:, dim:] = 1
        lifted[:, squares_at] = np.einsum("ij,ij->i", moved, moved)
        return lifted

    ours = lift(query, dim)
    ours[:, :dim] *= -2
    return ours, lift(points, dim + 1)


def _least_products(
    ours: NDArray[Any], theirs: NDArray[Any], starts: Ints, raw: tuple[Floats, Floats] | None
) -> tuple[Floats, Floats]:
    """The least squares each way. With the `raw` points, those that cancel are worked out anew."""
    size, width = ours.shape
    # Floats that are not negative sort like their bits, and integer minima are quicker.
    integer = np.dtype(f"i{ours.itemsize}")
    there = np.full((size, len(starts)), np.inf, ours.dtype).view(integer)
    back = np.empty(len(theirs), integer)
    cancelled = _CANCELLED * ours[:, -2].max()
    step = max(_CACHED_BYTES // ours.itemsize // size, min(width, 64))
    for start in range(0, len(theirs), step):
        part = slice(start, start + step)
        squares = ours @ theirs[part].T
        if raw is not None:
            _mend(squares, np.flatnonzero(squares <= cancelled), raw[0], raw[1][part])
        bits = squares.view(integer)
        bits.min(axis=0, out=back[part])
        owners = slice(starts.searchsorted(start, "right") - 1, starts.searchsorted(start + step))
        nearest = np.minimum.reduceat(bits, np.maximum(starts[owners] - start, 0), axis=1)
        np.minimum(there[:, owners], nearest, out=there[:, owners])
    by_set = there.view(ours.dtype).T.astype(np.float64, order="C")
    return by_set, back.view(ours.dtype).astype(np.float64)


def _mend(squares: Floats, doubtful: NDArray[Any], query: Floats, points: Floats) -> None:
    step = _CACHED_BYTES // query[0].nbytes
    for pairs in (doubtful[start : start + step] for start in range(0, len(doubtful), step)):
        rows, columns = np.divmod(pairs, squares.shape[1])
        steps = query.take(rows, axis=0) - points.take(columns, axis=0)
        squares.put(pairs, np.einsum("ij,ij->i", steps, steps))
