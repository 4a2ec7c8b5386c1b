"""Damage, limits, and options that an input cannot honour."""

import gzip
import io
import json
import struct
from datetime import date
from functools import cache

import h5py
import laspy
import numpy as np
import psycopg
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from files import fcs, feature, gpx, pcd, ply, refusal, save, scanned, sets
from hypothesis import given, settings
from hypothesis import strategies as st

from slosh_db import InvalidInput, formats
from slosh_db.base import limits
from slosh_db.cli import main
from slosh_db.formats.assembly import grouping
from slosh_db.formats.common import text

XYZ = ["float x", "float y", "float z"]


def written(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def las(buffer, points, compressed):
    cloud = laspy.create()
    cloud.x, cloud.y, cloud.z = points.T
    cloud.header.creation_date = date(2020, 1, 1)
    cloud.write(buffer, do_compress=compressed)


def hdf5(buffer, points):
    with h5py.File(buffer, "w") as file:
        file["points"] = points


@cache
def files_of(count, dim=3):
    """One set in every format that can hold it."""
    points = np.arange(float(count * dim)).reshape(count, dim) % 7
    rows, names = points.tolist(), list("xyz") if dim == 3 else [f"f{i}" for i in range(dim)]
    lines = "".join(" ".join(map(str, row)) + "\n" for row in rows)
    found = {
        "a.csv": f"id,{','.join(names)}\n" + "".join(f"a,{str(row)[1:-1]}\n" for row in rows),
        "cell.csv": f'id,path\na,"{rows}"\n',
        "a.txt": lines,
        "a.jsonl": json.dumps({"key": "a", "points": rows, "metadata": {"b": 1}}),
        "a.json": json.dumps(rows),
        "a.geojson": json.dumps({"features": [feature("MultiLineString", [rows], b=1)]}),
        "a.npy": written(lambda out: np.save(out, points)),
        "a.npz": written(lambda out: np.savez_compressed(out, points=points[None])),
        "a.h5": written(lambda out: hdf5(out, points)),
        "a.parquet": written(lambda out: pq.write_table(pa.table({"points": [rows]}), out)),
        "a.fcs": fcs(points.astype("<f4"), names),
        "a.off": f"nOFF\n{dim} {count} 1 0\n{lines}3 0 1 2\n",
    }
    cloud = np.array(list(map(tuple, rows)), [(name, "f4") for name in names])
    found |= {
        f"{style}.pcd": pcd(cloud, style) for style in ("ascii", "binary", "binary_compressed")
    }
    mesh = {
        "vertex": ([f"float {name}" for name in names], rows),
        "face": (
            ["list uchar int vertex_indices"],
            [[[0, 1, 2]], [[0, 1, 2, 3]]][: 2 * (dim == 3)],
        ),
    }
    found |= {f"{style}.ply": ply(mesh, style) for style in ("ascii", "binary_big_endian")}
    if dim == 3:
        corners = "".join(f"vertex {x} {y} {z}\n" for x, y, z in rows[:3])
        fixes = "".join(f'<trkpt lon="{x}" lat="{y}"/>' for x, y, _ in rows)
        found |= {
            "a.las": written(lambda out: las(out, points, False)),
            "a.laz": written(lambda out: las(out, points, True)),
            "a.pts": f"{count}\n{lines}",
            "a.xyz": f"{count}\ncarbon\n" + "".join(f"C {x} {y} {z}\n" for x, y, z in rows),
            "a.obj": "".join(f"v {line}\n" for line in lines.splitlines()) + "f 1/1 2/1 -2/1\n",
            "ascii.stl": "solid\n"
            + f"facet normal 0 0 1\nouter loop\n{corners}endloop\nendfacet\n" * count
            + "endsolid",
            "binary.stl": bytes(80)
            + struct.pack("<I", 2 * count)
            + struct.pack("<12fH", 0, 0, 1, *points[:3].flat, 0) * 2 * count,
            "a.gpx": gpx(f"<trk><trkseg>{fixes}</trkseg></trk>"),
            "a.plt": "a\nWGS 84\nb\nc\n0,2,255\n0\n"
            + "".join(f"{y},{x},0,0,1,2009-07-06,00:00:00\n" for x, y, _ in rows),
        }
    return {name: one.encode() if isinstance(one, str) else one for name, one in found.items()}


SAMPLES = files_of(4)
LIBRARIES = ("a.npy", "a.npz", "a.h5", "a.parquet", "a.las", "a.laz")
SCRAPS = st.sampled_from(
    [bytes([byte]) for byte in b'",;\t\n\r #-./0{}[]<>\0\xff'] + [b"9" * 30, b"null", b"nan", b""]
)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=30)
@given(st.lists(st.tuples(st.integers(0, 999), st.integers(0, 4), SCRAPS), min_size=1, max_size=3))
def test_garbled_files_give_sound_records_or_a_clear_error(name, edits):
    content = bytearray(SAMPLES[name])
    for at, length, scrap in edits:
        content[at % (len(content) + 1) : at % (len(content) + 1) + length] = scrap
    try:
        found = list(formats.read(save(name, bytes(content))))
    except InvalidInput as error:
        assert name in str(error)
        # Our own parsers know what went wrong. Only a library's errors are passed on.
        assert "cannot be read as" not in str(error) or name in LIBRARIES
    else:
        assert all(np.isfinite(record.points).all() for record in found)


