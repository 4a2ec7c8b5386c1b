from django.db import migrations, models

import slosh_db.django


class Migration(migrations.Migration):
    initial = True

    operations = (
        migrations.CreateModel(
            name="Sketch",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("author", models.CharField(db_index=True, max_length=100)),
                (
                    "points",
                    slosh_db.django.SetField(collection="sketches", dim=2, normalize="center"),
                ),
            ],
        ),
    )
