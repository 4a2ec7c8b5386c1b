"""Arrow's tensor columns, which store each cell as a flat list and declare its shape."""

import re
from typing import Any, NamedTuple

import numpy as np

from slosh_db.errors import InvalidInput


class Tensors(NamedTuple):
    shape: list[int] | None  # as stored. None if each cell has its own
    permutation: list[int] | None  # which stored axis each axis of the tensor is

    def cell(self, stored: Any) -> Any:
        if stored is None:
            return None
        if isinstance(stored, dict):
            data, shape = stored["data"], stored["shape"]
        elif self.shape is None:
            raise InvalidInput("a column holds tensors whose shape is not declared as Arrow does")
        else:
            data, shape = stored, self.shape
        tensor = np.asarray(data, np.float64).reshape(shape)
        return tensor.transpose(self.permutation) if self.permutation else tensor


def declared(column_type: str) -> Tensors | None:
    """From the type as text, since pyarrow, pandas and polars have no other form in common.

    None for other columns, and for tensors with one axis, which are plain lists.
    """

    def numbers(name: str) -> list[int] | None:
        found = re.search(rf"\b{name}\W+\[([\d, ]+)\]", column_type)
        return list(map(int, found[1].split(","))) if found else None

    if not re.match(r"(extension\W+)?(arrow|ray)\.[\w.]*tensor", column_type, re.I):
        return None
    shape = numbers("shape") or numbers(r"arrow_tensor\w*")  # Ray gives the bare shape
    return None if shape and len(shape) == 1 else Tensors(shape, numbers("permutation"))
