"""Arrays that cannot change behind a session's back."""

from typing import Any

import numpy as np

from slosh_db.base.points import Floats


class FrozenArray(np.ndarray[Any, np.dtype[np.float64]]):
    """A read-only array. As with a tuple, `+=` and its like give a new value."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        return getattr(ufunc, method)(*map(_plain, inputs), **options)

    def __repr__(self) -> str:
        return repr(_plain(self))

    def __reduce_ex__(self, protocol: Any) -> Any:
        return (np.array if self.flags.writeable else frozen), (np.array(self),)


def frozen(points: Floats) -> Floats:
    """Takes over `points`, which nobody else may hold."""
    points.flags.writeable = False
    return points.view(FrozenArray)


def equal(one: Any, other: Any) -> bool:
    try:
        return one is other or np.array_equal(one, other)
    except ValueError:
        return False


def _plain(value: Any) -> Any:
    return value.view(np.ndarray) if isinstance(value, FrozenArray) else value


def _copying(name: str) -> Any:
    in_place = getattr(np.ndarray, name)

    def operator(self: FrozenArray, other: Any) -> Any:
        return in_place(self if self.flags.writeable else np.array(self), other)

    return operator


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul"):
    setattr(FrozenArray, f"__i{_name}__", _copying(f"__i{_name}__"))
