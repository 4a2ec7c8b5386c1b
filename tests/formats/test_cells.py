"""FCS and AnnData."""

import h5py
import numpy as np
import pytest
from files import fcs, h5ad, only, refusal, save, sets
from scipy import sparse

from slosh_db import Record, formats

EVENTS = np.array([[0, 10, 500], [1, 20, 1000]])
X = np.array([[0, 1, 2], [3, 0, 0], [0, 0, 0], [9, 0, 11.0]])


@pytest.mark.parametrize("kind", ["<f4", ">f4", "<f8", "<u2", ">u2", ">u4"])
def test_fcs_channels_go_by_detector_or_marker(kind):
    save("a.fcs", fcs(EVENTS.astype(kind), ["Time", "FSC-A", "FL1-A"], P3S="CD3/CD4", P2S=""))
    assert only("a.fcs").points.tolist() == [[10, 500], [20, 1000]]
    for coords in ("CD3/CD4,FSC-A", "fl1-a,fsc-a"):
        scaled = only("a.fcs", coords=coords, arcsinh=5).points
        assert np.sinh(scaled) == pytest.approx(np.array([[100, 2], [200, 4]]))


def test_fcs_integers_are_masked_and_made_linear():
    events = np.array([[512, 0x8000 + 7]], "<u2")
    assert only(save("a.fcs", fcs(events, ["FL1", "FSC"], P1E="4,0"))).points.tolist() == [[100, 7]]


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"TOT": 3}, "cut short"),
        ({"NEXTDATA": 900}, "several data sets"),
        ({"DATATYPE": "A"}, "whole bytes"),
    ],
)
def test_an_fcs_file_that_would_be_read_in_part_is_refused(keywords, cause):
    assert cause in refusal(save("a.fcs", fcs(EVENTS.astype("f4"), "abc", **keywords)))


@pytest.mark.parametrize("stored", [np.array, sparse.csr_array, sparse.csc_array])
def test_anndata_is_a_table_of_cells(stored):
    h5ad("a.h5ad", stored(X), ["CD3", "CD4", "CD8"])
    assert (
        sets("a.h5ad")
        == sets("a.h5ad", coords="X")
        == {"s1": X[::2].tolist(), "s2": X[1::2].tolist()}
    )
    assert np.array_equal(only("a.h5ad", coords="CD8,CD3", per_file=True).points, X[:, [2, 0]])
    assert list(formats.read("a.h5ad", coords="X_pca", key="sample", metadata="age")) == [
        Record("s1", [[0, 1], [4, 5]], {"age": 30}),
        Record("s2", [[2, 3], [6, 7]]),
    ]


def test_anndata_as_plain_hdf5_honours_its_key():
    how = {"format": "hdf5", "coords": "obsm/X_pca", "key": "obs/sample/codes"}
    assert sets(h5ad("a.h5ad", X), **how) == {"0": [[0, 1], [4, 5]], "1": [[2, 3], [6, 7]]}


def test_a_sparse_index_out_of_range_is_refused():
    damaged = sparse.csr_array(X)
    damaged.indices[0] = 1_000_000
    assert "indices" in refusal(h5ad("a.h5ad", damaged))


@pytest.mark.parametrize(
    "clock", ["TIME_MSW", "Time LSW", "TLSW", "Event #", "EventNum", "HDR-CE", "HDR-V", "Time (s)"]
)
def test_clocks_and_counters_are_no_coordinates(clock):
    by_detector = save("a.fcs", fcs(EVENTS.astype("f4"), [clock, "FSC-A", "TIM3"]))
    by_marker = save("b.fcs", fcs(EVENTS.astype("f4"), ["P1", "FSC-A", "TIM3"], P1S=clock))
    for name in (by_detector, by_marker):
        assert only(name).points.tolist() == [[10, 500], [20, 1000]]
        assert only(name, coords=[clock, "TIM3"]).points.tolist() == [[0, 500], [1, 1000]]
    h5ad("a.h5ad", X, [clock, "CD3", "CD4"])
    assert only("a.h5ad", per_file=True).points.tolist() == X[:, 1:].tolist()


