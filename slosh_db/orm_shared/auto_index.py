"""Have a collection's index built in the background, after an application has written to it.

The build is never less secure than the application's own connection. Where libpq can connect in
the same way, Python builds. Elsewhere the server does, through the application's own driver.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import slosh_db
from slosh_db.base import constants
from slosh_db.base.progress import Progress
from slosh_db.maintain.index import background
from slosh_db.orm_shared import client_vectors
from slosh_db.storage import address
from slosh_db.storage.schema import Run

# Is given a way to run statements on a connection, and that connection's libpq parameters.
Work = Callable[[Run, address.Params | None], Any]


class Route(NamedTuple):
    """The way to a writer's database.

    `params` are None where libpq has none that are as secure. `reconnect` does some work in one
    transaction, on a new connection that is made as the application's are.
    """

    database: Hashable
    params: address.Params | None
    reconnect: Callable[[Work], Any]


def note_write(
    copy: client_vectors.EncoderCopy, route: Route, writer: Hashable, is_open: Callable[[], bool]
) -> None:
    """`is_open` tells if the writer has yet to commit."""
    job = _Job(copy.collection_id, copy.name, route, copy.role)
    background.schedule((route.database, copy.collection_id), job, writer, is_open)


def params_of(driver_connection: object) -> address.Params | None:
    """What a connection of psycopg or psycopg2 was really made with. None for other drivers."""
    info = getattr(driver_connection, "info", None)
    if not hasattr(info, "password"):
        return None
    return address.without_environment(address.libpq_params(info))


@dataclass
class _Job:
    collection_id: int
    name: str
    route: Route
    role: str | None

    def params(self) -> address.Params | None:
        if self.route.params is None:
            return None
        params = dict(self.route.params)
        if params.get("password"):
            # It may have expired since the writer connected, as an IAM token does.
            with suppress(Exception):  # of the application's own code
                fresh = self.route.reconnect(lambda _, found: found)
                if all(fresh.get(name) == params.get(name) for name in ("host", "user")):
                    params["password"] = fresh["password"]
        if self.role is not None:
            role = self.role.replace("\\", "\\\\").replace(" ", "\\ ")
            params["options"] = f"{params.get('options', '')} -c role={role}"
        return params

    def reindex(self, engine: Any, progress: Progress) -> None:
        with slosh_db.connect(engine, cache_mb=0) as database:
            if database.collection(self.name).reindex(if_needed=True, progress=progress):
                client_vectors.forget()

    def reindex_in_sql(self) -> None:
        def work(run: Run, _: object) -> None:
            run("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
            for setting, value in {
                "application_name": constants.BACKGROUND_NAME,
                "statement_timeout": "0",
                "idle_in_transaction_session_timeout": f"{constants.SWITCH_SILENCE_SECONDS}s",
                "role": self.role,
            }.items():
                if value is not None:
                    run("SELECT set_config(%s, %s, true)", setting, value)
            run(
                "SELECT slosh.reindex(%s, true) FROM slosh._upkeep_state(%s, %s)"
                " WHERE due AND NOT under_way",
                *(self.name, self.collection_id, self.name),
            )

        self.route.reconnect(work)
