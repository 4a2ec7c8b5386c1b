"""Sets to vectors, such that the distance of two vectors is a distance of their sets."""

from collections.abc import Mapping
from typing import Any

from slosh_db.base import options
from slosh_db.embedding.base import Embedding
from slosh_db.embedding.covariance import Covariance
from slosh_db.embedding.coverage import Coverage
from slosh_db.embedding.fspool import FSPool
from slosh_db.embedding.gem import GeM
from slosh_db.embedding.geometry import LocalGeometry
from slosh_db.embedding.hyperplane import Hyperplane
from slosh_db.embedding.mindist import MinDist
from slosh_db.embedding.path import ResampledPath
from slosh_db.embedding.pose import Pose
from slosh_db.embedding.sliced import SlicedWasserstein
from slosh_db.embedding.vlad import VLAD
from slosh_db.embedding.whitening import Whitening

__all__ = [
    "VLAD",
    "Covariance",
    "Coverage",
    "Embedding",
    "FSPool",
    "GeM",
    "Hyperplane",
    "LocalGeometry",
    "MinDist",
    "Pose",
    "ResampledPath",
    "SlicedWasserstein",
    "Whitening",
    "from_settings",
]

# A class's name is stored with each collection that uses it.
REGISTRY: dict[str, type[Embedding]] = {
    cls.__name__: cls
    for cls in (
        SlicedWasserstein,
        LocalGeometry,
        Pose,
        Whitening,
        VLAD,
        ResampledPath,
        Coverage,
        MinDist,
        Hyperplane,
        FSPool,
        GeM,
        Covariance,
    )
}


def from_settings(settings: Mapping[str, Any]) -> Embedding:
    """Build an embedding from the `settings` of another.

    Args:
        settings: The class's name under "kind", and its options.

    Returns:
        An embedding that has learned nothing. Assign its `arrays` to restore a fitted one.

    Raises:
        InvalidInput: If the kind is unknown, or an option is out of range.
    """
    given = dict(settings)
    kind = options.choice("the embedding's kind", given.pop("kind", None), REGISTRY)
    if "inner" in given:
        given["inner"] = from_settings(given["inner"])
    return REGISTRY[kind](**given)
