"""The points in one cell or field: lists, JSON text, GeoJSON geometries, WKT and WKB."""

import json
import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from slosh_db.base.extras import require
from slosh_db.base.points import Floats
from slosh_db.errors import InvalidInput
from slosh_db.formats.common import crs, scalars
from slosh_db.formats.common.messages import POLYLINE, excerpt
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Axes, check_shape
from slosh_db.formats.common.scalars import LISTS
from slosh_db.formats.common.source import Source
from slosh_db.formats.tables.roles import coordinate_names

_WKT = re.compile(
    r"(?:SRID=(\d+);)?\s*(?=(MULTI)?(POINT|LINESTRING|POLYGON)\b|(MULTI)?(POINT|LINESTRING|POLYGON)Z?M?\s*\(|GEOMETRYCOLLECTION|LINEARRING)",
    re.I,
)
_HEX_WKB = re.compile(
    r"(?:\\x|0x)?((?:01[0-9a-f]{4}00[0-9a-f]0|00[0-9a-f]000[0-9a-f]{4})[0-9a-f]{8,})", re.I
)
# Such as array([1., 2.], dtype=float32), or np.float64(1.5).
_CALL = re.compile(r"(?:array|tensor)\(([^()=]*\])(?:,[^()]*)?\)|np\.\w+\(([^()]*)\)")
_BLANKS = re.compile(r"(?<=[^\s\[])\s+(?=[^\s\]])")  # between two entries
_LIST = re.compile(
    r"(?:(?:array\(|tensor\()?[\[({]\s*)++"
    r"([-+.\d\])}]|np\.|nan|null|none|\"(x|y|lon\w*|lng|lat\w*)\")",
    re.I,
)
_VECTOR_ARRAY = re.compile(r'\{\s*"\[[^"]*"(\s*,\s*"\[[^"]*")*+\s*\}')  # as PostgreSQL prints it
_AS_JSON = str.maketrans("(){}", "[][]")
_RAGGED = "it has ragged points: the rows differ in length"
_WKB_POINT_BYTES = (21, 29)  # without and with a height
_DEEPEST = 32  # collections within collections


class Geometry(NamedTuple):
    points: Any
    single: bool = False  # one point, which others of the same key are to join
    axes: Axes | None = None
    geographic: bool = False
    has_holes: bool = False
    crs: str | None = None


NO_FIX = Geometry([[math.nan]], single=True)


def axes(dim: int) -> Axes | None:
    """The names of a geometry's coordinates."""
    return Axes(("lon", "lat", "z")[:dim]) if dim in (2, 3) else None


def is_text_of_points(cell: str) -> bool:
    text = cell.strip()
    closed = text.endswith(("]", ")", "}"))
    if closed and sum(map(text.count, "[({")) == sum(map(text.count, "])}")):
        forms = _LIST, _WKT, _VECTOR_ARRAY
        return any(form.match(text) for form in forms) or '"coordinates"' in text
    return len(text) >= 2 * _WKB_POINT_BYTES[0] and _HEX_WKB.fullmatch(text) is not None


def of(value: Any) -> Geometry:
    if isinstance(value, str):
        value = _parsed(value.strip())
    elif isinstance(value, bytes):
        value = _geometry("from_wkb", value)
    if scalars.is_missing(value):
        return NO_FIX
    if isinstance(value, np.ndarray) and value.dtype == object:  # as pandas gives nested lists
        value = value.tolist()
    value = getattr(value, "__geo_interface__", value)
    if isinstance(value, Mapping):
        return of_geometry(value) if "type" in value else _of_objects([value])._replace(single=True)
    if isinstance(value, list) and value and isinstance(value[0], Mapping):
        return _of_objects(value)
    levels = depth(value)
    if levels > 2:
        deep = "three" if levels == 3 else str(levels)
        raise InvalidInput(
            f"its points nest {deep} deep, but a set is a list of points, which nests two deep"
        )
    of_arrays = isinstance(value, list) and levels == 2 and isinstance(value[0], np.ndarray)
    if of_arrays and len({len(one) for one in value if one is not None}) > 1:
        raise InvalidInput(_RAGGED)
    return Geometry([value], single=True) if levels == 1 and len(value) else Geometry(value)


