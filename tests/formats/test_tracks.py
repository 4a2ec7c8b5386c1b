"""GPX, PLT, GeoJSON, GeoParquet, and points in one cell."""

import csv
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from files import feature, gpx, only, refusal, save, scanned, sets
from hypothesis import given
from hypothesis import strategies as st

from slosh_db import Record, formats

LINE = [[20.5, 10.5], [21, 11], [22, 10]]
RING = [*LINE, LINE[0]]
GEOMETRIES = {
    "LineString": LINE,
    "MultiPoint": LINE,
    "MultiLineString": [LINE[:2], [LINE[2], LINE[2]]],
    "Polygon": [RING, [[21, 10.5], [21.1, 10.5], [21, 10.6], [21, 10.5]]],
    "MultiPolygon": [[RING], [RING]],
}
EXPECTED = {"MultiLineString": [*LINE, LINE[2]], "MultiPolygon": LINE + LINE}

tracks = st.lists(
    st.lists(st.tuples(st.floats(-180, 180), st.floats(-90, 90)).map(list), min_size=2, max_size=6),
    min_size=1,
    max_size=3,
)


def save_features(name, *features):
    if name.endswith(".geojson"):
        return save(name, json.dumps({"type": "FeatureCollection", "features": features}))
    return save(name, "".join(f"\x1e{json.dumps(one)}\n" for one in features))


def save_geoparquet(geometry, encoding, **columns):
    geo = {"primary_column": "shape", "columns": {"shape": {"encoding": encoding}}}
    table = pa.table({**columns, "shape": geometry}, metadata={"geo": json.dumps(geo)})
    pq.write_table(table, "a.parquet")
    return "a.parquet"


@given(
    tracks,
    st.sampled_from(["trk", "rte"]),
    st.sampled_from(["utf-8", "utf-16", "cp1251"]),
    st.booleans(),
)
def test_gpx_reads_back(lines, tag, encoding, split):
    body = '<wpt lat="1" lon="1"><name>home</name></wpt>'
    for n, line in enumerate(lines):
        points = [f"<{tag}pt lat='{y}' lon=\"{x}\"><name>p</name></{tag}pt>" for x, y in line]
        inner = (
            "".join(points)
            if tag == "rte"
            else f"<trkseg>{('</trkseg><trkseg>' * split).join(points)}</trkseg>"
        )
        body += f"<{tag}><!-- <trkpt> --><name><![CDATA[Путь]]> {n}</name>{inner}</{tag}>\n"
    save("a.gpx", gpx(body).replace("?>", f' encoding="{encoding}"?>').encode(encoding))
    assert sets("a.gpx", key="name") == {f"Путь {n}": line for n, line in enumerate(lines)}
    assert list(sets("a.gpx").values()) == lines


def test_gpx_options():
    point = (
        '<trkpt lon="{0}" lat="2"><ele>{0}0</ele><time>2020-01-0{0}T00:00:00Z</time>'
        "<extensions><g:hr>6{0}</g:hr></extensions></trkpt>"
    )
    save(
        "a.gpx",
        gpx(f"<trk><type>run</type><trkseg>{point.format(2)}{point.format(1)}</trkseg></trk>"),
    )
    record = only("a.gpx", coords="lon,lat,ele", order="time", weights="hr")
    assert (record.key, record.points.tolist()) == ("a.gpx", [[1, 2, 10], [2, 2, 20]])
    assert (record.weights.tolist(), record.metadata["type"]) == ([61, 62], "run")
    assert 'no point has "speed"' in refusal("a.gpx", weights="speed")
    assert "entities" in refusal(save("b.gpx", '<!DOCTYPE gpx [<!ENTITY a "b">]><gpx>&a;</gpx>'))


@given(tracks, st.sampled_from(["\n", "\r\n"]))
def test_plt_reads_back_with_the_longitude_first(lines, newline):
    header = [
        "Trajectory",
        "WGS 84",
        "Altitude is in Feet",
        "Reserved 3",
        "0,2,255,A,0,0,2,84",
        "0",
    ]
    rows = [f"{y},{x},0,-777,{40000 - n},2009-07-06,00:00:00" for n, (x, y) in enumerate(lines[0])]
    save("a.plt", newline.join(header + rows))
    assert only("a.plt").points.tolist() == lines[0]
    assert only("a.plt", order="days").points.tolist() == lines[0][::-1]
    assert "six lines" in refusal(save("b.plt", "\n".join(rows * 4)))


