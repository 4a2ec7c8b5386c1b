"""Whole sets in one cell: Arrow's tensors, nested arrays, and arrays that were printed."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from files import refusal, save, sets

from slosh_db import Record, formats

STACK = np.arange(24.0).reshape(2, 3, 4)


def tensor_table(shape, **options):
    kind = pa.fixed_shape_tensor(pa.float32(), shape, **options)
    flat = pa.array(STACK.reshape(2, 12).tolist(), kind.storage_type)
    return pa.table({"id": ["a", "b"], "emb": pa.ExtensionArray.from_storage(kind, flat)})


@pytest.mark.parametrize("permutation", [None, [1, 0]])
def test_a_tensor_column_keeps_its_shape(permutation):
    table = tensor_table([3, 4], permutation=permutation)
    pq.write_table(table, "a.parquet")
    right = dict(zip("ab", (STACK.swapaxes(1, 2) if permutation else STACK).tolist(), strict=True))
    frames = table.to_pandas(types_mapper=pd.ArrowDtype), pl.read_parquet("a.parquet")
    for given in ("a.parquet", table, *frames):
        assert sets(given) == right


def test_a_tensor_is_a_vector_with_one_axis_and_no_set_with_three():
    assert sets(tensor_table([12]), dim=12)["a"] == [list(range(12))]
    assert "three deep" in refusal(tensor_table([2, 2, 3]))


@pytest.mark.parametrize(
    ("kind", "parameters", "cell"),
    [
        ("arrow.variable_shape_tensor", "{}", {"data": [0.0, 1, 2, 3, 4, 5], "shape": [2, 3]}),
        ("ray.data.arrow_tensor_v2", "[2, 3]", [0.0, 1, 2, 3, 4, 5]),
    ],
)
def test_other_kinds_of_tensor_column(kind, parameters, cell):
    column = pa.array([cell])
    if isinstance(cell, dict):
        fields = {"data": pa.list_(pa.float64()), "shape": pa.list_(pa.int32(), 2)}
        column = pa.array([cell], pa.struct(fields))
    declared = {"ARROW:extension:name": kind, "ARROW:extension:metadata": parameters}
    schema = pa.schema([pa.field("emb", column.type, metadata=declared)])
    pq.write_table(pa.table([column], schema=schema), "a.parquet")
    assert sets("a.parquet") == {"a.parquet/0": [[0, 1, 2], [3, 4, 5]]}


@pytest.mark.parametrize("library", [pd, pl])
def test_an_export_is_read_back_through_a_frame(library):
    records = [Record("a", STACK[0], {"n": 1}, [1, 2, 3]), Record("b", STACK[1, :2])]
    formats.write(records, "a.parquet")
    assert list(formats.read(library.read_parquet("a.parquet"))) == records


def test_nested_points_with_names_are_read_through_pandas():
    pq.write_table(pa.table({"id": ["a"], "path": [[{"y": 2, "x": 1}]]}), "a.parquet")
    assert sets(pd.read_parquet("a.parquet")) == {"a": [[1, 2]]}


def as_torch_prints(points):
    return repr(points).replace("array(", "tensor(").removesuffix(")") + ", device='cuda:0')"


@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
@pytest.mark.parametrize("shape", [(1, 3), (3, 3), (3, 40), (400, 2)])
@pytest.mark.parametrize(
    "printed",
    [
        str,
        lambda points: repr(points.astype("f4")),
        lambda points: str(list(points)),
        lambda points: str([list(point) for point in points]),
        lambda points: str(pa.scalar(points.tolist()).values.to_numpy(zero_copy_only=False)),
        as_torch_prints,
    ],
)
def test_printed_arrays_are_read(printed, shape, delimiter):
    points = np.arange(float(np.prod(shape))).reshape(shape) / 2 - 1
    frame = pd.DataFrame({"id": ["a", "b"], "emb": [printed(points), printed(-points)]})
    frame.to_csv("a.csv", index=False, sep=delimiter)
    right = {"a": points.tolist(), "b": (-points).tolist()}
    assert sets("a.csv") == sets("a.csv", key="id", coords="emb") == right


@pytest.mark.parametrize("dim", [3, 40])
def test_printed_vectors_are_points(dim):
    points = np.arange(2.0 * dim).reshape(2, dim) * 1e8
    pd.DataFrame({"id": "a", "emb": list(points)}).to_csv("a.csv", index=False)
    assert sets("a.csv") == {"a": points.tolist()}


def test_an_array_that_was_printed_in_part_is_refused():
    save("a.csv", f'id,emb\na,"{np.ones((2000, 2))}"\n')
    assert 'printed with "..."' in refusal("a.csv")
