"""Create the sketches table"""

import sqlalchemy as sa
from alembic import op

import slosh_db.orm

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "sketches",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("author", sa.String(), nullable=False),
        sa.Column("points", slosh_db.orm.column.PointsType(dim=2), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index(op.f("ix_sketches_author"), "sketches", ["author"], unique=False)
    slosh_db.orm.attach_column(
        op.get_bind(),
        collection="sketches",
        dim=2,
        normalize="center",
        table='"sketches"',
        key_column="id",
        points_column="points",
    )


def downgrade() -> None:
    slosh_db.orm.drop_collection(op.get_bind(), collection="sketches", table='"sketches"')
    op.drop_index(op.f("ix_sketches_author"), table_name="sketches")
    op.drop_table("sketches")
