"""Turn whatever a user passes as points and weights into checked arrays."""

from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from slosh_db.base import limits
from slosh_db.errors import InvalidInput

Floats = NDArray[np.float64]
Vectors = NDArray[np.float32]
Ints = NDArray[np.int64]

NO_BUCKET = -(2**63)  # pads a row of bucket codes, where sets have different numbers of them

_SAFE_SQUARES = limits.COORDINATE**2


class PointSet(NamedTuple):
    points: Floats
    weights: Floats | None = None

    def support(self) -> "PointSet":
        """The points that weigh anything, with the largest weight scaled to 1."""
        if self.weights is None:
            return self
        scaled = self.weights / self.weights.max()
        keep = scaled >= 1e-30
        return PointSet(self.points[keep], scaled[keep])


def check_set(
    points: ArrayLike, weights: ArrayLike | None, dim: int | None, subject: str
) -> PointSet:
    """`subject` names the set in errors. The words match slosh._check_set in SQL."""
    array = _numbers(points, subject, "points")
    if array.size == 0:
        raise InvalidInput(f"{subject} has no points")
    if array.ndim != 2:
        raise InvalidInput(f"{subject} must be a 2-D array with one row for each point")
    if dim is not None and array.shape[1] != dim:
        raise InvalidInput(f"{subject} has points of dimension {array.shape[1]}, not {dim}")
    # The sum of squares settles nearly every set in one quick call. NaN fails both tests.
    if not (np.vdot(array, array) < _SAFE_SQUARES or np.abs(array).max() <= limits.COORDINATE):
        raise InvalidInput(f"{subject} has a coordinate that is NaN, infinite or beyond 1e100")
    if weights is None:
        return PointSet(array)

    mass = _numbers(weights, subject, "weights")
    if mass.shape != (len(array),):
        raise InvalidInput(f"{subject} needs one weight for each of its {len(array)} points")
    if not 0 <= mass.min() <= mass.max() < np.inf:
        raise InvalidInput(f"{subject} has a weight that is negative, NaN or infinite")
    if not mass.any():
        raise InvalidInput(f"{subject} has only weights of zero")
    return PointSet(array, mass)


def with_weights(
    sets: Iterable[ArrayLike], weights: Iterable[ArrayLike | None] | None
) -> list[tuple[ArrayLike, ArrayLike | None]]:
    if not isinstance(sets, Iterable) or not isinstance(weights, Iterable | None):
        raise InvalidInput("expected a list of sets, and optionally a list of their weights")
    listed = list(sets)
    masses = [None] * len(listed) if weights is None else list(weights)
    if len(masses) != len(listed):
        raise InvalidInput(f"there are {len(listed)} sets, but weights for {len(masses)}")
    return list(zip(listed, masses, strict=True))


def check_size(numbers: int, subject: str) -> None:
    if numbers > limits.NUMBERS_PER_SET:
        raise InvalidInput(
            f"{subject} has {numbers} numbers; the limit is {limits.NUMBERS_PER_SET}"
        )


def as_array(values: Any, levels: int = 2) -> NDArray[Any]:
    """As `np.asarray`, but also of torch's tensors, and of rows that are objects of their own."""
    if hasattr(values, "detach"):  # a tensor, which may need gradients or be on a GPU
        tensor = values.detach().cpu()
        try:
            return np.asarray(tensor)
        except TypeError:  # NumPy has no bfloat16 or float8, and float32 holds them exactly
            return np.asarray(tensor.float())
    if hasattr(values, "to_numpy") and hasattr(values, "to_binary"):  # a vector of pgvector's
        return np.asarray(values.to_numpy())
    values = values.as_py() if hasattr(values, "as_py") else values  # a cell of Arrow's
    try:
        array = np.asarray(values)
        # pandas and polars give a nested list as an array of arrays.
        if array.dtype != object or array.ndim != 1 or not levels:
            return array
    except (TypeError, RuntimeError):  # a list of such tensors
        if not levels:
            raise
    return np.asarray([as_array(row, levels - 1)[()] for row in values])


def _numbers(values: ArrayLike, subject: str, what: str) -> Floats:
    if isinstance(values, np.ma.MaskedArray) and np.ma.getmaskarray(values).any():
        raise InvalidInput(f"{subject} has masked values in its {what}")
    try:
        array = as_array(values)
    except (TypeError, RuntimeError) as error:  # such as a sparse tensor
        raise InvalidInput(f"{subject} has {what} that NumPy cannot read: {error}") from None
    except ValueError:
        raise InvalidInput(f"{subject} has ragged {what}: the rows differ in length") from None
    check_size(array.size, subject)
    is_numeric = array.dtype.kind in "fiub" or np.can_cast(array.dtype, np.float64)  # JAX's types
    if not is_numeric and not all(isinstance(value, Real | Decimal) for value in array.flat):
        raise InvalidInput(f"{subject} has {what} that are not all numbers")
    try:
        return array.astype(np.float64, copy=False)
    except (OverflowError, ValueError):
        raise InvalidInput(f"{subject} has {what} that no float can hold") from None
