"""Each page's python, sql and bash examples run, in order, on a database of its own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import psycopg
import pytest

import slosh_db

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```(python|sql|bash)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    run_examples(page, tmp_path, monkeypatch)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        *(f"docs/{name}.md" for name in ("choosing", "cli", "formats", "orm", "python", "sql")),
    ],
)
def test_the_releases_examples_still_run(released, page, tmp_path, monkeypatch):
    run_examples(released / page, tmp_path, monkeypatch)


def run_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLOSH_DB", "./data")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    scope = {"__name__": __name__}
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
