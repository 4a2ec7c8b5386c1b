"""Pooling baselines, MinDist, hyperplanes, normalising and OPORP, each against its theory."""

import numpy as np
import pytest
from helpers import digit_queries
from scipy.spatial.distance import cdist
from scipy.stats import pmean
from trjtrypy.distances import d_Q
from trjtrypy.featureMappings import curve2vec

from slosh_db import InvalidInput
from slosh_db.base.oporp import Binning
from slosh_db.base.points import PointSet
from slosh_db.embedding import Covariance, FSPool, GeM, Hyperplane, MinDist
from slosh_db.embedding.normalize import normalized

BOX = [[0, 0], [1, 1]]


@pytest.fixture
def random():
    return np.random.default_rng(0)


def test_gem_is_the_power_means(random):
    points, weights = random.uniform(size=(9, 2)), random.uniform(size=9)
    expected = [pmean(points, p, weights=weights[:, None]) for p in (1, 2, 3)]
    assert np.allclose(GeM(2, p=3).embed(points, weights), np.ravel(expected))


def test_covariance_is_numpys_with_a_ridge(random):
    points, weights = random.normal(size=(9, 3)), random.uniform(size=9)
    matrix = np.cov(points.T, aweights=weights)
    expected = matrix + 0.1 * np.trace(matrix) * np.eye(3)
    assert np.allclose(Covariance(3, ridge=0.1).embed(points, weights), expected.ravel())
    assert not Covariance(3).embed(points[:1]).any()


def test_fspool_sorts_each_coordinate(random):
    points = random.normal(size=(6, 2))
    assert np.allclose(FSPool(2, quantiles=6).embed(points) * 12**0.5, np.sort(points.T).ravel())


def test_mindist_of_points_is_the_nearest_point(random):
    landmarks, points = random.normal(size=(2, 16, 5))
    expected = cdist(landmarks, points).min(axis=1) / 4
    assert np.allclose(MinDist(5, landmarks=landmarks).embed(points), expected)


@pytest.mark.parametrize("work", [10**6, 100])
def test_mindist_of_polylines_matches_trjtrypy(random, monkeypatch, work):
    monkeypatch.setattr("slosh_db.embedding.mindist.sets.WORK_NUMBERS", work)
    landmarks, tracks = random.normal(size=(25, 2)), random.normal(size=(2, 9, 2)).cumsum(axis=1)
    vectors = MinDist(2, landmarks=landmarks, polyline=True).embed_many(tracks)
    assert np.allclose(5 * vectors, curve2vec(landmarks, tracks))
    assert np.linalg.norm(vectors[0] - vectors[1]) == pytest.approx(d_Q(landmarks, *tracks))


def test_a_polylines_sampling_rate_does_not_matter():
    embedding = MinDist(2, bounds=BOX, polyline=True)
    dense = np.concatenate([np.linspace([0, 0], [1, 0], 50), np.linspace([1, 0], [1, 1], 7)])
    assert np.allclose(embedding.embed(dense), embedding.embed([[0, 0], [1, 0], [1, 1]]))


@pytest.mark.parametrize("kind", ["grid", "uniform", "sensitivity"])
def test_landmarks_surround_the_data(kind):
    fitted = MinDist(2, landmarks=kind, count=49).fit([[[10, 10]], [[20, 20]]])
    landmarks = fitted.arrays["landmarks"]
    assert landmarks.shape == (49, 2)
    assert 9 <= landmarks.min() < 12 < 18 < landmarks.max() <= 21


def sampling_errors(sample, full, vectors_of):
    true = np.linalg.norm(np.diff(vectors_of(full), axis=0), axis=1)
    return np.abs(np.linalg.norm(np.diff(vectors_of(sample), axis=0), axis=1) / true - 1)


def test_sensitivity_sampling_has_a_small_relative_error(random):
    pool, sets = random.uniform(size=(1500, 2)), digit_queries()[:40]
    full = MinDist(2, landmarks=pool)
    errors = {
        count: sampling_errors(
            MinDist(2, landmarks=pool, sample=True, count=count).fit(sets[:20]),
            full,
            lambda one: one.embed_many(sets),
        )
        for count in (25, 400)
    }
    assert errors[400].max() < 3 / np.sqrt(400)
    assert errors[400].mean() < errors[25].mean() / 2


