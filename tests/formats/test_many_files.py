"""Sets that span files, and files that must mean the same."""

import json

import numpy as np
import psycopg
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from click.testing import CliRunner
from files import fcs, refusal, save, scanned, sets
from psycopg.conninfo import make_conninfo

import slosh_db
from slosh_db import formats
from slosh_db.cli import main, reading
from slosh_db.formats.assembly import grouping


def labels(*paths, **options):
    return {r.key: r.metadata.get("m") for r in formats.read(*paths, metadata="m", **options)}


def test_daily_logs_are_joined_in_the_order_of_their_numbers():
    for day in (10, 2, 1):
        save(f"days/{day}.csv", f"ship,lon,lat\na,{day},0\nb,{day},1\n")
    found, _, notes = scanned("days")
    assert found == {key: [[day, y] for day in (1, 2, 10)] for y, key in enumerate("ab")}
    assert "joined across files" in notes


def test_rows_spill_to_disk_across_files_and_formats(monkeypatch):
    monkeypatch.setattr(grouping, "MEMORY_BYTES", 2000)
    turns = np.random.default_rng(0).permutation(3000)
    for n, part in enumerate(np.split(turns, 10)):
        if n % 2:
            pq.write_table(
                pa.table({"y": -part, "id": part % 7, "x": part, "t": part}), f"{n}.parquet"
            )
        else:
            save(f"{n}.csv", "id,t,x,y\n" + "".join(f"{t % 7},{t},{t},{-t}\n" for t in part))
    assert sets(".", order="t") == {str(k): [[t, -t] for t in range(k, 3000, 7)] for k in range(7)}


def test_partitions_are_columns():
    table = pa.table({"track": ["a/1", "b", "a/1"], "day": [1, 1, 2], "x": [1, 2, 3], "y": [0] * 3})
    pq.write_to_dataset(table, "set", ["day", "track"])
    save("set/_SUCCESS", "")
    assert (
        sets("set")
        == sets("set", key="track", order="day")
        == {"a/1": [[1, 0], [3, 0]], "b": [[2, 0]]}
    )
    assert [r.metadata for r in formats.read("set/day=2", metadata="day")] == [{"day": 2}]
    save("csv/ship=c/0.csv", "x,y\n1,2\n")
    assert sets("csv", key="ship") == {"c": [[1, 2]]}


@pytest.mark.parametrize(
    "second", ["id,x,y\na,oops,1\nb,2,2\n", "id,x,y\nb,2,2\na,1", "id,x,y,z\na,1,1,1\n"]
)
def test_a_fault_in_one_file_rejects_the_set_in_all(second):
    save("1.csv", "id,x,y\na,0,0\nb,1,1\n")
    found, rejected, _ = scanned("1.csv", save("2.csv", second))
    assert (list(found), rejected) == (["b"], ["a"])


@pytest.mark.parametrize(
    ("ending", "good", "bad", "options"),
    [
        ("csv", "id,x,y\na,0,0\n", 'id,x,y\n"a,1,1\nb,2,2\n', []),
        ("txt", "id x y\na 0 0\n", "id x y\nМосква 1 1\n".encode("cp1251"), []),
        (
            "jsonl",
            '{"id": "a", "v": [0, 0]}',
            '{"id": "a", "v": [1',
            ["--key", "id", "--coords", "v"],
        ),
    ],
)
def test_damage_that_hides_its_set_stores_nothing(slosh, db, name, ending, good, bad, options):
    save(f"days/1.{ending}", good)
    save(f"days/2.{ending}", bad)
    assert f"2.{ending}" in slosh("ingest", name, "days", "--skip-bad", *options, status=1).stderr
    assert name not in db.collections()


def test_skipping_bad_sets_stores_whole_tracks(slosh, db, name):
    save("days/1.csv", "ship,lon,lat\na,1,1\nb,2,2\n")
    save("days/2.csv", "ship,lon,lat\na,3,3\nb,4,4\n")
    slosh("ingest", name, "days", "--skip-bad")
    assert [r.points.tolist() for r in db.collection(name).records()] == [
        [[1, 1], [3, 3]],
        [[2, 2], [4, 4]],
    ]


def test_two_query_files_stay_two_queries():
    paths = [save(f"{n}.csv", f"id,x,y\nq,{n},0\n") for n in (1, 2)]
    assert [len(r.points) for r in formats.read(*paths, queries=True)] == [1, 1]
    assert [len(r.points) for r in formats.read(".", queries=True)] == [2]


def test_a_collection_remembers_its_coordinates(slosh, db, name):
    slosh(
        "ingest",
        name,
        save("1.csv", "id,f1,f2,f3\na,1,2,3\n"),
        save("2.csv", "id,f2,f1,f3\nb,2,1,3\n"),
    )
    turned = save("3.csv", "id,F3,f2,f1\nc,3,2,1\n")
    assert "collection's order" in slosh("ingest", name, turned, "--coords", "2-4").stderr
    collection = db.collection(name)
    assert [record.points.tolist() for record in collection.records()] == [[[1, 2, 3]]] * 3
    assert next(reading.queries(collection, [turned], {})).points.tolist() == [[1, 2, 3]]

    other = save("4.csv", "id,f1,f2,f4\nd,1,2,3\n")
    for extra in ([], ["--dry-run"]):
        assert "lacks f3" in slosh("ingest", name, other, *extra, status=1).stderr
    slosh("ingest", name, other, "--coords", "2-4")
    assert "are taken as" in slosh("ingest", name, save("5.csv", "id,x,y,z\ne,1,2,3\n")).stderr


