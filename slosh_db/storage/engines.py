"""SQLAlchemy's engines: making one, reading where one leads, and translating their errors."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import psycopg
from sqlalchemy import Engine, create_engine, exc

from slosh_db.errors import InvalidInput, ServerError
from slosh_db.storage import address
from slosh_db.storage.errors import ours, raise_lost_interrupt

_IDENTITY = """
    SELECT current_database()::text, current_user::text, current_setting('port'),
           extract(epoch FROM pg_postmaster_start_time())::text"""


def engine_for(connect: Callable[[], psycopg.Connection[Any]]) -> Engine:
    # No cap on connections: a rebuild needs two at once, so a cap could starve it.
    return create_engine("postgresql+psycopg://", creator=connect, max_overflow=-1)


def params_of(engine: Engine) -> address.Params:
    """libpq's parameters for the database and the role that the engine itself reaches.

    The URL does not tell: `connect_args`, a `creator` or an event may overrule it.
    """
    if engine.dialect.name != "postgresql":
        raise InvalidInput(f"the engine must be for PostgreSQL, not {engine.dialect.name}")
    url = engine.url
    params = url.translate_connect_args(username="user", database="dbname")
    params |= {name: ",".join(values) for name, values in url.normalized_query.items()}
    if engine.dialect.is_async:
        return params
    # A copy of the pool, whose own connections may be all taken.
    spare = engine.pool.recreate()
    try:
        with closing(spare.connect()) as lent, closing(lent.cursor()) as cursor:
            cursor.execute(_IDENTITY)
            identity = tuple(cursor.fetchone() or ())
            if hasattr(info := getattr(lent.driver_connection, "info", None), "password"):
                params = address.libpq_params(info)
    except engine.dialect.loaded_dbapi.Error as error:
        raise ours(error) from error
    finally:
        spare.dispose()
    if engine.dialect.driver != "psycopg":
        with address.connect(params) as own:
            if own.execute(_IDENTITY).fetchone() != identity:
                raise InvalidInput(
                    f"this {engine.dialect.driver} engine reaches a database, or takes on a role, "
                    "that its parameters do not name. Give an engine for psycopg 3, or a URL"
                )
    return params


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except exc.DBAPIError as error:
        raise_lost_interrupt(error)
        raise ours(error.orig or error) from error
    except exc.TimeoutError as error:
        raise ServerError(f"the engine's pool has no free connection: {error}") from error
    except (exc.SQLAlchemyError, psycopg.Error) as error:
        raise_lost_interrupt(error)
        raise ours(error) from error
