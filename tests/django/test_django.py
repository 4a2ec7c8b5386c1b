"""SetField and its searches, against brute force."""

import json

import numpy as np
import pytest
from django.contrib.admin.utils import display_for_field
from django.contrib.postgres.fields import ArrayField
from django.core import serializers
from django.core.exceptions import ValidationError
from django.db import DatabaseError, models, transaction
from django.db import migrations as ops
from django.db.models.functions import Lower
from django.forms import modelform_factory
from django.test.utils import isolate_apps
from helpers import POINT, BruteForce, blobs, one_node, wait_for
from scipy.spatial.distance import directed_hausdorff

from slosh_db import InvalidInput, Record
from slosh_db.django import SetField, nearest, neighbors, within
from slosh_db.embedding import SlicedWasserstein
from slosh_db.maintain.index import background

RECORDS = [Record(i, one.points) for i, one in enumerate(blobs(60))]
QUERY = RECORDS[0].points
DISTANCES = BruteForce(SlicedWasserstein(2), RECORDS).distances(QUERY)
RANKED = [int(key) for key in sorted(DISTANCES, key=DISTANCES.get)]
ODD = [key for key in RANKED if key % 2]


def create(name, **options):
    key = models.AutoField(primary_key=True)
    return [
        ops.CreateModel("Site", [("name", models.TextField(primary_key=True))]),
        ops.CreateModel(
            "Scan",
            [
                ("id", key),
                ("site", models.ForeignKey(f"{name}.Site", models.CASCADE, null=True, blank=True)),
                ("mass", ArrayField(models.FloatField(), null=True, blank=True)),
                ("points", SetField(name, 2, null=True, **options)),
            ],
        ),
    ]


def fill(project, using="default"):
    sites = [project["Site"].objects.using(using).create(name=one) for one in ("even", "odd")]
    scan = project["Scan"]
    scan.objects.using(using).bulk_create(
        scan(id=one.key, site=sites[one.key % 2], points=one.points) for one in RECORDS
    )
    return scan


def ids(found):
    return [one.pk for one in found]


@pytest.mark.parametrize("using", ["default", "binary"])
def test_searches_are_querysets_with_filters_before_the_top_k(project, name, using):
    project.migrate(*create(name))
    rows = fill(project, using).objects.using(using)
    odd = rows.filter(site__name__startswith="o")
    found = nearest(odd.select_related("site"), "points", QUERY, 5)
    assert ids(found) == ODD[:5]
    assert [one.distance for one in found] == pytest.approx([DISTANCES[str(i)] for i in ODD[:5]])
    assert np.array_equal(found[0].points, RECORDS[ODD[0]].points)
    assert ids(nearest(rows.filter(pk=RANKED[-1]), "points", QUERY)) == RANKED[-1:]
    assert ids(nearest(rows, "points", QUERY, 3, offset=4)) == RANKED[4:7]
    assert ids(neighbors(odd, "points", rows.get(pk=0), 4)) == ODD[:4]
    assert ids(within(odd, "points", QUERY, DISTANCES[str(ODD[6])] * 1.0001)) == ODD[:7]
    assert ids(nearest(rows.none(), "points", QUERY)) == []

    top = nearest(rows, "points", QUERY, 8)
    assert (top.count(), top.exists(), top.first().pk, top.last().pk) == (8, True, 0, RANKED[7])
    assert ids(top.filter(site="odd")) == [key for key in RANKED[:8] if key % 2]
    assert list(top.values_list("pk", flat=True)[1:3]) == RANKED[1:3]
    assert top.aggregate(far=models.Max("distance"))["far"] == top.last().distance
    assert sorted(ids(rows.filter(pk__in=top.values("pk")))) == sorted(RANKED[:8])
    counted = nearest(rows.annotate(n=models.Count("site__scan")), "points", QUERY, 2)
    assert [(one.pk, one.n) for one in counted] == [(key, 30) for key in RANKED[:2]]
    assert top.update(mass=None) == top.delete()[0] == 8
    assert ids(top.all()) == RANKED[8:16]
    with pytest.raises(DatabaseError, match='has no set "0"'):
        list(neighbors(rows, "points", 0))


