"""A table of three tenants, and the roles that the manual describes."""

import re

import psycopg
import pytest
from psycopg.conninfo import make_conninfo
from release import ROOT
from tenant_data import ROWS

import slosh_db


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    """The role `owner` has installed slosh-db, and owns the table."""
    grants = re.findall(r"^GRANT [^;]*;", (ROOT / "docs/sql.md").read_text(), re.MULTILINE)
    with slosh_db.connect(tmp_path_factory.mktemp("tenants")) as server:
        with psycopg.connect(server.url, autocommit=True) as admin:
            for role in ("owner", "reader", "writer"):
                admin.execute(f"CREATE ROLE {role} LOGIN")
            admin.execute("CREATE DATABASE model OWNER owner")
        with psycopg.connect(server.url, dbname="model", autocommit=True) as admin:
            admin.execute("CREATE EXTENSION vector")
        url = make_conninfo(server.url, dbname="model", user="owner")
        with slosh_db.connect(url) as db, psycopg.connect(url, autocommit=True) as sql:
            sql.execute("CREATE TABLE scans (id int PRIMARY KEY, tenant int, points float8[])")
            with sql.cursor().copy("COPY scans FROM STDIN") as copy:
                for row in ROWS:
                    copy.write_row((row.key, row.metadata["tenant"], row.points.tolist()))
            db.create_collection("scans", 2).attach("scans", metadata_columns=["tenant"])
            db.create_collection("open", 2).upsert(ROWS[:20])
            sql.execute("\n".join(grants))
            sql.execute(
                """GRANT SELECT ON scans TO reader;
                GRANT SELECT, INSERT, UPDATE, DELETE, TRUNCATE ON scans TO writer;
                CREATE POLICY own ON scans USING (tenant = current_setting('app.tenant')::int);
                ALTER TABLE scans ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"""
            )
        yield server.url


class Place:
    def __init__(self, host):
        self.host, self.opened = host, []

    def url(self, role="postgres", tenant=1):
        return make_conninfo(self.host, dbname="app", user=role, options=f"-c app.tenant={tenant}")

    def sql(self, *who):
        self.opened.append(psycopg.connect(self.url(*who), autocommit=True))
        return self.opened[-1]

    def client(self, *who, name="scans"):
        self.opened.append(slosh_db.connect(self.url(*who)))
        return self.opened[-1].collection(name)

    def assert_sound(self, count=1200):
        scans = self.client()
        assert (scans.count(), scans.check()) == (count, [])


@pytest.fixture
def app(host):
    with psycopg.connect(host, autocommit=True) as admin:
        admin.execute("CREATE DATABASE app TEMPLATE model")
        yield (place := Place(host))
        for one in place.opened:
            one.close()
        admin.execute("DROP DATABASE app WITH (FORCE)")
