"""Attached columns of vectors, jsonb and PostGIS's types, and slosh.points."""

import json
from pathlib import Path

import numpy as np
import psycopg
import pytest
import shapely
from helpers import keys, one_node
from psycopg.conninfo import make_conninfo
from psycopg.errors import InvalidParameterValue
from servers import program

import slosh_db
from slosh_db import InvalidInput
from slosh_db.formats.tables import geometry

pytestmark = one_node

# PostGIS is in a schema that is on nobody's search path.
TYPES = {
    "vector(2)[]": np.float32,
    "halfvec[]": np.float16,
    "jsonb": np.float64,
    "tokens": np.float32,
    "gis.geometry": np.float64,
    "gis.geometry(LineString, 4326)": np.float64,
    "gis.geography": np.float64,
}


@pytest.fixture
def app(new_database):
    """A database of its own, as a client and as a connection."""
    url = new_database()
    with slosh_db.connect(url) as db, psycopg.connect(url, autocommit=True) as sql:
        sql.execute("CREATE DOMAIN plain AS vector[]; CREATE DOMAIN tokens AS plain")
        yield db, sql


@pytest.fixture
def gis(has_postgis, app):
    app[1].execute("CREATE SCHEMA gis; CREATE EXTENSION postgis SCHEMA gis")
    return app


@pytest.fixture(params=TYPES)
def table(request):
    """The table `items`, and a function that writes some row's points and returns them."""
    kind = request.param
    db, sql = request.getfixturevalue("gis" if "gis" in kind else "app")
    sql.execute(f"CREATE TABLE items (id integer PRIMARY KEY, tenant text, shape {kind})")

    def write(key, seed):
        points = np.random.default_rng(seed).uniform(-80, 80, (4, 2)).astype(TYPES[kind]).tolist()
        if "gis" in kind:
            text = "SRID=4326;LINESTRING(" + ",".join(f"{x!r} {y!r}" for x, y in points) + ")"
        else:
            text = json.dumps(points) if kind == "jsonb" else [*map(str, points)]
        sql.execute(
            f"INSERT INTO items VALUES (%s, %s, %s::{kind})"
            " ON CONFLICT (id) DO UPDATE SET shape = excluded.shape",
            [key, "ab"[key % 2], text],
        )
        return points

    return db, sql, write


def contents(db):
    return {int(one.key): one.points.tolist() for one in db.collection("items").records()}


def test_each_type_is_followed_through_writes_a_repair_and_a_restore(table, new_database, tmp_path):
    db, sql, write = table
    expected = {key: write(key, key) for key in (1, 2, 3)}
    items = db.create_collection("items", 2)
    sql.execute("INSERT INTO items (id) VALUES (9)")
    assert items.attach("items", points_column="shape").added == 3
    assert sql.execute("SELECT slosh.attach('items', 'items', 'id', 'shape')").fetchone() == (3,)

    expected |= {4: write(4, 4), 1: write(1, 5)}
    sql.execute("DELETE FROM items WHERE id = 2; UPDATE items SET shape = NULL WHERE id = 3")
    del expected[2], expected[3]
    assert contents(db) == expected
    assert items.check() == []
    nearest = "SELECT key, distance FROM items, slosh.search('items', slosh.points(shape), 1)"
    assert sql.execute(f"{nearest} WHERE id = 4").fetchall() == [("4", pytest.approx(0, abs=1e-4))]

    sql.execute("SET session_replication_role = replica")
    expected[4] = write(4, 6)
    sql.execute("RESET session_replication_role")
    assert [fault.key for fault in items.check(repair=True)] == ["4"]
    assert contents(db) == expected

    copy = new_database()
    program("pg_dump", "-Fc", "-f", tmp_path / "dump", db.url)
    program("pg_restore", "--exit-on-error", "-d", copy, tmp_path / "dump")
    with slosh_db.connect(copy) as restored, psycopg.connect(copy, autocommit=True) as again:
        again.execute("INSERT INTO items SELECT 5, tenant, shape FROM items WHERE id = 4")
        assert contents(restored) == expected | {5: expected[4]}
        assert restored.collection("items").check() == []


