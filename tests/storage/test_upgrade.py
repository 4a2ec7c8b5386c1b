"""What was stored with each release, and what was built on it, lives through an upgrade."""

import json
import pickle
import re
import subprocess
import sys

import interface
import psycopg
import pytest
import release
from click.testing import CliRunner
from helpers import POINT, blobs, keys
from psycopg.conninfo import make_conninfo
from released_database import contents
from servers import program

import slosh_db
from slosh_db import Record, SchemaError, ServerError, formats
from slosh_db.cli import main
from slosh_db.storage import script

SQL_INTERFACE = """
    SELECT format('%s(%s) %s', proname, pg_get_function_arguments(oid), pg_get_function_result(oid))
    FROM pg_proc WHERE pronamespace = 'slosh'::regnamespace AND proname !~ '^_'
    UNION ALL
    SELECT concat_ws(' ', table_name, ordinal_position, column_name, udt_name, collation_name)
    FROM information_schema.columns
    WHERE table_schema = 'slosh' AND table_name IN ('collection_info', 'set_info', 'attachments')"""


@pytest.fixture(scope="module")
def host(tmp_path_factory, released):
    with slosh_db.connect(tmp_path_factory.mktemp("upgrade")) as db:
        yield db.url


@pytest.fixture(scope="module")
def admin(host):
    with psycopg.connect(host, autocommit=True) as connection:
        yield connection


@pytest.fixture(scope="module")
def written(host, admin, released):
    """Has the release fill the database "released", and gives what it read back."""
    admin.execute("CREATE ROLE old_reader LOGIN; CREATE ROLE old_writer LOGIN")
    admin.execute("CREATE DATABASE released")
    url = make_conninfo(host, dbname="released")
    return json.loads(release.python(released, "-m", "released_database", url).stdout)


@pytest.fixture
def old(host, admin, written):
    admin.execute("CREATE DATABASE copy TEMPLATE released")
    yield make_conninfo(host, dbname="copy")
    admin.execute("DROP DATABASE copy WITH (FORCE)")


def run(url, statement, user=None):
    with psycopg.connect(url, user=user, autocommit=True) as sql:
        cursor = sql.execute(statement)
        return cursor.description and cursor.fetchall()


def dump(url, *options):
    text = program("pg_dump", *options, url).stdout.decode()
    return re.sub(r"^\\(un)?restrict .*", "", text, flags=re.MULTILINE)


def test_records_and_hits_are_the_same(old, written):
    with pytest.raises(SchemaError, match="slosh migrate"):
        slosh_db.connect(old)
    with slosh_db.connect(old, migrate=True) as db:
        assert contents(db) == written
        assert [db.collection(name).check() for name in written] == [[]] * len(written)


def test_an_upgraded_schema_is_a_fresh_one(old, host, admin):
    for _ in range(2):
        slosh_db.connect(old, migrate=True).close()
    admin.execute("CREATE DATABASE fresh")
    fresh = make_conninfo(host, dbname="fresh")
    with slosh_db.connect(fresh) as db:
        db.create_collection("scans", 2)
    run(fresh, "CREATE TABLE scans (id int PRIMARY KEY, points float8[])")
    run(fresh, "SELECT slosh.attach('scans', 'scans')")
    options = "--schema-only", "--no-acl", "--schema=slosh"
    upgraded, installed = (sorted(dump(url, *options).split("\n--\n-- ")) for url in (old, fresh))
    assert [part.strip() for part in upgraded] == [part.strip() for part in installed]
    triggers = (
        "SELECT tgfoid::regproc::text, tgtype FROM pg_trigger WHERE NOT tgisinternal ORDER BY 1, 2"
    )
    assert run(old, triggers) == run(fresh, triggers)