def panel(name, **values):
    """One cell, with each marker on the area and the height of a detector of its own."""
    channels = [(marker, f"FL{n}-{pulse}") for n, marker in enumerate(values) for pulse in "AH"]
    events = np.array([[value + i for value in values.values() for i in (0, 1)]], "f4")
    markers = {f"P{n}S": marker for n, (marker, _) in enumerate(channels, 1)}
    return save(name, fcs(events, [detector for _, detector in channels], **markers))


def test_a_marker_on_two_channels_is_followed_to_other_detectors():
    found = sets(panel("a.fcs", CD3=10, CD4=20), panel("b.fcs", CD4=20, CD3=10))
    assert found == {"a.fcs": [[10, 11, 20, 21]], "b.fcs": [[10, 11, 20, 21]]}


def test_different_panels_are_refused_unless_they_are_chosen_by_position():
    files = panel("a.fcs", CD3=10), panel("b.fcs", CD19=10)
    assert "lacks CD3-A, CD3-H and adds CD19-A, CD19-H" in refusal(*files)
    assert len(sets(*files, coords="1-2")) == 2
    assert "adds d, e, f" in refusal(h5ad("a.h5ad", X, "abc"), h5ad("b.h5ad", X, "def"))


def test_a_collection_with_detectors_for_names_still_takes_its_files(slosh, name):
    save("bare.fcs", fcs(np.array([[10, 11]], "f4"), ["FL0-A", "FL0-H"]))
    slosh("ingest", name, "bare.fcs")
    result = slosh("search", name, panel("marked.fcs", CD3=10))
    assert "markers are not compared" in result.stderr
    assert result.stdout.splitlines()[1].split()[:2] == ["bare.fcs", "0"]


def with_members(name, genes, members):
    with h5py.File(h5ad(name, X, genes), "a") as file:
        for path, values in members.items():
            file[path] = values
        if "obsm/protein" in file:
            columns = [path.split("/")[2] for path in members]
            file["obsm/protein"].attrs["column-order"] = columns
    return name


@pytest.mark.parametrize("coords", ["counts", "layers/counts"])
def test_a_layer_is_aligned_by_gene(coords):
    a = with_members("a.h5ad", "abc", {"layers/counts": X})
    b = with_members("b.h5ad", "cab", {"layers/counts": X[:, [2, 0, 1]]})
    assert sets(a, b, coords=coords, per_file=True) == {a: X.tolist(), b: X.tolist()}
    other = with_members("c.h5ad", "abd", {"layers/counts": X})
    assert "lacks c and adds d" in refusal(a, other, coords=coords, per_file=True)


@pytest.mark.parametrize("column", ["x", "X"])
def test_a_column_of_obs_is_not_taken_for_the_matrix(column):
    a = with_members("a.h5ad", "abc", {f"obs/{column}": [5, 6, 7, 8], "obs/y": [1, 1, 1, 1]})
    assert only(a, coords="X", per_file=True).points.tolist() == X.tolist()
    assert only(a, coords=[column, "y"], per_file=True).points[0].tolist() == [5, 1]


def test_a_frame_in_obsm_is_a_matrix_with_named_columns():
    cd8, cd4 = {"obsm/protein/CD8": [1, 2, 3, 4]}, {"obsm/protein/CD4": [5.0, 6, 7, 8]}
    a, b = with_members("a.h5ad", "abc", cd8 | cd4), with_members("b.h5ad", "abc", cd4 | cd8)
    points = [[1, 5], [2, 6], [3, 7], [4, 8]]
    assert sets(a, b, coords="protein", per_file=True) == {a: points, b: points}
    words = with_members("c.h5ad", "abc", {"obsm/protein/kind": list("abcd")})
    assert '"kind" in obsm does not hold numbers' in refusal(words, coords="protein")
