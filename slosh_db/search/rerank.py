"""Distances between the raw points of sets, for a last ordering of a short list."""

from collections.abc import Callable, Sequence

import numpy as np

from slosh_db.base import options
from slosh_db.base.extras import require
from slosh_db.base.points import Floats, Ints, PointSet
from slosh_db.embedding.packed import batches, masses
from slosh_db.errors import InvalidInput

_CACHED_PAIRS = 100_000  # their squares stay in the processor's cache
_TREE_DIMS = 6  # in more dimensions, a tree prunes too little
_TREE_PAIRS = 600  # for each point: with more, a tree beats comparing all pairs
_CANCELLED = 1e-6  # a square this small, beside the query's own, has lost too many digits
_MOST_PAIRS = {"wasserstein": 25_000_000, "frechet": 900_000_000, "dtw": 900_000_000}


def distances(name: str, query: PointSet, others: Sequence[PointSet]) -> list[float]:
    """The distance `name`, one of DISTANCES, from `query` to each of `others`."""
    measure = _MEASURES[options.choice("rerank", name, DISTANCES)]
    query, others = query.support(), [one.support() for one in others]
    largest = max((len(one.points) for one in others), default=0)
    if len(query.points) * largest > _MOST_PAIRS.get(name, np.inf):
        raise InvalidInput(
            f"the {name} rerank is limited to {_MOST_PAIRS[name]} pairs of points, "
            f"not {len(query.points)} x {largest}: use chamfer"
        )
    return [value for some in batches(others) for value in measure(query, some).tolist()]


def _chamfer(query: PointSet, others: Sequence[PointSet]) -> Floats:
    """The mean distance to the other set's nearest point, averaged over both directions."""
    there, back, starts = _gaps(query.points, others)
    mass = np.ones(len(back))
    if any(one.weights is not None for one in others):
        mass = np.concatenate([masses(one) for one in others])
    means_back = np.add.reduceat(back * mass, starts) / np.add.reduceat(mass, starts)
    return np.asarray((np.vecdot(there, _shares(query)) + means_back) / 2)


def _hausdorff(query: PointSet, others: Sequence[PointSet]) -> Floats:
    """The largest distance from a point of either set to the other set."""
    there, back, starts = _gaps(query.points, others)
    return np.asarray(np.maximum(there.max(axis=1), np.maximum.reduceat(back, starts)))


def _wasserstein(query: PointSet, others: Sequence[PointSet]) -> Floats:
    """The exact 2-Wasserstein distance."""
    from scipy.spatial.distance import cdist

    ot = require("ot", "wasserstein")
    squares = np.empty(len(others))
    for i, other in enumerate(others):
        costs = cdist(query.points, other.points, "sqeuclidean")
        scale = costs.max() or 1.0  # the solver's tolerances are absolute
        cost = ot.emd2(_shares(query), _shares(other), costs / scale, numItermax=10**9)
        squares[i] = max(cost, 0) * scale
    return np.sqrt(squares)


def _frechet(query: PointSet, others: Sequence[PointSet]) -> Floats:
    """The discrete Fréchet distance: the widest gap on the best walk along both paths."""
    return _best_walks(query.points, others, np.maximum)


def _dtw(query: PointSet, others: Sequence[PointSet]) -> Floats:
    """Dynamic time warping: the sum of the gaps on the best walk along both paths."""
    return _best_walks(query.points, others, np.add)


_MEASURES: dict[str, Callable[[PointSet, Sequence[PointSet]], Floats]] = {
    "chamfer": _chamfer,
    "hausdorff": _hausdorff,
    "wasserstein": _wasserstein,
    "frechet": _frechet,
    "dtw": _dtw,
}


def _of_pair(name: str) -> Callable[[PointSet, PointSet], float]:
    return lambda query, other: distances(name, query, [other])[0]


DISTANCES = {name: _of_pair(name) for name in _MEASURES}


def _gaps(query: Floats, others: Sequence[PointSet]) -> tuple[Floats, Floats, Ints]:
    """How far each other set is from each query point, and each other point from the query.

    The other sets' points are numbered through, and the third result is where each set starts.
    """
    sizes = np.array([len(one.points) for one in others])
    starts = sizes.cumsum() - sizes
    points = np.concatenate([one.points for one in others])
    size, dim = query.shape
    if dim > _TREE_DIMS or size * sizes.mean() <= _TREE_PAIRS * (size + sizes.mean()):
        return *_by_products(query, points, starts), starts
    from scipy.spatial import KDTree

    there = [KDTree(one.points, balanced_tree=False).query(query)[0] for one in others]
    return np.array(there), KDTree(query).query(points)[0], starts


