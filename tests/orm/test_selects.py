"""Each operation of a Select, on a search: it gives the right rows, or a clear refusal.

Scan i lies at x = i, so brute force is a sort by |i - x|. Scans 3, 6, 9 and 12 are at site "a",
1, 4, 7 and 10 at "b", and the others at "c".
"""

import numpy as np
import psycopg
import pytest
from sqlalchemy import ForeignKey, create_engine, delete, func, select, true, update
from sqlalchemy.dialects import postgresql
from sqlalchemy.orm import (
    DeclarativeBase,
    Mapped,
    Session,
    aliased,
    joinedload,
    mapped_column,
    relationship,
    selectinload,
    with_loader_criteria,
)

from slosh_db import InvalidInput
from slosh_db.orm import nearest, neighbors, set_column, within


class Base(DeclarativeBase):
    pass


class Site(Base):
    __tablename__ = "selects_site"
    name: Mapped[str] = mapped_column(primary_key=True)
    scans = relationship("Scan", viewonly=True)


class Scan(Base):
    __tablename__ = "selects_scan"
    id: Mapped[int] = mapped_column(primary_key=True)
    site: Mapped[str] = mapped_column(ForeignKey(Site.name))
    points: Mapped[np.ndarray] = set_column("selects", 2)
    mates = relationship(
        "Scan", primaryjoin="Scan.site == remote(foreign(Scan.site))", uselist=True, viewonly=True
    )


KEYS = range(1, 13)


def near(x, k, **options):
    return nearest(Scan.points, [[x, 0]], k, **options)


def ranked(x, k, among=KEYS):
    return sorted(among, key=lambda key: abs(key - x))[:k]


def keys(search):
    return search.with_only_columns(Scan.id)


def scans(*conditions):
    return select(Scan).where(*conditions).order_by(Scan.id)


def by_id(combined):
    return combined.order_by("id")


def distinct_on(search, column):
    if hasattr(postgresql, "distinct_on"):  # from SQLAlchemy 2.1 on
        return search.ext(postgresql.distinct_on(column))
    return search.distinct(column)


def from_(subquery):
    return select(aliased(Scan, subquery)).order_by(subquery.c.distance)


A, B = ranked(4.1, 5), ranked(6.9, 4)  # 4 5 3 6 2, and 7 6 8 5
a, b = near(4.1, 5), near(6.9, 4, where=Scan.id > 0)  # a filter takes other SQL
reranked = near(4.1, 5, rerank="chamfer")
mate = aliased(Scan)
at_b = near(4.1, 2, where=(Scan.site == Site.name) & (Site.name == "b")).subquery()
best = b.where(Scan.site == Site.name).limit(1).correlate(Site)

