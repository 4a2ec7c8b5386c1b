"""A set is stored in the shortest form that changes no number, from Python and from SQL alike."""

import numpy as np
import pytest
from helpers import one_node

from slosh_db import Record

ALL_FLOAT16 = np.arange(2**16, dtype=np.uint16).view(np.float16)
FINITE = ALL_FLOAT16[np.isfinite(ALL_FLOAT16)].astype(float)
SIZE = """SELECT coalesce(pg_column_size(points), pg_column_size(points32),
        pg_column_size(points16))
    FROM slosh.sets s JOIN slosh.collections c ON c.id = collection_id
    WHERE name = %s AND key = %s"""


@pytest.mark.parametrize("dim", [2, 31, 128])
@pytest.mark.parametrize(("last", "size"), [(1, 2), (2049, 4), (65536, 4), (0.1, 8), (1e-60, 8)])
def test_every_number_comes_back_from_the_shortest_form(db, sql, name, dim, last, size):
    points = (FINITE if last == 1 else FINITE[:1984] * -1).copy()
    points[-1] = last
    points = points[len(points) % dim :].reshape(-1, dim)
    collection = db.create_collection(name, dim, embedding="FSPool")
    collection.upsert([Record("python", points)])
    sql.execute("SELECT slosh.put(%s, 'sql', %b::float8[])", [name, points.tolist()])

    in_sql = sql.execute("SELECT points FROM slosh.records(%s)", [name], binary=True).fetchall()
    read = [one.points for one in (*collection.records(), collection.get("sql"))]
    assert [np.array(one).tobytes() for one in [*read, *(row[0] for row in in_sql)]] == [
        points.tobytes()
    ] * 5
    for key in ("python", "sql"):
        assert sql.execute(SIZE, [name, key]).fetchone()[0] == pytest.approx(
            size * points.size, abs=40
        )
    assert collection.upsert([Record("sql", points)]).unchanged == 1
    sizes = sql.execute("SELECT size FROM slosh.set_info WHERE collection = %s", [name])
    assert sizes.fetchall() == [(len(points),)] * 2


@one_node
def test_a_set_in_a_longer_form_of_an_earlier_release_counts_as_unchanged(db, sql, name):
    record = Record(name, np.ones((300, 2)))
    collection = db.create_collection(name, 2)
    collection.upsert([record])
    sql.execute(
        "UPDATE slosh.sets SET points32 = slosh._from_float16(points16), points16 = NULL"
        " WHERE key = %s",
        [name],
    )
    assert collection.upsert([record]).unchanged == 1