@given(tracks, st.sampled_from(["a.geojson", "a.geojsonl", "a.ndjson"]), st.booleans())
def test_geojson_reads_back(lines, name, high):
    features = [
        feature("LineString", [p + [5] * (high and n % 2) for p in line], n=n)
        for n, line in enumerate(lines)
    ]
    assert list(formats.read(save_features(name, *features), key="N", coords="1,2")) == [
        Record(n, line, {"n": n}) for n, line in enumerate(lines)
    ]


@pytest.mark.parametrize("kind", GEOMETRIES)
def test_every_encoding_of_a_geometry_gives_the_same_points(kind):
    shape = feature(kind, GEOMETRIES[kind], id="a")
    geometry = shapely.from_geojson(json.dumps(shape))
    expected = {"a": EXPECTED.get(kind, LINE)}

    def separated(part):
        return (
            list(map(separated, part))
            if isinstance(part[0], list)
            else {"x": float(part[0]), "y": float(part[1])}
        )

    assert sets(save_features("a.geojson", shape), key="id") == expected
    for column, encoding in (
        (geometry.wkb, "WKB"),
        (shapely.to_wkb(geometry, byte_order=0), "WKB"),
        (separated(GEOMETRIES[kind]), kind.lower()),
        (GEOMETRIES[kind], kind.lower()),
    ):
        assert sets(save_geoparquet([column], encoding, id=["a"])) == expected
    for cell in (
        geometry.wkt,
        f"SRID=4326;{geometry.wkt.lower()}",
        geometry.wkb_hex,
        json.dumps(shape["geometry"]),
    ):
        with Path("a.csv").open("w") as file:
            csv.writer(file).writerows([("id", "shape"), ("a", cell)])
        assert sets("a.csv") == sets("a.csv", key="id", coords="shape") == expected
        pq.write_table(pa.table({"id": ["a"], "shape": [cell]}), "text.parquet")
        assert sets("text.parquet", coords="shape") == expected


def test_heights_and_measures():
    save("a.csv", 'id,g\na,"LINESTRING ZM (1 2 3 9, 4 5 6 9)"\nb,"LINESTRING M (1 2 9, 4 5 9)"\n')
    assert sets("a.csv") == {"a": [[1, 2, 3], [4, 5, 6]], "b": [[1, 2], [4, 5]]}
    assert sets("a.csv", lonlat=True) == {key: [[1, 2], [4, 5]] for key in "ab"}
    save_features("a.geojson", feature("LineString", [[1, 2, 3]]))
    assert only("a.geojson", coords="lat,lon").points.tolist() == [[2, 1]]
    assert 'no coordinate "speed"' in refusal("a.geojson", coords="lon,speed")


def test_points_that_share_a_key_are_joined_in_order():
    times = ["2020-10-25T02:10:00+01:00", "2020-10-25T02:50:00+02:00", "2020-10-25T03:00:00+01:00"]
    points = [LINE[1], LINE[0], LINE[2]]
    features = [feature("Point", p, ship="a", t=t) for p, t in zip(points, times, strict=True)]
    records = [
        {"ship": "a", "t": t, "x": x, "y": y, "at": [x, y]}
        for (x, y), t in zip(points, times, strict=True)
    ]
    save("a.jsonl", "\n".join(map(json.dumps, records)))
    how = {"key": "ship", "order": "t"}
    assert (
        sets("a.jsonl", coords="x,y", **how) == sets("a.jsonl", coords="at", **how) == {"a": LINE}
    )
    assert only(save_features("a.geojson", *features), **how) == Record("a", LINE, {"ship": "a"})
    for column, encoding in (
        ([shapely.Point(p).wkb for p in points], "WKB"),
        ([{"x": float(x), "y": float(y)} for x, y in points], "point"),
    ):
        assert sets(save_geoparquet(column, encoding, ship=["a"] * 3, t=times), **how) == {
            "a": LINE
        }


def test_a_missing_geometry_is_a_missing_fix():
    save_geoparquet([shapely.Point(1, 2).wkb, None, shapely.Point().wkb], "WKB", id=["a"] * 3)
    assert "row 2" in refusal("a.parquet")
    assert sets("a.parquet", drop_bad_points=True) == {"a": [[1, 2]]}
    save("a.jsonl", '{"key": "a", "points": [[1, 2], null, [null, 1]], "weights": [1, 2, 3]}')
    assert only("a.jsonl", drop_bad_points=True) == Record("a", [[1, 2]], weights=[1])


