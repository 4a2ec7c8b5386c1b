"""SQL embeds a set as Python does."""

import numpy as np
import pytest
from helpers import blobs, digit_queries, point_sets
from hypothesis import given, settings

from slosh_db.embedding import SlicedWasserstein

DISTANCE = "SELECT slosh.distance(%s, %s, %s)"


def put(sql, name, one):
    sql.execute("SELECT slosh.put(%s, %s, %s)", [name, one.key, one.points.tolist()])


def in_sql(sql, name, points, weights=None):
    query = "SELECT slosh.embed(%s, %s::float8[], %s::float8[])::real[]"
    arrays = [None if a is None else np.asarray(a, float).tolist() for a in (points, weights)]
    return np.array(sql.execute(query, [name, *arrays]).fetchone()[0])


@pytest.mark.parametrize(
    ("dim", "options"),
    [
        (1, {}),
        (2, {}),
        (3, {"normalize": "center"}),
        (7, {"normalize": "unit"}),
        (2, {"normalize": "lonlat"}),
        (
            2,
            {"embedding": "SlicedWasserstein(interpolate=True, reference='uniform')"},
        ),
        (2, {"embedding": "SlicedWasserstein(reference='kmeans', compress=50)"}),
        (5, {"embedding": "FSPool"}),
        (2, {"embedding": "MinDist"}),
        (4, {"embedding": "MinDist(landmarks='sensitivity', polyline=True, count=20)"}),
        (2, {"embedding": "MinDist(polyline=True)", "normalize": "lonlat"}),
    ],
)
def test_sql_embeds_as_python_does(db, name, sql, dim, options):
    collection = db.create_collection(name, dim, **options)
    collection.upsert(blobs(5, dim))

    @settings(max_examples=25)
    @given(point_sets(dim))
    def compare(one):
        found, expected = in_sql(sql, name, *one), collection.embed(*one)
        assert np.allclose(found, expected, rtol=0, atol=2e-6 * (1 + np.abs(expected).max()))

    compare()


def test_rounding_does_not_reorder_weighted_points_that_tie_on_a_slice(db, name, sql):
    collection = db.create_collection(name, 2, embedding="SlicedWasserstein(interpolate=True)")
    random = np.random.default_rng(0)
    for points in digit_queries()[:10]:  # pixels, which tie along rows, columns and diagonals
        weights, order = random.integers(1, 9, len(points)), random.permutation(len(points))
        shuffled = collection.embed(points[order], weights[order])
        for found in (in_sql(sql, name, points, weights), shuffled):
            assert np.allclose(found, collection.embed(points, weights), rtol=0, atol=1e-6)


def test_sql_embeds_long_points(db, name, sql):
    collection, (a, b) = db.create_collection(name, 256), blobs(2, 256)
    put(sql, name, a)
    collection.upsert([b])
    expected = np.linalg.norm(np.subtract(*collection.embedding.embed_many([a.points, b.points])))
    found = sql.execute(DISTANCE, [name, a.points.tolist(), b.points.tolist()]).fetchone()[0]
    assert [found, collection.neighbors(a.key)[0].distance] == pytest.approx(
        [expected] * 2, rel=1e-5
    )


@pytest.mark.parametrize("size", [1, 2, 31, 32, 33, 100, 16_000, 16_001])
@pytest.mark.parametrize("interpolate", [False, True])
def test_sets_of_any_size_agree(db, name, sql, size, interpolate):
    embedding = SlicedWasserstein(2, slices=2, quantiles=32, interpolate=interpolate)
    db.create_collection(name, 2, embedding=embedding)
    points = np.random.default_rng(size).normal(size=(size, 2))
    assert np.allclose(in_sql(sql, name, points), embedding.embed(points), rtol=0, atol=2e-7)


@pytest.mark.parametrize("dim", [2, 5])
@pytest.mark.parametrize("embedding", [None, "FSPool", "MinDist(landmarks='uniform', count=8)"])
@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (1e3, 1e-4), (0, 1e-130), (0, 1e90)])
def test_far_and_extreme_sets_keep_their_detail(db, name, sql, dim, embedding, shift, scale):
    collection = db.create_collection(name, dim, embedding=embedding)
    first, *others = blobs(3, dim, shift=shift, scale=scale)
    collection.upsert([first])
    for one in others:
        for weights in (None, np.arange(len(one.points))):
            expected = collection.embed(one.points, weights)
            found = in_sql(sql, name, one.points, weights)
            assert np.abs(found - expected).max() <= 1e-5 * np.abs(expected).max()


@pytest.mark.parametrize("normalize", ["center", "unit", "lonlat", None])
def test_specks_beside_ordinary_numbers_do_not_underflow(db, name, sql, normalize):
    collection = db.create_collection(name, 2, normalize=normalize)
    for points in ([[5e-324, 0], [0, 0]], [[1e-310, 80], [1, 1e-160]], [[1e-250, 0], [0, 3e-250]]):
        for weights in (None, [1e-29, 1], [5e-324, 1e300]):
            expected = collection.embed(points, weights)
            found = in_sql(sql, name, points, weights)
            assert np.allclose(found, expected, rtol=0, atol=2e-6 * (1 + np.abs(expected).max()))


@pytest.mark.parametrize("scale", [0, 1e-130, 1e-100, 2.0**-40, 1, 1e15, 1e90])
def test_a_first_set_fixes_the_same_encoder_as_in_python(db, name, sql, scale):
    a, b = blobs(2, scale=scale)
    by_python, by_sql = (db.create_collection(name + side, 2) for side in ("python", "sql"))
    for one in (a, b):
        by_python.upsert([one])
        put(sql, by_sql.name, one)

    query = "SELECT unit, slosh._array(id, 'origin') FROM slosh.collections WHERE name = %s"
    (unit, origin), expected = (
        sql.execute(query, [c.name]).fetchone() for c in (by_sql, by_python)
    )
    assert unit == expected[0]
    assert origin == pytest.approx(expected[1], rel=0, abs=1e-6 * scale)

    found = [c.neighbors(a.key)[0].distance for c in (by_python, by_sql)]
    found += sql.execute(DISTANCE, [by_sql.name, a.points.tolist(), b.points.tolist()]).fetchone()
    vectors = by_python.embedding.embed_many([a.points, b.points])
    assert found == pytest.approx([np.linalg.norm(vectors[0] - vectors[1])] * 3, rel=1e-5, abs=0)
    assert by_sql.check() == []


def test_a_cell_may_be_longer_than_a_vector(db, name, sql):
    db.create_collection(name, 1, embedding="SlicedWasserstein(quantiles=1)")
    for size in (15_997, 16_002):
        points = np.random.default_rng(0).normal(1, size=(size, 1))
        assert in_sql(sql, name, points) == pytest.approx([points.mean()], rel=1e-6)


def test_null_points_give_null(shapes, sql):
    query = """SELECT slosh.embed(%(name)s, NULL), slosh.distance(%(name)s, NULL, '{{0,0}}'),
        slosh.distance(%(name)s, '{{0,0}}', NULL)"""
    assert sql.execute(query, {"name": shapes.name}).fetchone() == (None, None, None)


def test_arrays_may_start_at_any_subscript(shapes, sql):
    query = "SELECT slosh.embed(%s, '[0:1][-3:-2]={{1e6,2},{1e6,4}}', '[5:6]={1,3}')::real[]"
    found = sql.execute(query, [shapes.name]).fetchone()[0]
    assert np.allclose(found, shapes.embed([[1e6, 2], [1e6, 4]], [1, 3]), rtol=1e-6, atol=1e-6)
