"""The example applications run as their README says, and so does the Django page."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import one_node
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import URL

import slosh_db

pytestmark = one_node

EXAMPLES = Path(__file__).parents[2] / "examples"

CLIENT = """
import sys, numpy, slosh_db
from alembic.config import main as alembic
from fastapi.testclient import TestClient
from helpers import wait_for

alembic(["upgrade", "head"])
alembic(["check"])
from app import app
client, sets = TestClient(app), numpy.random.default_rng(0).normal(size=(1000, 5, 2))
for start in range(0, 1000, 250):
    body = [{"author": f"a{i % 2}", "points": sets[i].tolist()} for i in range(start, start + 250)]
    assert client.post("/sketches", json=body).json() == list(range(start + 1, start + 251))
with slosh_db.connect(sys.argv[1]) as db:
    sketches = db.collection("sketches")
    wait_for(lambda: sketches.info().index)
    body = {"points": (sets[6] + 9).tolist(), "author": "a0"}
    found = client.post("/search?k=3", json=body).json()
    assert (found[0]["id"], [one["author"] for one in found]) == (7, ["a0"] * 3)
    similar = [str(one["id"]) for one in client.get("/sketches/7/similar?k=2").json()]
    assert similar == [hit.key for hit in sketches.neighbors(7, 2, recall=1)]
    assert client.get("/sketches/0/similar").status_code == 404
    assert client.post("/search", json={"points": [[1, 2, 3]]}).status_code == 422
    alembic(["downgrade", "base"])
    assert db.collections() == []
"""

MANAGER = """
import pathlib, re, sys, warnings, django, numpy, slosh_db
from django.core.management import call_command
from django.utils import deprecation

for kind in (deprecation.RemovedInNextVersionWarning, deprecation.RemovedAfterNextVersionWarning):
    warnings.simplefilter("error", kind)
django.setup()
call_command("makemigrations", check_changes=True)
call_command("sqlmigrate", "sketches", "0001")
call_command("migrate")
call_command("loaddata", "sketches")
with slosh_db.connect(sys.argv[1]) as db:
    assert (db.collection("sketches").count(), db.collection("sketches").check()) == (4, [])
    call_command("migrate", "sketches", "zero")
    assert db.collections() == []
call_command("test", interactive=False)

page = pathlib.Path("../../docs/django.md").read_text()
model, *blocks = re.findall(r"^```py\\n(.*?)^```", page, re.M | re.S)
blocks = [one for one in blocks if "contrib.gis" not in one]  # see tests/django/test_own_fields.py
clouds = [numpy.eye(3) * size for size in range(2, 15)]
scope = {"__name__": "sketches.page", "clouds": clouds, "query": clouds[0] + 0.01}
exec(model, scope)
with django.db.connection.schema_editor() as editor:
    editor.create_model(scope["Scan"])
exec("".join(["DATABASES = {'default': {}}\\n", *blocks]), scope)
found = [len(scope[name]) for name in ("second_page", "like_this_one", "close", "by_chamfer")]
assert found == [4, 3, 1, 5], found
"""


def run(folder, program, target, **variables):
    path = os.pathsep.join(
        [str(Path(slosh_db.__file__).parents[1]), str(EXAMPLES.parent / "tests/support")]
    )
    ran = subprocess.run(
        [sys.executable, "-c", program, target],
        cwd=EXAMPLES / folder,
        env=os.environ | variables | {"PYTHONPATH": path, "SLOSH_AUTO_INDEX": "1"},
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert "not reindexed" not in ran.stderr
    return ran


def test_the_fastapi_service(new_database):
    pytest.importorskip("fastapi")
    target = new_database()
    url = URL.create("postgresql+psycopg", query=conninfo_to_dict(target))
    run("fastapi", CLIENT, target, DATABASE_URL=url.render_as_string(hide_password=False))


def test_the_django_project(new_database):
    pytest.importorskip("django")
    target = new_database()
    ran = run(
        "django", MANAGER, target, DATABASE_URL=target, DJANGO_SETTINGS_MODULE="config.settings"
    )
    assert "-- Attach collection 'sketches'" in ran.stdout
    assert "Ran 9 tests" in ran.stderr
