"""The SQL changes only with a new revision, and a released revision never does."""

import hashlib
import tomllib

import psycopg
import pytest
import release
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from helpers import POINT

import slosh_db
from slosh_db import Record, SchemaError
from slosh_db.storage import models, script


def recorded():
    lines = (script.migrations_folder() / "checksums.txt").read_text().splitlines()
    return [line.split() for line in lines if not line.startswith("#")]


def test_each_revisions_file_is_as_recorded():
    files = sorted(script.migrations_folder().glob("versions/0*"))
    assert [path.name[:4] for path in files] == script.REVISIONS
    assert [[path.name[:4], hashlib.sha256(path.read_bytes()).hexdigest()] for path in files] == [
        line[:2] for line in recorded()
    ]


@pytest.mark.parametrize("commit", release.COMMITS)
def test_a_released_revision_is_never_edited(commit):
    for path in release.git("ls-tree", "--name-only", commit, "migrations/versions/").split():
        assert (release.ROOT / path.decode()).read_bytes() == release.git(
            "show", commit.encode() + b":" + path
        )


def test_the_version_has_risen_since_each_release():
    def version(text):
        return [int(part) for part in tomllib.loads(text)["project"]["version"].split(".")]

    today = version((release.ROOT / "pyproject.toml").read_text())
    for commit in release.COMMITS:
        assert version(release.git("show", f"{commit}:pyproject.toml").decode()) < today


def test_the_sql_is_that_of_the_last_revision():
    assert script.checksum() == recorded()[-1][2], "see Revisions in docs/development.md"


def test_the_models_are_the_tables(new_database):
    with slosh_db.connect(new_database()) as db, db.engine.connect() as connection:
        context = MigrationContext.configure(connection, opts={"include_schemas": True})
        assert compare_metadata(context, models.Base.metadata) == []
        connection.exec_driver_sql("ALTER TABLE slosh.sets ADD extra integer")
        assert compare_metadata(context, models.Base.metadata) != []


def test_every_public_function_has_a_comment(sql):
    query = """
        SELECT oid::regprocedure::text FROM pg_proc
        WHERE pronamespace = 'slosh'::regnamespace AND proname !~ '^_'
          AND obj_description(oid, 'pg_proc') IS NULL"""
    assert sql.execute(query).fetchall() == []


@pytest.mark.parametrize(
    ("revision", "cause"), [("9999", "newer"), (script.REVISIONS[-1], "another build")]
)
def test_no_client_runs_against_other_functions(new_database, revision, cause):
    url = new_database()
    with slosh_db.connect(url) as db, psycopg.connect(url, autocommit=True) as sql:
        shapes = db.create_collection("shapes", 2)
        shapes.upsert([Record("a", POINT)])
        # What an upgrade by another build leaves behind.
        sql.execute(
            f"""CREATE OR REPLACE FUNCTION slosh._schema_version(
                OUT revision text, OUT checksum text
            ) LANGUAGE sql AS $$ SELECT '{revision}', 'other' $$;
            UPDATE slosh.collections SET version = DEFAULT"""
        )
        for use in (
            lambda: slosh_db.connect(url),
            lambda: shapes.search(POINT),
            lambda: shapes.upsert([Record("b", POINT)]),
        ):
            with pytest.raises(SchemaError, match=cause):
                use()
        if cause == "newer":
            with pytest.raises(SchemaError, match=cause):
                slosh_db.connect(url, migrate=True)
        else:
            slosh_db.connect(url, migrate=True).close()
            assert len(shapes.search(POINT)) == 1
