import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from slosh_db import InvalidInput
from slosh_db.base.points import PointSet
from slosh_db.search.rerank.distances import DISTANCES, set_distances


def chamfer(a, b):
    gaps = cdist(a.points, b.points)
    there = np.average(gaps.min(axis=1), weights=a.weights)
    return (there + np.average(gaps.min(axis=0), weights=b.weights)) / 2


def hausdorff(a, b):
    gaps = cdist(a.points, b.points)
    return max(gaps.min(axis=0).max(), gaps.min(axis=1).max())


def walk(a, b, combine):
    table = np.full((len(a.points) + 1, len(b.points) + 1), np.inf)
    table[0, 0] = 0
    for (i, j), gap in np.ndenumerate(cdist(a.points, b.points)):
        table[i + 1, j + 1] = combine([gap, min(table[i, j], table[i, j + 1], table[i + 1, j])])
    return table[-1, -1]


TEXTBOOK = {
    "chamfer": chamfer,
    "hausdorff": hausdorff,
    "frechet": lambda a, b: walk(a, b, max),
    "dtw": lambda a, b: walk(a, b, sum),
}


@pytest.mark.parametrize("name", TEXTBOOK)
@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    sizes=st.lists(st.integers(1, 20), min_size=2, max_size=7),
    dim=st.sampled_from([1, 2, 3, 40]),
    offset=st.sampled_from([0, 1e9]),
    weighted=st.booleans(),
)
def test_a_batch_gives_the_textbook_distances(name, sizes, dim, offset, weighted):
    random = np.random.default_rng(sizes)
    query, *others = (
        PointSet(offset + random.normal(size=(n, dim)), random.random(n) if weighted else None)
        for n in sizes
    )
    expected = [TEXTBOOK[name](query, other) for other in others]
    assert set_distances(name, query, others) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", ["chamfer", "hausdorff"])
@pytest.mark.parametrize("dim", [3, 20])
def test_large_sets_far_from_the_origin_keep_their_accuracy(name, dim):
    random = np.random.default_rng(0)
    query = PointSet(6e6 + 100 * random.normal(size=(1500, dim)))
    others = [PointSet(query.points[:n] + 1e-4 * random.normal(size=dim)) for n in (5, 300, 1500)]
    expected = [TEXTBOOK[name](query, other) for other in others]
    assert set_distances(name, query, others) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", ["chamfer", "hausdorff"])
@pytest.mark.parametrize("noise", [0, 1e-7, 1e-4, 0.3])
@pytest.mark.parametrize("scale", [1e-40, 1, 1e40])
def test_the_nearest_k_stay_exact_when_the_rest_are_ruled_out(name, noise, scale):
    random = np.random.default_rng(0)
    points = 1e4 + random.normal(size=(80, 3))
    spreads = random.permutation([noise] * 12 + [1] * 28)
    query, *others = (
        PointSet(scale * (points + spread * random.normal(size=(80, 3))), random.random(80))
        for spread in [0, *spreads]
    )
    expected = np.array([TEXTBOOK[name](query, other) for other in others])
    found = np.array(set_distances(name, query, others, k=5))
    kept = np.isfinite(found)
    assert kept[expected <= np.sort(expected)[4]].all() and kept.sum() <= 12
    assert found[kept] == pytest.approx(expected[kept], rel=1e-9, abs=0)


@pytest.mark.parametrize("name", DISTANCES)
def test_a_set_is_at_zero_from_itself_whatever_weighs_nothing(name):
    points = 1e7 + np.random.default_rng(0).normal(size=(30, 3))
    padded = PointSet(np.vstack([points, np.zeros(3)]), np.append(np.ones(30), 0))
    assert set_distances(name, PointSet(points), [padded]) == pytest.approx([0], abs=1e-7)
    assert set_distances(name, padded, []) == []


def test_only_the_walks_tell_a_path_from_its_reverse():
    path = np.array([[0.0], [1], [3]])
    found = {
        name: set_distances(name, PointSet(path), [PointSet(path[::-1])])[0] for name in TEXTBOOK
    }
    assert found == {"chamfer": 0, "hausdorff": 0, "frechet": 3, "dtw": 6}


@pytest.mark.parametrize("name", ["wasserstein", "frechet", "dtw"])
def test_quadratic_reranks_refuse_huge_sets(name):
    huge = PointSet(np.zeros((40_000, 1)))
    with pytest.raises(InvalidInput, match="not 40000 x 40000"):
        set_distances(name, huge, [huge])
