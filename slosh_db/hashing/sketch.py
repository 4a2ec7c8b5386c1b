"""The PCA sketch: an orthonormal projection, so it never overstates a distance."""

import numpy as np

from slosh_db.base import constants
from slosh_db.base.points import Floats, Vectors
from slosh_db.hashing.base import row_norms, squared_distances

WIDEST = constants.SKETCH_WIDTHS[-1]
_ROWS = 4096


def inliers(sample: Vectors) -> Vectors:
    """The sample without sets so far out that they would take over the mean and the axes."""
    distances = row_norms(sample - np.median(sample[:200], axis=0))
    keep = distances <= constants.OUTLIER_RATIO * np.quantile(distances, 0.9)
    return sample if keep.all() else sample[keep]


def principal_axes(sample: Vectors, width: int) -> dict[str, Vectors]:
    """`center` and `axes`. A `width` of 0 takes the fewest axes that tell neighbours apart."""
    rows = sample[:_ROWS].astype(np.float64)
    center = rows.mean(axis=0, keepdims=True).astype(np.float32)
    rows -= center
    axes = _leading_axes(rows, min(width or WIDEST, rows.shape[1]))
    if not width:
        # Overall variance would mislead: far-apart clusters spend it on a few axes.
        steps = neighbor_steps(rows)
        held = np.cumsum(((steps / row_norms(steps)[:, None] @ axes.T) ** 2).sum(axis=0))
        enough = (
            w
            for w in constants.SKETCH_WIDTHS
            if held[min(w, len(axes)) - 1] >= constants.SKETCH_SHARE * len(steps)
        )
        axes = axes[: next(enough, WIDEST)]
    return {"center": center, "axes": axes.astype(np.float32)}


def neighbor_steps(rows: Floats) -> Floats:
    """For some rows, the difference to the nearest row that is no duplicate of it."""
    queries = rows[:200]
    squares = squared_distances(queries, rows)
    squares[squares <= 1e-13 * row_norms(queries)[:, None] ** 2] = np.inf
    steps: Floats = rows[squares.argmin(axis=1)] - queries
    return steps.compress((row_norms(steps) > 0) & np.isfinite(squares.min(axis=1)), axis=0)


def _leading_axes(rows: Floats, count: int) -> Floats:
    length = rows.shape[1]
    if length <= 1024:
        return np.linalg.eigh(rows.T @ rows)[1].T[::-1][:count]
    # Subspace iteration, where a whole decomposition would take minutes.
    basis = np.random.default_rng(0).normal(size=(length, count + 16))
    for _ in range(3):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    reduced = rows @ basis
    axes: Floats = basis @ np.linalg.eigh(reduced.T @ reduced)[1]
    return axes.T[::-1][:count]