def test_a_rerank_reports_the_distance_of_the_raw_points(project, name):
    def hausdorff(key):
        pair = QUERY, RECORDS[key].points
        return max(directed_hausdorff(*pair)[0], directed_hausdorff(*pair[::-1])[0])

    project.migrate(*create(name))
    odd, expected = fill(project).objects.filter(site="odd"), sorted(ODD[:12], key=hausdorff)[:3]
    options = {"k": 3, "rerank": "hausdorff", "candidates": 12}
    for found in (nearest(odd, "points", QUERY, **options), neighbors(odd, "points", 0, **options)):
        assert ids(found) == expected
        assert [one.distance for one in found] == pytest.approx(list(map(hausdorff, expected)))


@one_node
@pytest.mark.parametrize("using", ["default", "binary"])
def test_python_embeds_for_every_kind_of_write(project, databases, db, name, using):
    project.migrate(*create(name, weights_field="mass", metadata_fields=["site"]))
    with transaction.atomic(using), databases[using].cursor() as cursor:
        calls = "SELECT coalesce(pg_stat_get_xact_function_calls('slosh._embedding'::regproc), 0)"
        before = cursor.execute(
            f"SELECT set_config('track_functions', 'pl', true), ({calls})"
        ).fetchone()[1]
        rows = fill(project, using).objects.using(using)
        rows.create(id=100, points=[[0, 0], [9, 9]], mass=[3, 1])
        rows.filter(pk=1).update(points=[[50, 50]])
        changed, *others = rows.filter(pk__in=[2, 3, 4]).order_by("pk")
        changed.points += 100
        changed.save()
        for one in others:
            one.points = [[one.pk * 100, 0]]
        rows.bulk_update(others, ["points"])
        assert ids(nearest(rows, "points", [[400, 0]], 2)) == [4, 3]
        assert cursor.execute(calls).fetchone()[0] - before == 1  # the first set
    with pytest.raises(ZeroDivisionError), transaction.atomic(using):
        rows.create(id=101, points=POINT)
        rows.filter(pk=5).delete()
        raise ZeroDivisionError
    rows.filter(pk=6).update(points=None)
    rows.filter(pk=7).update(points=models.F("points"))
    collection = db.collection(name)
    assert (collection.count(), collection.check()) == (60, [])
    assert np.array_equal(collection.get(2).points, RECORDS[2].points + 100)
    assert collection.get(100).weights.tolist() == [3, 1]
    assert collection.get(1).metadata == {"site_id": "odd"}


def test_migrations_go_forwards_and_backwards(project, db, name):
    def state():
        if name not in db.collections():
            return None
        collection, scan = db.collection(name), project["Scan"]
        field = next(one.name for one in scan._meta.fields if isinstance(one, SetField))
        scan.objects.create(id=1000, **{field: [[5, 5]]}).delete()
        assert collection.check() == []
        return collection.count(), collection.normalize

    project.migrate(*create(name))
    fill(project)
    steps = [
        (ops.RenameField("Scan", "points", "cloud"), (60, None)),
        (ops.AlterField("Scan", "id", models.BigAutoField(primary_key=True)), (60, None)),
        (
            ops.AlterField("Scan", "cloud", SetField(name, 2, normalize="unit", null=True)),
            (60, "unit"),
        ),
        (ops.AlterModelTable("Scan", f"{name}_moved"), (60, "unit")),
    ]
    for operation, expected in steps:
        project.migrate(operation)
        assert state() == expected
    for _, expected in reversed(steps):
        assert state() == expected
        project.undo()
    assert state() == (60, None)
    for removal in (ops.RemoveField("Scan", "points"), ops.DeleteModel("Scan")):
        project.migrate(removal)
        assert state() is None
        project.undo()
        assert state() == (0, None)
    project.undo()
    assert state() is None


def test_a_migration_loses_no_set_that_the_table_did_not_write(project, db, name):
    collection = db.create_collection(name, 2)
    collection.upsert([Record("mine", POINT)])
    with pytest.raises(InvalidInput, match="already has 1 sets"):
        project.migrate(*create(name))
    collection.delete(["mine"])
    project.migrate(*create(name))
    fill(project)
    collection.upsert([Record("mine", QUERY)])
    assert ids(nearest(project["Scan"], "points", QUERY, 2)) == RANKED[:2]
    project.undo()
    assert [record.key for record in collection.records()] == ["mine"]


def test_a_child_model_finds_only_its_own_rows(project, name):
    parent = models.OneToOneField(
        f"{name}.Scan", models.CASCADE, parent_link=True, primary_key=True
    )
    child = ops.CreateModel("Child", [("scan_ptr", parent)], bases=(f"{name}.scan",))
    project.migrate(*create(name), child)
    fill(project)
    for key in (100, 101):
        project["Child"].objects.create(id=key, points=QUERY + key)
    assert ids(nearest(project["Child"], "points", QUERY, 1)) == [100]
    assert ids(neighbors(project["Child"], "points", 100)) == [101]


