"""A JSON value as a Record: {"key", "points", "metadata"?, "weights"?}."""

import json
from typing import Any

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.base import Found, Item, Options, Rejected
from slosh_db.formats.source import Source
from slosh_db.records import Record


def parse(text: str) -> Any:
    try:
        return _decoder.decode(text)
    except RecursionError:
        raise ValueError("it nests too deeply") from None


def item(source: Source, place: str, value: Any, options: Options, fallback_key: str) -> Item:
    try:
        return Found(place, _record(source, value, options, fallback_key))
    except InvalidInput as error:
        key = value.get(options.key or "key") if isinstance(value, dict) else None
        return Rejected(place, None if key is None else str(key), str(error))


def _record(source: Source, value: Any, options: Options, fallback_key: str) -> Record:
    if options.queries and isinstance(value, list):
        return Record(fallback_key, value)
    if not isinstance(value, dict):
        raise InvalidInput('a record must be an object such as {"key": "a", "points": [[0, 1]]}')
    if len(options.coords) > 1 or options.order:
        raise InvalidInput(
            "a JSON record is a whole set: --coords names one field, and --order none"
        )
    rest = dict(value)

    def take(name: str, required: bool) -> Any:
        spelled = (
            name
            if name in rest
            else next((n for n in rest if n.strip().casefold() == name.casefold()), name)
        )
        if required and rest.get(spelled) is None:
            fields = ", ".join(map(quoted, value))
            raise InvalidInput(f"the record has no {quoted(name)}; its fields are {fields}")
        return rest.pop(spelled, None)

    key = take(options.key or "key", not options.queries)
    points = take(options.coords[0] if options.coords else "points", True)
    weights = take(options.weights or "weights", options.weights is not None)
    metadata = take("metadata", False)
    if options.metadata and isinstance(metadata, dict | None):
        named = {name: take(name, False) for name in options.metadata}
        metadata = (metadata or {}) | {name: v for name, v in named.items() if v is not None}
    for name in rest:
        source.note(f"the field {quoted(name)} is unused; --metadata would keep it")
    return Record(fallback_key if key is None else key, points, metadata, weights)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError("an object has the same field twice")
    return fields


_decoder = json.JSONDecoder(object_pairs_hook=_object)
