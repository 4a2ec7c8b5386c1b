"""Creating, writing and reading back, and bad input."""

import sqlite3
import uuid
from contextlib import closing

import numpy as np
import pytest
from helpers import POINT, blobs, keys
from sqlalchemy.orm import Session

import slosh_db
from slosh_db import AlreadyExists, InvalidInput, NotFound, Record
from slosh_db.base import limits
from slosh_db.embedding import MinDist, SlicedWasserstein
from slosh_db.hashing import PStable
from slosh_db.orm import StoredSet
from slosh_db.records import Written


def test_a_set_comes_back_exactly(shapes):
    points = np.array([[4_500_000.25, 1e-300], [0.1 + 0.2, -0.0]])
    record = Record(
        "a", points, {"n": 2**70, "s": "ü\\u0000", "l": [True, None, {"x": 0.1}]}, [1, 0.3]
    )
    shapes.upsert([record])
    assert shapes.get("a") == record
    assert shapes.get("a").points.tobytes() == points.tobytes()
    assert list(shapes.records()) == [record]


def test_integers_and_uuids_are_their_text(shapes):
    key = uuid.uuid4()
    shapes.upsert(
        [Record(7, POINT), Record(key, POINT), Record(np.int64(8), POINT, {"n": np.float32(1)})]
    )
    assert shapes.get("7") == shapes.get(7)
    assert shapes.get(str(key)).key == str(key)
    assert shapes.delete([8, "missing"]) == 1


def test_upsert_tells_what_it_did(shapes):
    assert shapes.upsert([Record(k, POINT, {"v": 1}) for k in "abcd"]) == Written(added=4)
    written = shapes.upsert(
        [
            Record("a", POINT, {"v": 1}),
            Record("b", POINT, {"v": True}),
            Record("c", POINT, {"v": 1}, [2]),
            Record("d", [[1, 1]], {"v": 1}),
            Record("e", [[5, 5]]),
            Record("e", [[6, 6]]),
        ]
    )
    assert written == Written(added=1, replaced=3, unchanged=1)
    assert shapes.get("e").points.tolist() == [[6, 6]]
    assert (shapes.count(), shapes.upsert([]), shapes.check()) == (5, Written(), [])


def test_a_generator_may_reuse_its_array(shapes):
    def records():
        points = np.zeros((1, 2))
        for i in range(5000):
            points[:] = i
            yield Record(i, points)

    assert shapes.upsert(records()).added == 5000
    assert [shapes.get(i).points[0, 0] for i in (0, 4095, 4999)] == [0, 4095, 4999]


def test_an_iterator_stays_on_its_own_thread(shapes):
    counting = "WITH n (i) AS (SELECT 1 UNION SELECT i + 1 FROM n LIMIT 13000) SELECT i FROM n"
    with closing(sqlite3.connect(":memory:")) as source:  # it refuses any other thread
        written = shapes.upsert(Record(i, [[i, 0]]) for (i,) in source.execute(counting))
    assert written.added == shapes.count() == 13_000


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"points": []}, "has no points"),
        ({"points": [[np.nan, 0]]}, "NaN"),
        ({"points": [[np.inf, 0]]}, "infinite"),
        ({"points": [[1e200, 0]]}, "beyond 1e100"),
        ({"points": [[1e60, 0]]}, "too far"),
        ({"points": [[1, 2, 3]]}, "dimension 3, not 2"),
        ({"points": [1, 2]}, "2-D array"),
        ({"points": [[1, 2], [3]]}, "ragged"),
        ({"points": [["1", "2"]]}, "not all numbers"),
        ({"points": [[1j, 2]]}, "not all numbers"),
        ({"points": np.ma.masked_equal([[1, 2]], 2)}, "masked"),
        ({"points": np.broadcast_to(0.0, (10**9, 2))}, "the limit is"),
        ({"weights": [-1]}, "negative"),
        ({"weights": [0]}, "zero"),
        ({"weights": [1, 1]}, "one weight for each"),
        ({"metadata": [1]}, "JSON object"),
        ({"metadata": {"a": float("nan")}}, "JSON"),
        ({"metadata": {1: 2}}, "not text"),
        ({"metadata": {"a": {1, 2}}}, "no set"),
        ({"metadata": {"a": "\0"}}, "NUL"),
        ({"metadata": {"a": "x" * limits.JSON_BYTES}}, "bytes"),
    ],
)
def test_a_bad_set_is_named_and_nothing_is_stored(shapes, bad, cause):
    with pytest.raises(InvalidInput, match=f'set "bad".*{cause}'):
        shapes.upsert([*blobs(3), Record("bad", **{"points": POINT} | bad)])
    assert shapes.count() == 0