def test_views_triggers_and_grants_go_on_working(old):
    slosh_db.connect(old, migrate=True).close()
    assert run(old, "SELECT key FROM near_origin", "old_reader") == [("1",), ("2",), ("3",)]
    run(
        old,
        "DELETE FROM scans WHERE id = 1; INSERT INTO scans VALUES (0, 0, '{{0,0}}')",
        "old_writer",
    )
    assert run(old, "SELECT key FROM near_origin", "old_reader") == [("0",), ("2",), ("3",)]
    run(old, "REFRESH MATERIALIZED VIEW sizes")
    assert run(old, "SELECT size FROM sizes WHERE key = '0'") == [(1,)]

    with slosh_db.connect(make_conninfo(old, user="old_writer")) as db:
        db.collection("KMeans").upsert([Record("new", [[70, 70]])])
        db.collection("KMeans").reindex()
    with slosh_db.connect(make_conninfo(old, user="old_reader")) as db:
        assert keys(db.collection("KMeans").search([[70, 70]], 1)) == ["new"]
        with pytest.raises(ServerError, match="permission denied"):
            db.collection("KMeans").delete(["new"])
    public = "SELECT bool_or(has_function_privilege('public', oid, 'EXECUTE')) FROM pg_proc"
    assert run(old, public + " WHERE pronamespace = 'slosh'::regnamespace") == [(False,)]


def test_an_upgraded_attachment_has_the_guards(old, released):
    run(
        old,
        "ALTER TABLE scans ENABLE ROW LEVEL SECURITY; CREATE POLICY p ON scans USING (tenant = 0)",
    )
    visible = "SELECT count(*) FROM slosh.set_info WHERE collection = 'scans'"
    assert run(old, visible, "old_reader") == [(21 if released.name == "3fe52fa" else 10,)]
    with slosh_db.connect(old, migrate=True) as db:
        assert run(old, visible, "old_reader") == [(10,)]
        run(old, "DELETE FROM scans WHERE id < 5", "old_writer")
        run(old, "SET session_replication_role = replica; DELETE FROM scans WHERE id = 9")
        scans = db.collection("scans")
        assert scans.check(repair=True) == [("9", "its row is gone from the table")]
        assert (scans.count(), scans.get("by hand").points.tolist()) == (18, [[3, 3]])


def test_an_upgrade_by_a_restricted_owner_keeps_tenants_writing(host, admin, released, caplog):
    admin.execute("CREATE ROLE forced LOGIN; CREATE ROLE tenant LOGIN")
    admin.execute("CREATE DATABASE forced OWNER forced")
    run(make_conninfo(host, dbname="forced"), "CREATE EXTENSION vector")
    url = make_conninfo(host, dbname="forced", user="forced")
    release.python(released, "-m", "slosh_db", "--db", url, "create", "scans", "--dim", 2)
    run(
        url,
        """CREATE TABLE scans (id int PRIMARY KEY, points float8[]);
        SELECT slosh.attach('scans', 'scans'); INSERT INTO scans VALUES (1, '{{0,0}}');
        GRANT USAGE ON SCHEMA slosh TO tenant;
        GRANT ALL ON ALL TABLES IN SCHEMA slosh, public TO tenant;
        CREATE POLICY p ON scans USING (id = current_setting('app.id')::int);
        ALTER TABLE scans ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY""",
    )
    slosh_db.connect(url, migrate=True).close()
    assert ("Attach it again as a role that sees" in caplog.text) == (released.name == "3fe52fa")
    run(url, "SET app.id = 2; INSERT INTO scans VALUES (2, '{{1,1}}')", "tenant")
    assert run(url, "SELECT key FROM slosh.sets ORDER BY 1") == [("1",), ("2",)]


def test_an_attached_tables_columns_become_its_fields_at_the_next_rebuild(old):
    with slosh_db.connect(old, migrate=True) as db:
        scans = db.collection("scans")
        expected = keys(scans.search(POINT, 99, where={"tenant": {"$lt": 1}}))
        assert (scans.info().fields, scans.reindex(if_needed=True)) == ([], True)
        assert (scans.info().fields, scans.info().reindex_advice) == (["tenant"], None)
        assert keys(scans.search(POINT, 99, where={"tenant": {"$lt": 1}})) == expected != []


def test_triggers_are_renewed_with_their_state_and_comment(old):
    row_trigger = """
        SELECT tgname, tgconstraint <> 0, tgenabled, obj_description(oid, 'pg_trigger')
        FROM pg_trigger WHERE tgfoid = 'slosh._follow'::regproc AND tgtype & 1 = 1"""
    ((name, *_),) = run(old, row_trigger)
    run(old, f"COMMENT ON TRIGGER {name} ON scans IS 'kept'")
    run(old, f"ALTER TABLE scans ENABLE ALWAYS TRIGGER {name}")
    slosh_db.connect(old, migrate=True).close()
    assert [row[1:] for row in run(old, row_trigger)] == [(True, "A", "kept")]


