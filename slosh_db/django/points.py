"""An array that Django can treat like any field's value."""

from typing import Any

import numpy as np
from django.db.models.query_utils import DeferredAttribute


class Points(np.ndarray[Any, np.dtype[np.float64]]):
    """Django asks `not value` and `value == ""`, to which a plain array has no single answer."""

    def __bool__(self) -> bool:
        return self.size != 1 or super().__bool__()

    def __eq__(self, other: object) -> Any:
        return False if is_empty(other) else super().__eq__(other)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from it is a plain array, so that `if a == b` still raises."""
        return array[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class PointsAttribute(DeferredAttribute):  # type: ignore[misc]
    def __set__(self, instance: Any, value: Any) -> None:
        # A view would lose the mask, for which the set is to be refused.
        plain = isinstance(value, np.ndarray) and not np.ma.is_masked(value)
        vars(instance)[self.field.attname] = value.view(Points) if plain else value


def is_empty(value: object) -> bool:
    """Whether it is one of Django's EMPTY_VALUES."""
    return value is None or (isinstance(value, str | list | tuple | dict) and not value)


def listed(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray) else value
