"""Python embeds where it can, and the trigger stores no vector but that of the row's points."""

import asyncio
import copy
import pickle

import numpy as np
import psycopg
import pytest
from helpers import blobs, one_node, point_sets
from hypothesis import given
from sqlalchemy import insert, select, text, update
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import Session

from slosh_db.orm import nearest
from slosh_db.orm_shared import client_vectors
from slosh_db.orm_shared.search import checked_query, packed

SETS = [record.points for record in blobs(30)]


@pytest.fixture
def scan(model, engine):
    made = model(weights_column="mass", metadata_columns=["site"])
    made.metadata.create_all(engine)
    return made


@one_node
@pytest.mark.parametrize("driver", ["psycopg", "psycopg2"])
def test_python_embeds_all_but_the_first_set(
    scan, engine_for, url, db, name, sql_embeddings, driver
):
    with Session(engine_for(url, driver, insertmanyvalues_page_size=4)) as session:
        with sql_embeddings(session) as counted:
            session.add_all(scan(points=points, site="north") for points in SETS[:10])
            session.flush()
            session.execute(insert(scan), [{"id": 20 + i, "points": SETS[10]} for i in range(3)])
            session.execute(insert(scan).values([{"id": 30, "points": SETS[11]}]))
            session.execute(update(scan).where(scan.id == 1).values(points=SETS[12]))
            session.get(scan, 2).points = SETS[13]
            session.add(scan(id=40, points=[[0, 0], [9, 9]], mass=[3, 1]))
            assert session.scalar(nearest(scan.points, SETS[13], 1)).id == 2
        assert counted == [1]
        session.commit()
        assert np.array_equal(session.get(scan, 3).points, SETS[2])
    collection = db.collection(name)
    assert (collection.count(), collection.check()) == (15, [])
    assert collection.get(40).weights.tolist() == [3, 1]
    assert collection.get(3).metadata == {"site": "north"}


@one_node
def test_an_async_session_embeds_too(scan, url, db, name, sql_embeddings):
    def work(session):
        with sql_embeddings(session) as counted:
            session.add_all(scan(points=points) for points in SETS)
            found = session.scalar(nearest(scan.points, SETS[4], 1, rerank="chamfer"))
        return counted, found.id, found.points.tolist()

    async def run():
        engine = create_async_engine(
            "postgresql+psycopg://", async_creator=lambda: psycopg.AsyncConnection.connect(url)
        )
        async with AsyncSession(engine) as session, session.begin():
            result = await session.run_sync(work)
        await engine.dispose()
        return result

    assert asyncio.run(run()) == ([1], 5, SETS[4].tolist())
    assert db.collection(name).check() == []


@pytest.mark.parametrize("change", ["points[1][1] := 50", "mass := array_fill(1, ARRAY[1]) || 9"])
def test_a_row_that_the_server_changes_gets_its_own_vector(scan, engine, sql, db, name, change):
    sql.execute(
        f"CREATE FUNCTION pg_temp.change() RETURNS trigger LANGUAGE plpgsql"
        f" AS $$ BEGIN NEW.{change}; RETURN NEW; END $$;"
        f"CREATE TRIGGER change BEFORE INSERT ON {name} FOR EACH ROW"
        " EXECUTE FUNCTION pg_temp.change()"
    )
    with Session(engine) as session, session.begin():
        session.add_all(scan(points=points[:2]) for points in SETS[:5])
    assert db.collection(name).check() == []


def test_an_outdated_encoder_is_passed_over(scan, engine, db, name, monkeypatch):
    monkeypatch.setattr(client_vectors, "_TRUSTED_SECONDS", 3600)
    with Session(engine) as session:
        for points in SETS[:3]:
            session.add(scan(points=points))
            session.commit()
        collection = db.collection(name)
        collection.refit(normalize="center")  # the vectors keep their length
        session.add_all(scan(points=points) for points in SETS[3:])
        session.commit()
        weights = np.arange(len(SETS[0])) + 1
        found = session.execute(nearest(scan.points, SETS[0], weights=weights, recall=1)).all()
    expected = collection.search(SETS[0], weights=weights, recall=1)
    assert [str(row.id) for row, _ in found] == [hit.key for hit in expected]
    assert [distance for _, distance in found] == pytest.approx(
        [hit.distance for hit in expected], abs=1e-5
    )
    assert collection.check() == []


