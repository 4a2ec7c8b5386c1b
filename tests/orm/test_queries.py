"""Searches give the right rows, and as many as were asked for."""

import enum
import uuid
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import numpy as np
import pytest
from helpers import BruteForce, blobs, digit_queries, digit_records, one_node
from scipy.spatial.distance import directed_hausdorff
from sqlalchemy import (
    Date,
    DateTime,
    Enum,
    ForeignKey,
    Integer,
    Numeric,
    String,
    Text,
    Uuid,
    insert,
    select,
    text,
)
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import DeclarativeBase, Session, aliased, mapped_column, with_loader_criteria

from slosh_db import InvalidInput, Record
from slosh_db.embedding import SlicedWasserstein
from slosh_db.orm import nearest, neighbors, set_column, within

RECORDS = [Record(i, one.points) for i, one in enumerate(blobs(300))]
TRUTH = BruteForce(SlicedWasserstein(2), RECORDS)
QUERY = RECORDS[0].points
Colour = enum.Enum("Colour", "red green blue")


def ranked(keep=lambda key: True, query=QUERY):
    distances = TRUTH.distances(query)
    return [int(key) for key in sorted(distances, key=distances.get) if keep(int(key))]


@pytest.fixture
def filled(model, engine):
    scan = model()
    scan.metadata.create_all(engine)
    with Session(engine) as session:
        session.execute(insert(scan), [{"id": one.key, "points": one.points} for one in RECORDS])
        session.commit()
        yield session, scan


def ids(session, statement):
    return [row.id for row in session.scalars(statement)]


def test_a_filter_of_any_share_comes_before_the_top_k(filled):
    session, scan = filled
    for step in (1, 2, 20, 100, 1000):
        expected = ranked(lambda key, step=step: key % step == 1 % step)
        keep = scan.id % step == 1 % step
        assert ids(session, nearest(scan.points, QUERY, 2, where=keep)) == expected[:2]
        statement = nearest(scan.points, QUERY, 2, offset=1)
        assert ids(session, statement.options(with_loader_criteria(scan, keep))) == expected[1:3]
    farthest = ranked()[-5:]
    assert ids(session, nearest(scan.points, QUERY, 1, where=scan.id.in_(farthest))) == farthest[:1]


def test_pages_radius_and_a_rows_own_key(filled):
    session, scan = filled
    pages = [ids(session, nearest(scan.points, QUERY, 7, offset=i, recall=1)) for i in (0, 7, 294)]
    assert pages == [ranked()[:7], ranked()[7:14], ranked()[294:]]
    assert ids(session, neighbors(scan.points, 0, 5)) == ranked()[1:6]
    odd = ranked(lambda key: key % 2)
    assert ids(session, neighbors(scan.points, 0, 3, where=scan.id % 2 == 1, offset=2)) == odd[2:5]
    radius = TRUTH.distances(QUERY)[str(odd[9])] * 1.0001
    assert ids(session, within(scan.points, QUERY, radius, where=scan.id % 2 == 1)) == odd[:10]
    assert ids(session, within(scan.points, QUERY, np.inf)) == ranked()

    # Two searches in one statement, and one printed with its values.
    first, second = (nearest(scan.points, RECORDS[i].points, 1).subquery() for i in (4, 5))
    assert session.execute(select(first.c.id, second.c.id).join(second, text("true"))).one() == (
        4,
        5,
    )
    printed = select(first.c.id).compile(session.bind, compile_kwargs={"literal_binds": True})
    assert session.connection().exec_driver_sql(str(printed)).scalar() == 4

    session.add(scan(id=1000))
    assert ids(session, neighbors(scan.points, 1000)) == []
    with pytest.raises(DBAPIError, match='has no set "1001"'):
        session.execute(neighbors(scan.points, 1001))


def test_a_rerank_reports_the_distance_of_the_raw_points(filled):
    session, scan = filled

    def hausdorff(key):
        pair = QUERY, RECORDS[key].points
        return max(directed_hausdorff(*pair)[0], directed_hausdorff(*pair[::-1])[0])

    expected = sorted(ranked(lambda key: key % 2)[:30], key=hausdorff)[1:5]
    other = aliased(scan)
    options = {"where": other.id % 2 == 1, "rerank": "hausdorff", "candidates": 30, "offset": 1}
    for statement in (
        nearest(other.points, QUERY, 4, **options),
        neighbors(other.points, 0, 4, **options),
    ):
        found = session.execute(statement).all()
        assert [row.id for row, _ in found] == ids(session, statement) == expected
        assert [row.distance for row in found] == pytest.approx(list(map(hausdorff, expected)))
    with pytest.raises(InvalidInput, match="not as a subquery"):
        session.execute(select(statement.subquery()))


def test_sets_that_are_no_rows_take_no_places(filled, db, name):
    session, scan = filled
    strays = ["stray", "007", "99999999999", *range(1000, 1500)]
    db.collection(name).upsert(Record(key, QUERY) for key in strays)
    assert ids(session, nearest(scan.points, QUERY, 5)) == ranked()[:5]
    assert ids(session, within(scan.points, QUERY, 1e-4)) == [0]


