"""Have a collection's index built in the background, after an application has written to it."""

from collections.abc import Callable, Hashable
from typing import Any

import slosh_db
from slosh_db.base.progress import Progress
from slosh_db.maintain.index import background
from slosh_db.orm_shared import client_vectors
from slosh_db.storage import address


def note_write(
    copy: client_vectors.EncoderCopy,
    params: address.Params,
    writer: Hashable,
    is_open: Callable[[], bool],
) -> None:
    """`params` lead to the writer's database, and `is_open` tells if it has yet to commit."""
    if copy.role is not None:
        role = copy.role.replace("\\", "\\\\").replace(" ", "\\ ")
        params = params | {"options": f"{params.get('options', '')} -c role={role}"}
    background.schedule(
        background.Job(copy.collection_id, copy.name, params, _reindex), writer, is_open
    )


def params_of(driver_connection: object) -> address.Params | None:
    """What a connection of psycopg or psycopg2 was really made with. None for other drivers."""
    info = getattr(driver_connection, "info", None)
    return address.libpq_params(info) if hasattr(info, "password") else None


def _reindex(engine: Any, name: str, progress: Progress) -> None:
    with slosh_db.connect(engine, cache_mb=0) as database:
        if database.collection(name).reindex(if_needed=True, progress=progress):
            client_vectors.forget()
