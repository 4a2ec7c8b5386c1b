"""Each operation of a QuerySet, on a search: it gives the right rows, or a clear refusal.

Scan i lies at x = i, so brute force is a sort by |i - x|. Scans 3, 6, 9 and 12 are at site "a",
1, 4, 7 and 10 at "b", and the others at "c".
"""

import copy
import pickle
from types import SimpleNamespace

import pytest
from asgiref.sync import async_to_sync
from django.contrib.postgres.expressions import ArraySubquery
from django.core.exceptions import FieldError
from django.db import NotSupportedError, models, router, transaction
from django.db.models import Count, Exists, F, Max, Min, OuterRef, Prefetch, Q, Subquery, Window
from django.db.models.expressions import RawSQL
from django.db.models.functions import RowNumber

from slosh_db import InvalidInput
from slosh_db.django import SetField, nearest, neighbors, within

KEYS = range(1, 13)
Site = Scan = None


def ranked(x, k=12, among=KEYS):
    return sorted(among, key=lambda key: abs(key - x))[:k]


def at(site):
    return [key for key in KEYS if "abc"[key % 3] == site]


A, B, C = ranked(4.1, 5), ranked(6.9, 4), ranked(12, 2)  # 4 5 3 6 2, then 7 6 8 5, then 12 11


def near(x, k, rows=None, **options):
    return nearest(Scan if rows is None else rows, "points", [[x, 0]], k, **options)


def a():
    return near(4.1, 5)


def b():
    return near(6.9, 4, Scan.objects.filter(pk__gt=0))  # a filter takes other SQL


def c():
    return within(Scan, "points", [[12, 0]], a_step() * 1.5)


def a_step():
    return near(0, 1).get().distance


def every():
    return Scan.objects.order_by("pk")


def pks(rows):
    return rows.values("pk")


def ids(rows):
    return [one["pk"] if isinstance(one, dict) else one.pk for one in rows]


def by_site(expression):
    return [one.it for one in Site.objects.annotate(it=expression).order_by("name")]


def of_site():
    return near(4.1, 2, Scan.objects.filter(site=OuterRef("pk")))


def next_to_it():
    return pks(neighbors(Scan.objects.filter(site="a"), "points", OuterRef("pk"), 1))


def after(_change, rows):
    return ids(rows.order_by("pk"))


def restored(rows):
    fresh = Scan.objects.all()
    fresh.query = pickle.loads(pickle.dumps(rows.query))
    return fresh


def prefetched(rows):
    sites = Site.objects.order_by("name").prefetch_related(Prefetch("scan_set", rows, "found"))
    return [ids(site.found) for site in sites]


@async_to_sync
async def awaited():
    return (
        [one.pk async for one in a()],
        [one.pk async for one in b().aiterator()],
        await (a() | b()).acount(),
        (await a().alast()).pk,
        await a().aupdate(n=1),
    )


