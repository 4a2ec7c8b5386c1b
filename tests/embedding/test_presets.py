"""What each preset ignores, what it keeps, and how it learns and is stored."""

import itertools
import json
import pickle
from functools import cache

import numpy as np
import pytest
from helpers import blobs, digit_records, point_sets
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist
from scipy.stats import ortho_group

from slosh_db import InvalidInput
from slosh_db.base import options
from slosh_db.base.points import PointSet
from slosh_db.embedding import REGISTRY, SlicedWasserstein, from_settings, presets

SHAPES = [("shapes", 2), ("shapes", 3), ("rotated-shapes", 2), ("rotated-shapes", 3)]
UNORDERED = [*SHAPES, ("features", 2), ("features", 40)]
ALL = [*UNORDERED, ("tracks", 3)]
few = settings(max_examples=15)
SEEDS = st.integers(0, 1000)


def polygon(corners):
    angles = 2 * np.pi * np.arange(corners) / corners
    return np.column_stack([np.cos(angles), np.sin(angles)])


def box(*sides):
    return np.array(list(itertools.product(*map(range, sides))), dtype=float)


def prism(base, *heights):
    return np.array([[*point, height] for point in base for height in heights])


AWKWARD = {
    2: [[[3, 4]], [[3, 4]] * 5, box(2, 1), box(9, 1), box(4, 4), box(3, 5), *map(polygon, (3, 60))],
    3: [
        [[3, 4, 5]],
        [[3, 4, 5]] * 5,
        *(box(*sides) for sides in [(9, 1, 1), (4, 4, 1), (3, 5, 1), (3, 3, 3), (2, 3, 4)]),
        prism(polygon(5), 0, 1, 5),
        prism(polygon(40), 0, 0.1),
        [[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]],
    ],
}


@cache
def fitted(name, dim):
    return presets.expand(name, dim).embedding.fit(one.points for one in blobs(150, dim))


def close(vector):
    return pytest.approx(vector, abs=2e-5)


def rounded_sets(dim):
    """On a coarse grid, so that moving them loses no detail, and ties abound."""
    return point_sets(dim).map(lambda one: (one[0].round(), one[1]))


@pytest.mark.parametrize(("name", "dim"), UNORDERED)
@few
@given(data=st.data(), seed=SEEDS)
def test_the_order_of_points_does_not_matter(name, dim, data, seed):
    points, weights = data.draw(point_sets(dim))
    order = np.random.default_rng(seed).permutation(len(points))
    shuffled = fitted(name, dim).embed(points[order], None if weights is None else weights[order])
    assert shuffled == close(fitted(name, dim).embed(points, weights))


@pytest.mark.parametrize(("name", "dim"), ALL)
@few
@given(data=st.data())
def test_a_weight_counts_like_repeated_points(name, dim, data):
    points, weights = data.draw(rounded_sets(dim).filter(lambda one: one[1] is not None))
    repeated = fitted(name, dim).embed(points.repeat(weights.astype(int), axis=0))
    assert fitted(name, dim).embed(points, weights / 7) == close(repeated)


@pytest.mark.parametrize(("name", "dim"), SHAPES)
@few
@given(data=st.data(), scale=st.sampled_from([1e-60, 0.3, 1e60]), shift=st.floats(-1e5, 1e5))
def test_shapes_ignore_position_and_size(name, dim, data, scale, shift):
    points, weights = data.draw(rounded_sets(dim))
    moved = fitted(name, dim).embed((points + shift) * scale, weights)
    assert moved == close(fitted(name, dim).embed(points, weights))


@pytest.mark.parametrize("dim", [2, 3])
@few
@given(data=st.data(), seed=SEEDS)
def test_rotated_shapes_ignore_rotation_and_mirroring(dim, data, seed):
    points, weights = data.draw(rounded_sets(dim))
    embedding, turn = fitted("rotated-shapes", dim), ortho_group.rvs(dim, random_state=seed)
    assert embedding.embed(points @ turn, weights) == close(embedding.embed(points, weights))


@pytest.mark.parametrize("dim", [2, 3])
def test_symmetric_shapes_ignore_rotation_too_and_stay_apart(dim):
    embedding = fitted("rotated-shapes", dim)
    vectors = embedding.embed_many(AWKWARD[dim])
    for turn in ortho_group.rvs(dim, 5, random_state=0):
        assert embedding.embed_many(points @ turn for points in AWKWARD[dim]) == close(vectors)
    assert pdist(vectors[1:6]).min() > 0.1


@pytest.mark.parametrize(("name", "dim"), SHAPES)
def test_a_far_point_that_weighs_next_to_nothing_may_come_first(name, dim):
    points = np.vstack([np.full(dim, 1e9), 1e-5 * blobs(1, dim)[0].points])
    weights = np.append(1e-29, np.ones(len(points) - 1))
    backwards = fitted(name, dim).embed(points[::-1], weights[::-1])
    assert fitted(name, dim).embed(points, weights) == close(backwards)


def test_shapes_do_not_ignore_rotation():
    digit = digit_records()[0].points
    vectors = fitted("shapes", 2).embed_many([digit, digit @ [[0, 1], [-1, 0]]])
    assert pdist(vectors)[0] > 0.3


