"""Point clouds: PCD, PTS, LAS, and arrays."""

import h5py
import laspy
import numpy as np
import pytest
from files import only, pcd, refusal, save, scanned, sets
from hypothesis import given
from hypothesis import strategies as st

from slosh_db import Record, formats

STYLES = ["ascii", "binary", "binary_compressed"]
POINTS = np.arange(12.0).reshape(4, 3)


@given(
    st.lists(st.tuples(*[st.floats(-1e6, 1e6, width=32)] * 3), min_size=1, max_size=20),
    st.sampled_from(STYLES),
    st.permutations([("x", "f4"), ("y", "f8"), ("z", "f4"), ("rgb", "u4"), ("bins", "i2", 3)]),
)
def test_pcd_reads_back(points, style, fields):
    cloud = np.ones(len(points), fields)
    cloud["x"], cloud["y"], cloud["z"] = np.transpose(points)
    cloud["bins"] = np.arange(3 * len(points)).reshape(-1, 3)
    save("a.pcd", pcd(cloud, style))
    assert only("a.pcd").points.tolist() == list(map(list, points))
    assert np.array_equal(only("a.pcd", coords="bins").points, cloud["bins"])


@pytest.mark.parametrize("style", STYLES)
def test_a_depth_cameras_holes(style):
    cloud = np.array([(1, 2, 3), (np.nan,) * 3] * 2, [(axis, "f4") for axis in "xyz"])
    save("a.pcd", pcd(cloud, style, height=2))
    assert "point 2" in refusal("a.pcd")
    assert only("a.pcd", drop_bad_points=True).points.tolist() == [[1, 2, 3]] * 2


@pytest.mark.parametrize("name", ["a.pts", "a.xyz", "a.txt"])
@pytest.mark.parametrize("gap", [" ", ","])
def test_each_scan_must_hold_the_points_that_it_counts(name, gap):
    row = gap.join(["1.5", "2", "3\n"])
    assert len(only(save(name, f"2\n{row}{row}1\n{row}")).points) == 3
    assert "line 1: it is cut short" in refusal(save(name, f"5\n{row}{row}"))
    assert "line 1: it is cut short" in refusal(save(name, f"2\n{row}1\n{row}"))
    assert "line 3: it is cut short" in refusal(save(name, f"1\n{row}2\n{row}"))


def test_a_scan_that_ends_after_its_count_is_no_point():
    assert "cut short" in refusal(save("a.pts", "5\n"))


@pytest.mark.parametrize(("name", "point_format"), [("a.las", 3), ("a.laz", 6)])
def test_las_leaves_out_withheld_points_and_has_extra_columns(name, point_format):
    cloud = laspy.create(point_format=point_format)
    cloud.add_extra_dim(laspy.ExtraBytesParams("Amplitude", "f4"))
    cloud.x, cloud.y, cloud.z = POINTS.T
    cloud.withheld, cloud.Amplitude, cloud.classification = [0, 1, 0, 0], [1, 2, 3, 4], [2, 2, 6, 2]
    cloud.write(name)
    found, _, notes = scanned(name, key="classification")
    assert found == {"2": POINTS[[0, 3]].tolist(), "6": POINTS[[2]].tolist()}
    assert "withheld are left out: 1 of 4" in notes
    assert only(name, weights="Amplitude").weights.tolist() == [1, 3, 4]


def test_lists_of_names_beside_the_clouds_are_passed_over():
    save("set/chair/1.txt", "1,2,3,0,0,1\n4,5,6,0,1,0\n")
    save("set/names.txt", "chair\nlamp\n")
    save("set/files.txt", "chair/1.txt\nlamp/1.txt\n")
    found, _, notes = scanned("set", coords="1-3")
    assert found == {"chair/1.txt": [[1, 2, 3], [4, 5, 6]]}
    assert "passed over 2 without numbers: set/files.txt, set/names.txt" in notes
    assert "no column holds numbers" in refusal("set/names.txt")


def test_structured_arrays_are_tables():
    cloud = np.array([(9, 1, 2, 3), (8, 4, 5, 6)], [("red", "u1"), *((a, "f4") for a in "xyz")])
    np.save("a.npy", cloud)
    np.savez("a.npz", points=cloud)
    np.savez("apart.npz", **{name: cloud[name] for name in cloud.dtype.names})
    with h5py.File("a.h5", "w") as file:
        file["scan"] = cloud
    for name in ("a.npy", "a.npz", "apart.npz", "a.h5"):
        assert only(name).points.tolist() == [[1, 2, 3], [4, 5, 6]]
        assert sets(name, key="red", coords="z,x") == {"9": [[3, 1]], "8": [[6, 4]]}
    assert only("a.npz", coords="points", weights="red").weights.tolist() == [9, 8]


def test_arrays_beside_a_matrix_are_its_columns():
    np.savez("a.npz", vectors=POINTS, owner=[7.0, 8, 7, 8], t=[2, 1, 1, 2], kind=list("abab"))
    assert list(
        formats.read("a.npz", coords="vectors", key="owner", order="t", metadata="kind")
    ) == [
        Record("7", POINTS[[2, 0]], {"kind": "a"}),
        Record("8", POINTS[[1, 3]], {"kind": "b"}),
    ]
    np.save("one.npy", POINTS)
    np.save("many.npy", POINTS[None])
    for name in ("one.npy", "many.npy"):
        assert np.array_equal(only(name, coords="1-2").points, POINTS[:, :2])


def test_padding_of_nan_is_dropped_from_a_stack():
    np.save("a.npy", [[[1, 2], [np.nan] * 2], [[3, 4], [5, 6]]])
    assert "point 2" in refusal("a.npy")
    assert sets("a.npy", drop_bad_points=True) == {"a.npy/0": [[1, 2]], "a.npy/1": [[3, 4], [5, 6]]}


def test_hdf5_links_are_followed_within_the_file():
    with h5py.File("a.h5", "w") as file:
        file["raw/a"] = POINTS
        file["hard"], file["soft"] = file["raw/a"], h5py.SoftLink("/raw/a")
        file["group"], file["raw/loop"] = h5py.SoftLink("/raw"), h5py.SoftLink("/")
    assert sets("a.h5") == dict.fromkeys(["group/a", "hard", "raw/a", "soft"], POINTS.tolist())
    for link, cause in (
        (h5py.ExternalLink("a.h5", "hard"), "other files"),
        (h5py.SoftLink("/no"), "nowhere"),
    ):
        with h5py.File("b.h5", "w") as file:
            file["here"], file["there"] = POINTS, link
        assert cause in refusal("b.h5")
        assert np.array_equal(only("b.h5", coords="here").points, POINTS)


def test_an_hdf5_dataset_that_was_written_in_part_is_refused():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", (2, 4, 3), "f8", chunks=(1, 4, 3))[0] = POINTS
    assert "not all of it was written" in refusal("a.h5")