def test_a_tenant_writes_and_finds_only_its_own(table, name):
    db, sql, write = table
    db.create_collection("items", 2).attach("items", points_column="shape")
    schemas = "slosh, public" + (
        ", gis" if sql.execute("SELECT to_regnamespace('gis')").fetchone()[0] else ""
    )
    sql.execute(
        f"""CREATE ROLE {name}; GRANT USAGE ON SCHEMA {schemas} TO {name};
        GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA slosh, public TO {name};
        GRANT USAGE ON ALL SEQUENCES IN SCHEMA slosh TO {name};
        ALTER TABLE items ENABLE ROW LEVEL SECURITY;
        CREATE POLICY own ON items USING (tenant = 'a');
        SET ROLE {name}"""
    )
    try:
        own = [write(2, 2), write(4, 4)]
        sql.execute("DELETE FROM items WHERE id = 4; RESET ROLE")
        others = write(1, 1)
        with slosh_db.connect(make_conninfo(db.url, options=f"-c role={name}")) as tenant:
            assert keys(tenant.collection("items").search(others)) == ["2"]
        assert contents(db) == {1: others, 2: own[0]}
    finally:
        sql.execute(f"RESET ROLE; DROP OWNED BY {name}; DROP ROLE {name}")


@pytest.mark.parametrize(
    "wkt",
    [
        "POINT (0.1 1e-300)",
        "LINESTRING (0 0, 0.30000000000000004 1, 0 0)",
        "LINESTRING Z (0 0 5, 1 1 6)",
        "LINESTRING M (0 0 7, 1 1 8)",
        "LINESTRING ZM (0 0 5 7, 1 1 6 8)",
        "MULTIPOINT (3 4, 1 2)",
        "POLYGON ((0 0, 9 0, 9 9, 0 0), (5 1, 6 1, 6 2, 5 1))",
        "MULTIPOLYGON (((0 0, 1 0, 1 1, 0 0)), ((5 5, 6 5, 6 6, 5 5)))",
        "GEOMETRYCOLLECTION (POINT EMPTY, MULTILINESTRING ((1 1, 2 2), (3 3, 4 4)), POINT (7 7))",
    ],
)
def test_a_geometry_gives_the_vertices_that_the_readers_give(gis, wkt):
    expected = np.array(geometry.of(wkt).points).tolist()
    query = "SELECT slosh.points(%s::gis.geometry), slosh.points(%s::gis.geography, 2)"
    assert gis[1].execute(query, [wkt, wkt]).fetchone() == (expected, [p[:2] for p in expected])
    assert np.array(geometry.of_object(shapely.from_wkt(wkt))[0]).tolist() == expected


@pytest.mark.parametrize("dim", [2, 3])
def test_z_counts_in_three_dimensions_and_an_empty_geometry_has_no_set(gis, dim):
    db, sql = gis
    sql.execute(
        """CREATE TABLE items (id integer PRIMARY KEY, shape gis.geometry);
        INSERT INTO items VALUES (1, 'POINT ZM (1 2 3 4)'), (2, 'POINT EMPTY'),
            (3, 'POINT Z (0 0 0)')"""
    )
    items = db.create_collection("items", dim)
    assert items.attach("items", points_column="shape").added == 2
    sql.execute("UPDATE items SET shape = 'LINESTRING EMPTY' WHERE id = 3")
    sql.execute("SELECT slosh.attach('items', 'items', 'id', 'shape')")
    assert contents(db) == {1: [[1, 2, 3][:dim]]}
    assert items.check() == []
    if dim == 3:
        with pytest.raises(InvalidParameterValue, match='"4" has points of dimension 2, not 3'):
            sql.execute("INSERT INTO items VALUES (4, 'POINT M (1 2 3)')")


