"""A collection's coordinate names and metadata types, which every file must keep to."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common.messages import excerpt, listing
from slosh_db.formats.common.pieces import Axes
from slosh_db.formats.common.scalars import Untyped, key_text, untyped
from slosh_db.formats.common.source import Source

_SYNONYMS = {
    "lon": re.compile(r"(.*[ _.-]|decimal)?(lon|lng|long|longitude)"),
    "lat": re.compile(r"(.*[ _.-]|decimal)?(lat|latitude)"),
    "z": re.compile(r"z|ele|elevation|alt|altitude|height"),
}
# Within a longer name. The first leaves out words such as flat, plate and lateral.
_LAT, _LON = r"(?i:(?<!f)lat(itude)?s?)(?![a-z])", r"(?i:lon|lng)"
_LAT_THEN_LON = re.compile(r"(?<!f)lat(itude)?s?[\W_]*(and[\W_]*)?(lon|lng)", re.I)
_USUAL = {"x", "y", "easting", "northing", *_SYNONYMS}
_HOLDS = {"number": "numbers", "boolean": "true or false", "string": "text"}


@dataclass
class Schema:
    """It starts as what the collection has. The first file that says more fills the gaps."""

    coords: list[str] | None = None
    arcsinh: float | None = None  # how the coordinates of those names were scaled
    # The type that a metadata field has in the stored sets, as jsonb_typeof names it.
    stored_type: Callable[[str], str | None] = lambda name: None
    _types: dict[str, str | None] = field(default_factory=dict)
    _crs: tuple[str, str] | None = None  # of this load, with the file that first declared it

    def alignment(self, axes: Axes, source: Source) -> list[int] | None:
        """The order in which to take a file's coordinates. None if it is their own."""
        must_match = source.is_panel and not axes.by_position
        if self.coords is None or (len(self.coords) != len(axes.names) and not must_match):
            return None
        given, known = canonical(axes.names), canonical(self.coords)
        if given == known:
            return None
        if sorted(given) == sorted(known) and len(set(given)) == len(given):
            source.note(
                f"its coordinates are put in the collection's order: {listing(self.coords)}"
            )
            return [given.index(name) for name in known]
        shared = set(given) & set(known)
        moved = any(given.index(name) != known.index(name) for name in shared)
        if must_match or ((moved or shared - _USUAL) and not axes.by_position):
            lacking = [self.coords[i] for i, name in enumerate(known) if name not in shared]
            extra = [axes.names[i] for i, name in enumerate(given) if name not in shared]
            raise InvalidInput(
                f"its coordinates are {listing(axes.names)}, but the collection's are "
                f"{listing(self.coords)}, so it lacks {listing(lacking) or 'none'} and adds "
                f"{listing(extra) or 'none'}. If they mean the same, give --coords by position"
            )
        source.note(f"{listing(axes.names)} are taken as the collection's {listing(self.coords)}")
        return None

    def declare_crs(self, source: Source, name: str | None) -> None:
        if name is None:
            return
        self._crs = first, place = self._crs or (name, str(source))
        if name != first:
            raise InvalidInput(
                f"it has coordinates in {name}, but {place} has them in {first}. Reproject one "
                "of them or, if a set's position does not count, load them separately"
            )

    def type_of(self, name: str, values: Iterable[Any]) -> str | None:
        """A column that has no type yet gets the one that fits all of these values."""
        if name not in self._types:
            self._types[name] = self.stored_type(name)
        if self._types[name] is None:
            self._types[name] = fitting_type(values)
        return self._types[name]

    def typed(self, name: str, value: Any) -> Any:
        """A value in its column's type, or None if it is missing."""
        wanted = self.type_of(name, [value])
        if isinstance(value, Untyped):
            cell: Untyped | None = value
        elif wanted not in _HOLDS or _type(value) in (wanted, "null"):
            return value
        else:
            cell = untyped(json.dumps(value) if isinstance(value, list | dict) else key_text(value))
        if cell is None:
            return None
        if wanted == "string":
            return cell.text  # NA may be Namibia
        if wanted in _HOLDS and _type(cell) not in (wanted, "null"):
            raise InvalidInput(
                f"{quoted(name)} is {excerpt(cell.text)}, but the collection has "
                f"{_HOLDS[wanted]} there, and a filter would miss it"
            )
        return cell.value


def canonical(names: Sequence[str]) -> list[str]:
    """The names in one spelling, so that LON and longitude are the same coordinate."""
    folded = [name.strip().casefold() for name in names]
    usual = [
        next((word for word, forms in _SYNONYMS.items() if forms.fullmatch(name)), name)
        for name in folded
    ]
    return usual if len(set(usual)) == len(usual) else folded


def starts_with_latitude(names: Sequence[str]) -> bool:
    """As lat,lon does, or startLat,startLng, or Latitude (deg),Longitude (deg)."""
    pair = len(names) > 1 and re.search(_LAT, names[0]) and re.search(_LON, names[1])
    return bool(pair) or canonical(names)[0] == "lat"


def axes_in_name(column: str, dim: int) -> Axes | None:
    """For a column of points whose name, such as latlng, says that the latitude comes first."""
    if dim in (2, 3) and _LAT_THEN_LON.search(column):
        return Axes(("lat", "lon", "z")[:dim], in_one_column=True)
    return None


def fitting_type(values: Iterable[Any]) -> str | None:
    found = set(map(_type, values)) - {"null"}
    return "string" if len(found) > 1 else next(iter(found), None)


def _type(value: Any) -> str:
    plain = value.value if isinstance(value, Untyped) else value
    if plain is None:
        return "null"
    if isinstance(plain, bool):
        return "boolean"
    if isinstance(plain, int | float):
        return "number"
    return "string" if isinstance(plain, str) else "other"
