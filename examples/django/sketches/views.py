"""Store sketches, and find those that look alike. Points are posted as JSON in a form's field."""

from django.db.models import QuerySet
from django.http import HttpRequest, JsonResponse
from django.shortcuts import get_object_or_404
from django.views.decorators.http import require_GET, require_POST

from sketches.forms import SearchForm, SketchForm
from sketches.models import Sketch
from slosh_db.django import nearest, neighbors


@require_POST
def add(request: HttpRequest) -> JsonResponse:
    form = SketchForm(request.POST)
    if not form.is_valid():
        return JsonResponse(form.errors, status=400)
    return JsonResponse({"id": form.save().pk}, status=201)


@require_POST
def search(request: HttpRequest) -> JsonResponse:
    form = SearchForm(request.POST)
    if not form.is_valid():
        return JsonResponse(form.errors, status=400)
    sketches = Sketch.objects.all()
    if author := form.cleaned_data["author"]:
        sketches = sketches.filter(author=author)
    return matches(nearest(sketches, "points", form.cleaned_data["points"], k=3))


@require_GET
def similar(request: HttpRequest, pk: int) -> JsonResponse:
    return matches(neighbors(Sketch, "points", get_object_or_404(Sketch, pk=pk), k=3))


def matches(found: QuerySet) -> JsonResponse:
    return JsonResponse({"matches": list(found.values("id", "author", "distance"))})
