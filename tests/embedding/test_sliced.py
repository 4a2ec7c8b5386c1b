"""The Sliced-Wasserstein embedding against POT and closed forms."""

import numpy as np
import ot
import pytest
from helpers import blobs, digit_queries, point_sets
from hypothesis import given
from hypothesis import strategies as st

from slosh_db import InvalidInput
from slosh_db.embedding import SlicedWasserstein
from slosh_db.embedding.sliced import wasserstein

random = np.random.default_rng(0)


def distance(embedding, a, b, a_weights=None, b_weights=None):
    return np.linalg.norm(embedding.embed(a, a_weights) - embedding.embed(b, b_weights))


def pairs(sets):
    return list(zip(sets[::2], sets[1::2], strict=True))


@pytest.mark.parametrize(
    ("dim", "sets", "error"),
    [
        (2, digit_queries()[:20], 0.02),
        (2, [r.points for r in blobs(20)], 0.02),
        (3, [r.points for r in blobs(20, 3)], 0.02),
        (16, [r.points for r in blobs(20, 16)], 0.05),
    ],
)
def test_defaults_are_close_to_pot(dim, sets, error):
    embedding = SlicedWasserstein(dim)
    ratios = [
        distance(embedding, a, b) / ot.sliced_wasserstein_distance(a, b, n_projections=2000, seed=1)
        for a, b in pairs(sets)
    ]
    assert np.mean(np.abs(np.array(ratios) - 1)) < error


@given(point_sets(), point_sets())
def test_is_a_lower_bound_on_its_own_slices(a, b):
    embedding = SlicedWasserstein(2)
    shares = [None if w is None else w / w.sum() for _, w in (a, b)]
    rays = embedding.arrays["directions"].T
    true = ot.sliced_wasserstein_distance(a[0], b[0], *shares, projections=rays)
    assert distance(embedding, a[0], b[0], a[1], b[1]) <= true + 1e-5


def test_is_exact_when_the_cells_line_up_with_the_points():
    embedding = SlicedWasserstein(3, quantiles=12)
    a, b = random.normal(size=(4, 3)), random.normal(size=(6, 3))
    true = ot.sliced_wasserstein_distance(a, b, projections=embedding.arrays["directions"].T)
    assert distance(embedding, a, b) == pytest.approx(true)


@given(point_sets(), st.randoms())
def test_order_and_repetition_change_nothing(one, shuffler):
    points, weights = one
    order = shuffler.sample(list(range(len(points))) * 3, 3 * len(points))
    other = None if weights is None else weights[order]
    assert distance(SlicedWasserstein(2), points, points[order], weights, other) < 1e-10


@given(point_sets())
def test_a_weight_is_a_repetition(one):
    points, weights = one
    repeated = np.repeat(points, 1 if weights is None else weights.astype(int), axis=0)
    assert distance(SlicedWasserstein(2), points, repeated, weights) < 1e-10


def test_moving_all_data_changes_nothing():
    embedding = SlicedWasserstein(2)
    for a, b in pairs(digit_queries()[:10]):
        assert distance(embedding, a + 5e6, b + 5e6) == pytest.approx(
            distance(embedding, a, b), rel=1e-6
        )


@pytest.mark.parametrize("dim", [1, 2, 3, 5, 64])
def test_a_shift_costs_its_length_over_the_root_of_the_dimension(dim):
    points, shift = random.normal(size=(9, dim)), random.normal(size=dim)
    expected = np.linalg.norm(shift) / np.sqrt(dim)
    assert distance(SlicedWasserstein(dim), points, points + shift) == pytest.approx(
        expected, rel=1e-3
    )


def test_batches_and_large_sets_agree_with_single_ones(monkeypatch):
    embedding = SlicedWasserstein(2)
    sets = [*digit_queries()[:30], random.normal(size=(3001, 2)), [[1, 2]]]
    singly = [embedding.embed(points) for points in sets]
    assert np.allclose(embedding.embed_many(sets), singly)
    monkeypatch.setattr(wasserstein, "WORK_NUMBERS", 5000)  # the large set goes slice by slice
    assert np.allclose(embedding.embed_many(sets), singly)
    assert np.allclose(embedding.embed(sets[-2], np.ones(3001)), singly[-2])


def test_error_falls_as_one_over_the_root_of_the_slices():
    a, b = digit_queries()[:2]
    true = distance(SlicedWasserstein(2, slices=400), a, b) ** 2

    def error(slices):
        drawn = (
            SlicedWasserstein(2, slices=slices, directions="random", seed=s) for s in range(150)
        )
        return np.mean([abs(distance(one, a, b) ** 2 - true) for one in drawn])

    counts = [4, 16, 64, 256]
    slope = np.polyfit(np.log(counts), np.log([error(n) for n in counts]), 1)[0]
    assert slope == pytest.approx(-0.5, abs=0.07)


def test_interpolation_follows_equation_13():
    embedding = SlicedWasserstein(1, quantiles=8, interpolate=True)
    values = np.array([3.0, -1, 7, 2, 0])
    expected = np.quantile(values, np.arange(1, 9) / 8, method="interpolated_inverted_cdf")
    rays = embedding.arrays["directions"][0]
    assert np.allclose(embedding.embed(values[:, None] * rays) * np.sqrt(8), expected)


@pytest.mark.parametrize("reference", ["uniform", "normal", "kmeans", "set", [[0, 1], [2, 2]]])
def test_a_reference_moves_vectors_but_not_distances(reference):
    a, b = sets = digit_queries()[:2]
    plain, referred = SlicedWasserstein(2), SlicedWasserstein(2, reference=reference).fit(sets)
    assert not np.allclose(plain.embed(a), referred.embed(a))
    assert distance(referred, a, b) == pytest.approx(distance(plain, a, b))


def test_the_reference_itself_is_at_zero():
    points = digit_queries()[0]
    assert np.allclose(SlicedWasserstein(2, reference="set").fit([points]).embed(points), 0)
    with pytest.raises(InvalidInput, match="call fit"):
        SlicedWasserstein(2, reference="set").embed(points)


def test_circular_slices_compare_distances_from_their_centres():
    embedding = SlicedWasserstein(2, slicer="circular", radius=3, quantiles=10)
    a, b = random.normal(size=(2, 10, 2))
    squares = [
        ot.wasserstein_1d(*(np.linalg.norm(s - 3 * ray, axis=1) for s in (a, b)), p=2)
        for ray in embedding.arrays["directions"]
    ]
    assert distance(embedding, a, b) == pytest.approx(np.sqrt(np.mean(squares)))


@pytest.mark.parametrize("dim", [256, 768])
def test_long_embeddings_are_compressed_by_default(dim):
    short, full = SlicedWasserstein(dim), SlicedWasserstein(dim, compress=False)
    assert short.length <= 1920 < full.length
    for a, b in pairs([r.points for r in blobs(6, dim)]):
        assert distance(short, a, b) == pytest.approx(distance(full, a, b), rel=0.08)


@pytest.mark.parametrize(
    "options",
    [{"dim": 0}, {"slices": -1}, {"quantiles": 1.5}, {"slicer": "x"}, {"compress": 10**6}],
)
def test_bad_options_are_named(options):
    with pytest.raises(InvalidInput, match=next(iter(options))):
        SlicedWasserstein(**{"dim": 2} | options)
