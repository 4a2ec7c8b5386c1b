"""create_all, drop_all and Alembic keep a model and its collection in step, and lose no set."""

import numpy as np
import psycopg
import pytest
import sqlalchemy
from alembic.autogenerate import compare_metadata, produce_migrations, render_python_code
from alembic.migration import MigrationContext
from alembic.operations import Operations
from helpers import POINT, blobs, one_node
from sqlalchemy import MetaData, text
from sqlalchemy.dialects import postgresql
from sqlalchemy.orm import Session

import slosh_db
from slosh_db import InvalidInput, Record
from slosh_db.orm import attach_column, drop_collection, nearest

SETS = [record.points for record in blobs(12)]


def fill(engine, scan, sets=SETS):
    with Session(engine) as session, session.begin():
        session.add_all(scan(points=points) for points in sets)


def closest(engine, scan, points):
    with Session(engine) as session:
        return session.scalar(nearest(scan.points, points, 1)).id


class Drafts:
    """Autogenerate for one table of the tests' database."""

    def __init__(self, connection, table, **options):
        def include_name(name, kind, _parents):
            return kind != "table" or name == table

        self.context = MigrationContext.configure(
            connection, opts={"include_name": include_name, **options}
        )

    def differences(self, metadata):
        return compare_metadata(self.context, metadata)

    def code(self, metadata):
        script = produce_migrations(self.context, metadata)
        return [
            render_python_code(one, migration_context=self.context)
            for one in (script.upgrade_ops, script.downgrade_ops)
        ]

    def run(self, code):
        scope = {"sa": sqlalchemy, "slosh_db": slosh_db, "postgresql": postgresql}
        exec(f"if True:\n    {code}\n    pass", scope | {"op": Operations(self.context)})


@one_node
@pytest.mark.parametrize("level", ["AUTOCOMMIT", "REPEATABLE READ"])
@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_create_all_at_other_isolation_levels(new_database, engine_for, model, name, level, driver):
    target, scan = new_database(), model()
    engine = engine_for(target, driver, isolation_level=level)
    if level == "AUTOCOMMIT":  # a first try that fails leaves its table
        with pytest.raises(InvalidInput, match="no column"):
            model(weights_column="missing").metadata.create_all(engine)
    for _ in range(2):
        scan.metadata.create_all(engine)
        fill(engine, scan, SETS[:3])
    assert closest(engine, scan, SETS[1]) == 2
    with slosh_db.connect(target) as db:
        assert (db.collection(name).count(), db.collection(name).check()) == (6, [])
        scan.metadata.drop_all(engine)
        assert db.collections() == []


def test_sets_that_the_table_did_not_write_are_never_lost(model, engine, db, name, sql):
    scan, collection = model(), db.create_collection(name, 2)
    collection.upsert([Record(1, POINT)])
    with pytest.raises(InvalidInput, match="already has 1 sets"):
        scan.metadata.create_all(engine)
    sql.execute(f"CREATE TABLE {name} (id integer PRIMARY KEY, points float8[])")
    with pytest.raises(InvalidInput, match="already has 1 sets"), engine.begin() as connection:
        attach_column(connection, name, name, "id", "points", dim=2)
    scan.metadata.drop_all(engine)
    assert collection.delete([1]) == 1

    for drop in (scan.metadata.drop_all, lambda connection: drop_collection(connection, name)):
        scan.metadata.create_all(engine)
        fill(engine, scan)
        collection.upsert([Record("mine", POINT)])
        with engine.begin() as connection:
            drop(connection)
        assert [record.key for record in collection.records()] == ["mine"]
        collection.delete(["mine"])


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"dim": 3}),
        ({"normalize": "center"}, {}),
        ({}, {"preset": "tracks"}),
        ({"hashing": "sign"}, {"hashing": "pstable"}),
        ({}, {"embedding": "SlicedWasserstein(quantiles=4)"}),
    ],
    ids=str,
)
def test_a_changed_option_is_noticed_and_migrated(model, engine, name, before, after):
    old, new = model(**before), model(**after)
    old.metadata.create_all(engine)
    fill(engine, old, [] if "dim" in after else SETS)
    with pytest.raises(InvalidInput, match=f"exists with {next(iter(before | after))}="):
        new.metadata.create_all(engine)
    with engine.begin() as connection:
        drafts = Drafts(connection, name)
        for code, reached, left in zip(
            drafts.code(new.metadata), (new, old), (old, new), strict=True
        ):
            drafts.run(code)
            assert drafts.differences(reached.metadata) == [] != drafts.differences(left.metadata)
            count = connection.scalar(text(f"SELECT slosh.count('{name}')"))
            assert count == (0 if "dim" in after else len(SETS))


