from django.contrib import admin

from sketches.forms import SketchForm
from sketches.models import Sketch
from slosh_db.django import neighbors


@admin.register(Sketch)
class SketchAdmin(admin.ModelAdmin):
    form = SketchForm
    list_display = ("id", "author", "points")
    readonly_fields = ("similar",)

    def similar(self, sketch: Sketch) -> str:
        found = neighbors(Sketch, "points", sketch, k=3) if sketch.pk else ()
        return ", ".join(f"{one.pk} by {one.author}" for one in found)
