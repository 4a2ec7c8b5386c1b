"""The `slosh` command."""

import csv
import io
import json
import subprocess
import sys

import numpy as np
import pytest
from helpers import POINT, BruteForce, blobs, digit_records, keys
from matplotlib.image import imread

from slosh_db import Record, formats

TABLE = "id,x,y\na,0,0\nb,1,1\na,0,1\nc,5,5\n"


def lines(*records):
    return "".join(json.dumps({"key": key, "points": points}) + "\n" for key, points in records)


@pytest.mark.parametrize("start", [["-m", "slosh_db", "--help"], ["-c", "import slosh_db"]])
def test_starting_imports_nothing_heavy(start):
    command = [sys.executable, "-X", "importtime", *start]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split()[-1] for line in result.stderr.splitlines()}
    heavy = "django faiss matplotlib numpy pandas polars pyarrow sklearn sqlalchemy sqlmodel"
    assert "slosh_db" in imported
    assert imported.isdisjoint(heavy.split())


def test_the_demo_runs_twice(slosh, db):
    assert "key " in slosh("demo").stdout
    assert "5,000 unchanged" in slosh("demo").stderr
    db.drop_collection("demo-digits")


def test_a_collections_life(slosh, name, tmp_path):
    (tmp_path / "sets.csv").write_text(TABLE)
    (tmp_path / "query.csv").write_text("1,1\n")
    assert (
        "3 sets with 4 points of dimension 2"
        in slosh("ingest", name, "sets.csv", "--dry-run").stdout
    )
    assert name not in slosh("list").stdout
    loaded = slosh("ingest", name, "sets.csv")
    assert (loaded.stdout, "3 added" in loaded.stderr) == ("", True)
    assert (
        "1 added, 1 replaced, 1 unchanged"
        in slosh(
            "ingest", name, "-", input=lines(("b", [[1, 1]]), ("c", [[9, 9]]), ("d", [[7, 7]]))
        ).stderr
    )

    found = json.loads(slosh("search", name, "query.csv", "-k", 1, "--format", "json").stdout)
    assert found == [{"key": "b", "distance": pytest.approx(0, abs=1e-6), "metadata": {}}]
    many = json.loads(slosh("search", name, "sets.csv", "-k", 1, "--format", "json").stdout)
    assert [(one["query"], one["hits"][0]["key"]) for one in many] == [
        ("a", "a"),
        ("b", "b"),
        ("c", "d"),
    ]
    assert slosh("search", name, "--key", "c", "--rerank", "chamfer").stdout.split()[3] == "d"

    slosh("reindex", name, "--hashing", "Sign(bits=64)")
    assert (
        json.loads(slosh("info", name, "--format", "json").stdout)["index"]["settings"]["bits"]
        == 64
    )
    assert "Deleted 1 set. Not found: 1" in slosh("delete", name, "a", "z").stderr
    slosh("drop", name, input="n\n", status=1)
    assert {"name": name, "dim": 2, "sets": 3, "embedding": "SlicedWasserstein"} in json.loads(
        slosh("list", "--format", "json").stdout
    )
    slosh("drop", name, input="y\n")
    assert "no collection" in slosh("info", name, status=1).stderr


def test_a_bad_record_stops_the_load_or_is_set_aside(slosh, db, name, tmp_path):
    (tmp_path / "sets.jsonl").write_text(
        lines(("a", POINT), ("b", [[1]]), ("a", POINT), ("c", [[0, 99]]), ("d", POINT))
    )
    errors = slosh("ingest", name, "sets.jsonl", status=1).stderr
    assert 'sets.jsonl, line 2: set "b" has points of dimension 1' in errors
    assert "with 0 sets of this load stored" in errors

    errors = slosh(
        "ingest", name, "sets.jsonl", "--skip-bad", "--normalize", "lonlat", status=3
    ).stderr
    assert "2 added, 0 replaced, 0 unchanged, 3 rejected" in errors
    rejects = map(json.loads, (tmp_path / "slosh-rejects.log").read_text().splitlines())
    assert [(one["key"], one["place"][-1]) for one in rejects] == [
        ("b", "2"),
        ("a", "3"),
        ("c", "4"),
    ]
    assert keys(db.collection(name).records()) == ["a", "d"]


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["search", "{}"], 2, "FILE or --key"),
        (["search", "{}", "--key", "x"], 1, "no set"),
        (["search", "{}", "--key", "x", "--where", "label=7"], 2, "not JSON"),
        (["search", "{}", "missing.csv"], 1, "no such file"),
        (["create", "{}", "--dim", "2"], 1, "already exists"),
        (["create", "{}x", "--dim", "2", "--embedding", "MinDist(count=)"], 1, "cannot read"),
        (["ingest", "{}", "-", "--normalize", "unit"], 1, "exists with normalize"),
        (["ingest", "{}", "-"], 1, "no sets"),
        (["export", "{}", "out.xlsx"], 1, "must end in"),
        (["export", "{}", "missing/out.jsonl"], 1, "cannot write"),
        (["eval", "{}"], 1, "nothing to measure"),
        (["stop"], 1, "URL"),
    ],
)
def test_mistakes_get_a_message(slosh, shapes, arguments, status, cause):
    assert (
        cause
        in slosh(*(word.replace("{}", shapes.name) for word in arguments), status=status).stderr
    )


