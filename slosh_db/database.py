"""Connecting, and the collections of a database."""

import os
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Self

from sqlalchemy import Engine

from slosh_db.base import options
from slosh_db.catalog import definition
from slosh_db.catalog.definition import CollectionState
from slosh_db.collection import Collection
from slosh_db.embedding import Embedding
from slosh_db.errors import InvalidInput, NotFound, quoted
from slosh_db.hashing import HashFamily
from slosh_db.records import check_name
from slosh_db.search.cache import BucketCaches
from slosh_db.storage import address, catalog, schema
from slosh_db.storage.session import Pool, Session

if TYPE_CHECKING:
    from slosh_db.server.embedded import EmbeddedServer

Target = str | os.PathLike[str] | Engine | None


def connect(target: Target = None, *, cache_mb: float = 256, migrate: bool = False) -> "Database":
    """Open a folder (an embedded server), a postgresql:// URL or a SQLAlchemy Engine.

    The default is $SLOSH_DB, else a folder of the user's. A database without the `slosh` schema
    gets it; an older schema is only upgraded with `migrate=True`. Up to `cache_mb` megabytes of
    sketches are kept in this process to speed up repeated searches; 0 turns that off.
    """
    return Database(target, cache_mb, migrate)


class Database:
    """Close it, or use it in a `with` block. Threads may share it."""

    def __init__(self, target: Target, cache_mb: float, migrate: bool) -> None:
        budget = options.positive("cache_mb", cache_mb) if cache_mb != 0 else 0
        self._caches = BucketCaches(int(budget * 2**20))
        self._collections: dict[int, Collection] = {}
        server = None
        if isinstance(target, Engine) and target.dialect.driver == "psycopg":
            if target.dialect.is_async:
                raise InvalidInput("connect needs a synchronous Engine, or its URL")
            self._params: Callable[[], address.Params] = lambda: address.params_of(target)
            engine = target
        else:
            # COPY needs psycopg 3, so an engine with another driver only lends its URL.
            place = (
                address.params_of(target) if isinstance(target, Engine) else address.locate(target)
            )
            if isinstance(place, Path):
                from slosh_db.server.embedded import EmbeddedServer

                server = EmbeddedServer(place)
                server.join()
                self._params = server.params
            else:
                self._params = place.copy
            engine = address.engine_for(self._params, server.log if server else str)
        self._pool = Pool(engine, owned=engine is not target)
        # Tied to the caches, which each Collection keeps alive after its Database is dropped.
        self._release = weakref.finalize(self._caches, _release, self._pool, server)
        try:
            schema.open_schema(self._pool, migrate)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._caches.clear()
        self._release()

    @property
    def engine(self) -> Engine:
        """A SQLAlchemy engine for this database, for an application's own use."""
        return self._pool.engine

    @property
    def url(self) -> str:
        """A URL that libpq accepts, without any password."""
        return address.public_url(self._params())

    def create_collection(
        self,
        name: str,
        dim: int,
        *,
        embedding: Embedding | str | None = None,
        hashing: HashFamily | str | None = None,
        normalize: str | None = None,
        exist_ok: bool = False,
    ) -> Collection:
        """`normalize` is "center", "unit" or "lonlat". With `exist_ok`, an existing collection
        is returned, provided that it agrees with the options that are given."""
        with self._pool.begin() as connection:
            definition.create(connection, name, dim, embedding, hashing, normalize, exist_ok)
        return self.collection(name)

    def collection(self, name: str) -> Collection:
        def work(session: Session) -> Collection:
            found = session.value("collection_id", name=check_name(name))
            if found not in self._collections:
                self._collections[found] = Collection(
                    CollectionState(session, found, name), self._caches
                )
            return self._collections[found]

        return self._pool.retrying(work)

    def collections(self) -> list[str]:
        """The names, sorted."""
        return self._pool.retrying(lambda session: session.column("collection_names"))

    def drop_collection(self, name: str) -> None:
        """Delete the collection and its sets. A table that it followed keeps its rows."""
        with self._pool.begin() as connection:
            dropped = catalog.drop(connection, check_name(name))
        if dropped is None:
            raise NotFound(f"there is no collection {quoted(name)}")
        self._collections.pop(dropped, None)
        self._caches.drop(dropped)

    def distribute(self, shards: int = 32) -> bool:
        """Spread all collections over a Citus cluster. Returns False if they already are."""
        shards = options.whole("shards", shards, 1, 64_000)
        with self._pool.session() as session:
            self._pool.citus = session.value("has_citus")
            if not self._pool.citus:
                raise InvalidInput("this database has no Citus: run CREATE EXTENSION citus first")
            if not session.value("citus_workers"):
                raise InvalidInput("this Citus cluster has no workers: see citus_add_node")
            with session.transaction():
                spread = bool(session.value("distribute", shards=shards))
        schema.open_schema(self._pool, upgrade=True)  # the functions' settings depend on it
        return spread


def _release(pool: Pool, server: "EmbeddedServer | None") -> None:
    pool.close()
    if server is not None:
        server.leave()
