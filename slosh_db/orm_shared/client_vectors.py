"""This process's copies of collections' encoders, and the vectors that it computes with them.

storage/sql/orm/client_vectors.sql says how those reach the server. It passes over a vector from an
outdated copy, so nothing here needs to be up to date: it only saves the server's time.
"""

import hashlib
import json
import time
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from slosh_db.base.points import Vectors
from slosh_db.catalog.encoder import Encoder
from slosh_db.embedding import from_settings
from slosh_db.errors import InvalidInput
from slosh_db.storage import schema, script, wire
from slosh_db.storage.schema import Run

_TRUSTED_SECONDS = 1.0
_MOST_COPIES = 256


class Columns(NamedTuple):
    """What a collection is found by, if no model declares its name."""

    points: str
    key: str


class Place(NamedTuple):
    """A set column of one database. `table` is as SQL writes it."""

    database: Hashable
    table: str
    collection: str | Columns


@dataclass(frozen=True)
class EncoderCopy:
    """A collection at the version in `tag`. `role` is the session's, if it took one on."""

    tag: str
    name: str
    encoder: Encoder
    role: str | None
    read_at: float

    @property
    def collection_id(self) -> int:
        return int(self.tag.split(":")[1])

    def tagged_vector(self, points: Any, weights: Any) -> str | None:
        tagged = self._tagged([(points, weights)]) if self.encoder.unit else []
        return tagged[0][1] if tagged else None

    def stash_entries(self, sets: Sequence[tuple[Any, Any]]) -> str:
        """For slosh._stash. Each of `sets` is a row's points and weights."""
        return "".join(f"{_digest(*one)}{text};" for one, text in self._tagged(sets))

    def _tagged(self, sets: Sequence[tuple[Any, Any]]) -> list[tuple[Any, str]]:
        if not sets:
            return []
        try:
            checked = [self.encoder.check(*one, "the set") for one in sets]
            if self.encoder.unit is None:
                texts = map(wire.numbers_literal, self.encoder.float64_vectors(checked))
            else:
                texts = map(_text, self.encoder.vectors(checked, lambda _: "the set"))
        except InvalidInput:
            return []  # the server has the last word, and names the row
        return [(one, self.tag + text) for one, text in zip(checked, texts, strict=True)]


_copies: dict[Place, EncoderCopy] = {}


def copy_of(run: Run, place: Place, fresh: bool = False) -> EncoderCopy | None:
    """None if no collection follows the table, or the schema is not that of this build."""
    known, now = _copies.get(place), time.monotonic()
    if known and known.encoder.unit and now - known.read_at < _TRUSTED_SECONDS and not fresh:
        return known
    found = schema.installed(run)
    rows: Sequence[Sequence[Any]] = ()
    if found is not None and found.checksum == script.checksum() and found.has_vectors:
        named = isinstance(place.collection, str)
        name = "%s" if named else "slosh._follower_of(to_regclass(%s), %s, %s)"
        given = [place.collection] if named else [place.table, *place.collection]
        rows = run(
            "SELECT e.*, CAST(nullif(current_user, session_user) AS text)"
            f" FROM slosh._column_encoder(to_regclass(%s), {name}, %s) e",
            *(place.table, *given, known.tag if known else ""),
        )
    if not rows:
        _copies.pop(place, None)
        return None
    tag, name, settings, _, _, role = rows[0]
    if known and known.tag == tag:
        copy = replace(known, role=role, read_at=now)
    else:
        stored = {row[3]: wire.read_array(bytes(row[4])) for row in rows if row[3] is not None}
        dim, normalize, embedding, unit = json.loads(settings)
        restored = from_settings(embedding)
        encoder = Encoder(dim, normalize, restored, stored.pop("origin", None), unit)
        restored.arrays = stored
        copy = EncoderCopy(tag, name, encoder, role, now)
    if known is None and len(_copies) >= _MOST_COPIES:
        _copies.pop(min(list(_copies.items()), key=lambda item: item[1].read_at)[0], None)
    _copies[place] = copy
    return copy


def forget() -> None:
    """For when this process has changed a collection."""
    _copies.clear()


def _digest(points: Any, weights: Any) -> str:
    digest = hashlib.sha256(wire.float8_array(points))
    if weights is not None:
        digest.update(wire.float8_array(weights))
    return digest.hexdigest()


def _text(vector: Vectors) -> str:
    """Nine digits bring a float32 back exactly."""
    return "[" + ("%.9g," * len(vector) % tuple(vector.tolist()))[:-1] + "]"
