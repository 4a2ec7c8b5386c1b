"""Set columns on an application's models."""

import asyncio
import uuid

import numpy as np
import psycopg
import pytest
from alembic import command
from alembic.autogenerate import compare_metadata, produce_migrations, render_python_code
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.operations import Operations
from helpers import BruteForce, blobs
from sqlalchemy import (
    ForeignKey,
    Integer,
    MetaData,
    Text,
    Uuid,
    func,
    insert,
    select,
    text,
)
from sqlalchemy import orm as sa_orm
from sqlalchemy.exc import StatementError
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column, relationship

import slosh_db
from slosh_db import InvalidInput, Record
from slosh_db.embedding import MinDist, SlicedWasserstein
from slosh_db.orm import StoredCollection, StoredSet, StoredVector, nearest, set_column

SETS = [record.points for record in blobs(40)]
KEYS = {Integer: int, Text: lambda i: f"ké'y%{i}", Uuid: lambda i: uuid.UUID(int=i * 10**30)}


def models(collection, key_type=Integer, **options):
    class Base(DeclarativeBase):
        pass

    class Site(Base):
        __tablename__ = f"{collection}_sites"
        name: Mapped[str] = mapped_column(primary_key=True)

    class Scan(Base):
        __tablename__ = f"{collection} Scans"
        id = mapped_column("scan id", key_type, primary_key=True)
        site_name: Mapped[str | None] = mapped_column(ForeignKey(Site.name))
        site: Mapped[Site] = relationship()
        points: Mapped[np.ndarray | None] = set_column(collection, dim=2, **options)

    return Base, Site, Scan


@pytest.fixture
def filled(engine, name, request):
    key_type = getattr(request, "param", Integer)
    base, site, scan = models(name, key_type)
    base.metadata.create_all(engine)
    with Session(engine) as session:
        sites = [site(name="north"), site(name="south")]
        session.add_all(
            scan(id=KEYS[key_type](i), site=sites[i % 2], points=points)
            for i, points in enumerate(SETS)
        )
        session.commit()
        yield session, site, scan
    base.metadata.drop_all(engine)


@pytest.mark.parametrize("filled", KEYS, indirect=True)
def test_nearest_filters_before_the_top_k(filled, url):
    session, _, scan = filled
    south = [
        Record(one.id, one.points)
        for one in session.scalars(select(scan))
        if one.site_name == "south"
    ]
    truth = BruteForce(SlicedWasserstein(2), south).distances(SETS[0])
    expected = sorted(truth, key=truth.get)[:5]
    statement = nearest(scan.points, SETS[0], k=5, where=scan.site_name == "south")
    found = session.execute(statement).all()
    assert [str(one.id) for one, _ in found] == expected
    assert [distance for _, distance in found] == pytest.approx(
        [truth[key] for key in expected], rel=1e-5
    )

    async def search():
        engine = create_async_engine(
            "postgresql+psycopg://", async_creator=lambda: psycopg.AsyncConnection.connect(url)
        )
        async with AsyncSession(engine) as other:
            keys = [str(one.id) for one in await other.scalars(statement)]
        await engine.dispose()
        return keys

    assert asyncio.run(search()) == expected


def test_nearest_is_an_ordinary_select(filled):
    session, site, scan = filled
    statement = nearest(scan.points, SETS[3], k=4)
    loaded = session.scalars(
        statement.options(sa_orm.joinedload(scan.site), sa_orm.defer(scan.points))
    ).all()
    assert (loaded[0].id, "site" in vars(loaded[0])) == (3, True)
    reranked = nearest(scan.points, SETS[3], k=4, rerank="chamfer")
    assert session.scalar(reranked.options(sa_orm.joinedload(scan.site))).site.name == "south"
    assert session.scalar(reranked.with_only_columns(scan.id)) == 3
    assert session.execute(statement.join(scan.site).add_columns(site.name)).first()[2] == "south"
    inner = statement.subquery()
    assert session.execute(select(func.count(), func.min(inner.c.distance))).one() == (
        4,
        pytest.approx(0, abs=1e-6),
    )
    other = sa_orm.aliased(scan)
    aliased = nearest(other.points, SETS[3], k=30, where=other.site.has(site.name == "north"))
    assert sorted(one.id for one in session.scalars(aliased)) == list(range(0, 40, 2))
    assert (
        session.scalar(
            nearest(scan.points, [SETS[5][0], *SETS[5]], 1, weights=[0] + [1] * len(SETS[5]))
        ).id
        == 5
    )


