"""What a model declares about a set column."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from slosh_db.catalog import create, definition
from slosh_db.catalog.encoder import Encoder
from slosh_db.embedding import Embedding
from slosh_db.errors import InvalidInput
from slosh_db.hashing import HashFamily
from slosh_db.records import check_name

RECIPE = ("dim", "preset", "embedding", "hashing", "normalize")


@dataclass(frozen=True)
class CollectionSpec:
    """A set column's collection and its options. They are text, as a migration writes them."""

    collection: str
    dim: int
    preset: str | None = None
    embedding: str | None = None
    hashing: str | None = None
    normalize: str | None = None

    @classmethod
    def define(
        cls,
        collection: str,
        dim: int,
        preset: str | None,
        embedding: Embedding | str | None,
        hashing: HashFamily | str | None,
        normalize: str | None,
    ) -> Self:
        encoder = Encoder.define(dim, embedding, normalize, preset)
        if encoder.embedding.needs_data:
            raise InvalidInput(
                "a trigger cannot place landmarks or a reference from data: "
                "give the embedding bounds=, or landmarks or a reference of your own"
            )
        return cls(
            check_name(collection),
            encoder.dim,
            encoder.preset,
            None if embedding is None else repr(encoder.embedding),
            None if hashing is None else repr(definition.family(hashing)),
            normalize,
        )

    @property
    def recipe(self) -> dict[str, Any]:
        """The options that only a new collection can change."""
        return {option: getattr(self, option) for option in RECIPE}

    def expanded(self) -> dict[str, Any]:
        return create.row(self.encoder(), self.hashing)

    def encoder(self) -> Encoder:
        return Encoder.define(self.dim, self.embedding, self.normalize, self.preset)


@dataclass(frozen=True)
class Source:
    """The columns that a collection follows. `table` is as SQL writes it."""

    table: str
    key_column: str
    points_column: str
    weights_column: str | None = None
    metadata_columns: tuple[str, ...] = ()


def names(option: str, given: Sequence[str]) -> tuple[str, ...]:
    if isinstance(given, str) or not all(isinstance(name, str) for name in given):
        raise InvalidInput(f"{option} must be a list of names, not {given!r}")
    return tuple(given)


def sql_name(schema: str | None, table: str) -> str:
    return ".".join('"' + part.replace('"', '""') + '"' for part in (schema, table) if part)
