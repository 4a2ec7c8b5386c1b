"""GeoJSON. A feature is a set; Point features that share a key form one."""

import re
from collections.abc import Iterator
from typing import Any

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common import crs
from slosh_db.formats.common.options import Options, Rejected
from slosh_db.formats.common.pieces import Axes, Piece, StrayFault
from slosh_db.formats.common.schema import canonical
from slosh_db.formats.common.source import Source
from slosh_db.formats.readers.json.fields import Fields
from slosh_db.formats.tables import geometry
from slosh_db.formats.tables.part_maker import PartMaker

_AXES = ("lon", "lat", "z", "m")
_POSITION_OF = {"x": 0, "y": 1, "easting": 0, "northing": 1} | {n: i for i, n in enumerate(_AXES)}
_FIELDS = {"features", "geometry", "coordinates", "geometries"}


def is_geojson(value: Any, options: Options) -> bool:
    """A record may keep its points in a field of such a name, and --coords then says so."""
    if not isinstance(value, dict) or _FIELDS.isdisjoint(value):
        return False
    if value.get("type") in ("Feature", "FeatureCollection"):
        return True
    return "points" not in value and not any(name in Fields(value) for name in options.coords)


def pieces(
    source: Source, place: str, value: dict[str, Any], options: Options, number: int | None
) -> Iterator[Piece]:
    """`number` is the line, where a file has a feature on each."""
    chosen = _chosen_axes(options)
    system = crs.name_of(value.get("crs", crs.WGS84))  # null says that it is unknown
    stem = source.name if number is None else f"{source.name}/{number - 1}"
    if "features" not in value:
        feature = value if "geometry" in value else {"geometry": value}
        yield _piece(source, place, feature, stem, chosen, system, options, number is None)
        return
    features = value["features"]
    if not isinstance(features, list):
        raise InvalidInput("its features are not a list")
    lone = len(features) == 1 and number is None
    # Among lines, a point is a set as they are. Points alone are more likely to be one set.
    are_sets = lone or not all(map(_is_point, features))
    for at, feature in enumerate(features):
        name = stem if lone else f"{stem}/{at}"
        yield _piece(
            source, f"{place}, feature {at + 1}", feature, name, chosen, system, options, are_sets
        )


def _piece(
    source: Source,
    place: str,
    feature: Any,
    fallback_key: str,
    chosen: list[int],
    system: str | None,
    options: Options,
    is_set: bool,
) -> Piece:
    if not isinstance(feature, dict) or not isinstance(feature.get("properties") or {}, dict):
        return StrayFault(place, "a feature and its properties must be objects")
    properties = feature.get("properties") or {}
    fields = Fields(properties)
    own_id = Fields(feature).key("id")
    with_id = fields if "id" in fields or own_id is None else Fields(properties | {"id": own_id})
    key = own_id if options.key is None else with_id.key(options.key)
    if key is None and options.key:
        return Rejected(place, None, fields.lacks(options.key, "it has no property"))
    name = fallback_key if key is None else key
    maker = PartMaker(source, options, not (options.key or options.metadata), bool(options.key))
    try:
        fields.require((options.weights, options.order), "it has no property")
        shape = geometry.of_geometry(feature.get("geometry"))
        if shape.geographic:
            shape = shape._replace(crs=shape.crs or crs.name_of(feature.get("crs", system)))
        if chosen and shape.geographic:
            shape = _with_axes(shape, chosen)
    except InvalidInput as error:
        return maker.fault(name, place, str(error))
    weights, order = (one and fields.take(one) for one in (options.weights, options.order))
    labels = fields.take_present(options.metadata)
    metadata = None if options.metadata else properties
    keyed = key is not None or is_set
    return maker.part(name, place, shape, keyed, weights, order, labels, metadata)


def _is_point(feature: Any) -> bool:
    geometry = feature.get("geometry") if isinstance(feature, dict) else None
    return not isinstance(geometry, dict) or geometry.get("type") == "Point"


def _chosen_axes(options: Options) -> list[int]:
    chosen: list[int] = []
    for given, name in zip(options.coords, canonical(options.coords), strict=True):
        if span := re.fullmatch(r"([1-4])(?:-([1-4]))?", name):
            chosen += range(int(span[1]) - 1, int(span[2] or span[1]))
        elif name in _POSITION_OF:
            chosen.append(_POSITION_OF[name])
        elif name not in ("geometry", "coordinates"):
            raise InvalidInput(
                f"GeoJSON has no coordinate {quoted(given)}, only lon, lat and z, or 1 to 3"
            )
    return chosen


def _with_axes(shape: geometry.Geometry, chosen: list[int]) -> geometry.Geometry:
    try:
        points = [[point[i] for i in chosen] for point in shape.points]
    except (IndexError, TypeError, KeyError):
        raise InvalidInput(f"a position has no coordinate {max(chosen) + 1}") from None
    return shape._replace(points=points, axes=Axes(tuple(_AXES[i] for i in chosen)))
