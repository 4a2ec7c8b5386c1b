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
    from slosh_db.maintain.check import Fault
    from slosh_db.maintain.info import IndexInfo, Info
    from slosh_db.records import Hit, Hits, Record, Written, to_columns

    __version__: str

__all__ = [
    "AlreadyExists",
    "Collection",
    "Database",
    "Fault",
    "Hit",
    "Hits",
    "IndexInfo",
    "Info",
    "InvalidInput",
    "MissingExtra",
    "NotFound",
    "Record",
    "SchemaError",
    "ServerError",
    "SloshError",
    "Written",
    "connect",
    "to_columns",
]

# Loaded on first use, so that `slosh --help` does not wait for NumPy and SQLAlchemy.
_SUBMODULES = ("django", "embedding", "evaluation", "formats", "hashing", "orm", "plots", "sklearn")
_DEFINED_IN = {
    "collection": ("Collection",),
    "database": ("Database", "connect"),
    "maintain.check": ("Fault",),
    "maintain.info": ("IndexInfo", "Info"),
    "records": ("Hit", "Hits", "Record", "Written", "to_columns"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("slosh-db")
    if name in _SUBMODULES:
        return import_module(f"slosh_db.{name}")
    for module, names in _DEFINED_IN.items():
        if name in names:
            return getattr(import_module(f"slosh_db.{module}"), name)
    raise AttributeError(f"module 'slosh_db' has no attribute {name!r}")
