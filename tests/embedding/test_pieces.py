"""The pieces of the presets, each against a plain form of its definition."""

import itertools

import numpy as np
import pytest
from helpers import blobs
from scipy.spatial.distance import cdist, pdist

from slosh_db import InvalidInput
from slosh_db.base import options
from slosh_db.base.points import PointSet
from slosh_db.embedding import (
    REGISTRY,
    VLAD,
    GeM,
    LocalGeometry,
    MinDist,
    Pose,
    ResampledPath,
    SlicedWasserstein,
    Whitening,
    from_settings,
)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def standard(points):
    centered = points - points.mean(axis=0)
    return centered / np.sqrt((centered**2).sum(axis=1).mean())


@pytest.mark.parametrize("dim", [2, 3])
def test_local_geometry_is_close_to_its_form_without_a_lattice(random, dim):
    points = standard(random.uniform(size=(400, dim)))
    embedding = LocalGeometry(dim, radius=0.5)
    extent, windows = {2: 1.7, 3: 1.5}[dim], embedding.arrays["windows"]
    side, pairs = windows.shape[1], list(itertools.combinations(range(dim), 2))
    pooled = 0
    for place in np.ndindex((side,) * dim):
        steps = (points - np.linspace(-extent, extent, side)[list(place)]) / 0.5
        bell = np.exp(-(steps**2).sum(axis=1) / 2)
        c = np.cov(steps.T, aweights=bell, bias=True)
        form = [(c[a, a] - c[b, b]) / dim**0.5 for a, b in pairs] + [2**0.5 * c[p] for p in pairs]
        features = np.append(
            1.5 * np.average(steps, axis=0, weights=bell), 4 * np.array(form) / (c.trace() + 0.05)
        )
        channels = np.append(features, -features).clip(0) * bell.mean() ** 0.75
        for index in place:
            channels = np.multiply.outer(channels, windows[:, index])
        pooled += channels.ravel()
    expected = np.sqrt(pooled + 1e-4) - 0.01
    assert embedding.embed(points) @ expected / np.linalg.norm(expected) > 0.999


def test_pose_gives_principal_axes_with_positive_third_moments(random):
    points = random.exponential(size=(200, 3)) @ random.normal(size=(3, 3))
    left, sizes, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    expected = left * sizes * np.sign((left**3).sum(axis=0))
    assert Pose(3, keep_size=True).aligned([PointSet(points)])[0].points == pytest.approx(expected)
    assert Pose(3).embed(points) == pytest.approx(SlicedWasserstein(3).embed(standard(expected)))


@pytest.mark.parametrize("change", ["stretch", "lean"])
def test_pose_has_no_jump_where_its_choices_swap(change):
    kite = np.array([[2, 0], [-1, 3**0.5], [-1, -(3**0.5)]])  # its two variances are equal
    zigzag = np.array([[-3.0, 0], [-1, 1], [1, -0.5], [3, 0]])  # it has no third moment along x
    zigzag[:, 1] -= np.polyfit(*zigzag.T, 1)[0] * zigzag[:, 0]
    nudges = np.linspace(-0.03, 0.03, 601)
    if change == "stretch":
        sets = [kite * [1 + nudge / 10, 1] for nudge in nudges]
    else:
        sets = [zigzag + np.outer([0, 0, 0, 1], [nudge, 0]) for nudge in nudges]
    vectors = Pose(2).embed_many(sets)
    steps = np.linalg.norm(np.diff(vectors, axis=0), axis=1)
    assert steps.max() < np.linalg.norm(vectors[0] - vectors[-1]) / 4


def test_whitening_takes_the_fourth_root_of_each_variance(random):
    vectors = random.normal(size=(2000, 4)) * [3, 2, 1, 1] @ np.linalg.qr(random.random((4, 4)))[0]
    left, sizes, _ = np.linalg.svd(vectors - vectors.mean(axis=0), full_matrices=False)
    expected = left * np.sqrt(sizes)
    expected /= np.linalg.norm(expected, axis=1, keepdims=True)
    found = Whitening(4, inner=GeM(4, p=1)).fit(vectors[:, None]).embed_many(vectors[:50, None])
    assert pdist(found) == pytest.approx(pdist(expected[:50]), abs=0.01)


def test_whitening_keeps_directions_that_its_sample_lacked(random):
    sample = np.pad(random.normal(size=(500, 1, 10)), ((0, 0), (0, 0), (0, 390)))
    later = np.pad(random.normal(size=(40, 1, 3)), ((0, 0), (0, 0), (397, 0)))
    whitening = Whitening(400, inner=GeM(400, p=1)).fit(sample)
    assert whitening.length == 128
    angles = pdist(later[:, 0], "cosine")
    assert np.corrcoef(pdist(whitening.embed_many(later), "cosine"), angles)[0, 1] > 0.9


