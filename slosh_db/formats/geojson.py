"""GeoJSON points and lines. A feature is a set; Point features that share a key form one."""

from collections.abc import Iterator
from typing import Any

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.base import Found, Item, Options, Rejected
from slosh_db.formats.source import Source
from slosh_db.records import Record

Feature = dict[str, Any]


def items(source: Source, document: dict[str, Any], options: Options) -> Iterator[Item]:
    lone = document if "geometry" in document else {"geometry": document}
    features = document.get("features", [lone])
    if len(features) > 1 and not (options.key or options.per_file):
        anonymous_points = (_kind(one) == "Point" and "id" not in one for one in features)
        if all(anonymous_points):
            raise InvalidInput(
                "it is not clear which points form a set. Add --key PROPERTY, or --per-file"
            )

    groups: dict[Any, list[Feature]] = {}
    starts: dict[Any, tuple[str, Any]] = {}
    for number, feature in enumerate(features, 1):
        place = source.at(number, "feature")
        key = source.name if options.per_file else _key(feature, options.key)
        if key is None and options.key:
            names = ", ".join(map(quoted, _properties(feature)))
            yield Rejected(place, None, f"it has no property {quoted(options.key)}, only {names}")
            continue
        if key is None:
            key = source.name if len(features) == 1 else f"{source.name}/{number - 1}"
        joins = options.per_file or (options.key and _kind(feature) == "Point")
        group = str(key) if joins else number
        groups.setdefault(group, []).append(feature)
        starts.setdefault(group, (place, key))

    for group, (place, key) in starts.items():
        try:
            yield Found(place, _record(source, key, groups[group], options))
        except (InvalidInput, TypeError, KeyError) as error:
            cause = error if isinstance(error, InvalidInput) else f"a part is missing ({error})"
            yield Rejected(place, str(key), f"set {quoted(str(key))}: {cause}")


def _record(source: Source, key: Any, features: list[Feature], options: Options) -> Record:
    if options.order and len(features) > 1:
        features = sorted(features, key=lambda one: _properties(one)[options.order])
    parts = [_positions(feature) for feature in features]
    points = [position for part in parts for position in part]
    if 2 in (options.dim, len(options.coords)) and any(len(point) > 2 for point in points):
        source.note("heights are unused")
        points = [point[:2] for point in points]
    weights = None
    if options.weights:
        given = (_properties(one)[options.weights] for one in features)
        weights = [w for one in given for w in (one if isinstance(one, list) else [one])]
    shared = {
        name: value
        for name, value in _properties(features[0]).items()
        if (not options.metadata or name in options.metadata)
        and all(_properties(one).get(name) == value for one in features)
    }
    return Record(key, points, shared, weights)


def _positions(feature: Feature) -> list[Any]:
    kind = _kind(feature)
    if kind not in ("Point", "MultiPoint", "LineString", "MultiLineString"):
        raise InvalidInput(f"its geometry is {kind or 'missing'}, not points or lines")
    coordinates = feature["geometry"]["coordinates"]
    if kind == "MultiLineString":
        return [position for line in coordinates for position in line]
    return [coordinates] if kind == "Point" else list(coordinates)


def _key(feature: Feature, name: str | None) -> Any:
    by_name = {field.casefold(): value for field, value in _properties(feature).items()}
    if name is None or (name == "id" and name not in by_name):
        return feature.get("id")
    return by_name.get(name.casefold())


def _kind(feature: Feature) -> Any:
    return (feature.get("geometry") or {}).get("type")


def _properties(feature: Feature) -> dict[Any, Any]:
    return feature.get("properties") or {}
