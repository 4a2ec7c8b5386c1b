"""Long tables as people save them."""

import gzip
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from slosh_db import InvalidInput, Record, formats
from slosh_db.formats import Options, Rejected, grouping

CLEAN = "id,x,y\n007,1.5,2\nZürich,-3,4.25\n007,5,6\n"
SETS = [Record("007", [[1.5, 2], [5, 6]]), Record("Zürich", [[-3, 4.25]])]


@pytest.fixture
def saved(tmp_path):
    def save(content, name="sets.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("1.5", '"1,5"').replace("4.25", '"4,25"'),
        "sep=|\n" + CLEAN.replace(",", "|"),
        CLEAN.replace("id,x,y", "ID, X ,Y"),
        CLEAN.replace("id,x,y", "# id x y"),
        CLEAN.replace("id,x,y", "#id,x,y"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace("-3", "\u22123"),
        CLEAN.replace("007,5", "# a note, 1, 2\nid,x,y\n007,5").rstrip(),
        "Survey of 2024,,\n\n" + CLEAN,
        "Export, 2024\n# by the van, twice, in May\n" + CLEAN,
    ],
)
def test_every_way_of_saving_gives_the_same_sets(saved, content):
    assert list(formats.read(saved(content))) == SETS
    assert list(formats.read(saved(content), key="id", coords="x,y")) == SETS


def test_columns_by_position_and_unnamed_ones(saved):
    body = CLEAN.partition("\n")[2]
    assert list(formats.read(saved(body), key="1", coords=["2-3"])) == SETS
    assert list(formats.read(saved("id,0,1\n" + body), key="id", coords="0,1")) == SETS
    assert list(formats.read(saved("id,f1,f2\n" + body))) == SETS


def test_row_numbers_from_pandas_are_no_coordinate(saved):
    assert next(formats.read(saved(",0,1\n0,.5,.6\n1,.7,.8\n"))).points.tolist() == [
        [0.5, 0.6],
        [0.7, 0.8],
    ]
    assert list(formats.read(saved(",id,x,y\n0,a,1,2\n"), key_prefix="day1/")) == [
        Record("day1/a", [[1, 2]])
    ]


def test_weights_order_and_metadata(saved):
    path = saved(
        "track,time,lon,lat,w,zip,n\n#1,2024-01-02 00:00,3,3,1,01234,7\n"
        "b,2024-01-01T09:00+02:00,9,9,1,99,\n#1,2024-01-01 23:00,1,1,0.5,01234,7\n"
    )
    assert list(formats.read(path, weights="w", order="time", metadata="zip,n")) == [
        Record("#1", [[1, 1], [3, 3]], {"zip": "01234", "n": 7}, [0.5, 1]),
        Record("b", [[9, 9]], {"zip": "99"}, [1]),
    ]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("a,b,c\n1,2,3\n", {}, 'coordinates.*"a", "b", "c".*--coords'),
        ("1,2,3\n", {}, "no header.*--key"),
        ("track_id,sensor_id,x,y\n1,2,3,4\n", {}, "tells the sets apart.*--key"),
        ("id,x,y,lon,lat\n1,2,3,4,5\n", {}, "--coords"),
        ("id,lat,lon\na,1,2\n", {"coords": "lat,lon", "lonlat": True}, "longitude first"),
        (CLEAN, {"key": "nope"}, 'no column "nope"'),
        (CLEAN + "c,1,oops\n", {}, 'line 5: set "c": column "y" has "oops"'),
        (CLEAN + "c,1,\n", {}, "line 5.*is empty"),
        (CLEAN + "c,1,1_0\n", {}, "line 5"),
        (CLEAN + "c,1,nan\n", {}, "line 5"),
        (CLEAN + "c,1\n", {}, "line 5.*2 columns, not 3"),
        (CLEAN + ",1,1\n", {}, "line 5: the key is empty"),
        (CLEAN + '"c,1,1\nd,2,2\n', {}, "line 5: a quote is left open"),
        (CLEAN + 'c,"1,5",1\n', {}, "decimal mark"),
        ("a,1\nb,1,2\nb,3,4\n", {"key": "1"}, "line 1.*2 columns"),
        ('id,x,y\na,"1,234",2\n', {}, "thousands"),
        ("id,x,y,t\na,1,2,01/02/2024\n", {"order": "t"}, "ISO 8601"),
        ("id,x,y,m\na,1,2,u\na,1,2,v\n", {"metadata": "m"}, "line 3.*whole set"),
        ("id,x,y\nМосква,1,2\n".encode("cp1251"), {}, "line 2.*--encoding"),
        (CLEAN.encode() + "é,1,2\n".encode("cp1252"), {}, "line 5.*--encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "cannot be read"),
    ],
)
def test_doubt_and_damage_are_named(saved, content, options, cause):
    with pytest.raises(InvalidInput, match=f"sets.csv.*{cause}"):
        list(formats.read(saved(content), **options))