def test_validation_forms_and_serializers(project, name):
    project.migrate(*create(name))
    scan = project["Scan"]
    row = scan(id=1, points=np.eye(2))
    row.full_clean()
    for bad, message in (([[1, 2, 3]], "dimension 3"), ("[[1,", "Expecting"), (None, "blank")):
        with pytest.raises(ValidationError, match=message):
            scan(points=bad).full_clean()
    with pytest.raises(InvalidInput, match="NaN"):
        scan.objects.create(points=[[np.nan, 0]])
    with pytest.raises(InvalidInput, match="not a SetField"):
        nearest(scan, "mass", POINT)
    with pytest.raises(InvalidInput, match="sliced"):
        nearest(scan.objects.all()[:3], "points", POINT)

    form = modelform_factory(scan, fields=["points"])
    shown = form(instance=row)["points"].value()
    assert shown == "[[1.0, 0.0], [0.0, 1.0]]"
    assert not form({"points": shown}, instance=row).has_changed()
    field = scan._meta.get_field("points")
    for points in (np.eye(2), None):
        (dumped,) = serializers.serialize("python", [scan(id=1, points=points)])
        assert np.array_equal(field.to_python(dumped["fields"]["points"]), points)
    field.weights_field = "missing"
    assert [error.id for error in field.check()] == ["slosh_db.E001"]


@pytest.mark.parametrize("using", ["default", "binary"])
@pytest.mark.parametrize("points", [np.eye(2), np.zeros((1, 2))], ids=["two points", "one"])
def test_django_takes_an_array_for_one_value(project, name, using, points):
    def violated(**values):
        try:
            rows.model(**values).validate_constraints()
        except ValidationError as error:
            return [message.split("“")[1].split("_")[0] for message in error.messages]
        return []

    rules = [
        models.CheckConstraint(condition=models.Q(id__gt=0), name=f"positive_{name}"),
        models.CheckConstraint(condition=models.Q(points__isnull=False), name=f"given_{name}"),
        models.UniqueConstraint(Lower("site"), name=f"site_{name}"),
        models.UniqueConstraint("points", condition=models.Q(id__lt=100), name=f"distinct_{name}"),
    ]
    project.migrate(*create(name), *(ops.AddConstraint("Scan", rule) for rule in rules))
    rows = project["Scan"].objects.using(using)
    assert [rows.get_or_create(points=points)[1] for _ in range(2)] == [True, False]
    row, made = rows.update_or_create({"points": points + 1}, points=rows.get().points)
    assert (made, rows.get().points.tolist()) == (False, (points + 1).tolist())
    assert rows.filter(points__in=[points, row.points]).exclude(points=points).count() == 1

    rows.get().full_clean()
    assert violated(id=2, points=points) == []
    assert violated(id=-1, points=points) == ["positive"]
    assert violated(id=2, points=None) == ["given"]
    assert violated(id=2, points=points + 1) == ["distinct"]
    form = modelform_factory(rows.model, fields=["site", "points"])
    assert form({"points": "[[7, 7]]"}, instance=row).save().points.tolist() == [[7, 7]]
    assert display_for_field(rows.get().points, rows.model.points.field, "-") == "[[7. 7.]]"

    # To the application it is still an array.
    assert repr(row.points) == "array([[7., 7.]])"
    assert (type(row.points * 2), type(row.points.sum())) == (np.ndarray, np.float64)
    with pytest.raises(ValueError, match="ambiguous"):
        bool(row.points == row.points)
    with pytest.raises(InvalidInput, match="masked"):
        rows.create(points=np.ma.masked_array(points, True))


def test_rest_framework_gives_and_takes_lists(project, name):
    rest = pytest.importorskip("rest_framework.serializers")
    project.migrate(*create(name))

    class Serializer(rest.ModelSerializer):
        class Meta:
            model, fields = project["Scan"], ("points",)

    given = Serializer(data={"points": [[0, 1], [2, 3]]})
    assert given.is_valid()
    given.save()
    rows = project["Scan"].objects.order_by("pk")
    rows.create()
    for found in (rows, rows.values()):
        shown = json.dumps(Serializer(found, many=True).data)
        assert shown == '[{"points": [[0.0, 1.0], [2.0, 3.0]]}, {"points": null}]'
    bad = Serializer(data={"points": [[1, 2, 3]]})
    assert not bad.is_valid()
    assert bad.errors == {"points": ["the set has points of dimension 3, not 2"]}


