"""Formats with one set in each record or file, written by their own libraries."""

import io
import json
import sys
from datetime import datetime

import h5py
import laspy
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import trimesh
from files import refusal
from helpers import keys, point_sets
from hypothesis import given
from hypothesis import strategies as st

from slosh_db import InvalidInput, MissingExtra, Record, formats

STACK = np.arange(24.0).reshape(2, 4, 3)


def read(*paths, **options):
    return list(formats.read(*paths, **options))


texts = st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1, max_size=8)
metadata = st.dictionaries(
    texts, st.none() | st.integers() | texts | st.lists(st.floats(-9, 9)), max_size=3
)


@pytest.mark.parametrize("name", ["out.jsonl", "out.jsonl.gz", "out.parquet"])
@given(st.dictionaries(texts, st.tuples(point_sets(3), metadata), max_size=4))
def test_what_is_written_reads_back_unchanged(name, sets):
    records = [
        Record(key, points, meta, weights) for key, ((points, weights), meta) in sets.items()
    ]
    assert formats.write(records, name) == len(records)
    assert read(name) == records


def test_a_failed_export_leaves_the_old_file(tmp_path):
    formats.write([Record("a", [[1]])], "out.jsonl")
    with pytest.raises(InvalidInput):
        formats.write([Record("b", [[1]]), Record("c", [])], "out.jsonl")
    assert ([r.key for r in read("out.jsonl")], len(list(tmp_path.iterdir()))) == (["a"], 1)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("{", "not JSON"),
        ("[1]", "must be an object"),
        ('{"key": "b"}', 'no "points"'),
        ('{"key": "b", "key": "c", "points": [[1]]}', "twice"),
        ('{"key": 1.5, "points": [[1]]}', "a key"),
        ('{"key": "b", "points": [[NaN]]}', "NaN"),
        ('{"key": "a", "points": [[1]]}', "already claimed by a.jsonl, line 1"),
        ("[" * 100_000, "too deeply"),
    ],
    ids=range(8),
)
def test_a_bad_json_line_is_named(tmp_path, line, cause):
    (tmp_path / "a.jsonl").write_text('{"key": "a", "points": [[1]]}\n\n' + line)
    assert refusal("a.jsonl").startswith("a.jsonl, line 3: ")
    assert cause in refusal("a.jsonl")


def test_parquet_long_and_listed():
    times = [datetime(2024, 1, day) for day in (3, 2, 1)]
    pq.write_table(
        pa.table({"id": [7, 8, 7], "x": [1, 2, 3], "y": [4.0, 5, 6], "t": times, "m": list("aba")}),
        "long.parquet",
    )
    assert read("long.parquet", key="id", order="t", metadata="m") == [
        Record("7", [[3, 6], [1, 4]], {"m": "a"}),
        Record("8", [[2, 5]], {"m": "b"}),
    ]
    pq.write_table(
        pa.table({"name": ["007"], "x": [[1, 2]], "y": [[3.0, 4]], "on": times[:1]}),
        "lists.parquet",
    )
    assert read("lists.parquet", metadata="on") == [
        Record("007", [[1, 3], [2, 4]], {"on": "2024-01-03T00:00:00"})
    ]
    pq.write_table(pa.table({"key": ["a"], "points": [[[1, 2], [3]]]}), "ragged.parquet")
    assert 'row 1: set "a": it has ragged' in refusal("ragged.parquet")
    pq.write_table(pa.table({"id": ["a", "a"], "x": [1, None], "y": [1, 2]}), "null.parquet")
    assert 'row 2: set "a": column "x"' in refusal("null.parquet")


def test_numpy_files():
    np.save("one.npy", STACK[0])
    np.save("many.npy", STACK)
    np.savez("named.npz", a=STACK[0], b=STACK[1, :2])
    np.savez_compressed("labelled.npz", points=STACK, keys=["p", "q"], label=[4, 2])
    assert np.array_equal(read("one.npy")[0].points, STACK[0])
    assert read("many.npy") == [Record(f"many.npy/{i}", STACK[i]) for i in (0, 1)]
    assert read("named.npz") == [Record("a", STACK[0]), Record("b", STACK[1, :2])]
    assert read("labelled.npz")[1] == Record("q", STACK[1], {"label": 2})
    np.savez("cloud.npz", points=STACK[0], normals=STACK[1])
    assert keys(read("cloud.npz")) == ["cloud.npz"]
    np.savez("pickled.npz", sets=np.array([[1], [1, 2]], dtype=object))
    assert "pickled objects" in refusal("pickled.npz")


