"""Similarity search over sets of vectors in PostgreSQL."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from slosh_db.errors import (
    AlreadyExists,
    InvalidInput,
    MissingExtra,
    NotFound,
    SchemaError,
    ServerError,
    SloshError,
)

if TYPE_CHECKING:
    from slosh_db.collection import Collection
    from slosh_db.database import Database, connect
    from slosh_db.records import Hit, Record

__all__ = [
    "AlreadyExists",
    "Collection",
    "Database",
    "Hit",
    "InvalidInput",
    "MissingExtra",
    "NotFound",
    "Record",
    "SchemaError",
    "ServerError",
    "SloshError",
    "connect",
]

# Loaded on first use, so that `slosh --help` does not wait for NumPy and SQLAlchemy.
_HOMES = {
    "Collection": "collection",
    "Database": "database",
    "connect": "database",
    "Hit": "records",
    "Record": "records",
}


def __getattr__(name: str) -> Any:
    if name in ("embedding", "formats", "hashing", "orm"):
        return import_module(f"slosh_db.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'slosh_db' has no attribute {name!r}")
    return getattr(import_module(f"slosh_db.{_HOMES[name]}"), name)
