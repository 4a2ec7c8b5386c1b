"""What defines a collection and its index: how it is created, and a client's copy of it."""

import json
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, lru_cache, partial
from typing import Any

from sqlalchemy import Connection

from slosh_db import embedding as embeddings
from slosh_db import hashing as families
from slosh_db.base import options
from slosh_db.catalog.encoder import Encoder
from slosh_db.embedding import Embedding
from slosh_db.errors import AlreadyExists, InvalidInput, NotFound, quoted
from slosh_db.hashing import HashFamily, KMeans
from slosh_db.hashing.base import Hasher
from slosh_db.hashing.params import SearchParams, choose
from slosh_db.records import check_name
from slosh_db.storage import catalog, rows, wire
from slosh_db.storage.session import Pool, Session


class Rebuilt(Exception):
    """The index that a search used is no longer the live one."""


@dataclass(frozen=True)
class Index:
    id: int
    family: str
    hasher: Hasher
    calibration: list[SearchParams]
    size: int
    built_at: datetime

    @cached_property
    def params(self) -> Callable[[int, float, bool], SearchParams]:
        return lru_cache(64)(partial(choose, self.calibration))


@dataclass(frozen=True)
class Definition:
    encoder: Encoder
    hashing: HashFamily
    index: Index | None

    @property
    def index_id(self) -> int | None:
        return None if self.index is None else self.index.id


class CollectionState:
    """A collection's place in the database. Its copy of the definition may be out of date:
    each search and write checks it, and calls `reload` if so."""

    def __init__(self, session: Session, collection_id: int, name: str) -> None:
        self.pool: Pool = session.pool
        self.id = collection_id
        self.name = name
        self.streaming_thread: int | None = None  # it holds the write lock, and runs user code
        self.definition = self.read(session, None)

    def reload(self, session: Session) -> Definition:
        self.definition = definition = self.read(session, self.definition)
        return definition

    def read(self, session: Session, known: Definition | None) -> Definition:
        found = session.run("collection", collection=self.id)
        if not found:
            raise self.gone()
        dim, mode, embedding, hashing, unit, index_id = found[0]
        if known is not None and known.encoder.unit is not None:
            encoder = known.encoder
        else:
            encoder = self._encoder(
                session, Encoder(dim, mode, restored_embedding(embedding)), unit
            )
        if known is not None and known.index_id == index_id:
            return Definition(encoder, restored_family(hashing), known.index)
        index = None if index_id is None else _index(session, index_id)
        if index_id is not None and index is None:  # a rebuild has just replaced it
            if session.run("collection", collection=self.id) == found:
                raise NotFound(f"the index of {quoted(self.name)} is missing from its tables")
            return self.read(session, known)
        return Definition(encoder, restored_family(hashing), index)

    def refuse_reentry(self) -> None:
        if self.streaming_thread == threading.get_ident():
            raise InvalidInput("an iterator that upsert is reading cannot write to that collection")

    def gone(self) -> NotFound:
        return NotFound(f"collection {quoted(self.name)} has been dropped")

    def _encoder(self, session: Session, encoder: Encoder, unit: float | None) -> Encoder:
        found = session.run("collection_arrays", collection=self.id)
        arrays = {name: wire.read_array(numbers) for name, numbers in found}
        origin = arrays.pop("origin", None)
        encoder.embedding.arrays = arrays
        return encoder if unit is None else replace(encoder, origin=origin, unit=unit)


def create(
    connection: Connection,
    name: str,
    dim: int,
    embedding: Embedding | str | None,
    hashing: HashFamily | str | None,
    normalize: str | None,
    exist_ok: bool,
) -> None:
    """With `exist_ok`, an existing collection must agree with each option that is given."""
    encoder = Encoder.define(dim, embedding, normalize)
    values: dict[str, Any] = {
        "name": check_name(name),
        "dim": encoder.dim,
        "normalize": normalize,
        "embedding": encoder.embedding.settings,
        "hashing": family(KMeans() if hashing is None else hashing).settings,
    }
    while (existing := catalog.find(connection, name)) is None:
        if catalog.add(connection, values, encoder.embedding.arrays):
            return
    if not exist_ok:
        raise AlreadyExists(f"collection {quoted(name)} already exists")
    given = {"dim": dim, "normalize": normalize, "embedding": embedding, "hashing": hashing}
    for option in given:
        if given[option] is not None and getattr(existing, option) != values[option]:
            raise InvalidInput(
                f"collection {quoted(name)} exists with {option}={getattr(existing, option)!r}, "
                f"not {values[option]!r}"
            )


def family(hashing: HashFamily | str) -> HashFamily:
    if isinstance(hashing, str):
        return options.from_text(hashing, families.REGISTRY)
    if type(hashing) not in families.REGISTRY.values():
        raise InvalidInput(f"hashing must be a name or an instance: {', '.join(families.REGISTRY)}")
    return hashing


def restored_embedding(stored: str) -> Embedding:
    settings = json.loads(stored)
    return embeddings.REGISTRY[settings.pop("kind")](**settings)


def restored_family(stored: str) -> HashFamily:
    settings = json.loads(stored)
    return families.REGISTRY[settings.pop("kind")](**settings)


def _index(session: Session, index_id: int) -> Index | None:
    # In this order, a generation that is deleted meanwhile shows as missing, never as partial.
    arrays = rows.index_vectors(session, index_id)
    for name, settings, calibration, size, built_at in session.run("index", index=index_id):
        hasher = families.REGISTRY[name].hasher(json.loads(settings), arrays)
        measured = [SearchParams(**params) for params in json.loads(calibration)]
        return Index(index_id, name, hasher, measured, size, built_at)
    return None