def test_writes_are_indexed_in_the_applications_transaction(filled, db, name):
    session, _, scan = filled

    def closest(x):
        return session.scalar(nearest(scan.points, [[x, x]], k=1)).id

    session.add(scan(id=100, points=[[100, 100]]))
    session.execute(
        insert(scan), [{"id": 200, "points": np.full((1, 2), 200)}, {"id": 201, "points": None}]
    )
    session.execute(text(f"""INSERT INTO "{name} Scans" VALUES (300, NULL, '{{{{300,300}}}}')"""))
    session.get(scan, 1).points = np.full((2, 2), 400.0)
    assert [closest(x) for x in (100, 200, 300, 400)] == [100, 200, 300, 1]
    session.rollback()
    assert db.collection(name).count() == 40
    assert np.array_equal(db.collection(name).get(1).points, SETS[1])


def test_mistakes_are_loud(filled):
    session, _, scan = filled
    with pytest.raises(ValueError, match="read-only"):
        session.get(scan, 1).points[0, 0] = 5
    with pytest.raises(InvalidInput, match="not a set_column"):
        nearest(scan.site_name, SETS[0])
    with pytest.raises(InvalidInput, match="dimension 3"):
        nearest(scan.points, [[1, 2, 3]])
    session.add(scan(id=99, points=[[np.nan, 0]]))
    with pytest.raises(StatementError, match="NaN"):
        session.flush()


def test_the_librarys_models_can_be_read_and_joined(filled, name):
    statement = (
        select(StoredSet, StoredVector)
        .join(StoredCollection, StoredCollection.id == StoredSet.collection_id)
        .join(
            StoredVector,
            (StoredVector.collection_id == StoredSet.collection_id)
            & (StoredVector.key == StoredSet.key),
        )
        .where(StoredCollection.name == name, StoredSet.key == "2")
    )
    stored, vector = filled[0].execute(statement).one()
    assert (stored.points, stored.meta, len(vector.embedding)) == (SETS[2].tolist(), {}, 256)


def test_create_all_and_drop_all_need_no_preparation(empty):
    base, *_ = models("scans")
    for _ in range(2):
        base.metadata.create_all(empty)
        assert slosh_db.connect(empty).collections() == ["scans"]
        base.metadata.drop_all(empty)
        assert slosh_db.connect(empty).collections() == []


@pytest.mark.parametrize("include_schemas", [False, True])
def test_autogenerate_attaches_and_leaves_our_schema_alone(empty, include_schemas):
    base, site, _ = models("scans", embedding=MinDist(2, bounds=[[0, 0], [1, 1]]), hashing="sign")
    with empty.begin() as connection:
        context = MigrationContext.configure(connection, opts={"include_schemas": include_schemas})

        def run(operations):
            import sqlalchemy
            from sqlalchemy.dialects import postgresql

            code = render_python_code(operations, migration_context=context)
            scope = {
                "op": Operations(context),
                "sa": sqlalchemy,
                "slosh_db": slosh_db,
                "postgresql": postgresql,
            }
            exec("if True:\n    " + code, scope)
            return connection.scalars(text("SELECT collection FROM slosh.attachments")).all()

        assert run(produce_migrations(context, base.metadata).upgrade_ops) == ["scans"]
        assert compare_metadata(context, base.metadata) == []
        removal = produce_migrations(context, site.__table__.to_metadata(MetaData()).metadata)
        assert run(removal.upgrade_ops) == []
        assert connection.scalar(text("SELECT count(*) FROM slosh.collections")) == 0
        assert run(removal.downgrade_ops) == ["scans"]
        assert compare_metadata(context, base.metadata) == []


def test_an_applications_first_migration_installs_our_schema(empty, tmp_path):
    (tmp_path / "versions").mkdir()
    (tmp_path / "env.py").write_text(
        "from alembic import context\n"
        "context.configure(**context.config.attributes)\n"
        "context.run_migrations()\n"
    )
    (tmp_path / "script.py.mako").write_text(
        "from alembic import op\nimport sqlalchemy as sa\n${imports}\n"
        "revision, down_revision = '${up_revision}', None\n"
        "def upgrade():\n    ${upgrades}\n    op.execute('CREATE TABLE afterwards ()')\n"
    )
    with empty.begin() as connection:
        attributes = {"connection": connection, "target_metadata": models("scans")[0].metadata}
        config = Config(attributes=attributes)
        config.set_main_option("script_location", str(tmp_path))
        command.revision(config, autogenerate=True)
        command.upgrade(config, "head")
    assert slosh_db.connect(empty).collections() == ["scans"]


def test_an_embedding_that_needs_data_is_refused_at_once():
    with pytest.raises(InvalidInput, match="bounds="):
        set_column("routes", 2, embedding="MinDist")