FIRST_COLUMNS = {
    "distinct": (a.distinct(), A),
    "distinct after a join": (b.join(Scan.mates.of_type(mate)).distinct().limit(3), B[:3]),
    "distinct, eager": (a.distinct().options(joinedload(Scan.mates)).limit(2), A[:2]),
    "distinct subquery": (from_(a.distinct().limit(2).subquery()), A[:2]),
    "distinct values": (
        a.with_only_columns(Scan.site).distinct().order_by(None).order_by(Scan.site),
        [*"abc"],
    ),
    "distinct on": (
        distinct_on(a, Scan.site).order_by(None).order_by(Scan.site, "distance"),
        [3, 4, 5],
    ),
    "group_by": (a.with_only_columns(Scan.site, func.count()).group_by(Scan.site), [*"bca"]),
    "having": (
        a.with_only_columns(Scan.site).group_by(Scan.site).having(func.count() > 1),
        [*"ca"],
    ),
    "count": (a.with_only_columns(func.count()), [5]),
    "aggregate": (b.with_only_columns(func.max(b.selected_columns.distance) > 0), [True]),
    "window": (a.with_only_columns(func.count().over()), [5] * 5),
    "count of a subquery": (select(func.count()).select_from(b.subquery()), [4]),
    "where": (a.where(Scan.site == "a"), [3, 6]),
    "filter_by": (a.filter(a.selected_columns.distance > 0).join(Site).filter_by(name="c"), [5, 2]),
    "outerjoin": (a.outerjoin(mate, mate.id == Scan.id + 8).where(mate.id.is_(None)), [5, 6]),
    "slice": (b.slice(1, 3), B[1:3]),
    "order_by": (a.order_by(None).order_by(Scan.id.desc()), sorted(A)[::-1]),
    "eager with a limit": (b.options(joinedload(Scan.mates)).limit(2), B[:2]),
    "selectinload": (b.options(selectinload(Scan.mates)), B),
    "union": (by_id(keys(a).union(keys(b))), range(2, 9)),
    "union of slices": (by_id(keys(a).limit(1).union_all(keys(b).limit(2))), [4, 6, 7]),
    "union of entities": (from_(a.limit(1).union(near(12, 1)).subquery()), [12, 4]),
    "intersect": (by_id(keys(a).intersect(keys(b))), [5, 6]),
    "except": (by_id(keys(a).except_(keys(b))), [2, 3, 4]),
    "subquery": (from_(b.subquery()), B),
    "cte": (from_(b.cte()), B),
    "from_statement": (select(Scan).from_statement(b), B),
    "in": (scans(Scan.id.in_(keys(a))), sorted(A)),
    "in or in": (scans(Scan.id.in_(keys(a).limit(1)) | Scan.id.in_(keys(b).offset(3))), [4, 5]),
    "in another search": (a.where(Scan.id.in_(keys(b).limit(2))), [6]),
    "search of a search": (near(9, 3, where=Scan.id.in_(keys(a))), ranked(9, 3, A)),
    "exists": (select(Site.name).where(near(4, 1).where(Scan.site == Site.name).exists()), ["b"]),
    "scalar": (
        select(keys(best).scalar_subquery()).select_from(Site).order_by(Site.name),
        [6, 7, 8],
    ),
    "lateral": (
        select((one := keys(best).lateral()).c.id).join_from(Site, one, true()).order_by(Site.name),
        [6, 7, 8],
    ),
    "a table inside and outside": (
        select(at_b.c.id).join(Site, Site.name == at_b.c.site).order_by(at_b.c.distance),
        [4, 7],
    ),
    "for update": (a.with_for_update(), A),
    "for update, filtered": (b.with_for_update(skip_locked=True), B),
    "for update, within": (within(Scan.points, [[4, 0]], 0.01).with_for_update(), [4]),
    "for update of": (neighbors(Scan.points, 1, 2).with_for_update(of=Scan), [2, 3]),
    "update": (
        update(Scan).where(Scan.id.in_(keys(b).limit(1))).values(site="a").returning(Scan.id),
        [7],
    ),
    "delete": (delete(Scan).where(Scan.id.in_(keys(a).offset(4))).returning(Scan.id), [2]),
    "rerank, where": (reranked.where(Scan.site == "a"), [3, 6]),
    "rerank, join": (reranked.join(Site).where(Site.name == "c"), [5, 2]),
    "rerank, slice": (reranked.slice(3, 9), A[3:]),
    "rerank, distinct": (reranked.join(Scan.mates.of_type(mate)).distinct(), A),
    "rerank, eager": (reranked.options(joinedload(Scan.mates)).limit(2), A[:2]),
    "rerank, criteria": (reranked.options(with_loader_criteria(Scan, Scan.id > 5)), range(6, 11)),
    "rerank, for update": (reranked.with_for_update(), A),
}
REFUSED = {
    "distinct values": (lambda: keys(a).distinct(), "order_by.None. first"),
    "distinct on": (lambda: distinct_on(a, Scan.site), "order_by.None. first"),
    "outer row": (
        lambda: select(Site).where(near(4, 1, where=Scan.site == Site.name).exists()),
        "cannot refer to selects_site",
    ),
    "lateral row": (
        lambda: select(Site).join(near(4, 1, where=Scan.site == Site.name).lateral(), true()),
        "cannot refer to selects_site",
    ),
    "a column as key": (lambda: neighbors(Scan.points, mate.id), "the key of one row"),
    "rerank, union": (lambda: keys(reranked).union(keys(a)), "not as a subquery"),
    "rerank, count": (lambda: reranked.with_only_columns(func.count()), "cannot group or sort"),
    "rerank, order": (lambda: reranked.order_by(None).order_by(Scan.id), "cannot group or sort"),
}


@pytest.fixture(scope="module")
def tables(url, db):
    engine = create_engine("postgresql+psycopg://", creator=lambda: psycopg.connect(url))
    Base.metadata.create_all(engine)
    yield engine
    Base.metadata.drop_all(engine)
    engine.dispose()


@pytest.fixture
def session(tables):
    with Session(tables) as rolled_back:
        rolled_back.add_all(Site(name=name) for name in "abc")
        rolled_back.flush()
        rolled_back.add_all(Scan(id=key, site="abc"[key % 3], points=[[key, 0]]) for key in KEYS)
        rolled_back.flush()
        rolled_back.expunge_all()
        yield rolled_back


@pytest.mark.parametrize("case", FIRST_COLUMNS)
def test_the_rows_and_their_order(session, case):
    statement, expected = FIRST_COLUMNS[case]
    found = session.scalars(statement)
    found = found.unique() if "eager" in case else found
    assert [getattr(one, "id", one) for one in found] == list(expected)


@pytest.mark.parametrize(("statement", "message"), REFUSED.values(), ids=REFUSED)
def test_refusals(session, statement, message):
    with pytest.raises(InvalidInput, match=message):
        session.execute(statement())
