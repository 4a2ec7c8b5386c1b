"""Models of the tables in sql/schema/tables.sql. Read and join them; do not write them."""

from datetime import datetime
from typing import Any, ClassVar

from pgvector.sqlalchemy import VECTOR
from sqlalchemy import (
    REAL,
    BigInteger,
    DateTime,
    Double,
    FetchedValue,
    Identity,
    Index,
    MetaData,
    Text,
)
from sqlalchemy import func as sql
from sqlalchemy.dialects.postgresql import ARRAY, BIT, JSONB
from sqlalchemy.orm import DeclarativeBase, Mapped, column_property, mapped_column, synonym

_KEY = Text(collation="C")  # byte order, the same on every server and in Python


class Base(DeclarativeBase):
    metadata = MetaData(schema="slosh")
    type_annotation_map: ClassVar = {
        str: Text,
        float: Double,
        datetime: DateTime(timezone=True),
        dict[str, Any]: JSONB,
        list[Any]: ARRAY(Double),
    }


class StoredCollection(Base):
    """A collection's name and definition."""

    __tablename__ = "collections"

    id: Mapped[int] = mapped_column(Identity(), primary_key=True)
    name: Mapped[str] = mapped_column(unique=True)
    dim: Mapped[int]
    normalize: Mapped[str | None]
    embedding: Mapped[dict[str, Any]]
    hashing: Mapped[dict[str, Any]]
    unit: Mapped[float | None]
    index_id: Mapped[int | None]
    created_at: Mapped[datetime] = mapped_column(server_default=sql.now())
    generation: Mapped[int] = mapped_column(server_default=FetchedValue())
    version: Mapped[int] = mapped_column(BigInteger, server_default=FetchedValue())
    preset: Mapped[str | None]
    fitted_on: Mapped[int | None] = mapped_column(BigInteger)
    columns: Mapped[dict[str, Any] | None]
    fields: Mapped[list[str] | None] = mapped_column(ARRAY(Text))
    indexed_fields: Mapped[list[str]] = mapped_column(ARRAY(Text), server_default=FetchedValue())
    fitted_at: Mapped[datetime | None]
    old_triggers: Mapped[bool] = mapped_column(server_default=FetchedValue())
    srid: Mapped[int | None]


class CollectionArray(Base):
    """The numbers that define a collection's vectors: directions, landmarks, origin, ..."""

    __tablename__ = "collection_arrays"

    collection_id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(primary_key=True)
    numbers: Mapped[list[Any]]
    rows: Mapped[Any | None] = mapped_column(ARRAY(VECTOR()), deferred=True)


class StoredSet(Base):
    """A set as it was given."""

    __tablename__ = "sets"
    __table_args__ = (Index("sets_stored_at", "collection_id", "stored_at"),)

    collection_id: Mapped[int] = mapped_column(primary_key=True)
    key: Mapped[str] = mapped_column(_KEY, primary_key=True)
    meta: Mapped[dict[str, Any]] = mapped_column("metadata")
    points64: Mapped[list[Any] | None] = mapped_column("points", deferred=True)
    weights: Mapped[list[Any] | None]
    attachment: Mapped[int | None] = mapped_column(BigInteger)
    points32: Mapped[list[Any] | None] = mapped_column(ARRAY(REAL), deferred=True)
    stored_at: Mapped[datetime | None] = mapped_column(server_default=sql.now())
    points16: Mapped[bytes | None] = mapped_column(deferred=True)
    points: Mapped[list[Any]] = column_property(
        sql.slosh._given_points(points64, points32, points16, type_=ARRAY(Double))
    )


class FieldValue(Base):
    """An entry of the ordered index on chosen metadata fields."""

    __tablename__ = "field_values"

    collection_id: Mapped[int] = mapped_column(primary_key=True)
    field: Mapped[str] = mapped_column(_KEY, primary_key=True)
    number: Mapped[float] = mapped_column(primary_key=True)
    word: Mapped[str] = mapped_column(_KEY, primary_key=True)
    key: Mapped[str] = mapped_column(_KEY, primary_key=True)


class StoredVector(Base):
    """A set's vector, and a copy of its metadata."""

    __tablename__ = "vectors"
    __table_args__ = (
        Index(
            "vectors_metadata",
            "metadata",
            postgresql_using="gin",
            postgresql_ops={"metadata": "jsonb_path_ops"},
        ),
    )

    collection_id: Mapped[int] = mapped_column(primary_key=True)
    key: Mapped[str] = mapped_column(_KEY, primary_key=True)
    meta: Mapped[dict[str, Any]] = mapped_column("metadata")
    embedding: Mapped[Any] = mapped_column(VECTOR())
    generation: Mapped[int] = mapped_column(primary_key=True)

    # Outside the end of a refit a set has one vector, so `session.get` needs no generation.
    __mapper_args__: ClassVar[dict[str, Any]] = {"primary_key": [collection_id, key]}  # type: ignore[misc]


class StoredIndex(Base):
    """A collection's index. The live one is `StoredCollection.index_id`."""

    __tablename__ = "indexes"
    __table_args__ = (Index("indexes_collection", "collection_id"),)

    id: Mapped[int] = mapped_column(Identity(), primary_key=True)
    collection_id: Mapped[int]
    family: Mapped[str]
    settings: Mapped[dict[str, Any]]
    calibration: Mapped[Any] = mapped_column(JSONB)
    efforts: Mapped[Any] = synonym("calibration")
    size: Mapped[int] = mapped_column(BigInteger)
    built_at: Mapped[datetime] = mapped_column(server_default=sql.now())


class IndexVector(Base):
    """A row of one of an index's matrices, such as its axes or its centroids."""

    __tablename__ = "index_vectors"

    index_id: Mapped[int] = mapped_column(primary_key=True)
    matrix: Mapped[str] = mapped_column(_KEY, primary_key=True)
    position: Mapped[int] = mapped_column(primary_key=True)
    numbers: Mapped[Any | None] = mapped_column(VECTOR())
    members: Mapped[Any | None] = mapped_column(ARRAY(VECTOR()), deferred=True)


class Bucket(Base):
    """A set's place in one hash table. A build writes the rows in code order."""

    __tablename__ = "buckets"
    __table_args__ = (
        Index("buckets_code", "index_id", "code"),
        Index("buckets_written", "index_id", "written", postgresql_where="written IS NOT NULL"),
    )

    key: Mapped[str] = mapped_column(_KEY, primary_key=True)
    index_id: Mapped[int] = mapped_column(primary_key=True)
    code: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    written: Mapped[int | None] = mapped_column(BigInteger)
    sketch: Mapped[Any | None] = mapped_column(VECTOR())
    signature: Mapped[Any | None] = mapped_column(BIT(varying=True))


class BacklogEntry(Base):
    """Keys that were written during a rebuild."""

    __tablename__ = "backlog"

    id: Mapped[int] = mapped_column(BigInteger, Identity(), primary_key=True)
    collection_id: Mapped[int]
    keys: Mapped[list[str]] = mapped_column(ARRAY(Text))
