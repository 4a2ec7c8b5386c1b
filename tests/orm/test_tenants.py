"""Tenants by schema and by row-level security, and what the release made."""

import pytest
import release
from helpers import BruteForce, blobs, one_node
from sqlalchemy import event, text, update
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import Session

import slosh_db
from slosh_db import Record, SchemaError
from slosh_db.embedding import SlicedWasserstein
from slosh_db.orm import attach_column, drop_collection, nearest, neighbors, within

SETS = [record.points for record in blobs(80)]

RELEASED = """
import sys, numpy, psycopg, slosh_db.orm, sqlalchemy as sa, sqlalchemy.orm as orm
class Base(orm.DeclarativeBase): pass
class Scan(Base):
    __tablename__ = sys.argv[2]
    id = orm.mapped_column(sa.Integer, primary_key=True)
    site = orm.mapped_column(sa.Text)
    mass = orm.mapped_column(sa.ARRAY(sa.Double))
    points = slosh_db.orm.set_column(sys.argv[2], 2, normalize="center")
engine = sa.create_engine("postgresql+psycopg://", creator=lambda: psycopg.connect(sys.argv[1]))
with engine.execution_options(schema_translate_map={None: "a"}).begin() as connection:
    connection.execute(sa.text("CREATE SCHEMA a; CREATE SCHEMA b"))
    Base.metadata.create_all(connection)
    connection.execute(sa.insert(Scan), [{"points": [[0, 0], [i, i]]} for i in (1, 2, 3)])
"""


def ids(engine, statement, **options):
    with Session(engine) as session:
        return [row.id for row in session.scalars(statement, execution_options=options)]


def tenant(engine, schema):
    return engine.execution_options(schema_translate_map={None: schema})


@pytest.fixture
def schemas(sql, name):
    made = [f"{name} A", f"{name}_b"]
    for schema in made:
        sql.execute(f'CREATE SCHEMA "{schema}"')
    yield made
    for schema in made:
        sql.execute(f'DROP SCHEMA "{schema}" CASCADE')


def test_each_schema_has_its_own_collection(model, engine, db, name, schemas):
    scan, engines = model(), [tenant(engine, schema) for schema in schemas]
    for one, sets in zip(engines, (SETS[:9], SETS[8::-1]), strict=True):
        scan.metadata.create_all(one)
        with Session(one) as session, session.begin():
            session.add_all(scan(points=points) for points in sets)
    for rerank in (None, "chamfer"):
        statement = nearest(scan.points, SETS[0], 1, rerank=rerank)
        assert [ids(one, statement) for one in engines] == [[1], [9]]
        assert ids(engine, statement, schema_translate_map={None: schemas[1]}) == [9]

    scan.metadata.drop_all(engines[0])
    assert [one for one in db.collections() if name in one] == [f"{schemas[1]}.{name}"]
    assert ids(engines[1], statement) == [9]


@pytest.mark.parametrize("way", ["map", "search_path"])
def test_one_migration_serves_each_schema(model, engine, sql, db, name, schemas, way):
    scan = model()

    def migrate(schema, step):
        with (tenant(engine, schema) if way == "map" else engine).begin() as connection:
            if way == "search_path":
                connection.execute(text(f'SET LOCAL search_path = "{schema}"'))
            step(connection)

    for i, schema in enumerate(schemas):
        table = f'"{schema}".{name}'
        sql.execute(f"CREATE TABLE {table} (id int PRIMARY KEY, site text, mass float8[])")
        sql.execute(f"ALTER TABLE {table} ADD points float8[] DEFAULT ARRAY[[1, 1]]")
        sql.execute(f"INSERT INTO {table} VALUES ({i})")
        migrate(schema, lambda one: attach_column(one, name, f'"{name}"', "id", "points", dim=2))
    statement = nearest(scan.points, [[0, 0]])
    assert [ids(tenant(engine, schema), statement) for schema in schemas] == [[0], [1]]
    migrate(schemas[1], lambda one: drop_collection(one, name))
    assert len([one for one in db.collections() if name in one]) == 1
    assert ids(tenant(engine, schemas[0]), statement) == [0]


@one_node
def test_a_tenant_that_the_release_made_keeps_its_collection(
    released, new_database, engine_for, model, name
):
    target, scan = new_database(), model(normalize="center")
    release.python(released, "-c", RELEASED, target, name)
    first, second = (tenant(engine_for(target), schema) for schema in "ab")
    statement = nearest(scan.points, [[0, 0], [9, 9]], 2)
    scan.metadata.create_all(first)
    with Session(first) as session, session.begin():  # the old triggers serve until the upgrade
        session.add(scan(points=[[0, 0], [4, 4]]))
    with pytest.raises(SchemaError, match="slosh migrate"):
        ids(first, statement)

    with slosh_db.connect(target, migrate=True) as db:
        for engine in (first, second):
            scan.metadata.create_all(engine)
        old = name if released.name == "3fe52fa" else f"a.{name}"
        assert set(db.collections()) == {f"b.{name}", old}
        assert [ids(first, statement), ids(second, statement)] == [[4, 3], []]
        scan.metadata.drop_all(second)
        assert db.collection(old).count() == 4
        scan.metadata.drop_all(first)
        assert db.collections() == []


@one_node
def test_two_tenants_under_row_level_security(model, engine, restrict, db, name, sql_embeddings):
    scan = model()
    scan.metadata.create_all(engine)
    restrict("site = current_setting('app.site')")

    def session_of(site):
        session = Session(engine)

        @event.listens_for(session, "after_begin")
        def enter(_session, _transaction, connection):
            connection.exec_driver_sql(
                f"SET LOCAL track_functions = 'pl'; SET LOCAL ROLE {name};"
                f" SET LOCAL app.site = '{site}'"
            )

        return session

    owned = {"few": range(0, 80, 10), "many": [i for i in range(80) if i % 10]}
    for site, keys in owned.items():
        with session_of(site) as session, session.begin(), sql_embeddings(session) as counted:
            session.add_all(scan(id=i, site=site, points=SETS[i]) for i in keys)
            session.flush()
        assert counted == [site == "few"]
    for site, keys in owned.items():
        truth = BruteForce(SlicedWasserstein(2), [Record(i, SETS[i]) for i in keys])
        distances = truth.distances(SETS[1])
        expected = list(map(int, sorted(distances, key=distances.get)))
        with session_of(site) as session:
            for statement, rows in (
                (nearest(scan.points, SETS[1], 5), expected[:5]),
                (within(scan.points, SETS[1], 1e9), expected),
            ):
                assert [row.id for row in session.scalars(statement)] == rows
    with session_of("few") as session:
        assert session.execute(update(scan).values(points=[[50, 50]])).rowcount == 8
        session.delete(session.get(scan, 0))
        session.commit()
        assert len(session.scalars(neighbors(scan.points, 10, 20)).all()) == 6
        with pytest.raises(DBAPIError, match="has no set"):
            session.execute(neighbors(scan.points, 1))
    assert (db.collection(name).count(), db.collection(name).check()) == (79, [])
