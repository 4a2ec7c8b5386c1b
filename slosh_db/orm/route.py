"""The way from a background thread to the database of an application's SQLAlchemy connection."""

import asyncio
from functools import partial
from typing import Any

from sqlalchemy import URL, Connection, Engine
from sqlalchemy.util import greenlet_spawn

from slosh_db.orm import connections
from slosh_db.orm_shared import auto_index
from slosh_db.storage import address


def route_of(connection: Connection) -> auto_index.Route:
    if "slosh_params" not in connection.info:
        connection.info["slosh_params"] = _params(connection)
    params, engine = connection.info["slosh_params"], connection.engine
    database = address.database_of(params) if params else engine.pool
    return auto_index.Route(database, params, partial(_reconnect, engine))


def _params(connection: Connection) -> address.Params | None:
    driver_connection = connection.connection.driver_connection
    if connection.dialect.driver == "asyncpg":
        return _asyncpg_params(driver_connection, connection.engine.url)
    return auto_index.params_of(driver_connection)


def _asyncpg_params(driver_connection: Any, url: URL) -> address.Params | None:
    """None unless TLS is as the URL says: libpq cannot be given an SSLContext."""
    try:  # asyncpg has no public way to tell these
        given, place = driver_connection._params, driver_connection._addr
        mode = given.sslmode.name.replace("_", "-")
        if callable(given.password) or (given.ssl and mode != url.query.get("ssl", "prefer")):
            return None
    except AttributeError:
        return None
    host, port = place.split("/.s.PGSQL.") if isinstance(place, str) else place[:2]
    params = {"host": host, "port": port, "dbname": given.database, "user": given.user}
    # Both libraries take their certificates from the same variables and files.
    return params | {"password": given.password, "sslmode": mode}


def _reconnect(engine: Engine, work: auto_index.Work) -> Any:
    # A copy of the pool runs the application's creator and events, and takes none of its places.
    spare = Engine(engine.pool.recreate(), engine.dialect, engine.url)

    def visit() -> Any:
        try:
            with spare.connect() as connection:
                connection.execution_options(isolation_level="READ COMMITTED")
                with connection.begin():
                    return work(connections.runner(connection), _params(connection))
        finally:
            spare.pool.dispose()

    return asyncio.run(greenlet_spawn(visit)) if engine.dialect.is_async else visit()
