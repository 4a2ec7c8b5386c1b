"""What goes into a collection, and what a search gives back."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any
from uuid import UUID

import numpy as np

from slosh_db.base import limits
from slosh_db.errors import InvalidInput, quoted

Key = str | int | UUID

_SCALARS = (str, int, float)
_MAPPINGS = (dict, Mapping)  # the first is far quicker to test for


@dataclass(frozen=True, eq=False, slots=True)
class Record:
    """A set of points under a key. `points` is anything NumPy reads as an (n, dim) array."""

    key: Key
    points: Any
    metadata: Mapping[str, Any] | None = None
    weights: Any = None

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Record)
            and str(self.key) == str(other.key)
            and (self.metadata or {}) == (other.metadata or {})
            and np.array_equal(self.points, other.points)
            and np.array_equal(self.weights, other.weights)
        )


@dataclass(slots=True)
class Hit:
    key: str
    distance: float
    metadata: dict[str, Any] = field(default_factory=dict)


def check_key(key: object) -> str:
    if not isinstance(key, str) and (isinstance(key, bool) or not isinstance(key, Integral | UUID)):
        raise InvalidInput(f"a key must be text, an integer or a UUID, not {key!r}")
    return check_text(str(key), "a key", limits.KEY_BYTES)


def check_name(name: object) -> str:
    if not isinstance(name, str):
        raise InvalidInput(f"a collection's name must be text, not {name!r}")
    return check_text(name, "a collection's name", limits.NAME_BYTES)


def check_text(text: str, subject: str, most_bytes: int) -> str:
    try:
        size = len(text.encode())
    except UnicodeEncodeError:
        raise InvalidInput(f"{subject} is not valid Unicode: {text[:80]!a}") from None
    if not 0 < size <= most_bytes:
        raise InvalidInput(f"{subject} must have 1 to {most_bytes} bytes, not {size}")
    if "\0" in text:
        raise InvalidInput(f"{subject} holds a NUL, which PostgreSQL cannot store: {quoted(text)}")
    return text


def json_object(value: object, subject: str) -> str:
    """The JSON text of a mapping, refused unless jsonb would give the same value back."""
    if value is None:
        return "{}"
    if not isinstance(value, _MAPPINGS):
        raise InvalidInput(f"{subject} must be a JSON object")
    try:
        _check_names(value, limits.METADATA_DEPTH)
        text = _encode_json(value)
    except (TypeError, ValueError) as error:
        raise InvalidInput(f"{subject} cannot be stored as JSON: {error}") from None
    if "\\u0000" in text and re.search(r"(?<!\\)(\\\\)*\\u0000", text):
        raise InvalidInput(f"{subject} holds a NUL, which PostgreSQL cannot store")
    return check_text(text, subject, limits.JSON_BYTES)


def _check_names(value: object, depth: int) -> None:
    if depth < 0:
        raise ValueError(f"it nests more than {limits.METADATA_DEPTH} levels deep")
    items: Iterable[object] = ()
    if isinstance(value, _MAPPINGS):
        for name in value:
            if not isinstance(name, str):
                raise TypeError(f"the field name {name!r} is not text")
        items = value.values()
    elif isinstance(value, list | tuple):
        items = value
    for item in items:
        if not isinstance(item, _SCALARS):
            _check_names(item, depth - 1)


def _plain(value: object) -> Any:
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufUO":
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"JSON has no {type(value).__name__}")


_encode_json = json.JSONEncoder(
    ensure_ascii=False, allow_nan=False, check_circular=False, default=_plain
).encode
