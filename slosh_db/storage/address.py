"""Where a database is, and an engine for it. No error here repeats a password."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

import psycopg
from platformdirs import user_data_path
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import Engine, create_engine

from slosh_db.errors import InvalidInput, ServerError

Params = dict[str, Any]

_DEFAULTS: Params = {
    "connect_timeout": 10,
    "fallback_application_name": "slosh-db",
    "keepalives_idle": 60,
}


def locate(target: str | os.PathLike[str] | None) -> Path | Params:
    """A folder for the embedded server, or libpq's parameters for another one."""
    if target is None:
        target = os.environ.get("SLOSH_DB") or user_data_path("slosh-db")
    if not isinstance(target, str | os.PathLike) or target == "":
        raise InvalidInput(
            "the database must be a folder, a postgresql:// URL or a synchronous Engine"
        )
    if isinstance(target, str) and re.search(
        r"://|^postgres\w*:|\b(host|dbname|password)=", target
    ):
        return _parse(target.strip())
    return Path(target).expanduser().resolve()


def params_of(engine: Engine) -> Params:
    if engine.dialect.name != "postgresql":
        raise InvalidInput(f"the engine must be for PostgreSQL, not {engine.dialect.name}")
    return _parse(engine.url.render_as_string(hide_password=False))


def public_url(params: Params) -> str:
    """A URL for libpq, without secrets."""
    rest = {name: value for name, value in params.items() if "password" not in name}
    database = quote(rest.pop("dbname", ""), safe="")
    return f"postgresql:///{database}?{urlencode(rest, quote_via=quote, safe='/')}".rstrip("?")


def engine_for(params: Callable[[], Params], server_log: Callable[[], str] = str) -> Engine:
    def connect() -> psycopg.Connection[Any]:
        given: Params = _DEFAULTS | params() | {"client_encoding": "utf8"}
        try:
            connection = psycopg.connect(**given)
        except psycopg.Error as error:
            raise ServerError(f"cannot reach the server: {error}\n{server_log()}".strip()) from None
        # Statements are prepared only where we ask for it: a pooler may not support them.
        connection.prepare_threshold = 2**31
        return connection

    # No cap on connections: a rebuild needs two at once, so a cap could starve it.
    return create_engine("postgresql+psycopg://", creator=connect, max_overflow=-1)


def _parse(text: str) -> Params:
    text = re.sub(r"^(postgres(?:ql)?)\+\w+://", r"\1://", text)
    scheme, separator, rest = text.partition("://")
    if separator and scheme not in ("postgres", "postgresql"):
        raise InvalidInput("a database URL must start with postgresql://")
    # libpq would take part of such a password for the host or the database, and show it.
    if separator and re.match(r"[^/@]*@[^?]*@|[^/@:]*:[^/@]*/[^?]*@", rest):
        raise InvalidInput("write @ and / in the URL's password as %40 and %2F")
    try:
        return conninfo_to_dict(text)
    except (psycopg.Error, UnicodeError):
        raise InvalidInput(
            "the database URL cannot be read. Its form is postgresql://USER:PASSWORD@HOST:PORT/NAME"
            ", with special characters percent-encoded"
        ) from None
