"""A scikit-learn transformer from sets of points to vectors. It needs no database."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from slosh_db.base.extras import require
from slosh_db.base.points import Floats, PointSet, check_set
from slosh_db.catalog.encoder import Encoder
from slosh_db.embedding import Embedding
from slosh_db.errors import InvalidInput
from slosh_db.records import Record

__all__ = ["SetVectorizer"]

_base = require("sklearn.base", "sklearn")
_validation = require("sklearn.utils.validation", "sklearn")


class SetVectorizer(
    _base.ClassNamePrefixFeaturesOutMixin,  # type: ignore[misc, name-defined]
    _base.TransformerMixin,  # type: ignore[misc, name-defined]
    _base.BaseEstimator,  # type: ignore[misc, name-defined]
):
    """Turns each set of points into one row of features.

    A sample is an array with one row for each point, or a `Record`, which may have weights. Sets
    may differ in size. Their dimension is taken from the data.

    Args:
        preset: One of `slosh_db.embedding.presets.NAMES`, or None for the default embedding.
        embedding: In place of a preset, an embedding or its text, such as "MinDist(count=16)".
            Only its options count: `fit` learns the rest afresh.
        normalize: None, "center", "unit", "lonlat" or "cosine", as for a collection.

    Attributes:
        embedding_: The fitted embedding.
        dim_: How many coordinates a point has.
    """

    def __init__(
        self,
        preset: str | None = None,
        *,
        embedding: Embedding | str | None = None,
        normalize: str | None = None,
    ) -> None:
        self.preset = preset
        self.embedding = embedding
        self.normalize = normalize

    def fit(self, X: Iterable[Any], y: Any = None) -> Self:
        """Learn whatever the embedding takes from data.

        Args:
            X: The sets.
            y: Ignored.

        Returns:
            This transformer.

        Raises:
            InvalidInput: If there is no set, one is malformed, or the options do not suit them.
        """
        samples = _samples(X)
        if not samples:
            raise InvalidInput("fit needs at least one set")
        dim = check_set(*samples[0], None, "set 0").points.shape[1]
        encoder = Encoder.define(dim, self.embedding, self.normalize, self.preset).unfitted()
        self.embedding_ = encoder.embedding.fitted(_prepared(encoder, samples))
        self.dim_ = dim
        self._encoder = encoder
        self._n_features_out = self.embedding_.length
        return self

    def transform(self, X: Iterable[Any]) -> Floats:
        """Embed sets.

        Args:
            X: The sets.

        Returns:
            One row for each set.

        Raises:
            InvalidInput: If a set is malformed, or of another dimension than those in `fit`.
            sklearn.exceptions.NotFittedError: Before `fit`.
        """
        _validation.check_is_fitted(self)
        return self.embedding_.vectors(_prepared(self._encoder, _samples(X)))

    def fit_transform(self, X: Iterable[Any], y: Any = None) -> Floats:
        """`fit` and then `transform`, with the same arguments and errors. X is read only once."""
        sets = X if hasattr(X, "__len__") or not isinstance(X, Iterable) else list(X)
        return self.fit(sets).transform(sets)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        return tags


def _samples(sets: Any) -> list[tuple[Any, Any]]:
    if hasattr(sets, "columns"):  # a frame, as ColumnTransformer passes for a list of names
        if len(sets.columns) != 1:
            raise InvalidInput(f"X must be one column of sets, not {len(sets.columns)} columns")
        sets = sets.to_series() if hasattr(sets, "to_series") else np.asarray(sets)[:, 0]
    if not isinstance(sets, Iterable):
        raise InvalidInput("X must be a list of sets")
    return [(one.points, one.weights) if isinstance(one, Record) else (one, None) for one in sets]


def _prepared(encoder: Encoder, samples: list[tuple[Any, Any]]) -> list[PointSet]:
    return encoder.normalized([encoder.check(*one, f"set {i}") for i, one in enumerate(samples)])