def test_users_text_stays_text(slosh, shapes):
    odd = ["=cmd()", "+1", "-1", "@x", "\t=1", "\x1b[31m[red]\u202e", "$\\bad{$"]
    shapes.upsert([Record("query", POINT), *(Record(key, POINT, {"k": key}) for key in odd)])
    search = "search", shapes.name, "--key", "query", "--plot", "out.png", "--format"
    assert [hit["key"] for hit in json.loads(slosh(*search, "json").stdout)] == sorted(odd)
    cells = [row[0] for row in csv.reader(io.StringIO(slosh(*search, "csv").stdout))][1:]
    assert len(cells) == len(odd)
    assert not any(cell.startswith(tuple("=+-@\t\r")) for cell in cells)
    assert "\\u001b[31m[red]\\u202e" in slosh(*search, "table").stdout


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
def test_plots_are_drawn_in_any_dimension(slosh, db, name, tmp_path, dim):
    db.create_collection(name, dim).upsert(blobs(5, dim))
    slosh("search", name, "--key", "b0", "--key", "b1", "--plot", "out.png")
    pixels = imread(tmp_path / "out.png")
    assert (pixels[..., 0] > pixels[..., 1] + 0.3).any()  # the query's red


@pytest.mark.parametrize("file", ["out.jsonl", "out.parquet"])
def test_an_export_ingests_back_unchanged(slosh, db, shapes, file):
    shapes.upsert([*blobs(20), Record(" 007", POINT, {"a": {"b": [1.5, None]}}, [2])])
    slosh("export", shapes.name, file)
    assert "21 unchanged" in slosh("ingest", shapes.name, file).stderr
    assert list(formats.read(file)) == list(shapes.records())


@pytest.mark.parametrize(
    ("damage", "problem"),
    [
        ("DELETE FROM slosh.vectors WHERE {set}", "no vector"),
        ("DELETE FROM slosh.sets WHERE {set}", "no set"),
        ("UPDATE slosh.sets SET points = '{{{{3,3}}}}' WHERE {set}", "does not match its points"),
        ("UPDATE slosh.vectors SET metadata = '{{}}' WHERE {set}", "metadata differ"),
        ("DELETE FROM slosh.buckets WHERE {bucket}", "0 bucket rows"),
        (
            "UPDATE slosh.buckets SET sketch = sketch + sketch WHERE {bucket}",
            "sketch does not match",
        ),
        ("UPDATE slosh.buckets SET code = (code + 1) % 7 WHERE {bucket}", "wrong bucket"),
    ],
)
def test_check_finds_damage_and_repairs_it(slosh, shapes, sql, damage, problem):
    shapes.upsert(blobs(100))
    shapes.reindex()
    slosh("check", shapes.name)
    state = shapes._state
    places = {
        "set": f"collection_id = {state.id}",
        "bucket": f"index_id = {state.definition.index_id}",
    }
    sql.execute(damage.format(**{name: f"key = 'b5' AND {test}" for name, test in places.items()}))
    assert problem in slosh("check", shapes.name, status=1).stdout
    slosh("check", shapes.name, "--repair")
    assert shapes.check() == []