@given(one=point_sets(3, weighted=False), seed=SEEDS)
def test_tracks_ignore_speed_stops_and_sampling_rate(one, seed):
    path = one[0]
    times = np.arange(len(path))
    between = np.random.default_rng(seed).uniform(0, len(path), 20)
    denser = np.sort(np.concatenate([times, times, between]))
    resampled = np.column_stack([np.interp(denser, times, axis) for axis in path.T])
    assert fitted("tracks", 3).embed(resampled) == close(fitted("tracks", 3).embed(path))


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", presets.NAMES)
def test_single_flat_and_symmetric_sets_give_finite_vectors(name, dim, learned):
    embedding = fitted(name, dim) if learned else presets.expand(name, dim).embedding
    vectors = embedding.embed_many([*AWKWARD[dim], np.zeros((2, dim))])
    assert np.isfinite(vectors).all()
    assert vectors[0] == close(vectors[1])


@pytest.mark.parametrize(("name", "dim"), ALL)
def test_a_batch_gives_what_each_set_gives_alone(name, dim):
    random = np.random.default_rng(0)
    sets = [random.normal(size=(size, dim)) for size in [1, 30_000, *random.integers(1, 99, 60)]]
    weights = [random.random(len(one)) if i % 3 == 0 else None for i, one in enumerate(sets)]
    embedding = fitted(name, dim)
    alone = [embedding.embed(*pair) for pair in zip(sets, weights, strict=True)]
    np.testing.assert_allclose(embedding.embed_many(sets, weights), alone, atol=2e-5)
    assert embedding.embed_many([]).shape == (0, embedding.length)


@pytest.mark.parametrize(("name", "dim"), ALL)
def test_text_settings_arrays_and_pickles_restore_a_preset(name, dim):
    embedding, points = fitted(name, dim), blobs(1, dim, seed=9)[0].points
    restored = from_settings(json.loads(json.dumps(embedding.settings)))
    assert options.from_text(repr(embedding), REGISTRY) == restored == embedding
    restored.embed(points)  # whatever this caches must not outlive the arrays
    restored.arrays = {key: array.copy() for key, array in embedding.arrays.items()}
    assert all(array.dtype == np.float64 for array in restored.arrays.values())
    for copy in (restored, pickle.loads(pickle.dumps(embedding))):
        assert copy.length == embedding.length
        assert np.array_equal(copy.embed(points), embedding.embed(points))


def precision(embedding, records):
    vectors = embedding.embed_many(one.points for one in records)
    labels = np.array([one.metadata["label"] for one in records])
    return (labels[cdist(vectors, vectors).argsort(axis=1)[:, 1:5]] == labels[:, None]).mean()


def test_shapes_beat_the_default_whatever_they_first_learned_from():
    records = digit_records()[:700]
    ones = [one.points for one in digit_records() if one.metadata["label"] == 1]
    default, fresh = precision(SlicedWasserstein(2), records), presets.expand("shapes", 2).embedding
    for sample in (ones[:1], ones[:1] * 100, ones[:64], ones, [one.points for one in records]):
        assert precision(fresh.fit(sample), records) > default + 0.05
    assert fresh.learns and not fresh.needs_data
    assert fresh.length == 288  # fit leaves the original as it was


def test_features_tell_apart_sets_with_one_mean_whatever_they_first_learned_from():
    random = np.random.default_rng(0)
    words = random.normal(size=(6, 4, 64))
    words -= words.mean(axis=1, keepdims=True)
    sets = [kind[random.integers(4, size=40)] for kind in words for _ in range(15)]
    sets = [one + 0.3 * random.normal(size=one.shape) for one in sets]
    labels, fresh = np.arange(6).repeat(15), presets.expand("features", 64).embedding
    for sample in ([sets[0][:1]], [np.ones((999, 64))], sets[:15], sets):
        vectors = fresh.fit(sample).embed_many(sets)
        nearest = cdist(vectors, vectors).argsort(axis=1)[:, 1]
        assert (labels[nearest] == labels).mean() > 0.95


def test_what_features_learn_does_not_depend_on_the_order_of_points():
    sets = [one.points for one in blobs(60, 200)]
    fresh = presets.expand("features", 200).embedding
    assert fresh.fit(one[::-1] for one in sets).embed(sets[0]) == close(
        fresh.fit(sets).embed(sets[0])
    )


@pytest.mark.parametrize("name", ["shapes", "rotated-shapes"])
def test_a_rerank_sees_sets_without_what_the_preset_ignores(name):
    points = digit_records()[0].points
    turn = ortho_group.rvs(2, random_state=0) if name == "rotated-shapes" else np.eye(2)
    a, b = fitted(name, 2).aligned([PointSet(points), PointSet(40 * points @ turn + 7)])
    assert a.points == close(b.points)


def test_lonlat_gives_the_embedding_three_dimensions():
    embedding, normalize, _ = presets.expand("tracks", 2, "lonlat")
    assert (embedding.dim, normalize) == (3, "lonlat")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("shape", 2, None), "preset must be one of shapes, "),
        (("shapes", 128, None), "for 2-D and 3-D points, not dim=128"),
        (("tracks", 3, "lonlat"), "needs dim=2"),
        (("features", 2, "lonlat"), "does not suit"),
        (("tracks", 2, "round"), "normalize must be one of"),
    ],
)
def test_a_preset_that_does_not_suit_is_refused(arguments, message):
    with pytest.raises(InvalidInput, match=message):
        presets.expand(*arguments)
