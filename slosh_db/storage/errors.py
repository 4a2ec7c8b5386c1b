"""Turn the errors of PostgreSQL, psycopg and SQLAlchemy into ours."""

import re

from slosh_db.errors import (
    AlreadyExists,
    InvalidInput,
    NotFound,
    SchemaError,
    ServerError,
    SloshError,
)


class ConnectionLost(ServerError):
    pass


class Conflict(ServerError):
    """The transaction met another one, and may work if it is run again."""


_BY_STATE: dict[str, type[SloshError]] = {
    "22023": InvalidInput,
    "0A000": InvalidInput,
    "P0002": NotFound,
    "42P01": NotFound,
    "42710": AlreadyExists,
    "3F000": SchemaError,
    "23505": Conflict,
    "40001": Conflict,
    "40P01": Conflict,
    "55P03": Conflict,
}


def raise_lost_interrupt(error: BaseException | None) -> None:
    """On Ctrl-C psycopg cancels its statement. If that fails first, as by a lock timeout, older
    versions raise the failure in the interrupt's place, and a retry would go on waiting.
    """
    while error is not None and not isinstance(error, KeyboardInterrupt | SystemExit):
        error = error.__context__
    if error is not None and error.__traceback__ is not None:
        caught_in = error.__traceback__.tb_frame.f_globals["__name__"]
        if caught_in.startswith("psycopg."):  # and not by a caller, who is now cleaning up
            raise error from None


def sqlstate(error: BaseException) -> str | None:
    """Each driver has its own name for it."""
    return getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)


def ours(error: BaseException) -> SloshError:
    diagnostic = getattr(error, "diag", None)
    message = getattr(diagnostic, "message_primary", None) or str(error)
    state = sqlstate(error)
    if state is None:
        unreachable = type(error).__name__ in ("OperationalError", "ConnectionTimeout")
        return ServerError(f"cannot reach the server: {message}" if unreachable else message)
    # Citus passes on a worker's error in a COPY without its code.
    if state == "XX000" and re.search("sets_pkey|lock timeout", message):
        return Conflict(message)
    if hint := getattr(diagnostic, "message_hint", None):
        message += f" ({hint})"
    return _BY_STATE.get(state, ServerError)(message)
