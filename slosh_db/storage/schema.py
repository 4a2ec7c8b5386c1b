"""Tell which schema a database has, and install or upgrade it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from slosh_db.base import constants
from slosh_db.errors import SchemaError
from slosh_db.storage import errors, script

_PARTS = """
    SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = 'slosh' AND tablename = 'sets'),
           EXISTS (SELECT FROM pg_proc
                   WHERE proname = '_schema_version' AND pronamespace = to_regnamespace('slosh')),
           EXISTS (SELECT FROM pg_attribute JOIN pg_class c ON c.oid = attrelid
                   WHERE relname = 'vectors' AND relnamespace = to_regnamespace('slosh')
                     AND attname = 'embedding')"""


class Run(Protocol):
    """Runs a statement on our connection or on an application's. %s stands for each parameter."""

    def __call__(self, statement: str, /, *params: Any) -> Sequence[Sequence[Any]]: ...


class Installed(NamedTuple):
    revision: str
    checksum: str | None
    has_vectors: bool


def installed(run: Run) -> Installed | None:
    tables, versioned, has_vectors = run(_PARTS)[0]
    if not tables:
        return None
    if not versioned:
        return Installed(script.REVISIONS[0], None, has_vectors)
    revision, checksum = run("SELECT * FROM slosh._schema_version()")[0]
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


def install_with(run: Run, upgrade: bool) -> None:
    """Install the schema if there is none. With `upgrade`, also bring an older one up to date."""
    if not upgrade and installed(run) is None:
        run(f"SELECT pg_advisory_xact_lock({constants.LOCK_CLASS}, 0)::text")
    if not upgrade and (found := installed(run)) is not None:
        require_current(found)
        return
    try:
        run(script.install_script())
    except Exception as error:  # of any driver
        cause = getattr(error, "orig", None) or error
        if errors.sqlstate(cause) == "55000":
            raise SchemaError(str(errors.ours(cause))) from error
        raise