def test_remembered_names_choose_a_files_columns(slosh, db, name):
    slosh("ingest", name, save("1.csv", "id,lat,lon\na,10,20\n"), "--coords", "lat,lon")
    save("2.csv", "id,Longitude,Latitude\nq,20,10\n")
    save("3.geojson", json.dumps({"type": "LineString", "coordinates": [[20, 10], None]}))
    found = reading.queries(db.collection(name), ["2.csv", "3.geojson"], {"drop_bad_points": True})
    assert [query.points.tolist() for query in found] == [[[10, 20]]] * 2


def test_a_collection_remembers_its_markers_and_scaling(slosh, db, name):
    save("1.fcs", fcs(np.array([[5, 10, 1]], "f4"), ["FL1", "FL2", "FL3"], P1S="CD3", P2S="CD4"))
    save("2.fcs", fcs(np.array([[10, 5, 7]], "f4"), ["FL1", "FL2", "FL3"], P1S="CD4", P2S="CD3"))
    slosh("ingest", name, "1.fcs", "--coords", "CD3,CD4", "--arcsinh", 5)
    assert "with --arcsinh 5" in slosh("ingest", name, "2.fcs", status=1).stderr
    slosh("ingest", name, "2.fcs", "--arcsinh", 5)
    assert np.allclose([r.points for r in db.collection(name).records()], np.arcsinh([1, 2]))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["7", "NA", "8.0", "1e-05"], [7, None, 8.0, 1e-5]),
        (["True", "false", "", "TRUE"], [True, False, None, True]),
        (["7", "seven"], ["7", "seven"]),
        (["7", "007"], ["7", "007"]),
        (["NA", "FR"], ["NA", "FR"]),
    ],
)
@pytest.mark.parametrize("per_file", [False, True])
def test_a_metadata_column_has_one_type_in_all_files(cells, expected, per_file):
    for n, cell in enumerate(cells):
        save(f"{n}.csv", f"id,x,y,m\n{n},0,0,{cell}\n")
    assert repr([label for _, label in sorted(labels(".", per_file=per_file).items())]) == repr(
        expected
    )


def test_a_set_may_spell_its_label_in_several_ways():
    save("1.csv", "id,x,y,m\na,0,0,NA\na,0,0,7\n")
    save("2.csv", "id,x,y,m\na,0,0,7.0\n")
    pq.write_table(pa.table({"id": ["a"], "x": [0], "y": [0], "m": [7]}), "3.parquet")
    assert labels(".") == {"a": 7}
    assert "whole set" in refusal(".", save("4.csv", "id,x,y,m\na,0,0,8\n"), metadata="m")


def test_a_later_load_keeps_to_the_stored_types(slosh, db, name):
    def load(row, status=0):
        path = save("a.csv", f"id,x,y,n,code\n{row}\n")
        return slosh("ingest", name, path, "--metadata", "n,code", status=status).stderr

    load("a,0,0,7,x1")
    assert "kept as text" in load("b,0,0,NA,12")
    assert '"n" is "seven", but the collection has numbers' in load("c,0,0,seven,x", status=1)
    stored = [record.metadata for record in db.collection(name).records()]
    assert stored == [{"n": 7, "code": "x1"}, {"code": "12"}]


def test_a_records_own_metadata_may_have_any_types(slosh, db, name):
    lines = [{"key": str(m), "points": [[0]], "metadata": {"m": m}} for m in (1, "NA", True, None)]
    slosh("ingest", name, save("a.jsonl", "\n".join(map(json.dumps, lines))))
    assert {r.key: r.metadata for r in db.collection(name).records()} == {
        line["key"]: line["metadata"] for line in lines
    }


@pytest.mark.parametrize("restriction", ["policy", "privilege"])
def test_a_role_that_cannot_change_the_collection_still_loads(new_database, name, restriction):
    url = new_database()
    with slosh_db.connect(url) as db, psycopg.connect(url, autocommit=True) as sql:
        db.create_collection("sets", 2).upsert([slosh_db.Record("first", [[0, 0]])])
        sql.execute(f"CREATE ROLE {name}; GRANT USAGE ON SCHEMA slosh TO {name}")
        sql.execute(f"GRANT ALL ON ALL TABLES IN SCHEMA slosh TO {name}")
        if restriction == "privilege":
            sql.execute(f"REVOKE UPDATE ON slosh.collections FROM {name}")
        else:
            sql.execute(
                "CREATE POLICY no ON slosh.collections AS RESTRICTIVE FOR UPDATE USING (false)"
            )
        place = make_conninfo(url, options=f"-c role={name}")
        words = ["--db", place, "ingest", "sets", save("a.csv", "id,x,y\na,1,2\n"), "--no-index"]
        result = CliRunner().invoke(main, words)
        sql.execute(f"DROP OWNED BY {name}; DROP ROLE {name}")
        assert "1 added" in result.stderr
        assert sql.execute("SELECT columns FROM slosh.collections").fetchall() == [(None,)]
