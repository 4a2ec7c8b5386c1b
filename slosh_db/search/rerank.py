"""Distances between the raw points of two sets, for a last ordering of a short list."""

from collections.abc import Callable

import numpy as np

from slosh_db.base.extras import require
from slosh_db.base.points import Floats, PointSet
from slosh_db.errors import InvalidInput

_SMALL_PAIRS = 40_000  # below this, comparing all pairs beats building trees
_MOST_TRANSPORT_PAIRS = 25_000_000


def chamfer(first: PointSet, second: PointSet) -> float:
    """The mean distance to the other set's nearest point, averaged over both directions."""
    there, back = _nearest(first.points, second.points)
    means = np.average(there, weights=first.weights), np.average(back, weights=second.weights)
    return float(sum(means) / 2)


def hausdorff(first: PointSet, second: PointSet) -> float:
    """The largest distance from a point of either set to the other set."""
    return float(max(side.max() for side in _nearest(first.points, second.points)))


def wasserstein(first: PointSet, second: PointSet) -> float:
    """The exact 2-Wasserstein distance."""
    from scipy.spatial.distance import cdist

    ot = require("ot", "wasserstein")
    if len(first.points) * len(second.points) > _MOST_TRANSPORT_PAIRS:
        raise InvalidInput(
            f"the wasserstein rerank is limited to {_MOST_TRANSPORT_PAIRS} pairs of points, "
            f"not {len(first.points)} x {len(second.points)}: use chamfer"
        )
    costs = cdist(first.points, second.points, "sqeuclidean")
    scale = costs.max() or 1.0  # the solver's tolerances are absolute
    cost = ot.emd2(_shares(first), _shares(second), costs / scale, numItermax=10**9)
    return float(np.sqrt(max(cost, 0) * scale))


DISTANCES: dict[str, Callable[[PointSet, PointSet], float]] = {
    "chamfer": chamfer,
    "hausdorff": hausdorff,
    "wasserstein": wasserstein,
}


def _nearest(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    from scipy.spatial import KDTree
    from scipy.spatial.distance import cdist

    if len(first) * len(second) <= _SMALL_PAIRS:
        squares = cdist(first, second, "sqeuclidean")
        return np.sqrt(squares.min(axis=1)), np.sqrt(squares.min(axis=0))
    return KDTree(second).query(first)[0], KDTree(first).query(second)[0]


def _shares(one: PointSet) -> Floats:
    weights = np.ones(len(one.points)) if one.weights is None else one.weights
    shares: Floats = weights / weights.sum()
    return shares
