from django.db import migrations, models


class Migration(migrations.Migration):
    dependencies = (("sketches", "0001_initial"),)

    operations = (
        migrations.AddConstraint(
            model_name="sketch",
            constraint=models.CheckConstraint(
                condition=models.Q(("author__iexact", "anonymous"), _negated=True),
                name="signed",
                violation_error_message="Sign your sketch.",
            ),
        ),
    )
