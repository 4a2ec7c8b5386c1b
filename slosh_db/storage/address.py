"""Where a database is, and connecting to it. No error here repeats a password."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

import psycopg
from platformdirs import user_data_path
from psycopg.conninfo import conninfo_to_dict, make_conninfo
from psycopg.pq import Conninfo, PGconn, Ping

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
    if find_spec("fcntl") is None:
        raise InvalidInput("the embedded server does not run on Windows: give a postgresql:// URL")
    return Path(target).expanduser().resolve()


def public_url(params: Params) -> str:
    """A URL for libpq, without secrets."""
    rest = {name: value for name, value in params.items() if "password" not in name}
    database = quote(rest.pop("dbname", ""), safe="")
    return f"postgresql:///{database}?{urlencode(rest, quote_via=quote, safe='/')}".rstrip("?")


def database_of(params: Params) -> tuple[str, ...]:
    """What tells databases apart, whatever the role."""
    return tuple(str(params.get(name)) for name in ("host", "port", "dbname"))


def libpq_variables() -> set[str]:
    return {option.envvar.decode() for option in Conninfo.get_defaults() if option.envvar}


def without_environment(params: Params) -> Params:
    """Adds libpq's default for each option that a PG... variable would otherwise set."""
    return {
        option.keyword.decode(): (option.compiled or b"").decode()
        for option in Conninfo.get_defaults()
        if option.envvar and option.envvar.decode() in os.environ
        if option.keyword not in (b"service", b"application_name", b"connect_timeout")
    } | params


def turns_clients_away(params: Params) -> bool:
    """Whether an embedded server is starting, stopping or recovering."""
    with _without_service():
        return PGconn.ping(os.fsencode(make_conninfo(**_DEFAULTS | params))) == Ping.REJECT


def connect(params: Params, server_log: Callable[[], str] | None = None) -> psycopg.Connection[Any]:
    given: Params = _DEFAULTS | params | {"client_encoding": "utf8"}
    try:
        with _without_service() if server_log else nullcontext():
            connection = psycopg.connect(**given)
    except psycopg.Error as error:
        told = server_log() if server_log else ""
        raise ServerError(f"cannot reach the server: {error}\n{told}".strip()) from None
    # Statements are prepared only where we ask for it: a pooler may not support them.
    connection.prepare_threshold = 2**31
    return connection


@contextmanager
def _without_service() -> Iterator[None]:
    """No parameter can turn $PGSERVICE off, and it is not meant for an embedded server."""
    service = os.environ.pop("PGSERVICE", None)
    try:
        yield
    finally:
        if service is not None:
            os.environ["PGSERVICE"] = service


def libpq_params(info: Any) -> Params:
    """From a connection of psycopg or psycopg2, whose libpq may be newer than ours."""
    given = getattr(info, "dsn_parameters", None) or info.get_parameters()
    defaults = {one.keyword.decode(): one.compiled for one in Conninfo.get_defaults()}
    params = {
        name: value
        for name, value in given.items()
        if name in defaults and value.encode() not in (defaults[name], b"")
    }
    return params | ({"password": info.password} if info.password else {})


def _parse(text: str) -> Params:
    # SQLAlchemy writes a space in a URL's query as +, which libpq would take as it stands.
    base, mark, query = text.partition("?")
    if re.match(r"postgres(ql)?\+\w+://", text) or re.search(r"options=-(c\+|[^&]*\+-)", query):
        text = base + mark + query.replace("+", "%20")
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
