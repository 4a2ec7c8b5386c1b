"""Arrays whose offsets or lengths say where each set ends."""

import h5py
import numpy as np
import pytest
from files import refusal, scanned, sets

from slosh_db import Record, formats

POINTS = np.arange(18.0).reshape(9, 2)
SETS = [POINTS[:3].tolist(), POINTS[3:4].tolist(), POINTS[4:].tolist()]


@pytest.fixture(params=["a.npz", "a.h5"])
def stored(request):
    def store(**arrays):
        if request.param == "a.npz":
            np.savez(request.param, **arrays)
        else:
            with h5py.File(request.param, "w") as file:
                file.update(arrays)
        return request.param

    return store


@pytest.mark.parametrize("name", ["points", "embeddings"])
@pytest.mark.parametrize(
    "division",
    [
        {"offsets": [0, 3, 4, 9]},
        {"offsets": [0, 3, 4]},
        {"offsets": [3, 4, 9]},
        {"indptr": np.array([0, 3, 4, 9], np.uint32)},
        {"lengths": [3, 1, 5]},
        {"doclens": [3.0, 1.0, 5.0]},
        {"counts": [[3], [1], [5]]},
        {"starts": [0, 3, 4], "lengths": [3, 1, 5]},
    ],
)
def test_offsets_or_lengths_divide_the_points(stored, name, division):
    path = stored(**{name: POINTS}, **division, labels=[7, 8, 7])
    assert list(formats.read(path)) == [
        Record(f"{path}/{i}", SETS[i], {"labels": label}) for i, label in enumerate([7, 8, 7])
    ]
    assert sets(path, coords=name, per_file=True) == {path: POINTS.tolist()}


def test_other_arrays_describe_the_sets_or_the_points(stored):
    x, y = POINTS.T
    path = stored(x=x, y=y, mass=x + 1, lengths=[3, 0, 1, 5], keys=[b"a", b"none", b"b", b"c"])
    assert list(formats.read(path, weights="mass")) == [
        Record(key, points, None, np.array(points)[:, 0] + 1)
        for key, points in zip("abc", SETS, strict=True)
    ]


def test_a_division_that_does_not_fit_is_refused(stored):
    assert "does not divide its 9 points" in refusal(stored(points=POINTS, offsets=[0, 3, 12]))
    assert "disagree" in refusal(stored(points=POINTS, offsets=[0, 3, 9], lengths=[4, 5]))


@pytest.mark.parametrize("other", [{"n_points": [9]}, {"lengths": [2] * 9}, {"labels": [0, 1]}])
def test_other_arrays_leave_one_set_and_are_reported(stored, other):
    path = stored(points=POINTS, **other)
    found, _, notes = scanned(path)
    assert found == {path: POINTS.tolist()}
    assert f"unused: {next(iter(other))}" in notes


def test_lengths_cut_off_the_padding_of_a_stack(stored):
    path = stored(points=POINTS.reshape(3, 3, 2), lengths=[3, 1, 2], keys=[1, 2, 3])
    assert sets(path) == {"1": SETS[0], "2": SETS[1], "3": POINTS[6:8].tolist()}
