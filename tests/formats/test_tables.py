"""Long tables as people save them."""

import csv
import gzip
import io
import random
import re

import pytest
from files import refusal, scanned, sets
from hypothesis import given
from hypothesis import strategies as st

from slosh_db import InvalidInput, Record, formats
from slosh_db.formats import Options
from slosh_db.formats.assembly import grouping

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


@pytest.mark.parametrize(
    "first", ["#ff0000", "#", "//host/share", '"# of ships"', '"// old"', "#1 fan"]
)
@pytest.mark.parametrize("header", ["colour,id,x,y\n", ""])
def test_a_cell_that_starts_like_a_comment_is_data(saved, header, first):
    path = saved(f"{header}{first},a,1,1\nred,a,0,0\n# a remark\n#another\n{first},b,2,2\n")
    assert sets(path, key="2", coords="3,4") == {"a": [[1, 1], [0, 0]], "b": [[2, 2]]}


def test_rows_that_are_commented_out_are_reported(saved):
    found, _, notes = scanned(saved("1 2 3\n#4 5 6\n7 8 9\n", "a.xyz"))
    assert (found, "passed over" in notes) == ({"a.xyz": [[1, 2, 3], [7, 8, 9]]}, True)


@pytest.mark.parametrize("gap", ["", "NA", "nan", "inf", "-", "#N/A"])
@pytest.mark.parametrize("header", ["id,x,y\n", ""])
def test_missing_fixes_are_named_or_dropped_and_counted(saved, header, gap):
    path = saved(f"{header}a,1,2\na,{gap},{gap}\nb,3,4\na,5,6\nb,7,{gap}\n")
    assert re.search(f"line {2 + bool(header)}: .*--drop-bad-points", refusal(path, key="1"))
    found, _, notes = scanned(path, key="1", drop_bad_points=True)
    assert (found, "Dropped 2 bad" in notes) == ({"a": [[1, 2], [5, 6]], "b": [[3, 4]]}, True)


def test_a_first_row_without_its_fix_is_no_header(saved):
    path = saved("id,x,y\na,NA,NA\na,1,2\n")
    assert "line 2" in refusal(path)
    assert sets(path, drop_bad_points=True) == {"a": [[1, 2]]}


def test_dropping_takes_neither_garbled_numbers_nor_whole_sets(saved):
    path = saved("id,x,y\na,1.5,2\na,12.5N,3\nb,,\nc,1,1\n")
    assert scanned(path, drop_bad_points=True)[:2] == ({"c": [[1, 1]]}, ["a", "b"])


def test_a_fix_off_the_globe_is_blamed_on_its_own_line(saved):
    path = saved("MMSI,LAT,LON\n1,10,20\n1,91,181\n1,11,21\n")
    assert re.search("line 3: .*--drop-bad-points", refusal(path, key="MMSI", lonlat=True))
    assert sets(path, key="MMSI", lonlat=True, drop_bad_points=True) == {"1": [[20, 10], [21, 11]]}


@pytest.mark.parametrize(
    ("later", "earlier", "time_format"),
    [
        ("01/03/2020 00:10", "02/01/2020 00:20", "%d/%m/%Y %H:%M"),
        ("02/01/2020 00:20", "01/03/2020 00:10", "%m/%d/%Y %H:%M"),
        ("01032020", "02012020", "%d%m%Y"),
        ("2020-10-25T02:10:00+01:00", "2020-10-25T02:50:00+02:00", None),
        ("2020-01-01 00:00:00.000000100", "2020-01-01 00:00:00.000000050", None),
        ("2020-01-01T00:00:00.000000100+00:00", "2020-01-01T01:00:00.00000005+01:00", None),
        ("1600000000000000100", "1600000000000000050", None),
        ("1600000000.000000100", "1600000000.000000050", None),
    ],
)
def test_times_sort_exactly(saved, later, earlier, time_format):
    path = saved(f"id,t,x,y\na,{later},2,2\na,{earlier},1,1\n")
    assert sets(path, order="t", time_format=time_format) == {"a": [[1, 1], [2, 2]]}


def test_times_are_never_guessed(saved):
    path = saved("id,t,x,y\na,25/03/2020,2,2\n")
    assert "--time-format" in refusal(path, order="t")
    assert "no time of the form" in refusal(path, order="t", time_format="%m/%d/%Y")
    assert "needs --order" in refusal(path, time_format="%d/%m/%Y")
    mixed = saved("id,t,x,y\na,2020-01-01,2,2\na,1600000000000,1,1\n")
    assert "both numbers and times" in refusal(mixed, order="t")


words = st.text("abé#/ ,;'\"0", min_size=1, max_size=5).map(lambda word: f"k{word}z")


@given(
    rows=st.lists(st.tuples(words, *[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=12),
    delimiter=st.sampled_from(",;\t|"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    order=st.permutations(range(3)),
)
def test_any_legal_csv_reads_back(saved, rows, delimiter, quoting, newline, encoding, order):
    text, expected = io.StringIO(), {}
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=newline)
    writer.writerows([row[i] for i in order] for row in [("id", "x", "y"), *rows])
    for key, *point in rows:
        expected.setdefault(key, []).append(point)
    assert sets(saved(text.getvalue().encode(encoding))) == expected