def test_hdf5_with_labels():
    with h5py.File("train.h5", "w") as file:
        file["data"], file["normal"], file["label"] = STACK, -STACK, [[4], [2]]
    assert read("train.h5")[1] == Record("train.h5/1", STACK[1], {"label": 2})
    assert np.array_equal(read("train.h5", coords="normal")[0].points, -STACK[0])


def test_geojson_points_and_lines(tmp_path):
    def save(*geometries, **fields):
        features = [
            {
                "geometry": {"type": t, "coordinates": c},
                "properties": {"bus": "x", "n": i},
                **fields,
            }
            for i, (t, c) in enumerate(geometries)
        ]
        (tmp_path / "a.geojson").write_text(
            json.dumps({"type": "FeatureCollection", "features": features})
        )

    save(("MultiLineString", [[[1, 2, 9]], [[3, 4, 9]]]), id=5)
    assert read("a.geojson", dim=2) == [Record("5", [[1, 2], [3, 4]], {"bus": "x", "n": 0})]
    save(("Point", [1, 2]), ("Point", [3, 4]))
    assert read("a.geojson", key="bus") == [Record("x", [[1, 2], [3, 4]], {"bus": "x"})]
    assert "--key" in refusal("a.geojson")
    save(("Polygon", []))
    assert "feature 1" in refusal("a.geojson")


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_las_keeps_map_coordinates(name):
    points = STACK[0] + [4_500_000.25, 600_000.5, 0]
    cloud = laspy.create()
    cloud.header.offsets = points[0]
    cloud.x, cloud.y, cloud.z = points.T
    cloud.write(name)
    assert np.allclose(read(name)[0].points, points, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", ["box.off", "box.obj", "box.stl", "box.ply"])
def test_meshes_are_sampled_by_area_and_repeatably(name):
    trimesh.creation.box([1, 2, 4]).export(name)
    points = read(name, samples=2800)[0].points
    on_faces = np.isclose(np.abs(points), [0.5, 1, 2]).sum(axis=0)
    assert on_faces == pytest.approx([1600, 800, 400], abs=8)
    assert np.array_equal(points, read(name, samples=2800)[0].points)


def test_modelnet_headers_and_point_clouds(tmp_path):
    body = "0 0 0\n\n1 0 0 # corner\n1 1 0\n0 1 0\n4 0 1 2 3\n"
    (tmp_path / "run-in.off").write_text("OFF4 1 0\n" + body)
    (tmp_path / "apart.off").write_text("# made by hand\nOFF\n\n4 1 0\n" + body)
    first, second = read("run-in.off", "apart.off")
    assert np.array_equal(first.points, second.points)
    assert first.points.mean(axis=0) == pytest.approx([0.5, 0.5, 0], abs=0.01)
    trimesh.PointCloud(STACK[0]).export("cloud.ply")
    assert np.array_equal(read("cloud.ply")[0].points, STACK[0])


def test_folders_and_globs_key_by_relative_path(tmp_path):
    for name in ("chair/1.xyz", "table/1.xyz", "table/.hidden.xyz", "table/notes.md"):
        (tmp_path / "models" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "models" / name).write_text("1 2 3 255 0 0\n")
    expected = [
        Record(f"{kind}/1.xyz", [[1, 2, 3]], {"folder": kind}) for kind in ("chair", "table")
    ]
    for paths in (["models"], ["models/**/*.xyz"], ["models/chair/1.xyz", "models/table"]):
        assert read(*paths) == expected
    assert "no such file" in refusal("nothing")
    assert "--input-format" in refusal("models/table/notes.md")


def test_huge_claims_are_refused_before_memory_is_spent(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12, 3)}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    (tmp_path / "a.off").write_text("OFF\n999999999999 1 0\n0 0 0\n")
    (tmp_path / "a.ply").write_text("ply\nformat ascii 1.0\nelement vertex 9999999\nend_header\n")
    (tmp_path / "a.stl").write_bytes(bytes(80) + b"\xff\xff\xff\x7f" + bytes(50))
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("data", (10**6, 10**6, 3), "f4", chunks=(1, 10, 3))
    laspy.create().write("a.las")
    with (tmp_path / "a.las").open("r+b") as file:
        file.seek(107)  # the number of points
        file.write(b"\xff\xff\xff\x7f")
    for name in ("a.npy", "a.off", "a.ply", "a.h5", "a.stl"):
        assert "claims" in refusal(name)
    assert "the limit is" in refusal("a.las")


def test_a_missing_extra_gives_its_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "laspy", None)
    monkeypatch.delitem(sys.modules, "slosh_db.formats.readers.las", raising=False)
    (tmp_path / "a.las").write_text("")
    with pytest.raises(MissingExtra, match=r"pip install .*slosh-db\[las\]"):
        read("a.las")
