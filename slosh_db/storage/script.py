"""The one statement that installs or upgrades the schema, put together from the files in sql/."""

import hashlib
import re
from functools import cache
from pathlib import Path
from textwrap import indent

from slosh_db.storage.statements import SQL_FOLDER, read

# Oldest first. Each after the first has a file in migrations/versions that leads to it.
REVISIONS = ["0001", "0002", "0003"]

# A function ends with its body, and a comment with its text.
_STATEMENT = re.compile(r"^CREATE .*?\$\$;$|^COMMENT ON .*?';$", re.MULTILINE | re.DOTALL)


def migrations_folder() -> Path:
    package = Path(__file__).parent.parent
    shipped = package / "migrations"
    return shipped if shipped.is_dir() else package.parent / "migrations"


@cache
def checksum() -> str:
    """Of all the SQL that is installed. A client runs only against a schema with its own."""
    schema = map(read, sorted(SQL_FOLDER.glob("schema/*.sql")))
    return hashlib.sha256("".join([_functions(), *schema]).encode()).hexdigest()


def install_script() -> str:
    functions = _functions()
    definitions = re.findall(_STATEMENT, functions)
    views = _schema_file("views")
    values = {
        "revision": REVISIONS[-1],
        "checksum": checksum(),
        "function_names": _names("FUNCTION", functions),
        "view_names": _names("VIEW", views),
        "tables": _quoted(_schema_file("tables")),
        "revisions": "\n".join(map(_revision_step, REVISIONS[1:])),
        "definitions": "ARRAY[" + ", ".join(map(_quoted, definitions)) + "]",
        "views": _quoted(views),
        "policies": _quoted(_schema_file("policies")),
    }
    return re.sub(r"\{([a-z_]+)\}", lambda match: values[match[1]], _schema_file("install"))


def _functions() -> str:
    files = sorted(SQL_FOLDER.glob("*/*.sql"))
    return "\n".join(read(path) for path in files if path.parent.name not in ("queries", "schema"))


def _schema_file(name: str) -> str:
    return read(SQL_FOLDER / "schema" / f"{name}.sql")


def _revision_step(revision: str) -> str:
    (path,) = migrations_folder().glob(f"versions/{revision}_*.sql")
    opening = indent(f"IF installed < '{revision}' THEN\n    EXECUTE ", " " * 8)
    return f"{opening}{_quoted(path.read_text('utf-8'))};\n        END IF;"


def _names(kind: str, sql: str) -> str:
    names = sorted(set(re.findall(rf"^CREATE OR REPLACE {kind} slosh\.(\w+)", sql, re.MULTILINE)))
    return "'{" + ",".join(names) + "}'"


def _quoted(sql: str) -> str:
    return f"$sql$\n{sql.strip()}\n$sql$"