def of_object(value: Any) -> tuple[Any, int] | None:
    """The points and the SRID, or 0, of a geometry from Shapely, Django's GEOS or GeoAlchemy2."""
    if hasattr(value, "ewkb") and hasattr(value, "coords"):  # GEOS, which may come without Shapely
        return of_geometry(_geos_as_geojson(value)).points, value.srid or 0
    if hasattr(value, "geom_type") and hasattr(value, "wkb"):
        shapely = require("shapely", "geo")
        return of_geometry(_as_geojson(shapely, value)).points, int(shapely.get_srid(value))
    if hasattr(value, "srid") and hasattr(value, "desc"):
        return of(value.desc).points, max(value.srid, 0)
    return None


def _geos_as_geojson(found: Any) -> dict[str, Any]:
    if found.empty or found.geom_type.startswith(("Multi", "Geometry")):
        parts = [] if found.empty else map(_geos_as_geojson, found)
        return {"type": "GeometryCollection", "geometries": [*parts]}
    return {"type": found.geom_type, "coordinates": found.coords}


def zipped(values: Sequence[Any], names: Axes | None) -> Geometry:
    """Of one number, or one list, for each coordinate."""
    lists = list(map(numbers, values))
    if not any(isinstance(one, LISTS) for one in lists):
        return Geometry([lists], True, names) if len(lists) > 1 else Geometry([])
    if not all(isinstance(one, LISTS) for one in lists):
        raise InvalidInput("some of its coordinates are lists, and others are not")
    if len(set(map(len, lists))) > 1:
        raise InvalidInput("its coordinate lists differ in length")
    check_shape(len(lists[0]), len(lists), "it")
    try:
        return Geometry(np.column_stack(lists), axes=names)
    except ValueError:
        raise InvalidInput(_RAGGED) from None


def numbers(value: Any) -> Any:
    """A number or a list of them, which may be written as text."""
    return _parsed(value.strip()) if isinstance(value, str) else value


def of_geometry(geometry: Mapping[str, Any] | None) -> Geometry:
    """Parts are joined end to end. A polygon gives its outline, without the repeated corner."""
    if geometry is None:
        return NO_FIX
    lines: list[Any] = []
    try:
        has_holes = _collect(geometry, lines, _DEEPEST)
        if lines and all(isinstance(line, np.ndarray) for line in lines):
            points: Any = np.concatenate(lines)
        else:
            points = [position for line in lines for position in line]
        single = geometry["type"] == "Point"
        if single and not len(points[0]):
            return NO_FIX
    except (TypeError, KeyError, IndexError, AttributeError) as error:
        raise InvalidInput(f"a part of its geometry is missing or malformed ({error})") from None
    return Geometry(points, single, None, True, has_holes, crs.name_of(geometry.get("crs")))


def single_points(values: Sequence[Any], source: Source, options: Options) -> Floats | None:
    """A quick way for a column whose cells are all WKB points."""
    if not all(isinstance(one, bytes) and len(one) in _WKB_POINT_BYTES for one in values):
        return None
    shapely = require("shapely", "geo")
    found = shapely.from_wkb(np.array(values, object), on_invalid="ignore")
    high = shapely.has_z(found)
    not_points = shapely.get_type_id(found).any() or shapely.is_empty(found).any()
    if not_points or high.any() != high.all():
        return None
    points: Floats = shapely.get_coordinates(found, include_z=bool(high.any()))
    return without_heights(points, source, options)  # type: ignore[no-any-return]


def without_heights(points: Any, source: Source, options: Options) -> Any:
    """A geometry's points, cut to two coordinates if the collection has no more."""
    if not (options.lonlat or options.dim == 2):
        return points
    if all(isinstance(one, LISTS) for one in points) and any(len(one) > 2 for one in points):
        source.note("heights are unused")
        return points[:, :2] if isinstance(points, np.ndarray) else [point[:2] for point in points]
    return points


def _of_objects(points: list[Any]) -> Geometry:
    """Of points such as {"lat": 10, "lon": 20}."""
    names = coordinate_names(map(str, points[0]))
    if not names or not all(isinstance(point, Mapping | None) for point in points):
        raise InvalidInput("its points must be lists, or objects with x and y or lon and lat")
    rows = [[(point or {}).get(name) for name in names] for point in points]
    return Geometry(rows, axes=Axes(tuple(names)))


