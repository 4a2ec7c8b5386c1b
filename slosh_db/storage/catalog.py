"""Create and drop collections on a SQLAlchemy connection, which may be an application's own."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection, Row, delete, func, insert, select, text
from sqlalchemy.dialects import postgresql

from slosh_db.base.points import Floats
from slosh_db.storage import models

_COLLECTIONS = models.Base.metadata.tables["slosh.collections"]


def installed(connection: Connection) -> bool:
    return bool(connection.scalar(text("SELECT to_regclass('slosh.attachments') IS NOT NULL")))


def find(connection: Connection, name: str) -> Row[Any] | None:
    return connection.execute(select(_COLLECTIONS).where(_COLLECTIONS.c.name == name)).first()


def add(connection: Connection, values: Mapping[str, Any], arrays: Mapping[str, Floats]) -> bool:
    """Returns False if the name is taken."""
    statement = postgresql.insert(_COLLECTIONS).values(values).on_conflict_do_nothing()
    collection_id = connection.scalar(statement.returning(_COLLECTIONS.c.id))
    if collection_id is None:
        return False
    for name, numbers in arrays.items():
        connection.execute(
            insert(models.CollectionArray).values(
                collection_id=collection_id, name=name, numbers=numbers.tolist()
            )
        )
    return True


def drop(connection: Connection, name: str) -> int | None:
    """Returns the id that the collection had, if there was one."""
    found = find(connection, name)
    if found is None:
        return None
    connection.execute(select(func.slosh.detach(name)))
    for lock in ("rebuild", "cleanup", "write"):
        connection.execute(
            text("SELECT pg_advisory_xact_lock(slosh._lock_class(:lock), CAST(:id AS integer))"),
            {"lock": lock, "id": found.id},
        )
    index = models.StoredIndex
    index_ids = connection.scalars(select(index.id).where(index.collection_id == found.id)).all()
    connection.execute(delete(_COLLECTIONS).where(_COLLECTIONS.c.id == found.id))
    for filed in (models.IndexVector, models.Bucket):
        connection.execute(delete(filed).where(filed.index_id.in_(index_ids)))
    for owned in (
        index,
        models.CollectionArray,
        models.StoredVector,
        models.StoredSet,
        models.BacklogEntry,
    ):
        connection.execute(delete(owned).where(owned.collection_id == found.id))
    return int(found.id)


def attach(connection: Connection, name: str, table: str, key: str, points: str) -> None:
    """`table` is as SQL writes it, quoted where needed."""
    connection.execute(
        text("SELECT slosh.attach(:name, CAST(CAST(:table AS text) AS regclass), :key, :points)"),
        {"name": name, "table": table, "key": key, "points": points},
    )


def attachments(connection: Connection) -> list[Row[Any]]:
    """Each attached collection with its table, or nothing if the schema is not installed."""
    if not installed(connection):
        return []
    statement = text(
        "SELECT a.collection, n.nspname AS schema, t.relname AS table, a.key_column,"
        " a.points_column, c.dim, c.normalize, c.embedding::text, c.hashing::text"
        " FROM slosh.attachments a JOIN pg_class t ON t.oid = a.source"
        " JOIN pg_namespace n ON n.oid = t.relnamespace"
        " JOIN slosh.collections c ON c.name = a.collection"
    )
    return list(connection.execute(statement))
