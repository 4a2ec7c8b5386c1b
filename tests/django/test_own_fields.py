"""Searches on fields of the application's own types, and searches for parts."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from django.contrib.postgres.fields import ArrayField
from django.db import migrations, models
from helpers import maxsim_scores, one_node, token_sets
from pgvector.django import VectorField

from slosh_db import Record
from slosh_db.django import AttachField, SetField, containing, maxsim, nearest

SETS = token_sets(30, 8, size=4)
QUERY = token_sets(1, 8, seed=3, size=3)[0]


@pytest.mark.parametrize("kind", ["set", "vectors", "json"])
def test_a_migration_attaches_a_field_and_every_search_works(project, db, name, kind):
    field = {
        "set": SetField(name, 8, preset="tokens"),
        "vectors": ArrayField(VectorField(dimensions=8)),
        "json": models.JSONField(),
    }[kind]
    key = models.IntegerField(primary_key=True)
    project.migrate(migrations.CreateModel("Page", [("id", key), ("tokens", field)]))
    page = project["Page"]
    page.objects.bulk_create(page(id=i, tokens=one.tolist()) for i, one in enumerate(SETS[:20]))
    if kind != "set":
        project.migrate(AttachField("Page", "tokens", name, 8, preset="tokens"))
    page.objects.bulk_create(page(id=i, tokens=SETS[i].tolist()) for i in range(20, 30))

    rows = page.objects.defer("tokens")  # the driver has no adapter to load an array of vectors
    scores = maxsim_scores(QUERY, [Record(i, one) for i, one in enumerate(SETS)])
    ranked = sorted(range(30), key=lambda i: -scores[str(i)])
    assert [(one.id, one.score) for one in maxsim(rows, "tokens", QUERY, 4)] == [
        (i, pytest.approx(scores[str(i)], abs=1e-5)) for i in ranked[:4]
    ]
    late = containing(page.objects.filter(id__gt=25), "tokens", QUERY, 3)
    assert [*late.values_list("id", flat=True)] == [i for i in ranked if i > 25][:3]
    (same,) = nearest(rows, "tokens", SETS[7], 1, rerank="chamfer")
    assert (same.id, same.distance) == (7, 0)
    project.undo()
    assert name not in db.collections()


GEODJANGO = """
import sys
import django
from django.conf import settings
from psycopg.conninfo import conninfo_to_dict

url, libraries = sys.argv[1:]
options = conninfo_to_dict(url)
engine = "django.contrib.gis.db.backends.postgis"
settings.configure(
    DATABASES={"default": {"ENGINE": engine, "NAME": options.pop("dbname"), "OPTIONS": options}},
    GDAL_LIBRARY_PATH=f"{libraries}/libgdal.so",
    GEOS_LIBRARY_PATH=f"{libraries}/libgeos_c.so",
)
django.setup()
from django.contrib.gis import gdal, geos
from django.contrib.gis.db import models
from django.db import DatabaseError, connection, migrations
from django.db.migrations.state import ProjectState
from slosh_db.django import AttachField, nearest

sys.modules["shapely"] = None
connection.prepare_database()
step = migrations.Migration("step", "app")
step.operations = [
    migrations.CreateModel("Trip", [
        ("id", models.IntegerField(primary_key=True)), ("path", models.GeometryField())]),
    AttachField("Trip", "path", "trips", 2, preset="tracks", normalize="lonlat"),
]
with connection.schema_editor() as editor:
    Trip = step.apply(ProjectState(), editor).apps.get_model("app", "Trip")
line = lambda x, srid=4326: geos.LineString((x, 0), (x, 1), srid=srid)
Trip.objects.bulk_create(Trip(id=x, path=line(x)) for x in range(5))
Trip.objects.create(id=9, path=geos.MultiPolygon(geos.Polygon.from_bbox((9, 0, 10, 1))))
print([one.id for one in nearest(Trip, "path", line(2.1), 3)])
print([one.id for one in nearest(Trip.objects.exclude(id=2), "path", line(2.1), 1, rerank="dtw")])
box = Trip.objects.get(id=9).path
print([(one.id, round(one.distance, 2)) for one in nearest(Trip, "path", box, 1)])
try:
    list(nearest(Trip, "path", line(2, 3857)))
except DatabaseError as error:
    print(str(error)[:23])
"""


@one_node
def test_geodjango(has_postgis, new_database):
    """In a process of its own, since GeoDjango needs another database backend."""
    libraries = Path(os.environ.get("SLOSH_PG_BIN", "")).parent / "lib"
    if not (libraries / "libgdal.so").exists():
        pytest.skip("GeoDjango needs the GDAL that scripts/test-postgres installs")
    command = [sys.executable, "-c", GEODJANGO, new_database(), libraries]
    linked = os.environ | {"LD_LIBRARY_PATH": str(libraries)}
    ran = subprocess.run(command, capture_output=True, text=True, check=False, env=linked)
    assert ran.stdout.splitlines() == [
        "[2, 3, 1]",
        "[3]",
        "[(9, 0.0)]",
        "the query has SRID 3857",
    ], ran.stderr
