"""Create a collection on a SQLAlchemy connection, which may be an application's own."""

from typing import Any

from sqlalchemy import Connection, Double, Row, cast, func, select
from sqlalchemy.dialects.postgresql import ARRAY, insert

from slosh_db.catalog.definition import family
from slosh_db.catalog.encoder import Encoder
from slosh_db.embedding import Embedding
from slosh_db.errors import AlreadyExists, InvalidInput, quoted
from slosh_db.hashing import HashFamily
from slosh_db.records import check_name
from slosh_db.storage import models

_COLLECTIONS = models.Base.metadata.tables["slosh.collections"]


def create(
    connection: Connection,
    name: str,
    dim: int,
    *,
    embedding: Embedding | str | None = None,
    hashing: HashFamily | str | None = None,
    normalize: str | None = None,
    preset: str | None = None,
    exist_ok: bool = False,
) -> None:
    """With `exist_ok`, an existing collection must agree with each option that is given."""
    encoder = Encoder.define(dim, embedding, normalize, preset)
    values: dict[str, Any] = {
        "name": check_name(name),
        "dim": encoder.dim,
        "preset": encoder.preset,
        "normalize": encoder.normalize,
        "embedding": encoder.embedding.settings,
        "hashing": family((encoder.hashing or "KMeans") if hashing is None else hashing).settings,
    }
    while (existing := find(connection, name)) is None:
        statement = insert(_COLLECTIONS).values(values).on_conflict_do_nothing()
        if (added := connection.scalar(statement.returning(_COLLECTIONS.c.id))) is not None:
            for array, numbers in encoder.arrays.items():
                given = cast(numbers.tolist(), ARRAY(Double))
                connection.execute(select(func.slosh._store_array(added, array, given)))
            return
    if not exist_ok:
        raise AlreadyExists(f"collection {quoted(name)} already exists")
    chosen = (name, dim, preset, normalize, embedding, hashing)
    for (option, value), choice in zip(values.items(), chosen, strict=True):
        if choice is not None and getattr(existing, option) != value:
            raise InvalidInput(
                f"collection {quoted(name)} exists with {option}={getattr(existing, option)!r}, "
                f"not {value!r}"
            )


def find(connection: Connection, name: str) -> Row[Any] | None:
    return connection.execute(select(_COLLECTIONS).where(_COLLECTIONS.c.name == name)).first()
