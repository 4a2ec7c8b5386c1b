"""Tell which schema a database has, and install or upgrade it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import psycopg
from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from slosh_db.errors import SchemaError
from slosh_db.storage import errors, script

Execute = Callable[[str], Sequence[Sequence[Any]]]

_PARTS = """
    SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = 'slosh' AND tablename = 'sets'),
           EXISTS (SELECT FROM pg_proc
                   WHERE proname = '_schema_version' AND pronamespace = to_regnamespace('slosh')),
           EXISTS (SELECT FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
                   WHERE relname = 'vectors' AND relnamespace = to_regnamespace('slosh')
                     AND attname = 'embedding')"""


class Installed(NamedTuple):
    revision: str
    checksum: str | None
    has_vectors: bool


def installed(execute: Execute) -> Installed | None:
    tables, versioned, has_vectors = execute(_PARTS)[0]
    if not tables:
        return None
    if not versioned:
        return Installed(script.REVISIONS[0], None, has_vectors)
    revision, checksum = execute("SELECT * FROM slosh._schema_version()")[0]
    return Installed(revision, checksum, has_vectors)


def require_current(found: Installed | None) -> None:
    current = script.REVISIONS[-1]
    if found is None:
        raise SchemaError("the database has no slosh schema. Connecting again installs it")
    if found.revision > current:
        raise SchemaError(
            f"the database has schema {found.revision}, from a newer slosh-db; "
            f"this one knows up to {current}. Upgrade the package"
        )
    if not found.has_vectors:
        raise SchemaError(
            "pgvector was dropped from this database, as DROP SCHEMA public CASCADE does, and the "
            "stored vectors went with it. The raw sets are whole: `slosh migrate` creates "
            "pgvector again and rebuilds the vectors from them"
        )
    if found.revision < current:
        raise SchemaError(
            f"the database has the older schema {found.revision}, and this slosh-db needs "
            f"{current}. Back it up, then run `slosh migrate`"
        )
    if found.checksum != script.checksum():
        raise SchemaError(
            "the database's slosh functions are from another build of slosh-db. "
            "`slosh migrate` installs those of this one"
        )


def install_with(execute: Execute, upgrade: bool) -> None:
    """Install the schema if there is none. With `upgrade`, also bring an older one up to date."""
    if not upgrade and installed(execute) is None:
        execute(f"SELECT pg_advisory_xact_lock({script.INSTALL_LOCK}, 0)::text")
    if not upgrade and (found := installed(execute)) is not None:
        require_current(found)
        return
    try:
        execute(script.install_script())
    except (psycopg.Error, DBAPIError) as error:
        cause = getattr(error, "orig", None) or error
        if errors.sqlstate(cause) == "55000":
            raise SchemaError(str(errors.ours(cause))) from error
        raise


def executor(connection: Connection) -> Execute:
    """For a SQLAlchemy connection with any driver, which may be an application's own."""

    def execute(statement: str) -> Sequence[Sequence[Any]]:
        result = connection.exec_driver_sql(statement, execution_options={"no_parameters": True})
        return result.all() if result.returns_rows else []

    return execute


def install(connection: Connection) -> None:
    install_with(executor(connection), upgrade=False)
