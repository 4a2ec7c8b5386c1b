"""SQL embeds with each preset as Python does."""

import itertools

import numpy as np
import pytest
from helpers import blobs, point_sets
from hypothesis import given, settings

from slosh_db.embedding import VLAD, Pose, Whitening, presets

EMBEDDINGS = {
    **{
        f"{preset}-{dim}": presets.expand(preset, dim).embedding
        for preset, dim in [
            ("shapes", 2),
            ("shapes", 3),
            ("rotated-shapes", 2),
            ("rotated-shapes", 3),
            ("features", 2),
            ("features", 40),
            ("parts", 2),
            ("parts", 40),
            ("tracks", 1),
            ("tracks", 3),
        ]
    },
    "sliced-pose": Pose(3, keep_size=True),
    "whitened-vlad": Whitening(5, axes=8, inner=VLAD(5, centroids=5, axes=4, compress=12)),
}


def degenerate_sets(dim):
    """Single, identical, flat and symmetric points, and sets far from ordinary numbers."""
    cloud = np.random.default_rng(0).normal(size=(20, dim))
    corners = np.array(list(itertools.product((-1.0, 1.0), repeat=min(dim, 3))))
    cube, axes = np.pad(corners, ((0, 0), (0, dim - corners.shape[1]))), np.arange(dim)
    yield from (cloud[:1], cloud[:2], np.ones((4, dim)), np.zeros((2, dim)))
    yield from (cube, cube * (1 + axes), cube * (1 + (axes == 0)), cube * (1 + (axes > 0)))
    yield cube * (1 + 0.0015 * axes)  # between a tie and none
    yield from (cloud * (axes > 0), np.concatenate([cloud, -cloud]))
    yield from (cloud + 1e9, cloud * 1e-130, cloud * 1e90, np.concatenate([cloud, cloud * 1e-310]))


@pytest.mark.parametrize(
    ("case", "fitted"),
    [(case, False) for case in EMBEDDINGS]
    + [(case, True) for case, one in EMBEDDINGS.items() if one.learns],
)
def test_sql_embeds_as_python_does(db, name, sql, case, fitted):
    embedding = EMBEDDINGS[case]
    if fitted:
        embedding = embedding.fit(one.points for one in blobs(120, embedding.dim))
        assert embedding.arrays["mean"].any()
    db.create_collection(name, embedding.dim, embedding=embedding)

    def compare(points, weights):
        query = "SELECT slosh._embedding(slosh._collection(%s), %s, %s::float8[], 'the set')"
        arguments = [name, points.tolist(), None if weights is None else weights.tolist()]
        expected = embedding.embed(points, weights)
        found = sql.execute(query, arguments).fetchone()[0]
        rounding = 1e-14 * min(np.ptp(points), 1)
        assert np.linalg.norm(found - expected) <= 1e-4 * np.linalg.norm(expected) + rounding

    for points in degenerate_sets(embedding.dim):
        compare(points, None)
    compare(points, np.geomspace(1e-35, 1, len(points)))

    @settings(max_examples=10)
    @given(point_sets(embedding.dim))
    def compare_any(one):
        compare(one[0].round(6), one[1])

    compare_any()


def test_a_far_and_faint_point_costs_a_shape_no_digits(db, name, sql):
    collection, near = db.create_collection(name, 2, preset="shapes"), blobs(1)[0].points
    points, weights = [[1e13, 1e13], *near.tolist()], [2e-30] + [1.0] * len(near)
    query = "SELECT slosh.embed(%s, %s, %s)::real[]"
    found = sql.execute(query, [name, points, weights]).fetchone()[0]
    assert np.linalg.norm(found - collection.embed(points, weights)) < 1e-5
