"""Polylines from MinDist sketches, and leverage landmarks from a stream."""

import itertools

import numpy as np
import pytest

from slosh_db import InvalidInput
from slosh_db.embedding import Hyperplane, MinDist

BOX = [[0, 0], [1, 1]]
FINE = MinDist(2, polyline=True, bounds=BOX, count=120**2)


def separation(path):
    """The least distance from a vertex to a segment that it is not on."""
    return min(
        MinDist(2, polyline=True, landmarks=[vertex]).embed(path[j : j + 2])[0]
        for (i, vertex), j in itertools.product(enumerate(path), range(len(path) - 1))
        if j not in (i - 1, i)
    )


def random_path(seed, size):
    return np.random.default_rng(seed).uniform(0.05, 0.95, (size, 2))


def from_its_first_end(path):
    return path if tuple(path[0]) < tuple(path[-1]) else path[::-1]


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize("size", [3, 5, 7])
def test_well_separated_polylines_are_recovered(size, precision):
    paths = (random_path(seed, size) for seed in itertools.count())
    for path in itertools.islice((one for one in paths if separation(one) > 10 / 119), 5):
        found = FINE.recover(FINE.embed(path).astype(precision))
        assert found == pytest.approx(from_its_first_end(path), abs=1e-6)


@pytest.mark.parametrize(
    "path",
    [
        [[0.3, 0.4]],
        [[0.2, 0.2], [0.2, 0.8]],
        [[0.1, 0.5], [0.5, 0.51], [0.9, 0.5]],
        [[0.2, 0.2], [0.2, 0.8], [0.8, 0.8], [0.8, 0.2], [0.2, 0.2]],
        [[0.1, 0.2], [0.3, 0.2], [0.3, 0.6], [0.6, 0.6], [0.6, 0.2], [0.9, 0.2]],
        [[0.1, 0.1], [0.9, 0.9], [0.1, 0.9], [0.9, 0.1]],
    ],
    ids=["point", "segment", "shallow turn", "closed", "one line twice", "crossing"],
)
def test_special_polylines_are_recovered_on_an_oblong_grid_far_from_zero(path):
    def moved(points):
        return np.array(points) * [300, 200] + 1e6

    embedding = MinDist(2, polyline=True, bounds=moved(BOX), count=101**2)
    assert embedding.recover(embedding.embed(moved(path))) == pytest.approx(moved(path), abs=1e-3)


def test_a_coarse_grid_says_so_rather_than_give_another_curve():
    coarse, refused = MinDist(2, polyline=True, bounds=BOX, count=24**2), 0
    for path in (random_path(seed, 5) for seed in range(30)):
        try:
            found = coarse.recover(coarse.embed(path))
        except InvalidInput as error:
            assert "this grid resolves" in str(error)
            refused += 1
        else:
            assert found == pytest.approx(from_its_first_end(path), abs=1e-4)
    assert 0 < refused < 30


@pytest.mark.parametrize(
    ("embedding", "message"),
    [
        (MinDist(2, bounds=BOX), "polyline=True"),
        (MinDist(2, polyline=True), "not placed yet"),
        (MinDist(2, polyline=True, bounds=BOX, landmarks="uniform"), "even grid"),
        (MinDist(2, polyline=True, bounds=BOX), "this grid resolves"),
    ],
)
def test_recover_names_what_it_lacks(embedding, message):
    with pytest.raises(InvalidInput, match=message):
        embedding.recover(np.zeros(64))


def gaps(embedding, planes):
    return np.linalg.norm(np.diff([embedding.sketch(*plane) for plane in planes], axis=0), axis=1)


@pytest.fixture(scope="module")
def planes():
    random = np.random.default_rng(0)
    return list(zip(random.normal(size=(20, 2)), random.normal(size=20), strict=True))


@pytest.mark.parametrize("rare_at", [0, 10_000, 19_997])
def test_a_streamed_sample_keeps_distances_wherever_the_rare_points_come(planes, rare_at):
    pool = np.random.default_rng(1).normal(size=(20_000, 2)) * [1, 0.01]
    pool[rare_at : rare_at + 3, 1] = 300  # three points carry one whole direction
    sampled = Hyperplane(2, landmarks="leverage", count=300).fit_stream(iter(np.split(pool, 100)))
    whole = Hyperplane(2, landmarks=pool, compress=False)
    assert gaps(sampled, planes) == pytest.approx(gaps(whole, planes), rel=0.12)


def test_a_streamed_sample_is_unbiased_even_if_the_stream_drifts(planes):
    pool = np.random.default_rng(2).normal(size=(600, 2)) * np.geomspace(0.1, 10, 600)[:, None]
    samples = (
        Hyperplane(2, landmarks="leverage", count=20, seed=seed).fit_stream(np.split(pool, 6))
        for seed in range(300)
    )
    squares = np.mean([gaps(one, planes[:4]) ** 2 for one in samples], axis=0)
    assert squares == pytest.approx(gaps(Hyperplane(2, landmarks=pool), planes[:4]) ** 2, rel=0.04)


def test_a_short_stream_is_kept_whole_and_an_empty_one_refused(planes):
    pool, embedding = random_path(0, 9), Hyperplane(2, landmarks="leverage")
    whole = Hyperplane(2, landmarks=pool)
    assert gaps(embedding.fit_stream(pool[:, None]), planes) == pytest.approx(gaps(whole, planes))
    with pytest.raises(InvalidInput, match="no points"):
        embedding.fit_stream([])
    with pytest.raises(InvalidInput, match='needs landmarks="leverage"'):
        Hyperplane(2).fit_stream([pool])