def test_info_and_eval(slosh, digits, tmp_path):
    shown = slosh("info", digits.name).stdout
    assert all(part in shown for part in ("5,000", "median", "recall 0.99", "not needed"))
    arguments = (
        "--label",
        "label",
        "-k",
        4,
        "--queries",
        40,
        "--plot",
        "out.png",
        "--format",
        "json",
    )
    measured = json.loads(slosh("eval", digits.name, *arguments).stdout)
    assert all(one["recall"] >= one["asked"] - 0.01 for one in measured)
    assert (tmp_path / "out.png").exists()

    truth, shares = BruteForce(digits.embedding, digit_records()), []
    for record in map(digits.get, digits.sample_keys(40)):
        distances = truth.distances(record.points)
        near = sorted(distances, key=distances.get)[1:5]
        shares += [digits.get(key).metadata["label"] == record.metadata["label"] for key in near]
    assert measured[-1]["precision"] == pytest.approx(np.mean(shares), abs=1e-3)


def test_everyday_commands(slosh, shapes):
    shapes.upsert(blobs(30))
    small, large = '{"number": {"$lt": 20}}', '{"number": {"$gte": 15}}'
    assert slosh("count", shapes.name, "--where", small, "--where", large).stdout == "5\n"
    slosh("update-metadata", shapes.name, "b3", '{"seen": true}')
    exported = slosh("export", shapes.name, "-", "--where", '{"seen": true}').stdout
    assert json.loads(exported)["metadata"] == {"number": 3, "seen": True}
    search = "search", shapes.name, "--key", "b0", "--format", "json"
    found = json.loads(slosh(*search, "--among", "b1", "--among", "b2", "--offset", 1).stdout)
    assert [hit["key"] for hit in found] == [shapes.neighbors("b0", keys=["b1", "b2"])[1].key]
    assert "every set" in slosh("delete", shapes.name, "--where", "{}", status=1).stderr
    assert "Deleted 15 sets" in slosh("delete", shapes.name, "--where", large).stderr
    slosh("refit", shapes.name, "--preset", "tracks")
    assert "ResampledPath" in slosh("info", shapes.name).stdout


@pytest.mark.parametrize(
    ("where", "reason"),
    [
        ('{"lable": 1}', 'No set has the field "lable". Did you mean "label"?'),
        ('{"label": "1"}', '"1" is text, but "label" holds a number, such as 1.'),
        ('{"$or": [{"code": {"$in": [7]}}]}', '7 is a number, but "code" holds text, such as "7".'),
        ('{"label": {"gt": 0}}', 'Did you mean "$gt"'),
        ('{"tags": "x"}', "$contains looks inside a list."),
        ('{"label": 2}', "No set matches the filter.\n"),
    ],
)
def test_a_filter_that_matches_nothing_is_explained(slosh, shapes, where, reason):
    shapes.upsert([Record(key, [[0, 0]], {"label": 1, "code": "7", "tags": ["x"]}) for key in "ab"])
    for command in (("search", "--key", "a"), ("count",), ("delete",)):
        assert reason in slosh(command[0], shapes.name, *command[1:], "--where", where).stderr


def test_a_repeated_key_is_a_key_of_several_columns(slosh, name, tmp_path):
    (tmp_path / "a.csv").write_text("doc,page,x,y\n1,1,0,0\n1,2,5,5\n2,1,7,7\n")
    shown = slosh("ingest", name, "a.csv", "--key", "doc", "--key", "page", "--dry-run").stdout
    assert [line.split()[0] for line in shown.splitlines()[1:-1]] == ["1/1", "1/2", "2/1"]


def test_no_repeated_option_drops_a_value_silently(slosh, name, tmp_path):
    (tmp_path / "a.csv").write_text(TABLE)
    for words in (
        ["ingest", name, "a.csv", "--order", "x", "--order", "y"],
        ["search", name, "a.csv", "--weights=x", "--weights=y"],
        ["attach", name, "scans", "--key", "a", "--key", "b"],
    ):
        assert "takes one column, but is repeated" in slosh(*words, status=2).stderr
    same = slosh(
        "ingest", name, "a.csv", *["--normalize", "center", "--key", "id", "--no-index"] * 2
    )
    assert "repeated" not in same.stderr
    result = slosh("search", name, "--key", "a", "-k", 2, "-k", 1)
    assert "-k is repeated, and only the last one counts" in result.stderr
    assert len(result.stdout.splitlines()) == 2
    both = slosh("ingest", name, "a.csv", "--no-header", "--header", "--dry-run")
    assert "--header/--no-header is repeated" in both.stderr