def test_triggers_that_the_upgrade_may_not_renew_still_protect(host, admin, released, caplog):
    admin.execute("CREATE ROLE installer LOGIN; CREATE ROLE visitor LOGIN")
    admin.execute("CREATE DATABASE foreign_table OWNER installer")
    url = make_conninfo(host, dbname="foreign_table")
    run(url, "CREATE EXTENSION vector")
    own = make_conninfo(url, user="installer")
    release.python(released, "-m", "slosh_db", "--db", own, "create", "scans", "--dim", 2)
    run(
        url,
        """CREATE TABLE scans (id int PRIMARY KEY, points float8[]);
        SELECT slosh.attach('scans', 'scans'); INSERT INTO scans VALUES (1, '{{0,0}}');
        GRANT USAGE ON SCHEMA slosh TO visitor;
        GRANT SELECT ON ALL TABLES IN SCHEMA slosh, public TO visitor;
        CREATE POLICY p ON scans USING (id > 1); ALTER TABLE scans ENABLE ROW LEVEL SECURITY""",
    )
    slosh_db.connect(own, migrate=True).close()
    assert "could not be renewed" in caplog.text
    run(url, "INSERT INTO scans VALUES (2, '{{1,1}}')")
    for source in ("slosh.search('scans', '{{0,0}}'::float8[])", "slosh.vectors"):
        assert run(url, f"SELECT key FROM {source}", "visitor") == [("2",)]


def test_a_failed_upgrade_changes_nothing(old):
    run(
        old,
        """CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''stop''; END';
        CREATE TRIGGER last_step AFTER UPDATE ON slosh.collections EXECUTE FUNCTION fail()""",
    )
    before = dump(old)
    with pytest.raises(slosh_db.SloshError, match="stop"):
        slosh_db.connect(old, migrate=True)
    assert dump(old) == before


def test_the_script_upgrades_through_psql_without_a_server(old, written, tmp_path):
    printed = CliRunner().invoke(main, ["--db", str(tmp_path / "nothing"), "sql"]).stdout
    assert not (tmp_path / "nothing").exists()
    for _ in range(2):
        program("psql", "-X", "-v", "ON_ERROR_STOP=1", old, input=printed.encode())
    with slosh_db.connect(old) as db:
        assert contents(db) == written


def test_an_older_schema_can_be_backed_up(old):
    command = [sys.executable, "-m", "slosh_db", "--db", old]
    url = subprocess.run([*command, "url"], capture_output=True, text=True, check=True).stdout
    assert "CREATE TABLE slosh.sets" in dump(url.strip(), "--schema-only")
    ran = subprocess.run(
        [*command, "psql", "-XAtc", "SELECT 6 * 7"], capture_output=True, text=True
    )
    assert (ran.stdout, ran.returncode) == ("42\n", 0)


def test_the_release_refuses_the_upgraded_schema(old, released):
    slosh_db.connect(old, migrate=True).close()
    ran = release.python(released, "-m", "slosh_db", "--db", old, "list", check=False)
    assert "from a newer slosh-db" in ran.stderr


COUNTING = "    path jsonpath := slosh._filter(filter);\nBEGIN\n    IF path IS NULL AND"
LAST_ARGUMENTS = "keys text[] DEFAULT NULL, weights float8[] DEFAULT NULL"


