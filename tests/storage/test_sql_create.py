"""A collection that SQL creates is the same as one that Python creates."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psycopg
import pytest
from helpers import blobs, keys, someone_waits

from slosh_db import SloshError
from slosh_db.embedding import SlicedWasserstein, presets

CREATE = 'SELECT slosh.create_collection(%s, %s, "normalize" => %s, preset => %s, exist_ok => %s)'
DEFINITION = (
    "SELECT dim, normalize, preset, embedding, hashing FROM slosh.collections WHERE name = %s"
)
RANDOM = {"directions", "bins", "signs", "normals", "axes", "centroids"}


def create(sql, name, dim, normalize=None, preset=None, exist_ok=False):
    return sql.execute(CREATE, [name, dim, normalize, preset, exist_ok]).fetchone()[0]


@pytest.mark.parametrize(
    ("dim", "options"),
    [
        *((dim, {}) for dim in (1, 2, 3, 4, 47, 250)),
        (2, {"normalize": "lonlat"}),
        (5, {"normalize": "center", "preset": "none"}),
        *((dim, {"preset": preset}) for preset in presets.NAMES for dim in (2, 3)),
        (500, {"preset": "features"}),
        (100, {"preset": "tracks"}),
        (2, {"preset": "tracks", "normalize": "lonlat"}),
    ],
)
def test_sql_creates_what_python_would(db, name, sql, dim, options):
    assert create(sql, name, dim, **options) is True
    made = db.create_collection(name, dim, exist_ok=True, **options)
    twin = db.create_collection(name + "python", dim, **options)
    assert (
        sql.execute(DEFINITION, [name]).fetchone()
        == sql.execute(DEFINITION, [twin.name]).fetchone()
    )
    assert create(sql, twin.name, dim, exist_ok=True, **options) is False

    found, expected = made.embedding.arrays, twin.embedding.arrays
    assert {k: v.shape for k, v in found.items()} == {k: v.shape for k, v in expected.items()}
    for array in set(found) - (RANDOM if dim > 3 else RANDOM - {"directions"}):
        assert np.allclose(found[array], expected[array], rtol=0, atol=1e-12), array

    a, b, c = blobs(3, dim)
    for one in (a, b):
        sql.execute("SELECT slosh.put(%s, %s, %s)", [name, one.key, one.points.tolist()])
    made.upsert([c])
    assert made.check() == []
    assert keys(made.search(b.points, 1)) == [b.key]


@pytest.mark.parametrize("dim", [4, 7, 60])
def test_its_random_directions_measure_as_well_as_pythons(db, name, sql, dim):
    create(sql, name, dim)
    made = db.collection(name).embedding
    frame = made.arrays["directions"][:dim]
    assert np.allclose(frame @ frame.T, np.eye(dim), atol=1e-12)

    sets = [one.points for one in blobs(60, dim)]

    def distances(embedding):
        vectors = embedding.embed_many(sets)
        return np.linalg.norm(vectors[::2] - vectors[1::2], axis=1)

    truth = distances(
        SlicedWasserstein(dim, slices=40 * dim, quantiles=made.quantiles, compress=False)
    )
    ours, pythons = (
        np.abs(distances(e) / truth - 1).mean() for e in (made, SlicedWasserstein(dim))
    )
    assert ours < 2 * pythons


@pytest.mark.parametrize(
    ("suffix", "dim", "options"),
    [
        ("x" * 256, 2, {}),
        ("new", 0, {}),
        ("new", 4097, {}),
        ("new", 2, {"normalize": "centre"}),
        ("new", 3, {"normalize": "lonlat"}),
        ("new", 2, {"preset": "blobs\n"}),
        ("new", 4, {"preset": "shapes"}),
        ("new", 2, {"preset": "features", "normalize": "lonlat"}),
        ("", 2, {}),
        ("", 3, {"exist_ok": True}),
        ("", 2, {"exist_ok": True, "normalize": "unit"}),
        ("", 2, {"exist_ok": True, "preset": "tracks"}),
    ],
)
def test_the_errors_are_pythons(db, shapes, sql, suffix, dim, options):
    with pytest.raises(SloshError) as in_python:
        db.create_collection(shapes.name + suffix, dim, **options)
    with pytest.raises(psycopg.Error) as in_sql:
        create(sql, shapes.name + suffix, dim, **options)
    assert in_sql.value.diag.message_primary == str(in_python.value)


@pytest.mark.parametrize(("given", "dim"), [(None, 2), ("a", None)])
def test_null_arguments_are_refused(sql, given, dim):
    with pytest.raises(psycopg.errors.InvalidParameterValue, match="not NULL"):
        create(sql, given, dim)


def test_two_sessions_may_create_it_at_once(name, url, sql):
    with ThreadPoolExecutor(1) as thread, psycopg.connect(url, autocommit=True) as other:
        with psycopg.connect(url) as first:
            assert create(first, name, 2, exist_ok=True)
            second = thread.submit(create, other, name, 2, exist_ok=True)
            someone_waits(sql)
        assert second.result() is False


def test_it_leaves_the_sessions_random_numbers_alone(name, sql):
    def next_number(between):
        sql.execute("SELECT setseed(0.5)")
        between()
        return sql.execute("SELECT random()").fetchone()

    assert next_number(lambda: create(sql, name, 8)) == next_number(lambda: None)


@pytest.mark.parametrize("preset", presets.NAMES)
def test_each_preset_follows_a_table_with_no_python(db, name, sql, preset):
    create(sql, name, 2, preset=preset)
    sql.execute(f"CREATE TABLE {name} (id text PRIMARY KEY, points float8[])")
    try:
        sql.execute("SELECT slosh.attach(%s, %s, 'id', 'points')", [name, name])
        rows = [(one.key, one.points.tolist()) for one in blobs(4)]
        sql.cursor().executemany(f"INSERT INTO {name} VALUES (%s, %s)", rows)
        sql.execute("SELECT slosh.reindex(%s)", [name])
        query = f"SELECT t.id, hit.key FROM {name} t, slosh.search(%s, t.points, 1) hit ORDER BY 1"
        assert sql.execute(query, [name]).fetchall() == [(key, key) for key, _ in rows]
        assert db.collection(name).check() == []
    finally:
        sql.execute(f"DROP TABLE {name}")