def test_vlad_sums_the_residuals_of_each_cluster(random):
    centers = 10 * np.eye(3)
    points = centers.repeat(200, axis=0) + random.normal(size=(600, 3)) / 10
    learned = VLAD(3, centroids=12).fit([points]).arrays
    gaps = cdist(learned["mean"] + 2 * learned["midpoints"], centers)
    assert gaps.min(axis=0).max() < 0.3 and np.median(gaps.min(axis=1)) < 0.3

    vlad = VLAD(3, centroids=3)
    vlad.arrays = {"mean": np.zeros(3), "midpoints": centers / 2, "normals": centers / 10}
    some = points[100:450]
    sums = np.array([(some[some.argmax(1) == k] - centers[k] / 2).sum(axis=0) for k in range(3)])
    expected = (sums / np.sqrt(np.linalg.norm(sums, axis=1, keepdims=True))).ravel()
    assert vlad.embed(some) == pytest.approx(expected / np.linalg.norm(expected), abs=0.003)


def test_vlad_has_no_jump_between_centroids():
    vlad = VLAD(2, centroids=4).fit(one.points for one in blobs(50))
    walk = np.linspace([-3, -1], [3, 2], 3000)
    vectors = vlad.embed_many([[point, [0.5, 2]] for point in walk])
    assert np.linalg.norm(np.diff(vectors, axis=0), axis=1).max() < 0.15
    assert np.linalg.norm(vectors[0] - vectors[-1]) > 0.5


@pytest.mark.parametrize("scale", [1e-80, 1e80])
def test_vlad_learns_in_any_unit(scale):
    sets = [one.points for one in blobs(100, 8)]
    scaled = VLAD(8, centroids=4).fit(scale * one for one in sets).embed(scale * sets[0])
    assert scaled == pytest.approx(VLAD(8, centroids=4).fit(sets).embed(sets[0]), abs=1e-4)


def test_a_path_is_cut_at_equal_lengths_and_has_a_direction():
    corner, path = [[0, 0], [3, 0], [3, 1]], ResampledPath(2, points=5, ends=1)
    assert path.embed(corner) * 5**0.5 == pytest.approx([0, 0, 1, 0, 2, 0, 3, 0, 3, 1])
    there, back, beside = ResampledPath(2).embed_many(
        [corner, corner[::-1], np.add(corner, [3, 4])]
    )
    assert np.linalg.norm(there - beside) == pytest.approx(5)
    assert np.linalg.norm(there - back) > 2


def test_pieces_nest_in_any_order_and_leave_their_parts_alone():
    inner, sets = MinDist(2, count=100, compress=40), [one.points for one in blobs(80)]
    outer = Pose(2, inner=Whitening(2, inner=inner, axes=16))
    assert outer.needs_data and outer.learns
    fitted, restored = outer.fit(sets), from_settings(outer.settings)
    restored.arrays = fitted.arrays
    assert restored.embed_many(sets).shape == (80, 16)
    assert np.array_equal(restored.embed_many(sets), fitted.embed_many(sets))
    assert inner.needs_data and outer.length == 40


def test_nested_text_takes_its_dim_from_outside():
    built = options.from_text("whitening(axes=8, inner=Pose(inner=GeM()))", REGISTRY, dim=3)
    assert built == Whitening(3, axes=8, inner=Pose(3, inner=GeM(3)))


def test_the_settings_of_the_first_release_restore_unchanged():
    stored = {"kind": "SlicedWasserstein", "dim": 2, "compress": False, "seed": 0, "slices": 8}
    stored |= {"quantiles": 32, "directions": "even", "interpolate": False, "reference": None}
    stored |= {"slicer": "linear", "radius": 1.0}
    assert from_settings(stored).settings == SlicedWasserstein(2).settings == stored


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Pose(dim=4)", "2-D and 3-D"),
        ("LocalGeometry(dim=1)", "2-D and 3-D"),
        ("LocalGeometry(radius=0)", "radius must be from"),
        ("Pose(inner=ResampledPath())", "must ignore order"),
        ("Pose(inner=GeM(dim=3))", "must have Pose's dim=2"),
        ("Pose(inner='GeM')", "must be an embedding"),
        ("Pose(inner=Jam())", "is not one of"),
        ("Pose(inner=GeM(3))", "cannot read the options"),
        ("Whitening(compress=8)", "takes no compress"),
        ("VLAD(axes=3)", "axes must be"),
        ("VLAD(centroids=GeM())", "centroids must be"),
    ],
)
def test_bad_options_are_refused(text, message):
    with pytest.raises(InvalidInput, match=message):
        options.from_text(text, REGISTRY, dim=2)
