"""Sets to vectors, such that the distance of two vectors is a distance of their sets."""

import sys
from collections.abc import Mapping
from typing import Any

from slosh_db.base import options
from slosh_db.embedding import mindist, sliced
from slosh_db.embedding.base import Embedding
from slosh_db.embedding.baselines.covariance import Covariance
from slosh_db.embedding.baselines.fspool import FSPool
from slosh_db.embedding.baselines.gem import GeM
from slosh_db.embedding.learned.coverage import Coverage
from slosh_db.embedding.learned.vlad import VLAD
from slosh_db.embedding.learned.whitening import Whitening
from slosh_db.embedding.mindist.hyperplane import Hyperplane
from slosh_db.embedding.mindist.sets import MinDist
from slosh_db.embedding.shape.geometry import LocalGeometry
from slosh_db.embedding.shape.path import ResampledPath
from slosh_db.embedding.shape.pose import Pose
from slosh_db.embedding.sliced.wasserstein import SlicedWasserstein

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

# A pickle names the module that its class was in when it was written.
for _old in "covariance coverage fspool gem geometry hyperplane path pose vlad whitening".split():  # noqa: SIM905
    sys.modules[f"{__name__}.{_old}"] = sys.modules[__name__]
sliced.SlicedWasserstein, mindist.MinDist = SlicedWasserstein, MinDist  # type: ignore[attr-defined]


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