IN_ORDER = {
    "or": (lambda: a() | b(), [*A, 7, 8]),
    "or of three": (lambda: c() | (b() | a()), [*C, *B, 4, 3, 2]),
    "or of itself": (lambda: (one := a()) | one, A),
    "or of filtered": (
        lambda: (a().filter(site="a") | b().filter(site="c")).order_by("pk"),
        [3, 5, 6, 8],
    ),
    "or by distance": (lambda: a().filter(distance__lt=a_step() / 2) | c(), [4, *C]),
    "filter or": (lambda: Scan.objects.filter(pk=9) | a(), [*A, 9]),
    "or filter": (lambda: a() | Scan.objects.filter(site__name="b", pk__gt=8), [*A, 10]),
    "or all": (lambda: a() | every(), KEYS),
    "or of no rows": (lambda: near(1, 2, Scan.objects.filter(pk__in=[])) | b(), B),
    "or none": (lambda: near(1, 2, Scan.objects.none()) | b(), B),
    "or of slices": (lambda: (a()[:2] | b()[:1]).order_by("pk"), [4, 5, 7]),
    "or neighbors": (lambda: neighbors(Scan, "points", 1, 2) | c(), [2, 3, *C]),
    "or of values": (lambda: pks(a()) | pks(b()), [*A, 7, 8]),
    "and": (lambda: a() & b(), [5, 6]),
    "filter and": (lambda: Scan.objects.filter(site="a") & a(), [3, 6]),
    "and of or": (lambda: (a() | c()) & b(), [5, 6]),
    "xor": (lambda: a() ^ b(), [4, 3, 2, 7, 8]),
    "filter xor": (lambda: Scan.objects.filter(pk__in=[1, 4]) ^ a(), [*A[1:], 1]),
    "union": (lambda: pks(a()).union(pks(b())).order_by("pk"), range(2, 9)),
    "union by distance": (lambda: a()[:2].union(c()[:1]).order_by("distance"), [12, 4, 5]),
    "intersection": (lambda: pks(a()).intersection(pks(b())).order_by("pk"), [5, 6]),
    "difference": (lambda: pks(a().difference(b())).order_by("pk"), [2, 3, 4]),
    "difference of one query": (lambda: a().difference(near(4.1, 4)), A[4:]),
    "in": (lambda: every().filter(pk__in=a()), sorted(A)),
    "in slice": (lambda: every().filter(pk__in=b()[1:3]), sorted(B[1:3])),
    "in sliced or": (lambda: every().filter(pk__in=(b() | a())[3:5]), [4, 5]),
    "in union": (lambda: every().filter(pk__in=pks(a())[:1].union(pks(b())[:1])), [4, 7]),
    "in another search": (lambda: a().filter(pk__in=b().reverse()[:1]), [5]),
    "in, twice nested": (lambda: a().filter(pk__in=b().filter(pk__in=a()[3:])[:1]), [6]),
    "in or in": (lambda: every().filter(Q(pk__in=a()[:1]) | Q(pk__in=c()[:1])), [4, 12]),
    "not in or": (lambda: every().exclude(pk__in=a() | b()), [1, 9, 10, 11, 12]),
    "exists": (lambda: every().filter(Exists(b().filter(pk=OuterRef("pk")))), sorted(B)),
    "outer distance": (
        lambda: a().filter(
            Exists(b().filter(pk=OuterRef("pk"), distance__lt=OuterRef("distance")))
        ),
        [6],
    ),
    "outer row in a search": (
        lambda: near(
            4.1, 3, Scan.objects.annotate(it=Subquery(next_to_it())).filter(it=9, pk__gt=6)
        ),
        [8, 10, 12],
    ),
    "search of a search": (lambda: near(9, 3, a()), ranked(9, 3, A)),
    "search of an or": (lambda: near(9.9, 3, a() | c()), ranked(9.9, 3, A + C)),
    "search of raw SQL": (
        lambda: near(1, 2, Scan.objects.alias(it=RawSQL("querysets_scan.id", ())).filter(it__gt=5)),
        [6, 7],
    ),
    "exclude": (lambda: a().exclude(site__scan=3), [4, 5, 2]),
    "slice": (lambda: a()[1:4][1:], A[2:4]),
    "reverse": (lambda: b().reverse(), B[::-1]),
    "order_by": (lambda: a().order_by("site", "-distance"), [6, 3, 4, 2, 5]),
    "distinct": (lambda: a().filter(site__scan__n=0).distinct(), A),
    "distinct on": (lambda: a().order_by("site", "distance").distinct("site"), [3, 4, 5]),
    "having": (lambda: a().annotate(m=Max("site__scan")).filter(m__gt=10), [5, 3, 6, 2]),
    "window": (
        lambda: a().annotate(i=Window(RowNumber(), "site", "distance")).filter(i=1),
        [4, 5, 3],
    ),
    "only": (lambda: a().select_related("site").only("site__name"), A),
    "iterator": (lambda: b().iterator(2), B),
    "for update": (lambda: a().select_for_update(), A),
    "for update, filtered": (lambda: b().select_for_update(skip_locked=True), B),
    "for update, within": (lambda: c().select_for_update(), C),
    "for update of or": (lambda: (a() | c()).select_for_update(of=["self"]), A + C),
    "copy": (lambda: copy.deepcopy(b()), B),
    "pickle": (lambda: pickle.loads(pickle.dumps(a())).filter(site="a"), [3, 6]),
    "pickled query": (lambda: restored(neighbors(Scan, "points", 1, 2) | b()), [2, 3, *B]),
}
VALUES = {
    "counts": (lambda: [one.count() for one in (a(), a()[3:], a() | b(), a() ^ b())], [5, 2, 7, 5]),
    "exists": (lambda: [(a() & other).exists() for other in (b(), c())], [True, False]),
    "contains": (lambda: [a().contains(Scan(pk=key)) for key in (2, 7)], [True, False]),
    "ends": (lambda: ids([b().first(), b().last(), b().latest("distance")]), [7, 5, 5]),
    "in_bulk": (lambda: list(a().in_bulk([1, 2, 3])), [3, 2]),
    "aggregate": (lambda: b()[:3].aggregate(m=Min("pk"), n=Count("distance")), {"m": 6, "n": 3}),
    "distance of or": (lambda: [one.distance is None for one in c() | b()], [0, 0, 1, 1, 1, 1]),
    "groups": (
        lambda: list(a().values_list("site").annotate(Count("pk"))),
        [("b", 1), ("c", 2), ("a", 2)],
    ),
    "distinct values": (lambda: list(a().values_list("site", flat=True).distinct()), [*"bca"]),
    "count of distinct": (lambda: a().values("site").distinct()[1:].count(), 2),
    "in distinct slice": (
        lambda: ids(Site.objects.filter(pk__in=a().values("site").distinct()[2:])),
        ["a"],
    ),
    "subquery": (lambda: by_site(Subquery(pks(b().filter(site=OuterRef("pk")))[:1])), [6, 7, 8]),
    "outer row before the top k": (
        lambda: by_site(ArraySubquery(pks(of_site()))),
        [ranked(4.1, 2, at(site)) for site in "abc"],
    ),
    "outer row and or": (
        lambda: by_site(ArraySubquery(pks(of_site() | near(12, 1)))),
        [[*ranked(4.1, 2, at(site)), 12] for site in "abc"],
    ),
    "neighbors of the outer row": (
        lambda: [one.it for one in every().annotate(it=Subquery(next_to_it()))[:5]],
        [3, 3, 6, 3, 6],
    ),
    "prefetch": (lambda: prefetched(a()), [[3, 6], [4], [5, 2]]),
    "prefetch a slice": (lambda: prefetched(a()[:1]), [[3], [4], [5]]),
    "prefetch from it": (
        lambda: ids(a().prefetch_related("site__scan_set")[0].site.scan_set.all()),
        at("b"),
    ),
    "update": (lambda: after((a() ^ b()).update(n=1), every().filter(n=1)), [2, 3, 4, 7, 8]),
    "update from it": (
        lambda: after(every().filter(pk=1).update(n=Subquery(pks(b())[:1])), every().filter(n=7)),
        [1],
    ),
    "update_or_create": (lambda: a().update_or_create({"n": 1}, site="b")[0].pk, 4),
    "delete": (lambda: after((a() | b()).delete(), every()), [1, 9, 10, 11, 12]),
    "delete the rest": (
        lambda: after(every().exclude(pk__in=a() | c()).delete(), every()),
        sorted(A + C),
    ),
    "async": (awaited, (A, B, 7, A[-1], 5)),
}
REFUSED = {
    "intersection": (lambda: a().intersection(b()), InvalidInput, "compare each row's distance"),
    "difference": (lambda: a().difference(b()).count(), InvalidInput, "compare each row's"),
    "update": (lambda: a().update(n=F("distance") * 2), FieldError, "cannot read a search's"),
    "lock an or": (lambda: (a() | b()).select_for_update(), NotSupportedError, "FOR UPDATE"),
    "of a slice": (lambda: near(1, 1, a()[:2]), InvalidInput, "cannot start from"),
    "of a union": (lambda: near(1, 1, a().union(b())), InvalidInput, "cannot start from"),
    "of distinct on": (
        lambda: near(1, 1, Scan.objects.distinct("site")),
        InvalidInput,
        "cannot start from",
    ),
    "of a window": (
        lambda: near(1, 1, Scan.objects.annotate(i=Window(RowNumber())).filter(i=2)),
        InvalidInput,
        "cannot start from",
    ),
}


