"""A Django connection, as the shared code sees it."""

from collections.abc import Sequence
from typing import Any

from django.db.backends.signals import connection_created

from slosh_db.orm.shared import Run, arrays, encoders, indexing
from slosh_db.storage import address


def runner(connection: Any) -> Run:
    """It bypasses Django's query log, so that a test's count of queries does not vary."""

    def run(statement: str, /, *params: Any) -> Sequence[Sequence[Any]]:
        connection.ensure_connection()
        connection.validate_no_broken_transaction()
        with connection.wrap_database_errors, connection.connection.cursor() as cursor:
            cursor.execute(statement, params or None)
            return cursor.fetchall() if cursor.description else []

    return run


def place_of(connection: Any, field: Any) -> encoders.Place:
    table = connection.ops.quote_name(field.model._meta.db_table)
    database = connection.alias, connection.settings_dict["NAME"]
    return encoders.Place(database, table, field.attachment.collection)


def note_write(connection: Any, copy: encoders.Copy) -> None:
    params = _params(connection)
    indexing.note_write(copy, params, id(connection), lambda: connection.in_atomic_block)


def sends_binary(connection: Any) -> bool:
    """Only with the option server_side_binding does Django's driver send anything but text."""
    return bool(vars(connection).get("slosh_sends_binary"))


def _params(connection: Any) -> address.Params:
    known = vars(connection).get("slosh_params")
    if known is None:
        known = connection.slosh_params = indexing.params_of(connection.connection) or {}
    return dict(known)


def _connected(connection: Any, **_: Any) -> None:
    connection.slosh_params = None
    if connection.vendor == "postgresql" and connection.features.uses_server_side_binding:
        arrays.register(connection.connection.adapters)
        connection.slosh_sends_binary = True


connection_created.connect(_connected)