def test_a_later_revision_may_change_parameters_and_columns(old):
    slosh_db.connect(old, migrate=True).close()
    run(
        old,
        "CREATE VIEW one AS SELECT slosh.count(collection => 'scans'), size FROM slosh.set_info",
    )
    later = re.sub("COMMENT ON FUNCTION .*?';$", "", script.install_script(), flags=re.M | re.S)
    for before, after in [
        # An argument is added to a function that a view calls.
        (LAST_ARGUMENTS + "\n) RETURNS TABLE", LAST_ARGUMENTS + ", more int = 0) RETURNS TABLE"),
        # Parameters are renamed, of an internal function and of one that a view calls.
        ("slosh._quoted(value text)", "slosh._quoted(given text)"),
        ("coalesce(to_json(value)::text, 'NULL')", "coalesce(to_json(given)::text, 'NULL')"),
        ("slosh.count(collection text,", "slosh.count(name text,"),
        (
            "(collection);\n" + COUNTING,
            "(name);\n" + COUNTING,
        ),
        # Columns under our views and policies change their types.
        (
            "        IF installed < '0002'",
            "ALTER TABLE slosh.indexes ALTER size TYPE integer;"
            "ALTER TABLE slosh.sets ALTER key TYPE text COLLATE \"C\"; IF installed < '0002'",
        ),
        ("i.size AS indexed_sets", "i.size::bigint AS indexed_sets"),
    ]:
        assert before in later
        later = later.replace(before, after)
    for _ in range(2):
        run(old, later)
    assert run(old, "SELECT key FROM near_origin", "old_reader") == [("1",), ("2",), ("3",)]
    assert run(old, "SELECT DISTINCT count FROM one") == [(21,)]
    assert run(old, "SELECT slosh.count(name => 'scans')", "old_reader") == [(21,)]
    search = "SELECT key FROM slosh.search('scans', '{{0,0}}'::float8[], k => 1)"
    assert run(old, search, "old_reader") == [("1",)]


@pytest.mark.parametrize("ending", ["jsonl", "jsonl.gz", "parquet"])
def test_the_releases_exports_read_unchanged(written, released, ending):
    assert [
        [r.key, r.points.tolist(), r.metadata, r.weights is None or r.weights.tolist()]
        for r in formats.read(released / f"export.{ending}")
    ] == written["GeM"]["records"]


def test_the_releases_pickled_embeddings_load(written, released):
    if released.name == "3fe52fa":
        pytest.skip("it had no scikit-learn transformer, whose pipelines are what users pickle")
    used, vectors = pickle.loads((released / "embeddings.pickle").read_bytes())
    assert len(used) == len(written)
    for one, vector in zip(used, vectors, strict=True):
        assert one.embed(blobs(1, one.dim)[0].points) == pytest.approx(vector)


def test_the_released_sql_interface_is_kept(old):
    before = run(old, SQL_INTERFACE)
    slosh_db.connect(old, migrate=True).close()
    now = [one for (one,) in run(old, SQL_INTERFACE)]
    # A function may gain arguments that have defaults.
    shorter = [re.sub(r", \w+ [\w\[\]]+ DEFAULT [^,)]+\)", ")", one) for one in now]
    assert {one for (one,) in before} <= {*now, *shorter}
    assert len(before) > 25


def test_the_released_python_and_cli_interfaces_are_kept(released):
    before = json.loads(release.python(released, "-m", "interface").stdout)
    flags, names = interface.flags(), interface.python_names()
    for flag, choices in before["cli"].items():
        assert set(choices) <= set(flags[flag]) or not flags[flag], flag

    def positional(parameters):
        return [name for name, kind, _ in parameters if kind.startswith("POSITIONAL")]

    for name, parameters in before["python"].items():
        now = {parameter: rest for parameter, *rest in names[name]}
        assert positional(names[name])[: len(positional(parameters))] == positional(parameters), (
            name
        )
        for parameter, kind, default in parameters:
            assert now[parameter][0] == kind, (name, parameter)
            # An unset `samples` still means 1,024, and tells a reader that none was asked for.
            kept = "1024" if parameter == "samples" else now[parameter][1]
            assert default in (None, kept, now[parameter][1]), (name, parameter)
            del now[parameter]
        assert all(default or kind.startswith("VAR") for kind, default in now.values()), name
    assert ":Collection.search" in before["python"]


def test_pgvector_comes_back_after_a_reset_of_the_public_schema(old, written):
    with slosh_db.connect(old, migrate=True) as db:
        shapes = db.collection("KMeans")
        run(old, "DROP SCHEMA public CASCADE; CREATE SCHEMA public")
        for use in (lambda: slosh_db.connect(old), lambda: shapes.search(POINT)):
            with pytest.raises(SchemaError, match="pgvector was dropped.*slosh migrate"):
                use()
    with slosh_db.connect(old, migrate=True) as db:
        for name, found in contents(db).items():
            assert found["records"] == written[name]["records"]
            for hits, before in zip(found["hits"][:5], written[name]["hits"], strict=False):
                assert [hit[1] for hit in hits] == pytest.approx([hit[1] for hit in before], 1e-4)
        db.collection("KMeans").upsert([Record("new", POINT)])
        db.collection("KMeans").reindex()
        assert db.collection("KMeans").check() == []