def test_a_refit_is_no_change_of_the_model(model, engine, db, name):
    scan = model(preset="shapes")
    scan.metadata.create_all(engine)
    fill(engine, scan)
    for recipe in ({}, {"preset": "tracks"}):
        db.collection(name).refit(**recipe)
        scan.metadata.create_all(engine)
        with engine.connect() as connection:
            assert Drafts(connection, name).differences(scan.metadata) == []
        fill(engine, scan, SETS[:1])
        assert closest(engine, scan, SETS[4]) == 5
    assert db.collection(name).check() == []


@pytest.mark.parametrize("way", ["renamed earlier", "renamed in the draft", "new metadata"])
def test_other_columns_keep_the_collection_both_ways(model, engine, db, name, way):
    old = model()
    new = model(metadata_columns=["site"]) if way == "new metadata" else model(column="cloud")
    old.metadata.create_all(engine)
    fill(engine, old)
    collection = db.collection(name)
    with engine.begin() as connection:
        if way == "renamed earlier":
            connection.execute(text(f"ALTER TABLE {name} RENAME points TO cloud"))
        drafts = Drafts(connection, name)
        codes = drafts.code(new.metadata)
    assert "drop_collection" not in "".join(codes)
    reached = (new, new if way == "renamed earlier" else old)
    for code, scan, columns in zip(
        codes, reached, [("points", "cloud"), ("cloud", "points")], strict=True
    ):
        lines = [line for line in code.splitlines() if "op.drop_column" not in line]
        rename = f"    op.alter_column({name!r}, {columns[0]!r}, new_column_name={columns[1]!r})"
        with engine.begin() as connection:
            edited = "\n".join(rename if "op.add_column" in line else line for line in lines)
            Drafts(connection, name).run(edited)
        fill(engine, scan, [np.full((1, 2), 99.0)])
        assert collection.check() == []
    assert collection.count() == len(SETS) + 2


@pytest.mark.parametrize("batch", [False, True])
def test_a_change_of_type_reaches_the_sets(model, engine, db, name, batch):
    scan = model(metadata_columns=["site"])
    scan.metadata.create_all(engine)
    with Session(engine) as session, session.begin():
        session.add(scan(id=1, site="7", points=POINT))
    with engine.begin() as connection:
        op = Operations(MigrationContext.configure(connection))
        change = {"type_": sqlalchemy.Integer, "postgresql_using": "site::integer"}
        if batch:
            with op.batch_alter_table(name) as table:
                table.alter_column("site", **change)
        else:
            op.alter_column(name, "site", **change)
        op.alter_column(name, "id", type_=sqlalchemy.Numeric(3, 1))
    (record,) = db.collection(name).records()
    assert (record.key, record.metadata, db.collection(name).check()) == ("1.0", {"site": 7}, [])


@pytest.mark.parametrize("kind", ["table", "column"])
def test_autogenerate_honours_include_object(model, engine, name, kind):
    scan = model()
    with engine.begin() as connection:
        drafts = Drafts(connection, name, include_object=lambda *given: given[2] != kind)
        assert "attach_column" not in drafts.code(scan.metadata)[0]
        scan.metadata.create_all(connection)
        assert "drop_collection" not in drafts.code(model(dim=3).metadata)[0]


@one_node
def test_a_role_named_slosh_drafts_only_its_own_tables(new_database, engine_for, model, name):
    target, scan = new_database(), model()
    with psycopg.connect(target, autocommit=True) as admin:
        admin.execute("CREATE EXTENSION vector")
    with engine_for(target).connect() as connection:  # all of it is rolled back, the role too
        connection.execute(text("CREATE ROLE slosh SUPERUSER; SET LOCAL ROLE slosh"))
        scan.metadata.create_all(connection)
        assert connection.scalar(text("SELECT current_schema")) == "slosh"
        connection.execute(text("CREATE TABLE leftover ()"))
        for default in ("public", "slosh"):  # a dialect keeps what it saw first
            connection.dialect.default_schema_name = default
            context = MigrationContext.configure(connection)
            found = compare_metadata(context, scan.metadata)
            assert [(kind, table.name) for kind, table in found] == [("remove_table", "leftover")]
        assert ("drop_collection", name) in compare_metadata(context, MetaData())


def test_what_means_the_same_is_no_change(model, engine, db, name):
    scan = model()
    model(embedding="SlicedWasserstein", hashing="kmeans").metadata.create_all(engine)
    scan.metadata.create_all(engine)
    db.collection(name).attach(name, metadata_columns=["site"])
    scan.metadata.create_all(engine)
    with Session(engine) as session, session.begin():
        session.add(scan(id=1, site="north", points=POINT))
        assert Drafts(session.connection(), name).differences(scan.metadata) == []
    assert db.collection(name).get(1).metadata == {"site": "north"}
