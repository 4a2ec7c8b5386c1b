"""Sets to vectors, such that the distance of two vectors is a distance of their sets."""

from slosh_db.embedding.base import Embedding
from slosh_db.embedding.covariance import Covariance
from slosh_db.embedding.fspool import FSPool
from slosh_db.embedding.gem import GeM
from slosh_db.embedding.hyperplane import Hyperplane
from slosh_db.embedding.mindist import MinDist
from slosh_db.embedding.sliced import SlicedWasserstein

__all__ = ["Covariance", "Embedding", "FSPool", "GeM", "Hyperplane", "MinDist", "SlicedWasserstein"]

# A class's name is stored with each collection that uses it.
REGISTRY: dict[str, type[Embedding]] = {
    cls.__name__: cls
    for cls in (
        SlicedWasserstein,
        MinDist,
        Hyperplane,
        FSPool,
        GeM,
        Covariance,
    )
}
