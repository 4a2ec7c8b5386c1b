"""What goes into a collection, and what a search gives back."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, field
from itertools import chain
from numbers import Integral
from typing import Any
from uuid import UUID

import numpy as np

from slosh_db.base import limits
from slosh_db.base.display import html_table
from slosh_db.base.points import Floats, as_array
from slosh_db.errors import InvalidInput, quoted

Key = str | int | UUID

_SCALARS = (str, int, float)
_MAPPINGS = (dict, Mapping)  # the first is far quicker to test for
_CONTAINERS = (list, tuple, *_MAPPINGS)


@dataclass(frozen=True, eq=False, slots=True)
class Record:
    """A set of points under a key. It is checked when it is stored.

    Attributes:
        key: Text, an integer or a UUID. It is stored, and comes back, as text.
        points: A torch tensor, or anything that NumPy reads as an (n, dim) array. It comes back
            as float64.
        metadata: A JSON object, which filters test.
        weights: One number of at least 0 for each point. Only their ratios count.
    """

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
    """A set that a search found.

    Attributes:
        key: The set's key.
        distance: Its distance from the query.
        metadata: Its metadata.
    """

    key: str
    distance: float
    metadata: dict[str, Any] = field(default_factory=dict)

    @property
    def score(self) -> float | None:
        """The set's MaxSim if the search was `maxsim`, or else None."""
        return None

    @property
    def points(self) -> Floats | None:
        """The set's points if the search asked for them with `with_points=True`, or else None."""
        return None

    @property
    def weights(self) -> Floats | None:
        """The weights of those points, if it has any."""
        return None


class ScoredHit(Hit):
    """The score and the points are no fields, so that a hit still unpacks and compares by three."""

    __slots__ = ("_score",)

    def __init__(self, hit: Hit, score: float | None) -> None:
        super().__init__(hit.key, hit.distance, hit.metadata)
        self._score = score

    def __repr__(self) -> str:
        plain = repr(Hit(self.key, self.distance, self.metadata))
        return plain if self.score is None else f"{plain[:-1]}, score={self.score!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Hit) and astuple(self) == astuple(other)

    __hash__ = None  # type: ignore[assignment]

    @property
    def score(self) -> float | None:
        return self._score


class HitWithPoints(ScoredHit):
    __slots__ = ("_record",)

    def __init__(self, hit: Hit, record: Record) -> None:
        super().__init__(hit, hit.score)
        self._record = record

    @property
    def points(self) -> Floats:
        return np.asarray(self._record.points)

    @property
    def weights(self) -> Floats | None:
        return None if self._record.weights is None else np.asarray(self._record.weights)


class Hits(list[Hit]):
    """The list that a search returns, nearest first. A notebook shows it as a table."""

    __slots__ = ()

    def _repr_html_(self) -> str:
        measure = "score" if self and self[0].score is not None else "distance"
        rows = [(hit.key, f"{getattr(hit, measure):.6g}", hit.metadata or "") for hit in self[:100]]
        return html_table([("key", measure, "metadata"), *rows], left_out=len(self) - len(rows))


@dataclass(frozen=True)
class Written:
    """What a write did.

    Attributes:
        added: How many sets were new.
        replaced: How many took the place of a different set with the same key.
        unchanged: How many were stored already.
    """

    added: int = 0
    replaced: int = 0
    unchanged: int = 0

    def __str__(self) -> str:
        return f"{self.added:,} added, {self.replaced:,} replaced, {self.unchanged:,} unchanged"

    @property
    def total(self) -> int:
        """The sum of the three."""
        return self.added + self.replaced + self.unchanged

    def __add__(self, other: "Written") -> "Written":
        return Written(*map(int.__add__, astuple(self), astuple(other)))


