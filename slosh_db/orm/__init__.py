"""Sets as a column of an application's own SQLAlchemy models."""

from slosh_db.orm import autogenerate as _autogenerate  # noqa: F401  (registers with Alembic)
from slosh_db.orm import events as _events  # noqa: F401  (registers with SQLAlchemy)
from slosh_db.orm.column import PointsType, set_column
from slosh_db.orm.ddl import attach_column, drop_collection
from slosh_db.orm.query import containing, maxsim, nearest, neighbors, within
from slosh_db.storage.models import (
    Bucket,
    CollectionArray,
    IndexVector,
    StoredCollection,
    StoredIndex,
    StoredSet,
    StoredVector,
)

__all__ = [
    "Bucket",
    "CollectionArray",
    "IndexVector",
    "PointsType",
    "StoredCollection",
    "StoredIndex",
    "StoredSet",
    "StoredVector",
    "attach_column",
    "containing",
    "drop_collection",
    "maxsim",
    "nearest",
    "neighbors",
    "set_column",
    "within",
]
