"""An application goes on working once a table is attached: cascades, restores and wrappers."""

import re

import psycopg
import pytest
from helpers import POINT, keys, one_node
from psycopg.conninfo import make_conninfo
from psycopg.errors import InsufficientPrivilege, NoDataFound
from release import ROOT
from servers import program

import slosh_db

PAGE = (ROOT / "docs/sql.md").read_text()
GRANTS = "\n".join(re.findall(r"^GRANT .* TO (?:reader|writer).*;", PAGE, re.MULTILINE))


@pytest.fixture(scope="module", params=["16", "18"])
def host(request, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("SLOSH_PG_BIN", raising=False)
        patch.setenv("SLOSH_PG_VERSION", request.param)
        server = slosh_db.connect(tmp_path_factory.mktemp("applications"))
    with server, psycopg.connect(server.url, autocommit=True) as admin:
        for role in ("reader", "writer", "stranger"):
            admin.execute(f"CREATE ROLE {role} LOGIN")
        yield server.url


@pytest.fixture
def app(host):
    with psycopg.connect(host, autocommit=True) as admin:
        admin.execute("CREATE DATABASE app")
        yield make_conninfo(host, dbname="app")
        admin.execute("DROP DATABASE app WITH (FORCE)")


def run(url, statements, **who):
    with psycopg.connect(url, autocommit=True, **who) as sql:
        cursor = sql.execute(statements)
        return cursor.fetchall() if cursor.description else None


@pytest.mark.parametrize("policies", ["DISABLE", "ENABLE"])
@pytest.mark.parametrize("role", ["stranger", "reader"])
def test_a_foreign_keys_action_needs_rights_on_the_parent_alone(app, role, policies):
    with slosh_db.connect(app) as db:
        run(
            app,
            f"""{GRANTS}
            CREATE TABLE users (id int PRIMARY KEY); GRANT ALL ON users TO {role};
            CREATE TABLE scans (
                id int PRIMARY KEY REFERENCES users ON DELETE CASCADE ON UPDATE CASCADE,
                editor int REFERENCES users ON DELETE SET NULL, points float8[], mass float8[]);
            ALTER TABLE scans OWNER TO writer, {policies} ROW LEVEL SECURITY;
            INSERT INTO users SELECT generate_series(1, 5);
            INSERT INTO scans SELECT i, 5, ARRAY[[i, 0]], '{{2}}' FROM generate_series(1, 3) i;
            INSERT INTO scans VALUES (4)""",
        )
        scans = db.create_collection("scans", 2)
        scans.attach("scans", weights_column="mass", metadata_columns=["editor"])
        run(
            app,
            "DELETE FROM users WHERE id IN (1, 4, 5); UPDATE users SET id = 7 WHERE id = 2",
            user=role,
        )
        stored = [(one.key, one.points[0, 0], one.metadata) for one in scans.records()]
        assert stored == [("3", 3, {"editor": None}), ("7", 2, {"editor": None})]

        run(app, f"GRANT ALL ON scans TO {role}; ALTER TABLE scans DISABLE ROW LEVEL SECURITY")
        with pytest.raises(InsufficientPrivilege):
            run(app, "UPDATE scans SET points = '{{5,5}}'", user=role)
        assert scans.check() == []


@one_node
@pytest.mark.parametrize("schema", ["public", "tenant"])  # restored before slosh, and after it
def test_the_data_restores_after_the_schema(new_database, tmp_path, schema):
    before, after, dump = new_database(), new_database(), tmp_path / "dump"
    with slosh_db.connect(before) as db:
        run(
            before,
            f"""CREATE SCHEMA tenant;
            CREATE TABLE {schema}.scans (id int PRIMARY KEY, points float8[]);
            INSERT INTO {schema}.scans VALUES (1, '{{{{0,0}}}}'), (2, '{{{{1,1}}}}')""",
        )
        scans = db.create_collection("scans", 2)
        scans.attach(f"{schema}.scans")
        scans.update_metadata(2, {"seen": True})
    program("pg_dump", "--format=custom", "--file", dump, before)
    program("pg_restore", "--schema-only", "--dbname", after, dump)
    with pytest.raises(NoDataFound, match="no collection"):
        run(after, f"INSERT INTO {schema}.scans VALUES (3, '{{{{0,0}}}}')")
    program("pg_restore", "--data-only", "--exit-on-error", "--dbname", after, dump)
    assert run(after, f"SELECT count(*) FROM {schema}.scans") == [(2,)]
    with slosh_db.connect(after) as db:
        scans = db.collection("scans")
        assert [(hit.key, hit.metadata) for hit in scans.search(POINT)] == [
            ("1", {}),
            ("2", {"seen": True}),
        ]
        assert scans.check() == []


@pytest.mark.parametrize("public", [True, False])
def test_pgvector_outlives_the_first_tenant(app, public):
    run(app, "CREATE SCHEMA acme" + ("" if public else "; DROP SCHEMA public"))
    with slosh_db.connect(make_conninfo(app, options="-c search_path=acme")) as db:
        db.create_collection("scans", 2).upsert([slosh_db.Record("a", POINT)])
        run(app, f"DROP SCHEMA acme CASCADE; {GRANTS}")
        assert keys(db.collection("scans").search(POINT)) == ["a"]
    search = "SELECT key FROM slosh.search('scans', '{{0,0}}'::float8[])"
    assert run(app, search, user="reader") == [("a",)]


def test_reindex_works_inside_a_security_definer_function(app):
    with slosh_db.connect(app) as db:
        db.create_collection("scans", 2).upsert([slosh_db.Record("a", POINT)])
        run(
            app,
            f"""{GRANTS}
            CREATE FUNCTION rebuild() RETURNS boolean LANGUAGE sql SECURITY DEFINER
            AS $$ SELECT slosh.reindex('scans') $$;
            ALTER FUNCTION rebuild OWNER TO writer""",
        )
        assert run(app, "SELECT rebuild()", user="stranger") == [(True,)]
        assert db.collection("scans").info().index.built_on == 1
    for attempt in ("slosh.reindex('scans')", "slosh._reindex_as_owner(1, false)"):
        with pytest.raises(InsufficientPrivilege):
            run(app, f"SELECT {attempt}", user="reader")


def test_the_wrapper_for_postgrest_takes_json(app):
    wrapper = re.search(r"^CREATE FUNCTION public.similar_scans.*?\$\$;", PAGE, re.M | re.S)[0]
    with slosh_db.connect(app) as db:
        run(
            app,
            f"""{GRANTS} CREATE TABLE scans (id bigint PRIMARY KEY, site text, points float8[]);
            INSERT INTO scans SELECT i, chr(97 + i % 2), ARRAY[[i, 0]]
            FROM generate_series(1, 9) i;
            GRANT SELECT ON scans TO reader; ALTER TABLE scans ENABLE ROW LEVEL SECURITY;
            CREATE POLICY some_rows ON scans USING (id <> 4)""",
        )
        db.create_collection("shapes", 2).attach("scans", metadata_columns=["site"])
    run(app, wrapper)
    # PostgREST makes named arguments of a request's body in this way.
    call = """
        SET ROLE reader;
        SELECT id, site
        FROM json_to_record('{"query": [[4.1, 0]], "k": 2, "filter": {"site": "a"}}')
            AS body (query float8[], k integer, filter jsonb),
            similar_scans(query := body.query, k := body.k, filter := body.filter)"""
    with psycopg.connect(app) as sql:
        cursor = sql.execute(call)
        cursor.nextset()
        assert cursor.fetchall() == [(6, "a"), (2, "a")]
