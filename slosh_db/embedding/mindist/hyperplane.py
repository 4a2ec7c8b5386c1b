"""The signed MinDist sketch of hyperplanes (Phillips and Tang, Sketched MinDist)."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from slosh_db.base import options
from slosh_db.base.points import Floats, PointSet, check_set
from slosh_db.embedding.mindist import leverage
from slosh_db.embedding.mindist.landmarks import LandmarkEmbedding
from slosh_db.errors import InvalidInput


@dataclass(repr=False, kw_only=True)
class Hyperplane(LandmarkEmbedding):
    """The signed distance from each landmark to the hyperplane that fits the set best.

    A hyperplane is `normal @ x + offset = 0`, scaled so that the normal has length 1 and its
    first non-zero number is positive.

    Args:
        landmarks: "grid", "uniform", "leverage" for a weighted sample, or an array of points.
        count: As for `MinDist`.
        bounds: As for `MinDist`.
        sample: As for `MinDist`, but the draw is by leverage.

    Raises:
        InvalidInput: If an option is out of range.
    """

    _importance = "leverage"
    _importance_needs_data = False

    def fit_stream(self, chunks: Iterable[ArrayLike]) -> Self:
        """Draw the landmarks by leverage from more points than fit in memory, in one pass.

        It holds one chunk and about twice `count` points at a time. Squared distances then
        estimate, without bias, those with every point of the stream as a landmark.

        Args:
            chunks: Arrays of points, in any order and of any sizes.

        Returns:
            A copy with those landmarks.

        Raises:
            InvalidInput: If `landmarks` is not "leverage", or a chunk is empty or malformed.
        """
        if self.landmarks != "leverage":
            raise InvalidInput('fit_stream needs landmarks="leverage"')
        if not isinstance(chunks, Iterable):
            raise InvalidInput("fit_stream takes an iterable of arrays of points")
        checked = (check_set(one, None, self.dim, f"chunk {i}") for i, one in enumerate(chunks))
        random = np.random.default_rng(self.seed)
        landmarks, weights = leverage.sample((one.points for one in checked), self.count, random)
        return self._with({"landmarks": landmarks, "scales": np.sqrt(weights)})

    def sketch(self, normal: ArrayLike, offset: float) -> Floats:
        """The vector of a hyperplane that is given by its equation.

        Args:
            normal: `dim` numbers, of any length but 0.
            offset: The constant in `normal @ x + offset = 0`.

        Returns:
            What `embed` gives for points on that hyperplane.

        Raises:
            InvalidInput: If the equation is malformed, or the landmarks are not placed yet.
        """
        direction = check_set([np.asarray(normal)], None, self.dim, "the normal").points[0]
        length = np.linalg.norm(direction)
        if length == 0:
            raise InvalidInput("the normal must not be zero")
        plane = np.append(direction, options.real("offset", offset)) / length
        return self._design() @ _oriented(plane)

    def recover(self, sketch: ArrayLike) -> tuple[Floats, float]:
        """The hyperplane behind a vector.

        Args:
            sketch: A vector from `sketch` or `embed`.

        Returns:
            The unit normal and the offset.

        Raises:
            InvalidInput: If the vector is malformed, or the landmarks all lie in one hyperplane.
        """
        vector = check_set([np.asarray(sketch)], None, self.length, "the sketch").points[0]
        plane, _, rank, _ = np.linalg.lstsq(self._design(), vector)
        if rank <= self.dim:
            raise InvalidInput("the landmarks lie in one hyperplane, so they determine no other")
        return plane[:-1], float(plane[-1])

    def _embed(self, sets: Sequence[PointSet]) -> Floats:
        planes = np.array([_best_fit(one) for one in sets])
        return planes @ _with_ones(self.arrays["landmarks"]).T * self.arrays["scales"]

    def _scores(
        self, pool: Floats, sets: Sequence[PointSet], random: np.random.Generator
    ) -> Floats:
        rows = _with_ones(pool - pool.mean(axis=0))
        leverages: Floats = np.einsum("ij,ji->i", rows, np.linalg.pinv(rows))
        return leverages

    def _design(self) -> Floats:
        """The matrix that takes a hyperplane's equation to its vector."""
        landmarks, scales = self._placed()
        design = _with_ones(landmarks) * scales[:, None]
        return self._binning(design.T).T if self.compress else design


def _with_ones(points: Floats) -> Floats:
    return np.column_stack([points, np.ones(len(points))])


def _best_fit(one: PointSet) -> Floats:
    center = np.average(one.points, axis=0, weights=one.weights)
    spread = one.points - center
    scatter = (spread.T if one.weights is None else spread.T * one.weights) @ spread
    variances, axes = np.linalg.eigh(scatter)
    if len(variances) > 1 and variances[1] <= 1e-14 * variances[-1]:
        raise InvalidInput(f"a set whose first point is {one.points[0]} spans no hyperplane")
    return _oriented(np.append(axes[:, 0], -axes[:, 0] @ center))


def _oriented(plane: Floats) -> Floats:
    leading = plane[np.argmax(np.abs(plane[:-1]) > 1e-9)]
    return plane if leading > 0 else -plane
