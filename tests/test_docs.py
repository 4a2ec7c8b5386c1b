"""Each page's python, sql and bash examples run, in order, on a database of its own."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import psycopg
import pytest
import release
import sqlmodel
from psycopg.conninfo import make_conninfo
from servers import program

import slosh_db

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```(python|sql|bash)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, request):
    if page.name == "postgis.md":
        request.getfixturevalue("has_postgis")
    run_examples(page, tmp_path, monkeypatch)


@pytest.mark.parametrize(("commit", "page"), release.pages())
def test_the_releases_examples_still_run(commit, page, tmp_path, monkeypatch):
    (tmp_path / "page.md").write_text(release.git("show", f"{commit}:{page}").decode())
    run_examples(tmp_path / "page.md", tmp_path, monkeypatch)


def run_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLOSH_DB", "./data")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setattr(sqlmodel.SQLModel, "metadata", sqlmodel.MetaData())
    scope = {"__name__": f"{__name__}.{tmp_path.name}"}
    with slosh_db.connect() as db, psycopg.connect(db.url, autocommit=True) as sql:
        for language, code in examples(page):
            if language == "python":
                exec(code, scope)
            elif language == "sql":
                for statement in filter(str.strip, code.split(";\n")):
                    assert sql.execute(statement).rowcount != 0, statement
            else:
                ran = subprocess.run(["bash", "-ec", code], capture_output=True, text=True)
                assert ran.returncode == 0, ran.stderr
        for opened in scope.values():  # or the page's server would outlive the test
            if isinstance(opened, slosh_db.Database):
                opened.close()
    subprocess.run([sys.executable, "-m", "slosh_db", "stop"], capture_output=True, check=False)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [
                re.sub(r"[^\w-]", "", one.lower().replace(" ", "-")) for one in headings
            ]


def test_the_reference_is_made_from_the_docstrings():
    reference = runpy.run_path(ROOT / "scripts/reference.py")
    assert (ROOT / "docs/reference.md").read_text() == reference["page"]()
    assert [name for name, value in reference["public_objects"]() if not value.__doc__] == []


def test_psql_alone_goes_from_nothing_to_a_good_search(tmp_path):
    opening = next(code for language, code in examples(ROOT / "docs/sql.md") if language == "sql")
    recall = """
        SELECT avg((
            SELECT count(*) FROM slosh.search('clouds', points) found
            WHERE found.key IN (
                SELECT key FROM slosh.vectors
                ORDER BY embedding <-> (SELECT slosh.embed('clouds', points)) LIMIT 10))) / 10,
            (SELECT indexed_sets FROM slosh.collection_info)
        FROM (
            SELECT array_agg(ARRAY[random() * width, random() * height]) AS points
            FROM (SELECT generate_series(1, 200), random(), random()) AS boxes (id, width, height),
                 generate_series(1, 20)
            GROUP BY id) queries;"""
    script = subprocess.check_output([sys.executable, "-m", "slosh_db", "sql"], text=True)
    with slosh_db.connect(tmp_path) as host, psycopg.connect(host.url, autocommit=True) as admin:
        admin.execute("CREATE ROLE app LOGIN")
        admin.execute("CREATE DATABASE app OWNER app")
        program("psql", make_conninfo(host.url, dbname="app"), "-Xc", "CREATE EXTENSION vector")
        url = make_conninfo(host.url, dbname="app", user="app")
        typed = script + script + "SELECT setseed(0);" + opening + recall
        said = program("psql", "-XAt", "-v", "ON_ERROR_STOP=1", url, input=typed.encode()).stdout
        found, indexed = said.decode().splitlines()[-1].split("|")
        assert (float(found) >= 0.99, int(indexed)) == (True, 5000)
        with slosh_db.connect(url) as db:
            assert db.collection("clouds").check() == []
