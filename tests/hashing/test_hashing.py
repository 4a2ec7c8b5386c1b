"""Hash families against their collision probabilities and bounds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.spatial.distance import cdist
from scipy.stats import halfnorm

from slosh_db.hashing import KMeans, Oporp, PStable, Sign


def cloud(count=500, length=16, seed=0):
    return np.random.default_rng(seed).normal(size=(count, length)).astype(np.float32)


@pytest.mark.parametrize(("distance", "length"), [(0.5, 1), (2, 1), (6, 1), (1, 3)])
def test_pstable_collides_as_equation_4_says(distance, length):
    pair = cloud(1).repeat(2, axis=0)
    pair[1, 0] += distance
    family = {"tables": 64, "code_length": length, "width": 2.0, "sketch": 16}
    codes = [PStable(**family, seed=s).train(cloud(50), 50).encode(pair)[0] for s in range(60)]
    single = quad(lambda t: halfnorm.pdf(t / distance) / distance * (1 - t / 2), 0, 2)[0]
    assert np.mean([a == b for a, b in codes]) == pytest.approx(single**length, abs=0.025)


@pytest.mark.parametrize("angle", [0.2, 1.0, 2.5])
def test_sign_bits_differ_as_the_angle_formula_says(angle):
    pair = np.array([[1, 0, 0], [3 * np.cos(angle), 3 * np.sin(angle), 0]], np.float32)
    hashers = [
        Sign(bits=1024, tables=64, code_length=3, center=False, seed=s).train(pair, 2)
        for s in range(40)
    ]
    encoded = [hasher.encode(pair) for hasher in hashers]
    differing = np.mean([hashers[0].sketch_distances(*bits) for _, bits in encoded]) / 1024
    assert differing == pytest.approx(angle / np.pi, abs=0.01)
    collisions = np.mean([codes[0] == codes[1] for codes, _ in encoded])
    assert collisions == pytest.approx((1 - angle / np.pi) ** 3, abs=0.03)


def test_oporp_learns_nothing_and_sketches_by_the_normalised_cosine():
    vectors = cloud(2, 256)
    hasher, other = (Oporp().train(cloud(9, 256, seed), 9) for seed in (1, 2))
    assert np.array_equal(hasher.encode(vectors)[0], other.encode(vectors)[0])
    x, y = vectors @ hasher.arrays["axes"].T
    cosine = x @ y / np.linalg.norm(x) / np.linalg.norm(y)
    a, b = np.linalg.norm(vectors, axis=1)
    estimate = hasher.sketch_distances(*hasher.encode(vectors)[1])
    assert estimate**2 == pytest.approx(a * a + b * b - 2 * a * b * cosine, rel=1e-4)


@pytest.mark.parametrize("family", [KMeans(), PStable(), Sign(), Oporp()])
def test_the_first_probes_are_a_vectors_own_buckets(family):
    vectors = cloud()
    hasher = family.train(vectors, len(vectors))
    probes = hasher.probe(vectors)
    first = np.take_along_axis(probes.codes, probes.costs.argsort()[:, : hasher.tables], 1)
    assert np.array_equal(np.sort(first), np.sort(hasher.encode(vectors)[0]))


@pytest.mark.parametrize("length", [64, 1100])
def test_a_sketch_never_overstates_a_distance(length):
    vectors = cloud(200, length)
    sketches = KMeans(sketch=24).train(vectors, 200).encode(vectors)[1]
    assert (cdist(sketches, sketches) <= cdist(vectors, vectors) + 1e-4).all()


def test_the_sketch_is_as_wide_as_the_data_needs():
    def width(rank):
        return KMeans().train(cloud(1000, rank) @ cloud(rank, 200, 1), 1000).settings["sketch"]

    assert width(4) == 8 < width(60) <= 64


@given(st.integers(0, 99), st.sampled_from([0, 1e3, 1e5]), st.floats(0.1, 5))
def test_buckets_within_a_radius_hold_every_sketch_within_it(seed, gap, radius):
    vectors = cloud(1200, 4, seed)
    vectors[::2] += gap  # far clusters make float32 distances to centroids unreliable
    hasher = KMeans(buckets=290).train(vectors, 1200)
    codes, sketches = hasher.encode(vectors)
    numbers = hasher.numbers(codes[:, 0])
    to_groups = cdist(sketches, hasher.arrays["groups"])
    own_groups = hasher.group_of[numbers]
    assert np.allclose(to_groups[range(1200), own_groups], to_groups.min(axis=1), rtol=1e-4)
    to_centroids = cdist(sketches, hasher.arrays["centroids"])
    to_centroids[own_groups[:, None] != hasher.group_of] = np.inf
    assert np.allclose(to_centroids[range(1200), numbers], to_centroids.min(axis=1), rtol=1e-4)
    for query in hasher.sketches(vectors[:5] + np.float32(0.3))[0]:
        near = cdist([query], sketches)[0] <= radius
        assert set(numbers[near]) <= set(hasher.buckets_within(query, radius))