def test_a_las_header_that_claims_endless_records_is_refused():
    content = SAMPLES["a.las"][:100] + b"\xff" * 4 + SAMPLES["a.las"][104:]
    assert "claims more than it holds" in refusal(save("a.las", content))


@pytest.mark.parametrize("name", sorted(set(SAMPLES) - {"a.csv", "a.txt", "a.obj", "a.plt"}))
def test_a_file_that_declares_its_size_cannot_be_cut_short(name):
    whole = SAMPLES[name]
    assert len(sets(save(name, whole))) == 1
    for size in np.linspace(len(whole) // 2, len(whole) - 15, 8, dtype=int):
        assert name in refusal(save(name, whole[:size]))


@pytest.mark.parametrize("name", SAMPLES)
def test_a_set_beyond_the_limit_is_refused(name, monkeypatch):
    monkeypatch.setattr(limits, "NUMBERS_PER_SET", 100)
    assert "the limit is 100" in refusal(save(name, files_of(300)[name]))


@pytest.mark.parametrize("name", files_of(3, 5))
def test_too_many_dimensions_are_refused(name, monkeypatch):
    monkeypatch.setattr(limits, "DIM", 4)
    assert "the limit is 4" in refusal(save(name, files_of(3, 5)[name]), samples=0)


@pytest.mark.parametrize(
    ("name", "start", "point"),
    [
        ("a.csv", "id,x,y\n", "a,1,2\n"),
        ("cell.csv", 'id,path\na,"LINESTRING (', "1 2,"),
        ("a.txt", "", "1 2\n"),
        ("a.jsonl", '{"key": "a", "points": [', "[1, 2], "),
        ("a.geojson", '{"type": "LineString", "coordinates": [\n', "[1, 2],\n"),
        ("a.obj", "", "v 1 2 3\n"),
        ("a.gpx", "<gpx><trk><trkseg>", '<trkpt lon="1" lat="2"/>'),
    ],
)
def test_the_limit_is_met_before_the_end_of_the_file(name, start, point, monkeypatch):
    content = gzip.compress((start + point * 100_000).encode())[:-8]  # its end would be an error
    monkeypatch.setattr(limits, "NUMBERS_PER_SET", 1000)
    monkeypatch.setattr(grouping, "MEMORY_BYTES", 1000)
    monkeypatch.setattr(text, "CHUNK", 4096)
    assert "the limit is 1000" in refusal(save(name, content))


@pytest.mark.parametrize(
    ("name", "start", "point"),
    [
        ("wkt.csv", 'id,path\na,"LINESTRING (', "1.5 2.5,"),
        ("wkb.csv", "id,path\na,01020000000000ffff", "000000000000f03f" * 2),
        ("objects.jsonl", '{"key": "a", "points": [', '{"x": 1.5, "y": 2.5},'),
        ("objects.json", '[{"key": "a", "points": [\n', '{\n"lat": 1.5,\n"lng": 2.5\n},\n'),
    ],
)
def test_a_long_cell_is_refused_before_it_is_parsed(name, start, point, monkeypatch):
    monkeypatch.setattr(limits, "NUMBERS_PER_SET", 10_000)
    monkeypatch.setattr(text, "CHUNK", 4096)
    # The cell is never closed, so a parser would have another complaint.
    assert "the limit is 10000" in refusal(save(name, start + point * 6000))


def test_many_small_sets_in_one_document_are_within_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "NUMBERS_PER_SET", 1000)
    monkeypatch.setattr(text, "CHUNK", 4096)
    rows = [{"id": n // 100, "x": 1, "y": 2} for n in range(5000)]
    records = [{"key": n, "points": rows[:400]} for n in range(50)]
    assert len(sets(save("rows.json", json.dumps(rows)), key="id", coords="x,y")) == 50
    assert len(sets(save("records.json", json.dumps(records)))) == 50


def test_a_large_set_among_others_is_counted_before_it_is_read(monkeypatch):
    monkeypatch.setattr(limits, "NUMBERS_PER_SET", 800_000)
    rows = "1,a,2\n1,a,2\n1,a,2\n1,b,2\n" * 100_000
    # A reader that went on to the short row would stop there instead.
    assert "the limit is 800000" in refusal(save("a.csv", f"x,id,y\n{rows}1,a\n{rows}"))


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("option", ["key", "coords", "weights", "order", "metadata"])
def test_no_reader_ignores_a_column_that_is_not_there(name, option):
    message = refusal(save(name, SAMPLES[name]), **{option: "nothing"})
    assert "nothing" in message or f"--{option}" in message


def test_an_option_on_syntax_needs_an_input_that_takes_it():
    for name, options in (
        ("a.parquet", {"delimiter": ";"}),
        ("a.jsonl", {"decimal": ","}),
        ("a.npy", {"encoding": "cp1251"}),
        ("a.obj", {"header": False}),
        ("a.csv", {"samples": 10}),
    ):
        assert f"--{next(iter(options))} does not apply" in refusal(
            save(name, SAMPLES[name]), **options
        )
    assert [len(points) for points in scanned("a.csv", "a.obj", samples=10)[0].values()] == [10, 4]
    assert "no faces" in refusal(save("b.obj", "v 1 2 3\n"), samples=10)
    np.save("stack.npy", np.ones((2, 2, 2)))
    assert "--per-file" in refusal("stack.npy", per_file=True)
    assert 'no option "keys"' in refusal("a.csv", keys="id")


@pytest.mark.parametrize(
    ("points", "options", "cause"),
    [
        ([[[0] * 5000]], [], "the limit is 4096"),
        ([[[0, 0]]], ["--preset", "shapes", "--embedding", "MinDist"], "only one"),
        ([[[0, 0]]], ["--hashing", "Nothing"], "not one of"),
        ([[[0, 99]]], ["--normalize", "lonlat"], "degrees"),
        ([[[0, 0]], [[0, 1]], [[1e99, 0]]], [], "too far"),
    ],
)
def test_a_dry_run_refuses_what_the_load_would(slosh, name, points, options, cause):
    save("a.jsonl", "\n".join(json.dumps({"key": n, "points": p}) for n, p in enumerate(points)))
    for extra in (["--dry-run"], []):
        assert cause in slosh("ingest", name, "a.jsonl", *options, *extra, status=1).stderr


def test_a_dry_run_checks_against_the_collection_but_makes_no_database(
    slosh, shapes, new_database, tmp_path
):
    save("a.csv", SAMPLES["a.csv"])
    assert (
        "dimension 3, not 2" in slosh("ingest", shapes.name, "a.csv", "--dry-run", status=1).stderr
    )
    empty = new_database()
    for place in (str(tmp_path / "new"), empty):
        assert (
            CliRunner().invoke(main, ["--db", place, "ingest", "x", "a.csv", "--dry-run"]).exit_code
            == 0
        )
    with psycopg.connect(empty) as connection:
        assert connection.execute("SELECT to_regnamespace('slosh')").fetchone() == (None,)
    assert not (tmp_path / "new").exists()