@pytest.fixture(scope="module")
def tables(databases):
    global Site, Scan

    class Site(models.Model):
        name = models.TextField(primary_key=True)

        class Meta:
            app_label = "querysets"

    class Scan(models.Model):
        site = models.ForeignKey(Site, models.CASCADE)
        n = models.IntegerField(default=0)
        points = SetField("querysets", 2, auto_index=False)

        class Meta:
            app_label = "querysets"

    with databases["default"].schema_editor() as editor:
        editor.create_model(Site)
        editor.create_model(Scan)
    Site.objects.bulk_create(Site(name) for name in "abc")
    Scan.objects.bulk_create(Scan(key, "abc"[key % 3], 0, [[key, 0]]) for key in KEYS)
    yield
    with databases["default"].schema_editor() as editor:
        editor.delete_model(Scan)
        editor.delete_model(Site)


@pytest.fixture(autouse=True, params=["default", "binary"])
def rolled_back(tables, request, monkeypatch):
    def database(*_, **__):
        return request.param

    routers = [SimpleNamespace(db_for_read=database, db_for_write=database)]
    monkeypatch.setattr(router, "routers", routers)
    with transaction.atomic(request.param):
        yield
        transaction.set_rollback(True, request.param)


@pytest.mark.parametrize(("rows", "expected"), IN_ORDER.values(), ids=IN_ORDER)
def test_the_rows_and_their_order(rows, expected):
    assert ids(rows()) == list(expected)


@pytest.mark.parametrize(("value", "expected"), VALUES.values(), ids=VALUES)
def test_other_results(value, expected):
    assert value() == expected


@pytest.mark.parametrize(("rows", "error", "message"), REFUSED.values(), ids=REFUSED)
def test_refusals(rows, error, message):
    with pytest.raises(error, match=message):
        list(rows())
