"""A Django connection, as the shared code sees it."""

import weakref
from collections.abc import Sequence
from functools import partial
from typing import Any

from django.db.backends.signals import connection_created

from slosh_db.orm_shared import arrays, auto_index, client_vectors
from slosh_db.orm_shared.spec import CollectionSpec
from slosh_db.storage import address
from slosh_db.storage.schema import Run


def runner(connection: Any) -> Run:
    """It bypasses Django's query log, so that a test's count of queries does not vary."""

    def run(statement: str, /, *params: Any) -> Sequence[Sequence[Any]]:
        connection.ensure_connection()
        connection.validate_no_broken_transaction()
        with connection.wrap_database_errors, connection.connection.cursor() as cursor:
            cursor.execute(statement, params or None)
            return cursor.fetchall() if cursor.description else []

    return run


def place_of(connection: Any, field: Any) -> client_vectors.Place:
    table = connection.ops.quote_name(field.model._meta.db_table)
    database = connection.alias, connection.settings_dict["NAME"]
    spec = getattr(field, "spec", None)
    declared = isinstance(spec, CollectionSpec)
    return client_vectors.Place(
        database, table, field.spec.collection if declared else columns_of(field)
    )


def columns_of(field: Any) -> client_vectors.Columns:
    return client_vectors.Columns(field.column, field.model._meta.pk.column)


def note_write(connection: Any, compiler: Any, copy: client_vectors.EncoderCopy) -> None:
    if vars(connection).get("slosh_route") is None:
        params = auto_index.params_of(connection.connection)
        reconnect = partial(_reconnect, connection.copy())  # a test run changes the settings
        connection.slosh_route = auto_index.Route(
            address.database_of(params or {}), params, reconnect
        )
    # A statement may be a transaction of its own, which lasts as long as its compiler does.
    running = weakref.ref(compiler)
    auto_index.note_write(
        copy,
        connection.slosh_route,
        id(connection),
        lambda: connection.in_atomic_block or running() is not None,
    )


def sends_binary(connection: Any) -> bool:
    """Only with the option server_side_binding does Django's driver send anything but text."""
    return bool(vars(connection).get("slosh_sends_binary"))


def _reconnect(original: Any, work: auto_index.Work) -> Any:
    connection = original.copy()
    try:
        connection.set_autocommit(False)
        result = work(runner(connection), auto_index.params_of(connection.connection))
        connection.commit()
        return result
    finally:
        connection.close()


def _connected(connection: Any, **_: Any) -> None:
    connection.slosh_route = None
    if connection.vendor == "postgresql" and connection.features.uses_server_side_binding:
        arrays.register(connection.connection.adapters)
        connection.slosh_sends_binary = True


connection_created.connect(_connected)
