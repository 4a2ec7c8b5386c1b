"""Points that are no plain NumPy array, and metadata at the limit of its depth."""

import json

import numpy as np
import pandas as pd
import polars as pl
import psycopg
import pyarrow.parquet as pq
import pytest

from slosh_db import InvalidInput, Record, formats
from slosh_db.sklearn import SetVectorizer

POINTS = np.array([[0.5, 1], [2, -3], [4, 4]])


class Tensor:
    """Refuses NumPy where a torch tensor does."""

    def __init__(self, values, *obstacles):
        self.values, self.obstacles = np.array(values), set(obstacles)

    def __array__(self, dtype=None, copy=None):
        if self.obstacles:
            raise (RuntimeError if "grad" in self.obstacles else TypeError)(self.obstacles)
        return self.values

    def detach(self):
        return Tensor(self.values, *self.obstacles - {"grad"})

    def cpu(self):
        return Tensor(self.values, *self.obstacles - {"gpu"})

    def float(self):
        return Tensor(self.values, *self.obstacles - {"bfloat16"})


@pytest.fixture(params=["stand-in", "torch"])
def tensor(request):
    if request.param == "stand-in":
        return lambda values: Tensor(values, "grad", "gpu", "bfloat16")
    torch = pytest.importorskip("torch")
    return lambda values: torch.tensor(values, dtype=torch.bfloat16, requires_grad=True)


def test_a_tensor_serves_as_a_set_and_as_a_query(db, name, tensor):
    collection = db.create_collection(name, dim=2)
    collection.upsert(
        [
            Record("whole", tensor(POINTS), weights=tensor([1, 2, 3])),
            Record("rows", [tensor(point) for point in POINTS + 8]),
        ]
    )
    assert collection.get("whole") == Record("whole", POINTS, weights=[1, 2, 3])
    assert collection.get("rows") == Record("rows", POINTS + 8)
    assert collection.search(tensor(POINTS + 8)) == collection.search(POINTS + 8)


def test_tensors_are_read_from_a_frame_and_written_to_a_file(tensor, tmp_path):
    frame = pd.DataFrame({"key": ["a"], "points": [None]})
    frame.at[0, "points"] = tensor(POINTS)
    assert list(formats.read(frame)) == [Record("a", POINTS)]
    formats.write([Record("a", tensor(POINTS))], tmp_path / "a.jsonl")
    assert list(formats.read(tmp_path / "a.jsonl")) == [Record("a", POINTS)]


@pytest.mark.parametrize("read", [pd.read_parquet, pl.read_parquet, pq.read_table])
def test_nested_lists_from_parquet_serve_as_queries_and_samples(db, name, tmp_path, read):
    records = [Record("a", POINTS), Record("b", POINTS[:2])]
    formats.write(records, tmp_path / "a.parquet")
    column = read(tmp_path / "a.parquet")["points"]
    collection = db.create_collection(name, dim=2)
    collection.upsert(records)
    assert collection.search(column[1]) == collection.search(POINTS[:2])
    right = SetVectorizer().fit_transform(records)
    assert np.array_equal(SetVectorizer().fit_transform(column), right)
    if read is not pq.read_table:
        frame = read(tmp_path / "a.parquet")[["points"]]
        assert np.array_equal(SetVectorizer().fit_transform(frame), right)


@pytest.mark.parametrize("innermost", [{}, [], {"a": 1}, [1], np.ones(1)])
def test_metadata_may_nest_100_levels(db, sql, name, innermost):
    metadata = innermost
    for _ in range(99):
        metadata = {"a": metadata}
    collection = db.create_collection(name, dim=2)
    assert collection.upsert([Record("a", POINTS, metadata)]).added == 1
    with pytest.raises(InvalidInput, match="more than 100 levels"):
        collection.upsert([Record("b", POINTS, {"a": metadata})])
    put = "SELECT slosh.put(%s, 'c', '{{0,0}}', %s)"
    sql.execute(put, [name, json.dumps(metadata, default=list)])
    with pytest.raises(psycopg.DataError, match="more than 100 levels"):
        sql.execute(put, [name, json.dumps({"a": metadata}, default=list)])
