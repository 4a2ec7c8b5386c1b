"""Lloyd's k-means. faiss's own works in float32, which cannot tell tight, far clusters apart."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from slosh_db.base.points import Floats, Ints

_PAIRS_AT_ONCE = 200_000  # their distances stay in the processor's cache


def nearest(points: NDArray[Any], centroids: NDArray[Any], kind: type = np.float64) -> Ints:
    """For each point, the position of its nearest centroid, as computed in this `kind` of float."""
    middle = centroids[0].astype(kind)
    columns = (centroids.astype(kind) - middle).T
    halves = np.vecdot(columns.T, columns.T) / 2
    found = np.empty(len(points), np.int64)
    step = _PAIRS_AT_ONCE // len(centroids) + 1
    for start in range(0, len(points), step):
        scores = np.subtract(points[start : start + step], middle, dtype=kind) @ columns
        scores -= halves
        scores.argmax(axis=1, out=found[start : start + step])
    return found


def kmeans(
    points: NDArray[Any],
    seeds: NDArray[Any],
    rounds: int,
    weights: NDArray[Any] | None = None,
    kind: type = np.float64,
    fewest: int = 1,
) -> Floats:
    """As slosh._kmeans, it drops empty clusters, and at the end those below `fewest` points."""
    centroids = seeds.astype(np.float64)
    masses = np.ones(len(points)) if weights is None else weights
    for rounds_left in reversed(range(rounds)):
        owners = nearest(points, centroids, kind)
        members = sparse.csc_array((masses, owners, np.arange(len(points) + 1)), dtype=points.dtype)
        sizes = np.bincount(owners, masses)
        kept = sizes >= (1 if rounds_left else min(fewest, sizes.max()))
        centroids = (members @ points)[kept] / sizes[kept, None]
    return centroids


def by_owner(owners: Ints) -> dict[int, Ints]:
    """The positions that have each value, in their order."""
    order = np.argsort(owners, kind="stable")
    present, starts = np.unique(owners[order], return_index=True)
    return dict(zip(present.tolist(), np.split(order, starts[1:]), strict=False))
