"""Install, check and upgrade the `slosh` schema."""

from pathlib import Path
from typing import Any

from sqlalchemy import Connection, text
from sqlalchemy.exc import DBAPIError

from slosh_db.errors import SchemaError
from slosh_db.storage.session import Pool, Session, sql_text

# Every revision in migrations/, oldest first. Listed here so that connecting needs no Alembic.
REVISIONS = ["0001"]

_FUNCTION_FILES = (
    "checks",
    "filters",
    *(
        f"embedding/{path.stem}"
        for path in sorted(Path(__file__).parent.glob("sql/embedding/*.sql"))
    ),
    "hashing",
    "passes",
    "cache",
    "search",
    "writing",
    "attach",
    "views",
    "citus",
    "settings",
)
_INSTALL_LOCK = 1936486144


def open_schema(pool: Pool, upgrade: bool) -> None:
    """Make sure that the database is ready, and tell the pool what it is like."""
    version = pool.retrying(_inspect)
    if version is None or upgrade:
        with pool.begin() as connection:
            install(connection, upgrade)
        version = pool.retrying(_inspect)
    _check(version, upgrade=False)


def install(connection: Connection, upgrade: bool = False) -> None:
    """Install the schema if there is none, inside the caller's transaction."""
    if _version(connection) == REVISIONS[-1] and not upgrade:
        return
    _scalar(connection, f"SELECT pg_advisory_xact_lock({_INSTALL_LOCK}, 0)")
    version = _version(connection)
    if version is not None:
        _check(version, upgrade)
        if not upgrade:
            return

    # The functions keep this path, so that pgvector may be in any schema.
    callers_path = _scalar(connection, "SHOW search_path")
    _set_path(connection, f"pg_catalog, {_vector_schema(connection)}, pg_temp")
    connection.execute(text("SET LOCAL check_function_bodies = off"))
    if not _scalar(connection, "SELECT count(*) FROM pg_namespace WHERE nspname = 'slosh'"):
        connection.execute(text("CREATE SCHEMA slosh"))
    _migrate(connection, version)
    _install_functions(connection)
    _set_path(connection, callers_path)


def _migrate(connection: Connection, version: str | None) -> None:
    from alembic.migration import MigrationContext
    from alembic.operations import Operations
    from alembic.script import ScriptDirectory

    scripts = ScriptDirectory(migrations_folder())
    context = MigrationContext.configure(connection, opts={"version_table_schema": "slosh"})
    for revision in REVISIONS[0 if version is None else REVISIONS.index(version) + 1 :]:
        scripts.get_revision(revision).module.upgrade(Operations(context))
        context.stamp(scripts, revision)


def _install_functions(connection: Connection) -> None:
    for name in _FUNCTION_FILES:
        # One at a time, as some drivers demand. Only a statement's first line is flush left.
        for statement in sql_text(name).replace("\nCREATE ", "\0CREATE ").split("\0"):
            if not all(line.startswith("--") for line in statement.split("\n") if line):
                connection.exec_driver_sql(statement, execution_options={"no_parameters": True})


def migrations_folder() -> Path:
    package = Path(__file__).parent.parent
    shipped = package / "migrations"
    return shipped if shipped.is_dir() else package.parent / "migrations"


def _inspect(session: Session) -> str | None:
    vector_schema, installed, backend, *encodings = session.run("environment")[0]
    if set(encodings) != {"UTF8"}:
        raise SchemaError(f"the database and client must use UTF8, not {encodings}")
    if not installed:
        return None
    session.pool.vector_schema = vector_schema
    session.pool.prepares = backend == session.connection.info.backend_pid
    session.pool.citus = session.value("has_citus")
    version: str | None = session.value("schema_version")
    return version


def _check(version: str | None, upgrade: bool) -> None:
    if version is not None and version not in REVISIONS and version > REVISIONS[-1]:
        raise SchemaError(
            f"the database has schema {version}, from a newer slosh-db; "
            f"this one knows up to {REVISIONS[-1]}. Upgrade the package"
        )
    if version != REVISIONS[-1] and not (upgrade and version in REVISIONS):
        raise SchemaError(
            f"the database has the older schema {version}, and this slosh-db needs "
            f"{REVISIONS[-1]}. Back it up, then run `slosh migrate`"
        )


def _version(connection: Connection) -> str | None:
    tables = "SELECT count(*) FROM pg_tables WHERE schemaname = 'slosh' AND tablename = "
    if not _scalar(connection, tables + "'alembic_version'"):
        return None
    version: str | None = _scalar(connection, "SELECT version_num FROM slosh.alembic_version")
    return version


def _vector_schema(connection: Connection) -> str:
    if int(_scalar(connection, "SHOW server_version_num")) < 150000:
        raise SchemaError("slosh-db needs PostgreSQL 15 or later")
    try:
        with connection.begin_nested():
            if not _scalar(connection, "SELECT count(*) FROM pg_extension WHERE extname='vector'"):
                connection.execute(text("CREATE EXTENSION vector"))
    except DBAPIError as error:
        raise SchemaError(
            f"the database has no pgvector, and creating it failed: {str(error.orig).strip()}\n"
            "Install pgvector 0.8 or later on the server, and have a superuser run "
            "CREATE EXTENSION vector"
        ) from error
    found = "SELECT extnamespace::regnamespace::text, extversion FROM pg_extension"
    schema, version = connection.execute(text(f"{found} WHERE extname = 'vector'")).one()
    if [int(part) for part in version.split(".")[:2]] < [0, 8]:
        raise SchemaError(f"slosh-db needs pgvector 0.8 or later, not {version}")
    return str(schema)


def _set_path(connection: Connection, path: str) -> None:
    connection.execute(text("SELECT set_config('search_path', :path, true)"), {"path": path})


def _scalar(connection: Connection, statement: str) -> Any:
    return connection.scalar(text(statement))