def test_a_stashed_vector_of_another_length_is_passed_over(scan, sql, db, name):
    sql.execute(f"INSERT INTO {name} (points) VALUES ('{{{{0,0}}}}')")
    with sql.transaction():
        sql.execute(
            "SELECT slosh._stash(encode(sha256(array_send('{{1,2}}'::float8[])), 'hex')"
            " || slosh._version_tag(slosh._collection(%s)) || '[1,2,3];')",
            [name],
        )
        sql.execute(f"INSERT INTO {name} (points) VALUES ('{{{{1,2}}}}')")
    assert db.collection(name).check() == []


def test_an_emptied_table_takes_a_new_origin(scan, engine):
    with Session(engine) as session:
        session.add_all(scan(points=points) for points in SETS[:3])
        session.commit()
        session.execute(text(f"DELETE FROM {scan.__tablename__}"))
        session.commit()
        session.add_all(scan(points=[[1e9 + i / 1000, 0]]) for i in range(3))
        session.commit()
        found = session.execute(nearest(scan.points, [[1e9, 0]])).all()
    assert [d / found[1].distance for _, d in found] == pytest.approx([0, 1, 2], abs=1e-2)


@given(point_sets(bound=1e100))
def test_a_query_reaches_the_server_exactly(sql, one):
    points, weights = one
    sent = packed(checked_query(np.vstack([points, [[5e-324, -1e100]]]), None, None))
    assert sql.execute("SELECT slosh._unpacked(%(points)s, 2)", sent).fetchone()[0] == [
        *points.tolist(),
        [5e-324, -1e100],
    ]
    sent = packed(checked_query(points, weights, None))
    unpacked = sql.execute("SELECT slosh._unpacked(%(weights)s, 0)", sent).fetchone()[0]
    assert unpacked == (None if weights is None else weights.tolist())


@pytest.mark.parametrize("way", ["flushed", "loaded", "updated", "unpickled", "copied"])
def test_a_change_in_place_is_stored_or_refused(scan, engine, db, name, way):
    given = np.ones((2, 2))
    with Session(engine, expire_on_commit=way == "loaded") as session:
        row = scan(id=1, points=np.zeros((1, 2)) if way == "updated" else given)
        session.add(row)
        session.commit()
        if way == "updated":
            session.execute(update(scan).where(scan.id == 1).values(points=given))
        elif way == "unpickled":
            vars(row)["points"] = pickle.loads(pickle.dumps(row.points))
        elif way == "copied":
            row.points = copy.deepcopy(row.points)
            session.flush()
        given += 5  # the caller's array is still the caller's
        with pytest.raises(ValueError, match="read-only"):
            row.points[0, 0] = 5
        assert type(row.points * 2) is np.ndarray
        row.points += 100
        session.commit()
    assert db.collection(name).get(1).points.tolist() == [[101, 101], [101, 101]]


def test_the_column_works_in_expressions(scan, engine):
    with Session(engine) as session:
        session.add(scan(id=1, points=[[1, 2], [3, 4]]))
        assert session.scalar(select(scan.points[2][1]).where(scan.points[1][2] == 2)) == 3
        assert session.scalar(select(scan.points[2:2])).tolist() == [[3, 4]]
        ((row, points),) = session.query(scan, scan.points).all()
        assert (row.id, points.tolist()) == (1, [[1, 2], [3, 4]])
        assert session.scalar(select(scan.id).where(scan.points == points)) == 1
        session.execute(
            insert(scan).from_select(["id", "points"], select(scan.id + 1, scan.points))
        )
        both = select(scan.points).union_all(select(scan.points))
        assert [one.tolist() for one in session.scalars(both)] == [points.tolist()] * 4
        raw = select(scan).from_statement(text(f"SELECT * FROM {scan.__tablename__} WHERE id = 2"))
        assert session.scalar(raw).points.tolist() == points.tolist()
        session.execute(update(scan).values({scan.points[1][1]: 7}).where(scan.id == 2))
        assert session.scalar(select(scan.points).where(scan.id == 2))[0].tolist() == [7, 2]