def test_a_table_that_was_dropped_by_hand_and_made_again(filled, engine, name):
    session, scan = filled
    session.execute(text(f"DROP TABLE {name}"))
    session.commit()
    scan.metadata.create_all(engine)
    session.add_all([scan(id=0), *(scan(id=500 + i, points=QUERY + 9 + i) for i in range(4))])
    assert ids(session, nearest(scan.points, QUERY, 3)) == [500, 501, 502]
    session.close()


@pytest.mark.parametrize(
    ("key_type", "keys"),
    [
        pytest.param(
            Enum(Colour, name=f"colour_{uuid.uuid4().hex}"), list(Colour), marks=one_node
        ),  # Citus drops no type after parallel work
        (Enum(Colour, native_enum=False), list(Colour)),
        (
            String(36).with_variant(Uuid(as_uuid=False), "postgresql"),
            [str(uuid.UUID(int=i)) for i in range(3)],
        ),
        (Uuid().with_variant(String(2), "postgresql"), ["a", "ab", "b"]),
        (Text(collation="POSIX"), ["a", "A", "{"]),
        (Numeric(5, 2), [Decimal("1.00"), Decimal("1.50"), Decimal("2.25")]),
        (Date, [date(2020, 1, day) for day in (1, 2, 13)]),
        (DateTime(True), [datetime(2020, 1, 1, tzinfo=UTC) + timedelta(hours=i) for i in range(3)]),
    ],
    ids=[
        "enum",
        "enum-text",
        "uuid-variant",
        "text-variant",
        "collated",
        "numeric",
        "date",
        "time",
    ],
)
def test_keys_of_other_types(model, engine, db, name, key_type, keys):
    scan = model(key_type)
    scan.metadata.create_all(engine)
    with Session(engine) as session:
        session.add_all(scan(id=key, points=[[i, i]]) for i, key in enumerate(keys))
        session.commit()
        db.collection(name).upsert([Record("abc", [[0, 0]])])
        session.execute(text("SET LOCAL TimeZone = 'Asia/Tokyo'"))
        assert ids(session, nearest(scan.points, [[0, 0]], 2)) == keys[:2]
        assert ids(session, nearest(scan.points, [[0, 0]], where=scan.id != keys[1])) == keys[::2]
        assert ids(session, neighbors(scan.points, keys[2])) == keys[1::-1]
    scan.metadata.drop_all(engine)


@one_node
def test_an_indexed_search_reads_few_rows_when_most_match(model, engine, db, name):
    scan, records = model(), digit_records()[:2000]
    scan.metadata.create_all(engine)
    rows = [{"id": i, "points": one.points, "site": str(i % 5)} for i, one in enumerate(records)]
    truth = BruteForce(SlicedWasserstein(2), [Record(row["id"], row["points"]) for row in rows])
    read = text(
        "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables"
        f" WHERE relname = '{name}'"
    )
    with Session(engine) as session:
        session.execute(insert(scan), rows)
        session.commit()
        db.collection(name).reindex()
        before, shares = session.scalar(read), []
        for query in digit_queries()[:20]:
            distances = truth.distances(query, lambda record: record.key % 5)
            found = ids(session, nearest(scan.points, query, where=scan.site != "0"))
            shares.append(
                len({*map(str, found)} & {*sorted(distances, key=distances.get)[:10]}) / 10
            )
        assert np.mean(shares) >= 0.98
        assert session.scalar(read) - before <= 20 * 60


@pytest.mark.parametrize("joined", [False, True])
def test_a_subclass_finds_only_its_own_rows(engine, name, joined):
    class Base(DeclarativeBase):
        pass

    class Scan(Base):
        __tablename__ = name
        id = mapped_column(Integer, primary_key=True)
        kind = mapped_column(Text)
        points = set_column(name, 2)
        __mapper_args__ = {"polymorphic_on": kind, "polymorphic_identity": "scan"}  # noqa: RUF012

    class Special(Scan):
        if joined:
            __tablename__ = f"{name}_special"
            id = mapped_column(ForeignKey(Scan.id), primary_key=True)
        __mapper_args__ = {"polymorphic_identity": "special"}  # noqa: RUF012

    Base.metadata.create_all(engine)
    with Session(engine) as session:
        session.add_all((Special if i > 5 else Scan)(id=i, points=[[i, i]]) for i in range(9))
        assert ids(session, nearest(Special.points, [[0, 0]], 2)) == [6, 7]
        assert ids(session, nearest(Scan.points, [[5.4, 5.4]], 2)) == [5, 6]
    Base.metadata.drop_all(engine)


def test_a_model_may_have_a_column_named_distance(model, engine):
    scan = model()
    scan.distance = mapped_column(Integer)
    scan.metadata.create_all(engine)
    with Session(engine) as session:
        session.add(scan(id=1, distance=77, points=[[3, 4]]))
        (found,) = session.execute(nearest(scan.points, [[0, 0]], rerank="chamfer"))
        assert (found[0].distance, found.distance) == (77, 5)