def test_coordinate_systems_are_refused_by_name(gis):
    db, sql = gis
    sql.execute(
        """CREATE TABLE items (id integer PRIMARY KEY, shape gis.geometry);
        CREATE TABLE metres (id integer PRIMARY KEY, shape gis.geometry(Point, 3857))"""
    )
    insert = "INSERT INTO items VALUES (%s, %s)"
    degrees = db.create_collection("degrees", 2, normalize="lonlat")
    with pytest.raises(
        InvalidInput, match=r"SRID 3857 \(WGS 84 / Pseudo-Mercator\) is not in degrees"
    ):
        degrees.attach("metres", points_column="shape")
    degrees.attach("items", points_column="shape")
    with pytest.raises(InvalidParameterValue, match="SRID 32632 .* is not in degrees"):
        sql.execute(insert, [1, "SRID=32632;POINT(1 2)"])
    degrees.detach()

    items = db.create_collection("items", 2)
    items.attach("items", points_column="shape")
    sql.execute(insert, [1, "SRID=3857;POINT(1 2)"])
    mixed = r"cannot mix coordinate systems: SRID 3857 .* and SRID 4326 \(WGS 84\)"
    with pytest.raises(InvalidParameterValue, match=mixed):
        sql.execute(insert, [2, "SRID=4326;POINT(1 2)"])
    sql.execute("TRUNCATE items")
    sql.execute(insert, [2, "SRID=4326;POINT(1 2)"])  # an empty collection takes another system

    sql.execute("SET session_replication_role = replica")
    sql.execute(insert, [1, "SRID=3857;POINT(1 2)"])
    assert any("cannot mix" in fault.problem for fault in items.check())
    with pytest.raises(InvalidInput, match=mixed):
        db.create_collection("other", 2).attach("items", points_column="shape")


@pytest.mark.parametrize(
    ("kind", "bad"),
    [
        ("jsonb", "[[1, 2], [3]]"),
        ("jsonb", '[[1, "2"]]'),
        ("jsonb", "[1, 2]"),
        ("jsonb", '{"x": 1}'),
        ("jsonb", "[[1, 1e999]]"),
        ("vector[]", '{"[1,2]","[3]"}'),
        ("vector[]", '{"[1,2]",NULL}'),
    ],
)
def test_a_malformed_value_is_refused_by_its_key_and_can_be_mended(db, sql, name, kind, bad):
    with pytest.raises(InvalidParameterValue, match="must be a list of points"):
        sql.execute(f"SELECT slosh.points(%s::{kind})", [bad])
    sql.execute(f"CREATE TABLE {name} (id integer PRIMARY KEY, points {kind})")
    try:
        sql.execute(f"INSERT INTO {name} VALUES (7, %s)", [bad])
        with pytest.raises(InvalidInput, match='set "7" must be a 2-D array'):
            db.create_collection(name, 2).attach(name)
        assert sql.execute(f"DELETE FROM {name}").rowcount == 1
    finally:
        sql.execute(f"DROP TABLE {name}")


@pytest.mark.parametrize(
    ("kind", "value"),
    [("text", "[[1, 2]]"), ("json", "[[1, 2]]"), ("vector", "[1,2]"), ("point", "(1,2)")],
)
def test_the_generated_column_that_a_refusal_shows_serves(db, sql, name, kind, value):
    sql.execute(f'CREATE TABLE {name} (id integer PRIMARY KEY, "My shape" {kind})')
    try:
        sql.execute(f"INSERT INTO {name} VALUES (1, %s)", [value])
        collection = db.create_collection(name, 2)
        with pytest.raises(InvalidInput, match=r"halfvec\[\], geometry, geography") as refusal:
            collection.attach(name, points_column="My shape")
        sql.execute(str(refusal.value).partition("would serve: ")[2])
        collection.attach(name, points_column="My shape_points")
        assert collection.get(1).points.tolist() == [[1, 2]]
    finally:
        sql.execute(f"DROP TABLE {name}")


def test_a_csv_export_of_vector_arrays_loads(sql, slosh, db, name):
    rows = """SELECT 1 AS id, '{"[1,0,0]","[0,1.5e-3,0]"}'::vector[] AS embeddings
        UNION ALL SELECT 2, '{"[0,0,1]"}'"""
    with (
        Path("rows.csv").open("wb") as file,
        sql.cursor().copy(f"COPY ({rows}) TO STDOUT CSV HEADER") as copy,
    ):
        file.writelines(copy)
    slosh("ingest", name, "rows.csv", "--key", "id")
    assert [one.points.tolist() for one in db.collection(name).records()] == [
        [[1, 0, 0], [0, 0.0015, 0]],
        [[0, 0, 1]],
    ]


def test_the_client_takes_a_geometry_as_its_query(shapes):
    shapes.upsert([slosh_db.Record("line", [[0, 0], [1, 1]]), slosh_db.Record("dot", [[5, 5]])])
    assert shapes.search(shapely.LineString([(0, 0, 7), (1, 1, 8)]))[0].distance == pytest.approx(
        0, abs=1e-6
    )
    with pytest.raises(InvalidInput, match="or a geometry from Shapely.*not None"):
        shapes.search(None)
