"""The tables of the `slosh` schema as they are today. Read and join them; do not write them.

The large tables hold the set's key in every unique constraint, so Citus can distribute them by it.
No table has triggers or foreign keys. They would slow COPY, and Citus refuses to change a table
with a foreign key after parallel work in the same transaction.
"""

from datetime import datetime
from typing import Any, ClassVar

from pgvector.sqlalchemy import VECTOR
from sqlalchemy import BigInteger, DateTime, Double, Identity, Index, MetaData, Text
from sqlalchemy import func as sql
from sqlalchemy.dialects.postgresql import ARRAY, BIT, JSONB
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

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
    __tablename__ = "collections"

    id: Mapped[int] = mapped_column(Identity(), primary_key=True)
    name: Mapped[str] = mapped_column(unique=True)
    dim: Mapped[int]
    normalize: Mapped[str | None]
    embedding: Mapped[dict[str, Any]]
    hashing: Mapped[dict[str, Any]]
    # The distance that 1 between stored vectors stands for. NULL until the first write.
    unit: Mapped[float | None]
    # The generation that searches use.
    index_id: Mapped[int | None]
    created_at: Mapped[datetime] = mapped_column(server_default=sql.now())


class CollectionArray(Base):
    """The numbers that define a collection's vectors: directions, landmarks, origin, ..."""

    __tablename__ = "collection_arrays"

    collection_id: Mapped[int] = mapped_column(primary_key=True)
    name: Mapped[str] = mapped_column(primary_key=True)
    numbers: Mapped[list[Any]]


class StoredSet(Base):
    """A set as it was given. All else can be rebuilt from here, and its row is the key's lock."""

    __tablename__ = "sets"

    collection_id: Mapped[int] = mapped_column(primary_key=True)
    key: Mapped[str] = mapped_column(_KEY, primary_key=True)
    meta: Mapped[dict[str, Any]] = mapped_column("metadata")
    points: Mapped[list[Any]]
    weights: Mapped[list[Any] | None]


class StoredVector(Base):
    """What a rerank reads: the vector, and a copy of the metadata."""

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


class StoredIndex(Base):
    """One generation of a collection's index."""

    __tablename__ = "indexes"

    id: Mapped[int] = mapped_column(Identity(), primary_key=True)
    collection_id: Mapped[int]
    family: Mapped[str]
    settings: Mapped[dict[str, Any]]
    efforts: Mapped[Any] = mapped_column(JSONB)
    size: Mapped[int] = mapped_column(BigInteger)
    built_at: Mapped[datetime] = mapped_column(server_default=sql.now())


class IndexVector(Base):
    """A row of one of an index's matrices: center, axes, centroids or planes."""

    __tablename__ = "index_vectors"

    index_id: Mapped[int] = mapped_column(primary_key=True)
    matrix: Mapped[str] = mapped_column(_KEY, primary_key=True)
    position: Mapped[int] = mapped_column(primary_key=True)
    numbers: Mapped[Any] = mapped_column(VECTOR())


class Bucket(Base):
    """A set's place in one hash table. A build writes the rows in code order."""

    __tablename__ = "buckets"
    __table_args__ = (
        Index("buckets_code", "index_id", "code"),
        Index("buckets_written", "index_id", "written", postgresql_where="written IS NOT NULL"),
    )

    # The key comes first, or a planner without statistics takes this index to find codes.
    key: Mapped[str] = mapped_column(_KEY, primary_key=True)
    index_id: Mapped[int] = mapped_column(primary_key=True)
    code: Mapped[int] = mapped_column(BigInteger, primary_key=True)
    # The transaction that filed the set after the build, so that clients can ask what is new.
    written: Mapped[int | None] = mapped_column(BigInteger)
    sketch: Mapped[Any | None] = mapped_column(VECTOR())
    signature: Mapped[Any | None] = mapped_column(BIT(varying=True))


class BacklogEntry(Base):
    """Keys that were written during a rebuild, which files them before it switches."""

    __tablename__ = "backlog"

    id: Mapped[int] = mapped_column(BigInteger, Identity(), primary_key=True)
    collection_id: Mapped[int]
    keys: Mapped[list[str]] = mapped_column(ARRAY(Text))
