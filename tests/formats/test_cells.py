"""FCS and AnnData."""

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
