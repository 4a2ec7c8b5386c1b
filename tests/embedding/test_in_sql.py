"""SQL embeds a set as Python does."""

import numpy as np
import pytest
from helpers import (
    blobs,
    digit_queries,
    point_sets,
)
from hypothesis import given, settings

QUERIES = digit_queries()
PUT = "SELECT slosh.put(%s, %s, %s::float8[], %s::jsonb, %s::float8[])"


def listed(array):
    return None if array is None else np.asarray(array, float).tolist()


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
        query = "SELECT slosh.embed(%s, %s::float8[], %s::float8[])::real[]"
        found = sql.execute(query, [name, *map(listed, one)]).fetchone()[0]
        expected = collection.embed(*one)
        assert np.allclose(found, expected, rtol=0, atol=2e-6 * (1 + np.abs(expected).max()))

    compare()


def test_rounding_does_not_reorder_weighted_points_that_tie_on_a_slice(db, name, sql):
    collection = db.create_collection(name, 2, embedding="SlicedWasserstein(interpolate=True)")
    random = np.random.default_rng(0)
    for points in QUERIES[:10]:  # pixels, which tie along rows, columns and diagonals
        weights, order = random.integers(1, 9, len(points)), random.permutation(len(points))
        query = "SELECT slosh.embed(%s, %s::float8[], %s::float8[])::real[]"
        in_sql = sql.execute(query, [name, listed(points), listed(weights)]).fetchone()[0]
        for found in (in_sql, collection.embed(points[order], weights[order])):
            assert np.allclose(found, collection.embed(points, weights), rtol=0, atol=1e-6)


def test_sql_embeds_long_points(db, name, sql):
    collection, (a, b) = db.create_collection(name, 256), blobs(2, 256)
    sql.execute(PUT, [name, "a", listed(a.points), None, None])
    collection.upsert([b])
    expected = np.linalg.norm(np.subtract(*collection.embedding.embed_many([a.points, b.points])))
    query = "SELECT slosh.distance(%s, %s::float8[], %s::float8[])"
    found = sql.execute(query, [name, listed(a.points), listed(b.points)]).fetchone()[0]
    assert [found, collection.neighbors("a")[0].distance] == pytest.approx([expected] * 2, rel=1e-5)
