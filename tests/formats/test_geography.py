"""The order of latitude and longitude, and coordinate reference systems."""

import json

import laspy
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from files import feature, gpx, refusal, save, scanned, sets

RIDE = [[48.1, 11.5], [48.2, 11.6]]
SWAPPED = [[11.5, 48.1], [11.6, 48.2]]
LINE = "LINESTRING (1 2, 3 4)"
UTM_WKT = (
    'PROJCS["WGS 84 / UTM zone 32N",GEOGCS["WGS 84",AUTHORITY["EPSG","4326"]],'
    'UNIT["metre",1,AUTHORITY["EPSG","9001"]],AUTHORITY["EPSG","32632"]]'
)


@pytest.mark.parametrize("column", ["latlng", "lat_lon", "LatLong", "route_latlngs"])
def test_a_column_that_names_the_latitude_first_is_read_so(column):
    whole = pd.DataFrame({"id": ["a"], column: [RIDE]})
    by_point = pd.DataFrame({"id": "a", column: RIDE})
    inputs = [whole, by_point]
    for n, frame in enumerate((whole, by_point)):
        frame.to_csv(f"{n}.csv", index=False)
        frame.to_parquet(f"{n}.parquet")
        frame.to_json(f"{n}.jsonl", orient="records", lines=True)
        inputs += [f"{n}.csv", f"{n}.parquet", f"{n}.jsonl"]
    np.savez("stack.npz", id=["a"], **{column: [RIDE]})
    np.savez("table.npz", id=["a", "a"], **{column: RIDE})
    for given in (*inputs, "stack.npz", "table.npz"):
        assert sets(given, key="id", coords=column, lonlat=True) == {"a": SWAPPED}
        found, _, notes = scanned(given, key="id", coords=column)
        assert found == {"a": RIDE}
        assert "latitude comes first" in notes


def test_other_columns_and_geometries_have_the_longitude_first():
    for column in ("lnglat", "flat_longs"):
        assert sets(pd.DataFrame({"id": ["a"], column: [RIDE]}), lonlat=True) == {"a": RIDE}
    save("a.csv", f'id,latlng\na,"{LINE}"\n')
    assert sets("a.csv", lonlat=True) == {"a": [[1, 2], [3, 4]]}


def test_two_columns_with_the_latitude_first_are_refused():
    save("a.csv", "id,startLat,startLng\na,48,11\n")
    assert "longitude first" in refusal("a.csv", coords="startLat,startLng", lonlat=True)


def geojson(name, **members):
    return save(name, json.dumps({"features": [feature("LineString", RIDE)], **members}))


def geoparquet(name, **column):
    geo = {"primary_column": "geom", "columns": {"geom": {"encoding": "WKB", **column}}}
    table = pa.table({"geom": [shapely.from_wkt(LINE).wkb]})
    pq.write_table(table.replace_schema_metadata({"geo": json.dumps(geo)}), name)
    return name


def las(name, record, late=False):
    cloud = laspy.create(file_version="1.4", point_format=6)
    cloud.x, cloud.y, cloud.z = np.ones((3, 2))
    cloud.evlrs = laspy.vlrs.vlrlist.VLRList()
    (cloud.evlrs if late else cloud.vlrs).append(record)
    cloud.write(name)
    return name


def in_metres():
    urn = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}
    ewkb = shapely.to_wkb(shapely.set_srid(shapely.from_wkt(LINE), 32632), True, include_srid=True)
    wkt = laspy.VLR("LASF_Projection", 2112, record_data=UTM_WKT.encode())
    keys = np.array([1, 1, 0, 1, 3072, 0, 1, 32632], "<u2").tobytes()
    return [
        geojson("m.geojson", crs=urn),
        geoparquet("m.parquet", crs={"name": "UTM", "id": {"authority": "EPSG", "code": 32632}}),
        save("ewkt.csv", f'id,geom\na,"SRID=32632;{LINE}"\n'),
        save("ewkb.csv", f"id,geom\nb,{ewkb}\n"),
        las("wkt.las", wkt),
        las("late.las", wkt, late=True),
        las("keys.las", laspy.VLR("LASF_Projection", 34735, record_data=keys)),
    ]


def in_degrees():
    return [
        geojson("d.geojson"),
        geojson("crs84.geojson", crs={"properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}),
        geoparquet("d.parquet"),
        save("d.gpx", gpx('<trk><trkseg><trkpt lon="1" lat="2"/></trkseg></trk>')),
        save("d.plt", "a\nWGS 84\nb\nc\n0,2,255\n0\n2,1,0,0,1,2009-07-06,00:00:00\n"),
    ]


def test_two_reference_systems_are_refused_by_name():
    degrees = in_degrees()
    for metres in in_metres():
        for other in degrees:
            message = refusal(metres, other)
            assert "EPSG:32632" in message
            assert "EPSG:4326" in message
    save("a.csv", f'id,geom\na,"SRID=4326;{LINE}"\nb,"SRID=3857;{LINE}"\n')
    assert "EPSG:3857" in refusal("a.csv")


def test_one_system_or_an_unknown_one_loads():
    unknown = geojson("null.geojson", crs=None), save("plain.csv", f'id,geom\nc,"{LINE}"\n')
    for alike in (in_metres(), in_degrees()):
        assert len(sets(*alike, *unknown)) == len(alike) + 2


def test_an_encoded_polyline_is_named():
    frame = pd.DataFrame({"id": ["a"], "km": [3.5], "route": ["_p~iF~ps|U_ulLnnqC_mqNvxq`@"]})
    frame.to_csv("a.csv", index=False)
    frame.drop(columns="km").to_csv("b.csv", index=False)
    frame.to_json("a.jsonl", orient="records", lines=True)
    for given in (frame, "a.csv", "b.csv", "a.jsonl"):
        for drop in (False, True):
            message = refusal(given, key="id", coords="route", drop_bad_points=drop)
            assert "an encoded polyline, which is not read" in message
            assert "--drop-bad-points" not in message


@pytest.mark.parametrize(
    "start", ["<name>Hill & Dale</name>", "<name>B&B</name>", '<link href="?a=1&b=2"/>']
)
def test_a_bare_ampersand_is_named(start):
    assert 'line 2: it has a bare "&"' in refusal(save("a.gpx", gpx(f"<trk>{start}</trk>")))


def test_a_format_that_is_not_read_is_named():
    assert ".kml files are not read" in refusal(save("a.KML.gz", "<kml/>"))
