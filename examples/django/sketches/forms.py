from django import forms

from sketches.models import Sketch


class SketchForm(forms.ModelForm):
    class Meta:
        model = Sketch
        fields = ("author", "points")


class SearchForm(forms.Form):
    author = forms.CharField(required=False)
    points = Sketch.points.field.formfield()

    def clean_points(self):
        return Sketch.points.field.to_python(self.cleaned_data["points"])