def _by_products(query: Floats, points: Floats, starts: Ints) -> tuple[Floats, Floats]:
    """Squares come from |a|^2 - 2ab + |b|^2, or from a - b where that sum cancels."""
    size, dim = query.shape
    center = query.mean(axis=0)
    ours = _lifted(query, center, dim)
    ours[:, :dim] *= -2
    theirs = _lifted(points, center, dim + 1).T
    cancelled = _CANCELLED * ours[:, dim].max()

    # Floats that are not negative sort like their bits, and integer minima are quicker.
    there = np.full((size, len(starts)), np.inf).view(np.int64)
    back = np.empty(len(points), np.int64)
    step = max(_CACHED_PAIRS // size, min(dim, 64))
    for start in range(0, len(points), step):
        squares = ours @ theirs[:, start : start + step]
        doubtful = np.flatnonzero(squares <= cancelled)
        for part in range(0, len(doubtful), _CACHED_PAIRS // dim):
            pairs = doubtful[part : part + _CACHED_PAIRS // dim]
            rows, columns = np.divmod(pairs, squares.shape[1])
            steps = query.take(rows, axis=0) - points.take(start + columns, axis=0)
            squares.put(pairs, np.einsum("ij,ij->i", steps, steps))
        bits = squares.view(np.int64)
        bits.min(axis=0, out=back[start : start + step])
        owners = slice(starts.searchsorted(start, "right") - 1, starts.searchsorted(start + step))
        nearest = np.minimum.reduceat(bits, np.maximum(starts[owners] - start, 0), axis=1)
        np.minimum(there[:, owners], nearest, out=there[:, owners])
    return np.sqrt(there.view(np.float64).T, order="C"), np.sqrt(back.view(np.float64))


def _lifted(points: Floats, center: Floats, squares_at: int) -> Floats:
    """The points less `center`, and two more columns: their squared lengths, and ones."""
    size, dim = points.shape
    lifted = np.empty((size, dim + 2), order="F" if dim <= _TREE_DIMS else "C")
    moved = np.subtract(points, center, out=lifted[:, :dim])
    lifted[:, dim:] = 1
    lifted[:, squares_at] = np.einsum("ij,ij->i", moved, moved)
    return lifted


def _best_walks(query: Floats, others: Sequence[PointSet], combine: np.ufunc) -> Floats:
    """Paths of like length walk together, so that padding wastes at most half the work."""
    classes = np.array([len(one.points).bit_length() for one in others])
    result = np.empty(len(others))
    for members in (np.flatnonzero(classes == kind) for kind in np.unique(classes)):
        result[members] = _walk(query, [others[i].points for i in members.tolist()], combine)
    return result


def _walk(query: Floats, paths: Sequence[Floats], combine: np.ufunc) -> Floats:
    """Fills the table of best walks one anti-diagonal at a time, and keeps only the last two."""
    size, dim = query.shape
    lengths = np.array([len(path) for path in paths])
    longest = int(lengths.max())
    ours = query.T[:, :, None].repeat(1 if size > longest else len(paths), axis=2)
    backwards = np.zeros((dim, longest, len(paths)))
    for i, path in enumerate(paths):
        backwards[:, longest - len(path) :, i] = path[::-1].T

    # Row i + 1 is for the query's point i, and row 0 is the table's border.
    older, old, new = np.full((3, size + 1, len(paths)), np.inf)
    older[0] = 0
    last_row = np.empty((longest, len(paths)))
    for diagonal in range(size + longest - 1):
        low, high = max(0, diagonal - longest + 1), min(size, diagonal + 1)
        shift = longest - 1 - diagonal
        steps = ours[:, low:high] - backwards[:, low + shift : high + shift]
        best = np.minimum(old[low:high], old[low + 1 : high + 1])
        np.minimum(best, older[low:high], out=best)
        combine(best, np.sqrt(np.einsum("ijk,ijk->jk", steps, steps)), out=new[low + 1 : high + 1])
        if high == size:
            last_row[diagonal - size + 1] = new[size]
        older[0] = np.inf
        older, old, new = old, new, older
    return np.asarray(last_row[lengths - 1, np.arange(len(paths))])


def _shares(one: PointSet) -> Floats:
    mass = masses(one)
    return np.asarray(mass / mass.sum())
