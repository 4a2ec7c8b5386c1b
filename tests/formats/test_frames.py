"""pandas, polars and Arrow frames."""

import subprocess
import sys
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from files import refusal, sets

from slosh_db import Record, formats

MAKERS = {
    "pandas": pd.DataFrame,
    "pandas, nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "pandas on Arrow": lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame,
    "polars, lazy": pl.LazyFrame,
    "Arrow": pa.table,
    "Arrow batch": pa.record_batch,
}


@pytest.fixture(params=MAKERS)
def frame(request):
    return MAKERS[request.param]


def test_a_frame_takes_the_options_of_a_table(frame):
    table = frame(
        {
            "ship": [7, 8, 7, 7],
            "t": [datetime(2024, 1, day, tzinfo=UTC) for day in (3, 2, 1, 4)],
            "x": [1.0, 2, 3, None],
            "y": [4, 5, 6, 7],
            "w": [1, 2, 3, 4],
            "kind": ["tug", None, "tug", None],
            "size": [30, None, None, 30],
        }
    )
    how = {
        "key": "ship",
        "coords": ["x", "y"],
        "order": "t",
        "weights": "w",
        "metadata": "kind,size",
    }
    assert list(formats.read(table, drop_bad_points=True, **how)) == [
        Record("7", [[3, 6], [1, 4]], {"kind": "tug", "size": 30}, [3, 1]),
        Record("8", [[2, 5]], {}, [2]),
    ]
    assert refusal(table, **how).startswith('frame, row 4: set "7": column "x"')
    assert 'no column "z"' in refusal(table, coords="z")
    assert "does not hold numbers" in refusal(table, key="ship", coords="kind,y")
    assert "--delimiter" in refusal(table, delimiter=";")


def test_cells_with_vectors_or_whole_sets(frame):
    vectors = frame({"id": list("aba"), "v": [[1, 2], [3, 4], [5, 6]]})
    whole = frame({"id": list("ab"), "path": [[[1, 2], [5, 6]], [[3, 4]]]})
    assert sets(vectors) == sets(whole) == {"a": [[1, 2], [5, 6]], "b": [[3, 4]]}


def test_a_set_may_span_frames(frame):
    days = [frame({"id": ["a"], "x": [day], "y": [0]}) for day in (1, 2)]
    assert sets(*days) == {"a": [[1, 0], [2, 0]]}


def test_what_only_pandas_has():
    indexed = pd.DataFrame({"ship": pd.Categorical(["a", "a"]), 0: [1, 2], 1: [3, 4]}).set_index(
        "ship"
    )
    assert sets(indexed, key="ship", coords=[0, 1]) == {"a": [[1, 3], [2, 4]]}
    assert sets(pd.DataFrame({"id": [1.0], "points": [np.eye(2)]})) == {"1": [[1, 0], [0, 1]]}
    assert "a path or a data frame" in refusal(pd.Series([1]))


def test_a_collection_takes_a_frames_sets(shapes):
    shapes.upsert(formats.read(pd.DataFrame({"ship": ["a"], "x": [1], "y": [2]}), key="ship"))
    assert shapes.get("a") == Record("a", [[1, 2]])


def test_no_frame_library_is_imported_or_needs_another():
    program = """
import sys, slosh_db.formats
assert not {"pandas", "polars", "pyarrow"} & set(sys.modules)
sys.modules["pyarrow"] = None
import pandas, polars
for library in (pandas, polars):
    print(next(slosh_db.formats.read(library.DataFrame({"id": ["a"], "x": [1], "y": [2]}))).points)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[[1. 2.]]\n" * 2
