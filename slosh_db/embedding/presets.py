"""Names for the options that suit each kind of data."""

from collections.abc import Callable
from typing import NamedTuple

from slosh_db.base import limits, options
from slosh_db.embedding import normalize as normalizing
from slosh_db.embedding.base import Embedding
from slosh_db.embedding.learned.coverage import Coverage
from slosh_db.embedding.learned.vlad import VLAD
from slosh_db.embedding.learned.whitening import Whitening
from slosh_db.embedding.shape.geometry import LocalGeometry
from slosh_db.embedding.shape.path import ResampledPath
from slosh_db.embedding.shape.pose import Pose
from slosh_db.errors import InvalidInput, quoted


class Preset(NamedTuple):
    """The options of `create_collection` that a preset stands for."""

    embedding: Embedding
    normalize: str | None
    hashing: str | None


class _Recipe(NamedTuple):
    embedding: Callable[[int], Embedding]
    dims: tuple[int, ...] | None = None
    takes_lonlat: bool = True
    hashing: str | None = None
    normalize: str | None = None


_RECIPES = {
    "shapes": _Recipe(lambda dim: Whitening(dim, inner=LocalGeometry(dim)), dims=(2, 3)),
    "rotated-shapes": _Recipe(
        lambda dim: Whitening(dim, inner=Pose(dim, inner=LocalGeometry(dim))), dims=(2, 3)
    ),
    "features": _Recipe(VLAD, takes_lonlat=False),
    "tracks": _Recipe(ResampledPath),
    "parts": _Recipe(Coverage, hashing="Postings"),
    "tokens": _Recipe(Coverage, hashing="Signatures", normalize="cosine"),
}

NAMES = tuple(_RECIPES)


def expand(name: str, dim: int, normalize: str | None = None) -> Preset:
    """The options that a preset stands for.

    Args:
        name: One of `NAMES`.
        dim: How many coordinates the collection's points have.
        normalize: The collection's `normalize`. With "lonlat" the embedding has three dimensions.

    Returns:
        A fresh embedding, with the `normalize` and the hash family that go with it.

    Raises:
        InvalidInput: If the name is unknown, or the preset does not suit `dim` or `normalize`.
    """
    recipe = _RECIPES[options.choice("preset", name, NAMES)]
    dim = options.whole("dim", dim, 1, limits.DIM)
    if recipe.dims is not None and dim not in recipe.dims:
        raise InvalidInput(f"the preset {quoted(name)} is for 2-D and 3-D points, not dim={dim}")
    clashes = recipe.normalize is not None and normalize not in (None, recipe.normalize)
    if clashes or (normalize == "lonlat" and not recipe.takes_lonlat):
        raise InvalidInput(f'the preset {quoted(name)} does not suit normalize="{normalize}"')
    embedding = recipe.embedding(normalizing.embedded_dim(dim, normalize))
    return Preset(embedding, normalize or recipe.normalize, recipe.hashing)