def test_leverage_sampling_keeps_distances_where_uniform_sampling_fails(random):
    pool = random.normal(size=(3000, 2)) * [1, 0.01]
    pool[:3, 1] = 100  # three landmarks carry one whole direction
    planes = list(zip(random.normal(size=(30, 2)), random.normal(size=30), strict=True))

    def sketches(embedding):
        return [embedding.sketch(*plane) for plane in planes]

    full = Hyperplane(2, landmarks=pool)
    by_leverage = Hyperplane(2, landmarks=pool, sample=True, count=300)
    assert sampling_errors(by_leverage, full, sketches).max() < 0.15
    assert sampling_errors(Hyperplane(2, landmarks=pool[-300:]), full, sketches).max() > 0.5


@pytest.mark.parametrize("landmarks", ["grid", "uniform", "leverage"])
def test_a_hyperplane_is_recovered_from_its_sketch(random, landmarks):
    embedding = Hyperplane(3, landmarks=landmarks, bounds=[[0, 0, 0], [1, 1, 1]])
    normal, offset = embedding.recover(embedding.sketch([-2, 1, 2], 6))
    assert np.allclose([*normal, offset], [2 / 3, -1 / 3, -2 / 3, -2])
    x, y = random.normal(size=(2, 10))
    on_it = np.column_stack([x, y, (2 * x - y - 6) / 2])
    assert np.allclose(embedding.embed(on_it), embedding.sketch([-2, 1, 2], 6))


def test_hyperplanes_that_are_not_determined_are_refused():
    with pytest.raises(InvalidInput, match="spans no hyperplane"):
        Hyperplane(2, bounds=BOX).embed([[1, 1]])
    with pytest.raises(InvalidInput, match="lie in one hyperplane"):
        Hyperplane(2, landmarks=[[0, 0], [1, 1], [2, 2]]).recover([0, 0, 0])


def test_center_and_unit_ignore_position_and_scale(random):
    points = random.normal(size=(8, 3))
    assert np.allclose(normalized(PointSet(points + 7), "center").points, points - points.mean(0))
    unit = normalized(PointSet(points), "unit").points
    assert np.allclose(normalized(PointSet(40 * points + 7), "unit").points, unit)
    assert np.ptp(unit, axis=0).max() == pytest.approx(1)


def test_lonlat_crosses_the_date_line_and_knows_latitude():
    globe = normalized(
        PointSet(np.array([[179.5, 0], [-179.5, 0], [0, 60], [1, 60]])), "lonlat"
    ).points
    assert np.linalg.norm(globe[0] - globe[1]) == pytest.approx(111.2, abs=0.1)
    assert np.linalg.norm(globe[2] - globe[3]) == pytest.approx(55.6, abs=0.1)


def test_oporp_variances_match_the_papers_formulas(random):
    length, bins = 512, 128
    u, noise = random.normal(size=(2, length))
    u, v = (one / np.linalg.norm(one) for one in (u, u + 0.8 * noise))
    rho, products = u @ v, []
    for _ in range(6000):
        x, y = Binning.draw(length, bins, random)(np.array([u, v]))
        products.append((x @ y, x @ y / np.linalg.norm(x) / np.linalg.norm(y)))
    plain, cosine = np.transpose(products)

    factor = (length - bins) / (length - 1) / bins
    a = np.sum((u * v - rho / 2 * (u**2 + v**2)) ** 2)
    assert plain.mean() == pytest.approx(rho, abs=0.005)
    assert plain.var() == pytest.approx(factor * (1 + rho**2 - 2 * np.sum(u**2 * v**2)), rel=0.07)
    assert cosine.var() == pytest.approx(factor * ((1 - rho**2) ** 2 - 2 * a), rel=0.07)
    assert set(np.bincount(Binning.draw(length, bins, random).bin_of)) == {4}
