"""A JSON value as a part of a set: a record {"key", "points", ...}, or GeoJSON."""

import json
from collections.abc import Iterator
from typing import Any

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common.options import Options, Rejected, column_options
from slosh_db.formats.common.pieces import Axes, Part, Piece, StrayFault
from slosh_db.formats.common.source import Source
from slosh_db.formats.readers.json import geojson
from slosh_db.formats.readers.json.fields import Fields
from slosh_db.formats.tables import geometry
from slosh_db.formats.tables.part_maker import PartMaker


def parse(text: str) -> Any:
    try:
        return _decoder.decode(text)
    except RecursionError:
        raise ValueError("it nests too deeply") from None


def pieces(
    source: Source, place: str, value: Any, options: Options, number: int | None
) -> Iterator[Piece]:
    """`number` counts from 1, and is None for a record that is the whole file."""
    source.free_fields = True
    if geojson.is_geojson(value, options):
        yield from geojson.pieces(source, place, value, options, number)
        return
    fallback_key = source.name if number is None else str(number)
    if options.queries and isinstance(value, list):
        for name in column_options(options):
            raise InvalidInput(f"it is just a list of points, so --{name} does not apply")
        yield Part(fallback_key, place, value)
    elif isinstance(value, dict):
        yield _record(source, place, value, options, fallback_key)
    else:
        cause = 'a record must be an object such as {"key": "a", "points": [[0, 1]]}'
        yield StrayFault(place, cause)


def _record(
    source: Source, place: str, value: dict[str, Any], options: Options, fallback_key: str
) -> Piece:
    fields = Fields(value)
    key_name = options.key or "key"
    key = fields.key(key_name)
    if key is None and not (options.queries or options.per_file):
        return Rejected(place, None, fields.lacks(key_name, "the record has no"))
    maker = PartMaker(source, options, options.key is None and not options.metadata)
    name = fallback_key if key is None else key
    coords = options.coords or ("points",)
    maker.column = coords[0] if len(coords) == 1 else ""
    try:
        # A field that is null is a missing fix. One that is absent may be a misspelled option.
        may_lack = coords if options.drop_bad_points and key and len(coords) > 1 else ()
        needed = [one for one in (*coords, options.weights, options.order) if one not in may_lack]
        fields.require(needed, "the record has no")
        given, axes = [fields.take(one) for one in coords], Axes(tuple(coords))
        shape = geometry.of(given[0]) if len(given) == 1 else geometry.zipped(given, axes)
        if shape.single and not options.coords and not shape.geographic:
            shape = geometry.Geometry(given[0] or [])  # a flat list of "points" is a mistake
    except InvalidInput as error:
        return maker.fault(name, place, str(error))
    weights, metadata = fields.take(options.weights or "weights"), fields.take("metadata")
    order = None if options.order is None else fields.take(options.order)
    labels = fields.take_present(options.metadata)
    if isinstance(metadata, dict):
        labels = {name: metadata[name] for name in options.metadata if name in metadata} | labels
    for unused in fields.rest():
        source.note(f"the field {quoted(unused)} is unused; --metadata would keep it")
    return maker.part(name, place, shape, key is not None, weights, order, labels, metadata)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise ValueError("an object has the same field twice")
    return fields


_decoder = json.JSONDecoder(object_pairs_hook=_object)
