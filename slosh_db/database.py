"""Connecting, and the collections of a database."""

import os
import weakref
from collections.abc import Sequence
from typing import Self

from sqlalchemy import Engine

from slosh_db.base import options
from slosh_db.catalog import create, definition
from slosh_db.catalog.encoder import Encoder
from slosh_db.catalog.state import CollectionState
from slosh_db.collection import Collection
from slosh_db.embedding import Embedding
from slosh_db.errors import AlreadyExists, InvalidInput, quoted
from slosh_db.hashing import HashFamily
from slosh_db.records import check_fields, check_name
from slosh_db.search.cache.buckets import BucketCaches
from slosh_db.server.access import Access
from slosh_db.storage.session import Session

Target = str | os.PathLike[str] | Engine | None


def connect(target: Target = None, *, cache_mb: float = 256, migrate: bool = False) -> "Database":
    """Open a database. One without the `slosh` schema gets it.

    Args:
        target: A folder for an embedded server, a postgresql:// URL or a SQLAlchemy Engine.
            The default is $SLOSH_DB, or else a folder of the user's.
        cache_mb: How many megabytes of the index to keep in memory for repeated searches, or 0.
            `search` finds the same sets either way; `containing` may differ below `recall=1`.
        migrate: Whether to upgrade the schema of an older release. Back it up first.

    Returns:
        The database. Close it, or use it in a `with` block.

    Raises:
        ServerError: If the server cannot be started or reached.
        SchemaError: If there is no pgvector, or the schema is of another release.
        InvalidInput: If the target cannot be understood.
    """
    return Database(target, cache_mb, migrate)


class Database:
    """The collections of one PostgreSQL database. Get one from `connect`.

    Threads may share it, and so may forked processes, which open connections of their own.
    """

    def __init__(self, target: Target, cache_mb: float, migrate: bool) -> None:
        budget = options.positive("cache_mb", cache_mb) if cache_mb != 0 else 0
        self._caches = BucketCaches(int(budget * 2**20))
        self._collections: dict[tuple[int, str], Collection] = {}
        self._access = Access(target)
        self._pool = self._access.pool
        # Tied to the caches, which each Collection keeps alive after its Database is dropped.
        self._release = weakref.finalize(self._caches, self._access.close)
        try:
            self._pool.open_schema(migrate)
            if migrate:
                self._embed_what_sql_could_not()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Give back the connections, and stop an embedded server that nobody else uses."""
        self._caches.clear()
        self._release()

    @property
    def engine(self) -> Engine:
        """A SQLAlchemy engine for this database, for an application's own use."""
        return self._pool.engine

    @property
    def url(self) -> str:
        """A URL that libpq accepts, without any password."""
        return self._access.url

    def create_collection(
        self,
        name: str,
        dim: int,
        *,
        preset: str | None = None,
        embedding: Embedding | str | None = None,
        hashing: HashFamily | str | None = None,
        normalize: str | None = None,
        fields: Sequence[str] | None = None,
        exist_ok: bool = False,
    ) -> Collection:
        """Create an empty collection.

        Args:
            name: Any text of up to 256 bytes.
            dim: How many coordinates a point has.
            preset: The options for a kind of data: "shapes", "rotated-shapes", "features",
                "tracks" or "parts".
            embedding: An embedding or its name, in place of a preset.
            hashing: A hash family or its name.
            normalize: "center", "unit", "lonlat" or "cosine".
            fields: The metadata fields to give an ordered index, which filters then use.
            exist_ok: Whether to accept an existing collection that has the options given here.

        Returns:
            The collection.

        Raises:
            AlreadyExists: If the name is taken, without `exist_ok`.
            InvalidInput: If an option cannot be used, or differs from the existing collection's.
        """
        encoder, chosen = Encoder.define(dim, embedding, normalize, preset), check_fields(fields)
        self._pool.inspect()  # notices a restart
        with self._pool.session() as session, session.transaction():
            existing = create.create(session.execute, check_name(name), encoder, hashing, chosen)
        if existing is not None:
            if not exist_ok:
                raise AlreadyExists(f"collection {quoted(name)} already exists")
            given = {"dim": dim, "preset": preset, "normalize": normalize, "embedding": embedding}
            wanted = create.row(encoder, hashing) | {"fields": chosen}
            create.check_agrees(existing, wanted, hashing=hashing, fields=chosen, **given)
        return self.collection(name)

    def collection(self, name: str) -> Collection:
        """Open the collection with this `name`.

        Returns:
            The collection.

        Raises:
            NotFound: If there is none.
        """

        def work(session: Session) -> Collection:
            found = session.value("collection_id", name=check_name(name)), name
            if found in self._collections:
                self._collections[found]._state.reload(session)
            else:
                state = CollectionState(self._pool, definition.load(session, *found, None))
                self._collections[found] = Collection(state, self._caches)
            return self._collections[found]

        return self._pool.retrying(work)

    def collections(self) -> list[str]:
        """List the collections.

        Returns:
            Their names, sorted.
        """
        return self._pool.retrying(lambda session: session.column("collection_names"))

    def drop_collection(self, name: str) -> None:
        """Delete the collection with this `name` and its sets. A followed table keeps its rows.

        Raises:
            NotFound: If there is none.
        """
        self._pool.change("drop_collection", name=check_name(name))
        for collection_id, _ in [held for held in list(self._collections) if held[1] == name]:
            self._collections.pop((collection_id, name), None)
            self._caches.drop(collection_id)

    def distribute(self, shards: int = 32) -> bool:
        """Spread all collections over a Citus cluster.

        Args:
            shards: How many parts each large table gets.

        Returns:
            False if they were spread already.

        Raises:
            InvalidInput: If the database has no Citus, or the cluster has no workers.
        """
        shards = options.whole("shards", shards, 1, 64_000)
        self._pool.inspect()
        if not self._pool.server.citus:
            raise InvalidInput("this database has no Citus: run CREATE EXTENSION citus first")
        if not self._pool.value("citus_workers"):
            raise InvalidInput("this Citus cluster has no workers: see citus_add_node")
        spread = bool(self._pool.change("distribute", shards=shards))
        self._pool.open_schema(upgrade=True)  # the functions' settings depend on it
        return spread

    def _embed_what_sql_could_not(self) -> None:
        """After pgvector was dropped, an upgrade restores only the vectors that SQL can compute."""
        for collection in map(self.collection, self.collections()):
            if self._pool.value("lacks_vectors", **collection._state.definition.scope):
                collection.check(repair=True)
