"""Vectors to sketches and bucket codes."""

from slosh_db.hashing.base import HashFamily
from slosh_db.hashing.kmeans import KMeans
from slosh_db.hashing.oporp import Oporp
from slosh_db.hashing.postings import Postings
from slosh_db.hashing.pstable import PStable
from slosh_db.hashing.sign import Sign
from slosh_db.hashing.signatures import Signatures

__all__ = ["HashFamily", "KMeans", "Oporp", "PStable", "Postings", "Sign", "Signatures"]

# A class's name is stored with each index that uses it.
REGISTRY: dict[str, type[HashFamily]] = {
    cls.__name__: cls
    for cls in (
        KMeans,
        PStable,
        Sign,
        Oporp,
        Postings,
        Signatures,
    )
}
