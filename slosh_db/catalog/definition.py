"""What defines a collection and its index, as a client reads it from the database."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, lru_cache, partial

from slosh_db import embedding as embeddings
from slosh_db import hashing as families
from slosh_db.base import options
from slosh_db.catalog.encoder import Encoder
from slosh_db.errors import InvalidInput, NotFound, quoted
from slosh_db.hashing import HashFamily
from slosh_db.hashing.base import Hasher
from slosh_db.hashing.params import SearchParams, choose
from slosh_db.storage import rows, schema, script, wire
from slosh_db.storage.session import Session


@dataclass(frozen=True)
class Index:
    id: int
    family: str
    hasher: Hasher
    calibration: list[SearchParams]
    size: int
    built_at: datetime

    @cached_property
    def params(self) -> Callable[[int, float], SearchParams]:
        """For k and a recall."""
        return lru_cache(64)(partial(choose, self.calibration))


@dataclass(frozen=True)
class Definition:
    """A collection at one `version`. Each search and write has the server check that version."""

    collection_id: int
    name: str
    version: int
    encoder: Encoder
    generation: int  # of the live vectors
    fitted_on: int | None
    hashing: HashFamily
    index: Index | None
    fields: tuple[str, ...]  # the metadata fields that are indexed

    @property
    def index_id(self) -> int | None:
        return None if self.index is None else self.index.id

    @property
    def scope(self) -> dict[str, object]:
        """The parameters by which named statements find this collection's live rows."""
        return {
            "collection": self.collection_id,
            "name": self.name,
            "generation": self.generation,
            "index": self.index_id,
        }


def load(session: Session, collection_id: int, name: str, known: Definition | None) -> Definition:
    """The present definition. It keeps the encoder of `known`, if that has not changed."""
    found = session.run("collection", collection=collection_id, name=name)
    while found:
        version, dim, mode, embedding, hashing, preset, unit, *rest = found[0]
        generation, fitted_on, index_id, fields = rest
        if known is not None and known.version == version:
            return known
        if session.value("schema_checksum") != script.checksum():
            schema.require_current(schema.installed(session.execute))
        stored = session.run("collection_arrays", collection=collection_id)
        index = None if index_id is None else _index(session, index_id)
        # These were several statements, and a switch may have come between them.
        before, found = found, session.run("collection", collection=collection_id, name=name)
        if found != before:
            continue
        if index_id is not None and index is None:
            raise NotFound(f"the index of {quoted(name)} is missing from its tables")
        arrays = {array: wire.read_array(numbers) for array, numbers in stored}
        restored = embeddings.from_settings(json.loads(embedding))
        encoder = Encoder(dim, mode, restored, arrays.pop("origin", None), unit, preset)
        restored.arrays = arrays
        if known is not None and known.encoder.equals(encoder):
            encoder = known.encoder
        return Definition(
            collection_id,
            name,
            version,
            encoder,
            generation,
            fitted_on,
            restored_family(hashing),
            index,
            tuple(json.loads(fields)),
        )
    raise dropped(name)


def dropped(name: str) -> NotFound:
    return NotFound(f"collection {quoted(name)} has been dropped")


def family(hashing: HashFamily | str) -> HashFamily:
    if isinstance(hashing, str):
        return options.from_text(hashing, families.REGISTRY)
    if type(hashing) not in families.REGISTRY.values():
        raise InvalidInput(f"hashing must be a name or an instance: {', '.join(families.REGISTRY)}")
    return hashing


def restored_family(stored: str) -> HashFamily:
    settings = json.loads(stored)
    return families.REGISTRY[settings.pop("kind")](**settings)


def _index(session: Session, index_id: int) -> Index | None:
    # In this order, an index that is deleted meanwhile shows as missing, never as partial.
    arrays = rows.index_vectors(session, index_id)
    for name, settings, calibration, size, built_at in session.run("index", index=index_id):
        hasher = families.REGISTRY[name].hasher(json.loads(settings), arrays)
        measured = [SearchParams(**params) for params in json.loads(calibration)]
        return Index(index_id, name, hasher, measured, size, built_at)
    return None
