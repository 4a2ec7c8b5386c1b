"""Searches on columns of the application's own types, and searches for parts."""

import pytest
import shapely
from geoalchemy2 import Geometry
from helpers import maxsim_scores, one_node, token_sets
from pgvector.psycopg import register_vector
from pgvector.sqlalchemy import HALFVEC
from scipy.spatial.distance import cdist
from sqlalchemy import Integer, select, text
from sqlalchemy.dialects.postgresql import ARRAY
from sqlalchemy.exc import DBAPIError
from sqlalchemy.orm import DeclarativeBase, Session, mapped_column

from slosh_db import Record
from slosh_db.orm import attach_column, containing, maxsim, nearest, neighbors, within

SETS = token_sets(30, 8, size=4)
QUERY = token_sets(1, 8, seed=3, size=3)[0]


def own_model(kind):
    class Base(DeclarativeBase):
        pass

    class Item(Base):
        __tablename__ = "items"
        id = mapped_column(Integer, primary_key=True)
        shape = mapped_column(kind)

    return Item


def found(session, statement):
    return [(row.id, measure) for row, measure in session.execute(statement)]


def best(keep, k):
    scores = maxsim_scores(QUERY, [Record(i, one) for i, one in enumerate(SETS) if keep(i)])
    ranked = sorted(scores.items(), key=lambda pair: -pair[1])[:k]
    return [(int(key), pytest.approx(score, abs=1e-5)) for key, score in ranked]


@one_node
def test_maxsim_and_containing_on_a_set_column(model, engine, name, restrict):
    page = model(dim=8, preset="tokens")
    page.metadata.create_all(engine)
    with Session(engine) as session:
        session.add_all(page(id=i, points=one) for i, one in enumerate(SETS))
        session.commit()
        search = maxsim(page.points, QUERY, 4)
        assert (
            found(session, search) == found(session, search.distinct()) == best(lambda i: True, 4)
        )
        assert [*session.execute(search).keys()] == ["Scan", "score"]
        assert (
            found(session, maxsim(page.points, QUERY, 2, offset=2)) == best(lambda i: True, 4)[2:]
        )
        rare = maxsim(page.points, QUERY, 2, where=page.id > 26)
        assert found(session, rare) == best(lambda i: i > 26, 2)
        (key, distance), *_ = found(session, containing(page.points, QUERY))
        assert distance**2 == pytest.approx(
            2 * cdist(QUERY, SETS[key], "cosine").min(1).mean(), 1e-4
        )
        session.commit()

        restrict("id % 2 = 0")
        session.execute(text(f"SET LOCAL ROLE {name}"))
        assert found(session, search) == best(lambda i: i % 2 == 0, 4)


@one_node
def test_an_array_of_pgvectors_type(empty):
    item = own_model(ARRAY(HALFVEC(8), dimensions=1))
    with empty.begin() as connection:
        connection.execute(text("CREATE EXTENSION vector"))
        item.metadata.create_all(connection)
        attach_column(connection, "pages", "items", "id", "shape", dim=8, preset="tokens")
    with Session(empty) as session:
        register_vector(session.connection().connection.driver_connection)
        session.add_all(item(id=i, shape=one.tolist()) for i, one in enumerate(SETS))
        session.commit()
        assert found(session, maxsim(item.shape, QUERY, 3)) == best(lambda i: True, 3)
        assert found(session, nearest(item.shape, session.get(item, 7).shape, 1))[0][0] == 7
        session.execute(text("SELECT slosh.detach('pages')"))
        with pytest.raises(DBAPIError, match='no collection follows column "shape"'):
            session.execute(maxsim(item.shape, QUERY))


@one_node
def test_geoalchemys_geometry(has_postgis, empty):
    item = own_model(Geometry("LINESTRINGZ", 4326, dimension=3))

    def line(x):
        return shapely.LineString([(x, 0, 50), (x, 1, 60)])

    with empty.begin() as connection:
        connection.execute(text("CREATE EXTENSION postgis"))
        item.metadata.create_all(connection)
    with Session(empty) as session:
        session.add_all(item(id=x, shape=f"SRID=4326;{line(x).wkt}") for x in range(6))
        session.flush()
        attach_column(session.connection(), "trips", "items", "id", "shape", dim=2, preset="tracks")

        def ids(statement):
            return [key for key, _ in found(session, statement)]

        assert ids(nearest(item.shape, line(2.1), 3)) == [2, 3, 1]
        assert ids(nearest(item.shape, shapely.force_2d(line(2.1)), 2, where=item.id != 2)) == [
            3,
            1,
        ]
        assert ids(nearest(item.shape, session.get(item, 5).shape, 2)) == [5, 4]
        assert ids(within(item.shape, line(0), 1.5)) == [0, 1]
        assert ids(containing(item.shape, shapely.Point(4.1, 1, 9), 1)) == [4]
        assert found(session, nearest(item.shape, line(2.25), 2, rerank="frechet")) == [
            (2, 0.25),
            (3, 0.75),
        ]
        assert found(session, neighbors(item.shape, 0, 1, rerank="hausdorff")) == [(1, 1)]
        assert session.scalar(select(text("slosh.count('trips')"))) == 6
        with pytest.raises(DBAPIError, match="the query has SRID 3857, and .* has SRID 4326"):
            ids(nearest(item.shape, shapely.set_srid(line(0), 3857)))
