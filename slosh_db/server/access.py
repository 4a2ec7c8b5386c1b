"""The way to a database: a pool of connections, and the embedded server behind it, if any."""

import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING

from sqlalchemy import Engine

from slosh_db.errors import InvalidInput
from slosh_db.storage import address, engines
from slosh_db.storage.pool import Pool

if TYPE_CHECKING:
    from slosh_db.server.embedded import EmbeddedServer


class Access:
    """It does not look at the schema, so it also serves for backing up an older one."""

    def __init__(self, target: str | os.PathLike[str] | Engine | None) -> None:
        self.server: EmbeddedServer | None = None
        self.params: Callable[[], address.Params]
        if isinstance(target, Engine) and target.dialect.driver == "psycopg":
            if target.dialect.is_async:
                raise InvalidInput("connect needs a synchronous Engine, or its URL")
            self.params = cache(partial(engines.params_of, target))
            self.pool = Pool(target, owned=False)
            return
        # COPY needs psycopg 3, so an engine with another driver only shows the way.
        place = engines.params_of(target) if isinstance(target, Engine) else address.locate(target)
        if isinstance(place, Path):
            from slosh_db.server import embedded

            self.server = embedded.EmbeddedServer(place)
            self.server.join()
            self.params = self.server.params
        else:
            self.params = place.copy
        params, log = self.params, self.server.log if self.server else None
        engine = engines.engine_for(lambda: address.connect(params(), log))
        if isinstance(target, Engine) and target.get_execution_options().get("postgresql_readonly"):
            engine.update_execution_options(postgresql_readonly=True)
        self.pool = Pool(engine, owned=True)

    @property
    def url(self) -> str:
        return address.public_url(self.params())

    def close(self) -> None:
        self.pool.close()
        if self.server is not None:
            self.server.leave()