def test_options_settle_doubts(saved):
    assert (
        next(formats.read(saved("id,x,y\nМосква,1,2\n".encode("cp1251")), encoding="cp1251")).key
        == "Москва"
    )
    assert next(formats.read(saved('id,x,y\na,"1,234",2\n'), decimal=",")).points[0, 0] == 1.234
    assert next(formats.read(saved("1,2,3\n"), per_file=True)).points.tolist() == [[1, 2, 3]]


def test_a_bad_row_takes_its_whole_set_along(saved):
    rejected, found = formats.scan([saved(CLEAN + "007,x,1\n007,2,2\n")], Options())
    assert (rejected.key, found.record) == ("007", SETS[1])


def test_a_table_larger_than_memory(saved, monkeypatch):
    monkeypatch.setattr(grouping, "MEMORY_BYTES", 20_000)
    rows = [(f"k{i % 300 if i % 3 else 'big'}", i, -i) for i in range(40_000)]
    random.Random(0).shuffle(rows)
    expected = {}
    for key, *point in rows:
        expected.setdefault(key, []).append(point)
    path = saved("id,x,y\n" + "".join("{},{},{}\n".format(*row) for row in rows))
    assert {r.key: r.points.tolist() for r in formats.read(path)} == expected


SAMPLES = {
    "a.csv": CLEAN,
    "a.xyz": "3\n1 2 3\n4 5 6\n",
    "a.jsonl": '{"key": "a", "points": [[1, 2]], "metadata": {"b": 1}, "weights": [1]}\n',
    "a.geojson": '{"features": [{"id": 1, "geometry": '
    '{"type": "MultiLineString", "coordinates": [[[1, 2]]]}}]}',
    "a.off": "OFF4 1 0\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n4 0 1 2 3\n",
    "a.ply": "ply\nformat ascii 1.0\nelement vertex 1\n"
    "property float x\nproperty float y\nproperty float z\nend_header\n1 2 3\n",
}
SCRAPS = st.sampled_from(
    [bytes([byte]) for byte in b'",;\t\n\r #-.0{}[]\0\xff'] + [b"9" * 30, b"null", b""]
)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=200)
@given(edits=st.lists(st.tuples(st.integers(0, 130), st.integers(0, 4), SCRAPS), max_size=5))
def test_damaged_files_give_sound_records_or_a_clear_error(saved, name, edits):
    content = bytearray(SAMPLES[name].encode())
    for at, length, scrap in edits:
        content[at % (len(content) + 1) : at % (len(content) + 1) + length] = scrap
    try:
        items = list(formats.scan([saved(bytes(content), name)], Options(), lambda note: None))
    except InvalidInput as error:
        assert name in str(error)
        # Our own parsers know what went wrong. Only a library's errors are passed on.
        assert isinstance(error.__cause__, InvalidInput) or name in ("a.off", "a.ply")
    else:
        for item in items:
            assert isinstance(item, Rejected) or np.isfinite(item.record.points).all()