def _collect(geometry: Mapping[str, Any], lines: list[Any], levels: int) -> bool:
    """Adds the geometry's runs of points to `lines`, and tells whether it has holes."""
    kind = geometry.get("type")
    if kind == "GeometryCollection" and levels:
        return any([_collect(one, lines, levels - 1) for one in geometry["geometries"]])  # noqa: C419
    if kind in ("Polygon", "MultiPolygon"):
        polygons = [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]
        lines += [_opened(rings[0]) for rings in polygons if len(rings)]
        return any(len(rings) > 1 for rings in polygons)
    if kind == "Point":
        lines.append([geometry["coordinates"]])
    elif kind in ("MultiPoint", "LineString"):
        lines.append(geometry["coordinates"])
    elif kind == "MultiLineString":
        lines += geometry["coordinates"]
    elif kind == "LinearRing":
        lines.append(_opened(geometry["coordinates"]))
    else:
        raise InvalidInput(f"its geometry is {kind or 'missing'}, not points, lines or polygons")
    return False


def _opened(ring: Any) -> Any:
    return ring[:-1] if len(ring) > 1 and list(ring[0]) == list(ring[-1]) else ring


def _parsed(text: str) -> Any:
    if scalars.is_missing(text):
        return None
    if wkt := _WKT.match(text):
        return _geometry("from_wkt", text[wkt.end() :], int(wkt[1] or 0))
    if len(text) >= 18 and (wkb := _HEX_WKB.fullmatch(text)) and len(wkb[1]) % 2 == 0:
        return _geometry("from_wkb", bytes.fromhex(wkb[1]))
    if math.isfinite(number := scalars.number(text)):
        return number
    if _VECTOR_ARRAY.fullmatch(text):
        text = "[" + text[1:-1].replace('"', "") + "]"
    if text.startswith("["):
        with suppress(ValueError, RecursionError):  # the usual case needs no rewriting
            return json.loads(text)
    try:
        return json.loads(text if '"' in text else _as_json(text))
    except (ValueError, RecursionError):
        cause = "is not a list of numbers, WKT, WKB or GeoJSON"
        if scalars.is_encoded_polyline(text):
            cause = f"is {POLYLINE}"
        elif "..." in text:
            cause = 'is an array that was printed with "..." in place of some of its numbers'
        raise InvalidInput(f"{excerpt(text)} {cause}") from None


def _as_json(printed: str) -> str:
    """Of a list as Python, NumPy, torch or PostgreSQL prints it."""
    if "(" in printed:
        printed = _CALL.sub(r"\1\2", _CALL.sub(r"\1\2", printed))  # rows, then their array
    plain = printed.translate(_AS_JSON).replace("nan", "NaN").replace("None", "null")
    plain = re.sub(r"\.(?!\d)", ".0", plain)
    return re.sub(r"\]\s+\[", "],[", plain) if "," in plain else _BLANKS.sub(",", plain)


def _geometry(reader: str, value: str | bytes, srid: int = 0) -> Any:
    shapely = require("shapely", "geo")
    if isinstance(value, str) and value.upper().count("GEOMETRYCOLLECTION") > _DEEPEST:
        raise InvalidInput("its geometry nests too deeply")
    try:
        found = getattr(shapely, reader)(value)
    except (shapely.errors.ShapelyError, NotImplementedError) as error:
        raise InvalidInput(f"its geometry cannot be read ({str(error).strip()})") from None
    srid = srid or shapely.get_srid(found)  # EWKT and EWKB may have one
    return _as_geojson(shapely, found) | {"crs": f"EPSG:{srid}" if srid > 0 else None}


def _as_geojson(shapely: Any, found: Any) -> dict[str, Any]:
    """With arrays for coordinates, and without measures, which are no place."""
    kind = found.geom_type
    if kind in ("GeometryCollection", "MultiPolygon"):
        parts = [_as_geojson(shapely, part) for part in found.geoms if not part.is_empty]
        return {"type": "GeometryCollection", "geometries": parts}
    runs = [found.exterior, *found.interiors] if kind == "Polygon" else [found]
    points = [shapely.get_coordinates(run, include_z=found.has_z) for run in runs]
    if kind == "Point":
        return {"type": kind, "coordinates": points[0].ravel()}
    if kind == "Polygon":
        return {"type": kind, "coordinates": points}
    return {"type": "LineString", "coordinates": points[0]}


def depth(value: Any) -> int:
    levels = 0
    while isinstance(value, LISTS):
        levels += 1
        value = next((one for one in value if one is not None), None)
    return levels