@pytest.mark.parametrize("stream", [list, iter])
def test_a_late_failure_takes_back_all_batches_and_the_origin(shapes, stream):
    with pytest.raises(InvalidInput):
        shapes.upsert(stream([*blobs(13_000, shift=1e9), Record("bad", [])]))
    assert shapes.count() == 0
    shapes.upsert([Record("a", [[0, 0]]), Record("b", [[0.001, 0.001]])])
    assert shapes.neighbors("a")[0].distance == pytest.approx(0.001)


@pytest.mark.parametrize("key", ["", "a\0", "\ud800", "x" * 1025, 1.5, None, True])
def test_bad_keys(shapes, key):
    with pytest.raises(InvalidInput, match="a key"):
        shapes.upsert([Record(key, POINT)])


@pytest.mark.parametrize(
    "call",
    [
        lambda c: c.search(POINT, k=0),
        lambda c: c.search(POINT, k=limits.K + 1),
        lambda c: c.search(POINT, recall=0),
        lambda c: c.search(POINT, recall=float("nan")),
        lambda c: c.search(POINT, rerank="best"),
        lambda c: c.search(POINT, candidates=5),
        lambda c: c.search(POINT, where=[1]),
        lambda c: c.search_many([POINT], weights=[]),
        lambda c: c.within(POINT, -1),
        lambda c: c.delete("abc"),
        lambda c: c.upsert(Record("a", POINT)),
        lambda c: c.upsert([("a", POINT)]),
        lambda c: c.reindex("nonsense"),
        lambda c: c.reindex("KMeans(size=1)"),
        lambda c: c.reindex("KMeans(open('x'))"),
    ],
)
def test_bad_arguments(shapes, call):
    with pytest.raises(InvalidInput):
        call(shapes)


def test_collections_are_created_found_and_dropped(db, name, shapes):
    assert name in db.collections()
    assert db.create_collection(name, dim=2, exist_ok=True).name == name
    with pytest.raises(AlreadyExists):
        db.create_collection(name, dim=2)
    for other in ({"dim": 3}, {"normalize": "unit"}, {"embedding": "GeM"}, {"hashing": PStable()}):
        with pytest.raises(InvalidInput, match=f"exists with {next(iter(other))}"):
            db.create_collection(name, **{"dim": 2} | other, exist_ok=True)

    shapes.upsert(blobs(3))
    db.drop_collection(name)
    db.create_collection(name + "2", dim=2)
    for use in (
        shapes.count,
        lambda: shapes.search(POINT),
        lambda: shapes.upsert(blobs(1)),
        lambda: shapes.get("b0"),
    ):
        with pytest.raises(NotFound, match="dropped"):
            use()
    for use in (db.collection, db.drop_collection):
        with pytest.raises(NotFound, match="no collection"):
            use(name)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dim": limits.DIM + 1}, "dim"),
        ({"dim": 3, "normalize": "lonlat"}, "dim=2"),
        ({"dim": 2, "embedding": SlicedWasserstein(3)}, "must have dim=2"),
        ({"dim": 2, "embedding": SlicedWasserstein(2, slices=1000, compress=False)}, "pgvector"),
    ],
)
def test_impossible_collections(db, name, options, cause):
    with pytest.raises(InvalidInput, match=cause):
        db.create_collection(name, **options)