def test_a_change_of_type_reaches_the_sets(project, db, name):
    def count(site):
        assert db.collection(name).check() == []
        return db.collection(name).count(where={"site_id": site, "label": site})

    project.migrate(
        *create(name, metadata_fields=["site", "label"], weights_field="mass"),
        ops.AddField("Scan", "label", models.CharField(max_length=3)),
    )
    site = project["Site"].objects.create(name="7")
    project["Scan"].objects.create(site=site, label="7", points=np.eye(2), mass=[1.25, 2])
    for step in (
        ops.AlterField("Scan", "label", models.IntegerField()),
        ops.AlterField("Site", "name", models.IntegerField(primary_key=True)),
        ops.AlterField("Scan", "mass", ArrayField(models.IntegerField(), null=True)),
    ):
        project.migrate(step)
    assert (count(7), count("7"), db.collection(name).get(1).weights.tolist()) == (1, 0, [1, 2])
    for _ in range(3):
        project.undo()
    assert (count(7), count("7")) == (0, 1)


def test_a_field_moves_to_another_model(project, db, name):
    def copied(apps, _editor):
        track = apps.get_model(name, "Track")
        old = apps.get_model(name, "Scan").objects.filter(pk__in=ODD)
        track.objects.bulk_create(track(id=one.pk, points=one.points) for one in old)

    def counts():
        return {one: db.collection(one).count() for one in db.collections() if name in one}

    project.migrate(*create(name))
    fill(project)
    fields = [("id", models.AutoField(primary_key=True)), ("points", SetField(name, 2))]
    project.migrate(ops.CreateModel("Track", fields), ops.RunPython(copied, ops.RunPython.noop))
    assert counts() == {name: 60, f"public.{name}_track.{name}": 30}
    assert ids(nearest(project["Scan"], "points", QUERY, 5)) == RANKED[:5]
    assert ids(nearest(project["Track"], "points", QUERY, 5)) == ODD[:5]
    project.migrate(ops.RemoveField("Scan", "points"))
    assert (counts(), db.collection(name).check()) == ({name: 30}, [])
    assert ids(nearest(project["Track"], "points", QUERY, 5)) == ODD[:5]
    project.undo()
    project.undo()
    assert counts() == {name: 0}


@isolate_apps()
def test_each_child_of_an_abstract_model_has_a_collection(project, databases, db, name):
    class Base(models.Model):
        points = SetField("%(app_label)s_%(class)s", 2)

        class Meta:
            abstract, app_label = True, name

    class Cat(Base):
        pass

    class Dog(Base):
        @property
        def distance(self):
            return "far"

    class Twice(Base):
        again = SetField(f"{name}_twice", 2)

    for key, child in enumerate((Cat, Dog)):
        with databases["default"].schema_editor() as editor:
            editor.create_model(child)
        child.objects.create(id=key, points=POINT)
        assert ids(nearest(child, "points", POINT)) == [key]
    assert [one.key for one in db.collection(f"{name}_dog").records()] == ["1"]
    assert Cat.points.field.deconstruct()[3]["collection"] == f"{name}_cat"
    assert "a collection of its own" in Twice.points.field.check()[0].msg


@pytest.mark.parametrize("rerank", [None, "chamfer"])
def test_a_model_keeps_its_own_distance(project, name, rerank):
    project.migrate(*create(name), ops.AddField("Scan", "distance", models.IntegerField()))
    project["Scan"].objects.create(distance=77, points=[[3, 4]])
    (found,) = nearest(project["Scan"], "points", [[3, 4]], rerank=rerank)
    assert (found.distance, found.search_distance) == (77, pytest.approx(0, abs=1e-6))


@one_node
def test_the_index_comes_by_itself(project, db, name, monkeypatch):
    monkeypatch.delenv("SLOSH_AUTO_INDEX")
    monkeypatch.setattr(background, "_PAUSE", 0.05)
    project.migrate(*create(name, embedding="SlicedWasserstein(slices=4, quantiles=4)"))
    sets = np.random.default_rng(0).normal(size=(1000, 3, 2))
    project["Scan"].objects.bulk_create(project["Scan"](points=points) for points in sets)
    assert wait_for(lambda: db.collection(name).info().index).built_on == 1000
    assert ids(nearest(project["Scan"], "points", sets[7], 1)) == [8]
