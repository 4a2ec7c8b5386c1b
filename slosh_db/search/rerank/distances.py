"""Distances between the raw points of sets, for a last ordering of a short list."""

from collections.abc import Callable, Sequence

import numpy as np

from slosh_db.base import blas, options
from slosh_db.base.extras import require
from slosh_db.base.points import Floats, PointSet
from slosh_db.embedding.packed import batches, masses
from slosh_db.errors import InvalidInput
from slosh_db.search.rerank import nearest_points
from slosh_db.search.rerank.nearest_points import Gaps

_MOST_PAIRS = {"wasserstein": 25_000_000, "frechet": 900_000_000, "dtw": 900_000_000}


def set_distances(
    name: str, query: PointSet, others: Sequence[PointSet], k: int | None = None
) -> list[float]:
    """The distance `name`, one of DISTANCES, from `query` to each of `others`.

    With `k`, a set may get infinity instead if `k` others are surely nearer, which saves time.
    """
    options.choice("rerank", name, DISTANCES)
    query, others = query.support(), [one.support() for one in others]
    largest = max((len(one.points) for one in others), default=0)
    if len(query.points) * largest > _MOST_PAIRS.get(name, np.inf):
        raise InvalidInput(
            f"the {name} rerank is limited to {_MOST_PAIRS[name]} pairs of points, "
            f"not {len(query.points)} x {largest}: use chamfer"
        )
    if name in _OF_GAPS:
        return _by_gaps(_OF_GAPS[name], query, others, k)
    return [value for some in batches(others) for value in _OF_SETS[name](query, some).tolist()]


@blas.one_thread()
def _by_gaps(
    summary: Callable[[Gaps, PointSet, Sequence[PointSet]], Floats],
    query: PointSet,
    others: Sequence[PointSet],
    k: int | None,
) -> list[float]:
    contenders = list(range(len(others)))
    size, dim = query.points.shape
    # Bounds only speed up the work on pairs of points, so that must outweigh the rest.
    if k is not None and 3 * k <= len(others) and size >= max(64, dim):
        low, high = np.hstack(
            [
                [summary(side, query, some) for side in nearest_points.bounds(query.points, some)]
                for some in batches(others)
            ]
        )
        contenders = np.flatnonzero(low <= np.sort(high)[k - 1]).tolist()
    result = np.full(len(others), np.inf)
    result[contenders] = [
        value
        for some in batches([others[i] for i in contenders])
        for value in summary(nearest_points.exact(query.points, some), query, some).tolist()
    ]
    return list(map(float, result))


def _chamfer(found: Gaps, query: PointSet, others: Sequence[PointSet]) -> Floats:
    """The mean distance to the other set's nearest point, averaged over both directions."""
    there, back, starts = found
    mass = np.ones(len(back))
    if any(one.weights is not None for one in others):
        mass = np.concatenate([masses(one) for one in others])
    means_back = np.add.reduceat(back * mass, starts) / np.add.reduceat(mass, starts)
    return np.asarray((np.vecdot(there, _shares(query)) + means_back) / 2)


def _hausdorff(found: Gaps, query: PointSet, others: Sequence[PointSet]) -> Floats:
    """The largest distance from a point of either set to the other set."""
    there, back, starts = found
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


_OF_GAPS = {"chamfer": _chamfer, "hausdorff": _hausdorff}
_OF_SETS = {"wasserstein": _wasserstein, "frechet": _frechet, "dtw": _dtw}
DISTANCES = (*_OF_GAPS, *_OF_SETS)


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
