"""Embeddings that add a step before or after another one."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np

from slosh_db.base.points import Floats, PointSet
from slosh_db.embedding.base import Embedding
from slosh_db.embedding.sliced.wasserstein import SlicedWasserstein
from slosh_db.errors import InvalidInput

_PREFIX = "inner."


@dataclass(repr=False, kw_only=True)
class Wrapper(Embedding):
    """Holds `inner`, whose settings nest in its own and whose arrays are named `inner.<name>`."""

    inner: Embedding = cast(Embedding, None)  # noqa: RUF009 (the default depends on dim)

    def _check_options(self) -> None:
        name = type(self).__name__
        if self.compress:
            raise InvalidInput(f"{name} takes no compress: give that to its inner embedding")
        self.compress = False
        if self.inner is None:
            self.inner = SlicedWasserstein(self.dim)
        if not isinstance(self.inner, Embedding):
            raise InvalidInput(f"inner must be an embedding, not {self.inner!r}")
        if self.inner.dim != self.dim:
            raise InvalidInput(f"inner must have {name}'s dim={self.dim}, not {self.inner.dim}")

    @property
    def _length(self) -> int:
        return self.inner.length

    @property
    def settings(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, **self._options(), "inner": self.inner.settings}

    @property
    def arrays(self) -> dict[str, Floats]:
        return self._arrays | {_PREFIX + name: array for name, array in self.inner.arrays.items()}

    @arrays.setter
    def arrays(self, arrays: dict[str, Floats]) -> None:
        nested = {name for name in arrays if name.startswith(_PREFIX)}
        self._restore({name: array for name, array in arrays.items() if name not in nested})
        self.inner = copy.copy(self.inner)  # other embeddings may hold the same one
        self.inner.arrays = {name.removeprefix(_PREFIX): arrays[name] for name in nested}

    @property
    def needs_data(self) -> bool:
        return self.inner.needs_data

    @property
    def learns(self) -> bool:
        return self.inner.learns

    @property
    def ordered(self) -> bool:
        return self.inner.ordered

    def fitted(self, sets: Sequence[PointSet]) -> Self:
        if not (self.needs_data or self.learns):
            return self
        sets = [one.support() for one in sets]
        fitted = copy.copy(self)
        fitted.inner = self.inner.fitted(self._for_inner(sets))
        random = np.random.default_rng(self.seed)
        fitted._restore(self._draw(random) | fitted._learn(sets, random))
        return fitted

    def aligned(self, sets: Sequence[PointSet]) -> list[PointSet]:
        return self.inner.aligned(self._for_inner(super().aligned(sets)))

    def _for_inner(self, sets: Sequence[PointSet]) -> Sequence[PointSet]:
        return sets
