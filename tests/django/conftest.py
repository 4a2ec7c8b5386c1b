import helpers
import pytest
from psycopg.conninfo import conninfo_to_dict

django = pytest.importorskip("django")


@pytest.fixture(scope="session")
def databases(url, db):
    """Django's connections: "default" binds on the client, and "binary" on the server."""
    from django.apps import AppConfig
    from django.conf import settings
    from django.db import connections

    options = conninfo_to_dict(url)
    shared = {"ENGINE": "django.db.backends.postgresql", "NAME": options.pop("dbname")}
    settings.configure(
        DATABASES={
            "default": shared | {"OPTIONS": options},
            "binary": shared | {"OPTIONS": options | {"server_side_binding": True}},
        },
        INSTALLED_APPS=[AppConfig("querysets", helpers)],  # where pickle finds models
        DEFAULT_AUTO_FIELD="django.db.models.AutoField",
    )
    django.setup()
    yield connections
    connections.close_all()


@pytest.fixture
def project(databases, name, sql, monkeypatch):
    """Applies migrations to an app called `name`."""
    from django.db.migrations import Migration
    from django.db.migrations.state import ProjectState

    monkeypatch.setenv("SLOSH_AUTO_INDEX", "0")

    class Project:
        def __init__(self):
            self.state, self.applied = ProjectState(), []

        def migrate(self, *operations):
            migration, before = Migration("step", name), self.state
            migration.operations = operations
            with databases["default"].schema_editor() as editor:
                self.state = migration.apply(before.clone(), editor)
            self.applied.append((migration, before))

        def undo(self):
            migration, self.state = self.applied.pop()
            with databases["default"].schema_editor() as editor:
                migration.unapply(self.state.clone(), editor)

        def __getitem__(self, model):
            return self.state.apps.get_model(name, model)

    yield Project()
    tables = sql.execute("SELECT tablename FROM pg_tables WHERE starts_with(tablename, %s)", [name])
    for (table,) in tables.fetchall():
        sql.execute(f"DROP TABLE {table} CASCADE")
