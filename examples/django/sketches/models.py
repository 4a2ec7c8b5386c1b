from django.db import models

from slosh_db.django import SetField


class Sketch(models.Model):
    author = models.CharField(max_length=100, db_index=True)
    points = SetField("sketches", dim=2, normalize="center")

    class Meta:
        constraints = (
            models.CheckConstraint(
                condition=~models.Q(author__iexact="anonymous"),
                name="signed",
                violation_error_message="Sign your sketch.",
            ),
        )