def test_lines_that_share_a_key_are_joined_only_in_a_given_order():
    save_features("1.geojsonl", feature("LineString", LINE[2:], ship="a", leg=2))
    save_features("2.geojsonl", feature("LineString", LINE[:2], ship="a", leg=1))
    assert scanned("*.geojsonl", key="ship")[:2] == ({}, ["a"])
    assert sets("*.geojsonl", key="ship", order="leg") == {"a": LINE}


@given(
    tracks,
    st.sampled_from(
        [
            json.dumps,
            lambda line: str(list(map(tuple, line))),
            lambda line: shapely.to_wkt(shapely.LineString(line), rounding_precision=-1),
        ]
    ),
    st.sampled_from(",;\t"),
)
def test_points_in_a_cell_read_back(lines, written, delimiter):
    with Path("a.csv").open("w") as file:
        rows = [(f"t{n}", 5, written(line)) for n, line in enumerate(lines)]
        csv.writer(file, delimiter=delimiter).writerows([("TRIP_ID", "TAXI_ID", "PATH"), *rows])
    found = sets("a.csv", key="trip_id", coords="path")
    assert list(found) == [row[0] for row in rows]
    assert np.allclose(np.concatenate(list(found.values())), np.concatenate(lines), rtol=1e-14)


def test_points_may_be_objects():
    points = [{"lat": y, "lng": x, "speed": 1} for x, y in LINE]
    save("a.jsonl", json.dumps({"key": "a", "points": points}))
    save("a.csv", f"id\tpath\na\t{json.dumps(points)}\n")
    pq.write_table(pa.table({"id": ["a"] * 3, "at": points}), "a.parquet")
    assert sets("a.jsonl") == sets("a.csv") == sets("a.parquet", coords="at") == {"a": LINE}


def test_a_vector_that_is_left_alone_by_dropping_stays_a_vector():
    pq.write_table(pa.table({"id": ["a"] * 3, "v": [[1, 2], None, [3, None]]}), "a.parquet")
    assert sets("a.parquet", drop_bad_points=True) == {"a": [[1, 2]]}


def test_a_cell_may_be_longer_than_the_csv_modules_limit():
    line, limit = np.arange(60_000.0).reshape(-1, 2).tolist(), csv.field_size_limit()
    assert sets(save("a.csv", f'id,path\na,"{line}"\n')) == {"a": line}
    assert csv.field_size_limit() == limit


def test_one_vector_to_a_row():
    vectors, expected = (
        [[1, 2, 3], [7, 8, 9], [4, 5, 6]],
        {"a": [[1, 2, 3], [4, 5, 6]], "b": [[7, 8, 9]]},
    )
    for kind in (pa.list_(pa.float32()), pa.list_(pa.int8(), 3)):
        pq.write_table(pa.table({"sample": list("aba"), "v": pa.array(vectors, kind)}), "a.parquet")
        assert sets("a.parquet", key="sample", coords="v") == sets("a.parquet") == expected
        assert only("a.parquet", coords="v", per_file=True).points.tolist() == vectors
    assert sets(save("a.csv", 'id,v\na,"[1,2,3]"\nb,[7. 8. 9.]\na,"{4,5,6}"\n')) == expected


@pytest.mark.parametrize("second", [[3, 4], [3]])
def test_lists_under_keys_that_never_repeat_are_sets_of_one_dimension(second):
    pq.write_table(pa.table({"id": ["a", "b"], "v": [[1, 2], second]}), "a.parquet")
    found, _, notes = scanned("a.parquet", coords="v")
    assert (found, "1-D" in notes) == ({"a": [[1], [2]], "b": [[x] for x in second]}, True)
    assert scanned("a.parquet", coords="v", dim=2)[0]["a"] == [[1, 2]]


def test_strokes_are_refused_for_their_depth():
    save("a.ndjson", '{"id": "1", "drawing": [[[0, 9, 9], [0, 0, 9]], [[9, 0], [9, 9]]]}')
    assert "nest three deep" in refusal("a.ndjson", key="id", coords="drawing")


def test_parquet_keeps_nanoseconds_and_whole_float_keys():
    for kind in (pa.timestamp("ns", "UTC"), pa.int64(), pa.duration("ns")):
        times = pa.array([1_600_000_000_000_000_100, 1_600_000_000_000_000_050], kind)
        columns = {"id": [12345678901234.0] * 2, "t": times, "x": [2, 1], "y": [0, 0]}
        pq.write_table(pa.table(columns), "a.parquet")
        assert sets("a.parquet", order="t") == {"12345678901234": [[1, 0], [2, 0]]}