def test_an_empty_collection_answers(shapes):
    assert (shapes.search(POINT), shapes.search_many([POINT]), shapes.within(POINT, 1)) == (
        [],
        [[]],
        [],
    )
    assert shapes.reindex()
    assert (shapes.info().index, shapes.check(), len(shapes.embed(POINT))) == (None, [], 256)
    with pytest.raises(NotFound, match='no set "a"'):
        shapes.neighbors("a")


def test_the_index_comes_with_bulk_loads_only(shapes):
    shapes.upsert(blobs(999))
    shapes.upsert(blobs(1, prefix="single"))
    assert shapes.info().index is None
    assert shapes.info().reindex_advice
    shapes.upsert(blobs(200, prefix="c"))
    assert shapes.info().index.built_on == 1200
    shapes.upsert(blobs(1000, prefix="d"))
    assert shapes.info().index.built_on == 1200
    shapes.upsert(blobs(200, prefix="e"))
    assert shapes.info().index.built_on == 2400
    shapes.delete([record.key for record in shapes.records()])
    shapes.reindex()
    assert shapes.info().index is None


def test_numbers_are_stored_and_seeds_never_replayed(db, url, name, monkeypatch):
    collection = db.create_collection(
        name, 5, embedding=MinDist(5, landmarks="uniform", compress=32)
    )
    records = blobs(20, 5)
    collection.upsert(records)
    monkeypatch.setattr(np.random, "default_rng", None)
    with slosh_db.connect(url) as other:
        reopened = other.collection(name)
        assert np.array_equal(
            reopened.embed(records[3].points), collection.embed(records[3].points)
        )
        assert keys(reopened.search(records[3].points, 1)) == ["b3"]


def test_a_closed_database_says_so(url, shapes):
    with slosh_db.connect(url) as other:
        handle = other.collection(shapes.name)
    with pytest.raises(InvalidInput, match="closed"):
        handle.count()


def test_an_applications_engine_is_left_as_it_was(engine, shapes):
    with slosh_db.connect(engine) as borrowed:
        borrowed.collection(shapes.name).upsert(blobs(3))
        assert len(borrowed.collection(shapes.name).search(POINT)) == 3
    assert engine.pool.checkedout() == 0
    with engine.connect() as connection:
        assert not connection.connection.driver_connection.autocommit


@pytest.mark.parametrize(
    ("last", "halved"), [(-0.0, True), (2.0**-149, True), (0.1, False), (1e-60, False)]
)
def test_float32_sets_take_half_the_room_and_read_as_ever(shapes, sql, engine, last, halved):
    points = np.random.default_rng(0).normal(size=(300, 2)).astype(np.float32).astype(float)
    points[-1, -1] = last
    shapes.upsert([Record("python", points), Record("sql", points + 1)])
    sql.execute("SELECT slosh.put(%s, 'sql', %s::float8[])", [shapes.name, points.tolist()])
    assert (shapes.info().set_bytes < 2 * 5 * points.size) == halved

    assert {one.points.tobytes() for one in shapes.records()} == {points.tobytes()}
    assert shapes.upsert([Record(key, points) for key in ("python", "sql")]).unchanged == 2
    for source in ("slosh.set_info WHERE collection = %s", "slosh.records(%s)"):
        found = sql.execute(f"SELECT points FROM {source}", [shapes.name]).fetchall()
        assert found == [(points.tolist(),)] * 2
    with Session(engine) as session:
        assert session.get(StoredSet, (shapes._state.id, "sql")).points == points.tolist()
    assert shapes.containing(points[:3])[0].distance == 0
    shapes.refit(preset="features")
    sql.execute("UPDATE slosh.collections SET fitted_on = 0 WHERE name = %s", [shapes.name])
    sql.execute("SELECT slosh.reindex(%s, if_needed => true)", [shapes.name])
    found = sql.execute(
        "SELECT distance FROM slosh.containing(%s, %s)", [shapes.name, [[*points[0]]]]
    )
    assert (found.fetchall(), shapes.check()) == ([(0,), (0,)], [])