def to_columns(items: Iterable[Hit] | Iterable[Record]) -> dict[str, list[Any]]:
    """Turn hits or records into columns, for `pandas.DataFrame`, `polars.DataFrame` or Arrow.

    Args:
        items: Hits or records. Each becomes a row.

    Returns:
        `key`, any `distance`, `score`, `points` and `weights` (as lists), and a column for each
        metadata field, with None where a set lacks it. A field with one of those names gets the
        prefix `metadata.`.
    """
    own = ("key", "distance", "points", "weights")
    rows = []
    for item in items:
        if not isinstance(item, Hit | Record):
            raise InvalidInput(f"to_columns takes hits or records, not {type(item).__name__}")
        row: dict[str, Any] = {"key": str(item.key)}
        for name in own[1:]:
            if (value := getattr(item, name, None)) is not None:
                row[name] = as_array(value).tolist()
        if (score := getattr(item, "score", None)) is not None:
            row["score"] = score
        taken = {*own, *row}
        for name, value in (item.metadata or {}).items():
            row[f"metadata.{name}" if name in taken else name] = value
        rows.append(row)
    names = dict.fromkeys(chain(own[: 2 if isinstance(items, Hits) else 1], *rows))
    return {name: [row.get(name) for row in rows] for name in names}


def check_key(key: object) -> str:
    if not isinstance(key, str) and (isinstance(key, bool) or not isinstance(key, Integral | UUID)):
        raise InvalidInput(f"a key must be text, an integer or a UUID, not {key!r}")
    return check_text(str(key), "a key", limits.KEY_BYTES)


def check_fields(fields: Iterable[str] | None) -> list[str] | None:
    """The names in order and each once, as slosh._checked_fields gives them."""
    if fields is None:
        return None
    if isinstance(fields, str | bytes) or not isinstance(fields, Iterable):
        raise InvalidInput(f"fields must be a list of names, not {fields!r}")
    names = list(fields)
    for name in names:
        if not isinstance(name, str) or name.startswith("$"):
            raise InvalidInput(f"a field's name must be text with no $ at its start, not {name!r}")
        check_text(name, "a field's name", limits.NAME_BYTES)
    return sorted(set(names))


def check_keys(keys: object, taker: str) -> list[str]:
    if isinstance(keys, str | bytes) or not isinstance(keys, Iterable):
        raise InvalidInput(f"{taker} takes a list of keys, such as [{keys!r}]")
    return [check_key(key) for key in keys]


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
    except OverflowError:
        raise InvalidInput(f"{subject} has a number beyond 1e4000") from None
    except (TypeError, ValueError) as error:
        raise InvalidInput(f"{subject} cannot be stored as JSON: {error}") from None
    if "\\u0000" in text and re.search(r"(?<!\\)(\\\\)*\\u0000", text):
        raise InvalidInput(f"{subject} holds a NUL, which PostgreSQL cannot store")
    return check_text(text, subject, limits.JSON_BYTES)


def _check_names(value: object, depth: int) -> None:
    levels = value.ndim if isinstance(value, np.ndarray) else isinstance(value, _CONTAINERS)
    if levels > depth:
        raise ValueError(f"it nests more than {limits.METADATA_DEPTH} levels deep")
    items: Iterable[object] = ()
    if isinstance(value, _MAPPINGS):
        for name in value:
            if not isinstance(name, str):
                raise TypeError(f"the field name {name!r} is not text")
        items = value.values()
    elif isinstance(value, list | tuple):
        items = value
    elif isinstance(value, np.ndarray) and value.dtype == object:
        items = value.flat
    for item in items:
        if isinstance(item, int) and abs(item) > limits.JSON_NUMBER:
            raise OverflowError
        if not isinstance(item, _SCALARS):
            _check_names(item, depth - levels)


def _plain(value: object) -> Any:
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufUO":
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    advice = ""
    if hasattr(value, "isoformat"):
        advice = ": give its isoformat()"
    elif isinstance(value, Iterable) and not isinstance(value, bytes):
        advice = ": give a list"
    raise TypeError(f"JSON has no {type(value).__name__}{advice}")


_encode_json = json.JSONEncoder(
    ensure_ascii=False, allow_nan=False, check_circular=False, default=_plain
).encode
