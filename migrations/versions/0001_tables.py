"""Create the tables."""

from functools import partial
from typing import Any

import sqlalchemy as sa
from alembic.operations import Operations
from pgvector.sqlalchemy import VECTOR
from sqlalchemy.dialects.postgresql import ARRAY, BIT, JSONB

revision = "0001"
down_revision = None

_BYTE_ORDERED = sa.Text(collation="C")

_TUNING = (
    # Keep rows whole and uncompressed wherever a page can hold them.
    "ALTER TABLE slosh.sets SET (toast_tuple_target = 8160),"
    " ALTER points SET STORAGE EXTERNAL, ALTER weights SET STORAGE EXTERNAL",
    "ALTER TABLE slosh.vectors SET (toast_tuple_target = 8160), ALTER embedding SET STORAGE MAIN",
    "ALTER TABLE slosh.index_vectors SET (toast_tuple_target = 8160),"
    " ALTER numbers SET STORAGE MAIN",
    "ALTER TABLE slosh.buckets ALTER sketch SET STORAGE PLAIN, ALTER signature SET STORAGE PLAIN",
    "ALTER TABLE slosh.collection_arrays ALTER numbers SET STORAGE EXTERNAL",
    # No plan depends on these, and ANALYZE spends most of its time on them.
    "ALTER TABLE slosh.sets ALTER points SET STATISTICS 0, ALTER weights SET STATISTICS 0,"
    " ALTER metadata SET STATISTICS 0",
    "ALTER TABLE slosh.vectors ALTER embedding SET STATISTICS 0",
    "ALTER TABLE slosh.buckets ALTER sketch SET STATISTICS 0, ALTER signature SET STATISTICS 0",
    # A tenth of the usual sample tells the plans all that they need.
    "ALTER TABLE slosh.sets ALTER collection_id SET STATISTICS 10, ALTER key SET STATISTICS 10",
    "ALTER TABLE slosh.vectors ALTER collection_id SET STATISTICS 20, ALTER key SET STATISTICS 10,"
    " ALTER metadata SET STATISTICS 20",
    "ALTER TABLE slosh.buckets ALTER index_id SET STATISTICS 10, ALTER key SET STATISTICS 10,"
    " ALTER code SET STATISTICS 10, ALTER written SET STATISTICS 10",
    # Plans are shared by all collections, so they must assume that any one may be the largest.
    "ALTER TABLE slosh.sets ALTER collection_id SET (n_distinct = 1)",
    "ALTER TABLE slosh.vectors ALTER collection_id SET (n_distinct = 1)",
    "ALTER TABLE slosh.buckets ALTER index_id SET (n_distinct = 1)",
    # Every filtered scan reads the whole pending list.
    "ALTER INDEX slosh.vectors_metadata SET (gin_pending_list_limit = 128)",
)


def upgrade(op: Operations) -> None:
    table = partial(op.create_table, schema="slosh")
    table(
        "collections",
        sa.Column("id", sa.Integer, sa.Identity(), primary_key=True),
        sa.Column("name", sa.Text, nullable=False, unique=True),
        sa.Column("dim", sa.Integer, nullable=False),
        sa.Column("normalize", sa.Text),
        sa.Column("embedding", JSONB, nullable=False),
        sa.Column("hashing", JSONB, nullable=False),
        sa.Column("unit", sa.Double),
        sa.Column("index_id", sa.Integer),
        _timestamp("created_at"),
    )
    table(
        "collection_arrays",
        sa.Column("collection_id", sa.Integer, primary_key=True),
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("numbers", ARRAY(sa.Double), nullable=False),
    )
    table(
        "sets",
        *_set_columns(),
        sa.Column("points", ARRAY(sa.Double), nullable=False),
        sa.Column("weights", ARRAY(sa.Double)),
    )
    table(
        "vectors",
        *_set_columns(),
        sa.Column("embedding", VECTOR(), nullable=False),
        sa.Index(
            "vectors_metadata",
            "metadata",
            postgresql_using="gin",
            postgresql_ops={"metadata": "jsonb_path_ops"},
        ),
    )
    table(
        "indexes",
        sa.Column("id", sa.Integer, sa.Identity(), primary_key=True),
        sa.Column("collection_id", sa.Integer, nullable=False),
        sa.Column("family", sa.Text, nullable=False),
        sa.Column("settings", JSONB, nullable=False),
        sa.Column("efforts", JSONB, nullable=False),
        sa.Column("size", sa.BigInteger, nullable=False),
        _timestamp("built_at"),
    )
    table(
        "index_vectors",
        sa.Column("index_id", sa.Integer, primary_key=True),
        sa.Column("matrix", _BYTE_ORDERED, primary_key=True),
        sa.Column("position", sa.Integer, primary_key=True),
        sa.Column("numbers", VECTOR(), nullable=False),
    )
    table(
        "buckets",
        sa.Column("key", _BYTE_ORDERED, primary_key=True),
        sa.Column("index_id", sa.Integer, primary_key=True),
        sa.Column("code", sa.BigInteger, primary_key=True),
        sa.Column("written", sa.BigInteger),
        sa.Column("sketch", VECTOR()),
        sa.Column("signature", BIT(varying=True)),
        sa.Index("buckets_code", "index_id", "code"),
        sa.Index("buckets_written", "index_id", "written", postgresql_where="written IS NOT NULL"),
    )
    table(
        "backlog",
        sa.Column("id", sa.BigInteger, sa.Identity(), primary_key=True),
        sa.Column("collection_id", sa.Integer, nullable=False),
        sa.Column("keys", ARRAY(sa.Text), nullable=False),
    )
    for statement in _TUNING:
        op.execute(statement)


def _set_columns() -> list[sa.Column[Any]]:
    return [
        sa.Column("collection_id", sa.Integer, primary_key=True),
        sa.Column("key", _BYTE_ORDERED, primary_key=True),
        sa.Column("metadata", JSONB, nullable=False),
    ]


def _timestamp(name: str) -> sa.Column[Any]:
    return sa.Column(name, sa.DateTime(timezone=True), nullable=False, server_default=sa.func.now())
