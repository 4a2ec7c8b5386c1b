"""Decide what each column of a long table is for."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.base import Options
from slosh_db.formats.source import Source

KEY_NAME = re.compile(
    r"(.*[ _.-])?(id|key)|((set|track|trajectory|trip|shape|object|sample|scan|cloud)(id)?)"
    r"|name|group",
    re.I,
)
_TIME_NAME = re.compile(r"t|ts|.*(time|date).*", re.I)
_COORDINATES = (
    ("x", "y"),
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("lng", "lat"),
    ("long", "lat"),
    ("easting", "northing"),
)


@dataclass(frozen=True)
class Plan:
    """Positions from 0. Without a key, the whole table is one set."""

    names: list[str]
    key: int | None
    coords: list[int]
    weights: int | None
    order: int | None
    metadata: list[int]
    metadata_names: list[str]  # as the user spelled them, whatever the header's letter case

    @property
    def numbers(self) -> list[int]:
        return self.coords + ([] if self.weights is None else [self.weights])


class Columns:
    def __init__(self, header: Sequence[str] | None, count: int) -> None:
        self.has_header = header is not None
        self.names = [name or f"#{i + 1}" for i, name in enumerate(header or [""] * count)]

    def find(self, given: str) -> int:
        for fold in (str, str.casefold):
            found = [i for i, name in enumerate(self.names) if fold(name) == fold(given.strip())]
            if len(found) > 1:
                raise self.doubt(f"several columns are named {quoted(given)}", "a position")
            if found:
                return found[0]
        if given.isdecimal() and 1 <= int(given) <= len(self.names):
            return int(given) - 1
        raise InvalidInput(f"there is no column {quoted(given)}. {self._listing()}")

    def find_all(self, given: Sequence[str]) -> list[int]:
        found: list[int] = []
        for one in given:
            span = None if one in self.names else re.fullmatch(r"(\d+)-(\d+)", one)
            first, last = map(self.find, span.groups() if span else (one, one))
            if first > last:
                raise InvalidInput(f"the columns {one} must go from low to high")
            found += range(first, last + 1)
        return found

    def doubt(self, problem: str, fix: str) -> InvalidInput:
        return InvalidInput(f"{problem}. {self._listing()}. Add {fix}")

    def _listing(self) -> str:
        if not self.has_header:
            return f"It has no header; its columns are 1 to {len(self.names)}"
        return f"The columns are {', '.join(map(quoted, self.names))}"


def plan(
    source: Source,
    header: Sequence[str] | None,
    numeric: list[bool],
    options: Options,
    blank: Sequence[int] = (),
) -> Plan:
    columns = Columns(header, len(numeric))
    key, weights, order = (
        None if name is None else columns.find(str(name))
        for name in (options.key, options.weights, options.order)
    )
    if key is not None and options.per_file:
        raise InvalidInput("--key and --per-file exclude each other")
    coords, metadata = columns.find_all(options.coords), columns.find_all(options.metadata)

    # pandas and R write their row numbers in a first column without a name.
    row_numbers = [0] if header and not header[0] and numeric[0] else []

    def free() -> list[int]:
        used = {key, weights, order, *coords, *metadata, *blank, *row_numbers}
        return [i for i in range(len(numeric)) if i not in used]

    # Bare numbers are a list of points where the format, or the collection's dimension, says so.
    bare = header is None and all(numeric[i] for i in free()) and source.format in ("xyz", "text")
    one_set = options.per_file or (key is None and (bare or source.format == "xyz"))
    if not coords:
        whole = one_set or key is not None or (options.queries and len(free()) == options.dim)
        coords = _coordinates(columns, free(), numeric, whole, source.format == "xyz")
    if key is None and not one_set and free():
        key = _key(columns, free(), numeric, options.queries)
    if columns.names[coords[0]].casefold() in ("lat", "latitude"):
        if options.lonlat:
            raise InvalidInput("--normalize lonlat needs the longitude first, then the latitude")
        source.note("latitude comes first, so queries will need the same --coords")

    spelled = {name.casefold(): name for name in options.metadata}
    labels = [spelled.get(columns.names[i].casefold(), columns.names[i]) for i in metadata]
    chosen = Plan(columns.names, key, coords, weights, order, metadata, labels)
    _describe(source.note, chosen, row_numbers + free())
    return chosen


def _coordinates(
    columns: Columns, free: list[int], numeric: list[bool], rest_is_points: bool, xyz: bool
) -> list[int]:
    by_name = {columns.names[i].casefold(): i for i in free}
    groups = [group for group in _COORDINATES if all(name in by_name for name in group)]
    if len(groups) == 1:
        third = ["z"] if groups[0] == ("x", "y") and "z" in by_name else []
        return [columns.find(name) for name in (*groups[0], *third)]
    numbers = [i for i in free if numeric[i] and not KEY_NAME.fullmatch(columns.names[i])]
    if xyz and numbers:
        return numbers[:3]
    stems = {re.sub(r"\d+$", "#", columns.names[i]) for i in numbers}
    a_series = len(stems) == 1 and stems.pop().endswith("#")  # such as f1, f2, f3
    if numbers and not groups and (a_series if columns.has_header else rest_is_points):
        return numbers
    fix = "--coords A,B,..." + ("" if rest_is_points else ", and --key-column COLUMN or --per-file")
    raise columns.doubt("it is not clear which columns are the coordinates", fix)


def _key(columns: Columns, free: list[int], numeric: list[bool], queries: bool) -> int | None:
    named = [i for i in free if KEY_NAME.fullmatch(columns.names[i])]
    words = [i for i in free if not numeric[i] and not _TIME_NAME.fullmatch(columns.names[i])]
    if len(named) == 1 and not (
        numeric[named[0]] and words and columns.names[named[0]].lower() == "id"
    ):
        return named[0]
    if len(free) == 1 and words:
        return free[0]
    if queries and not named and not words and columns.has_header:
        return None
    raise columns.doubt(
        "it is not clear which column tells the sets apart",
        "--key-column COLUMN, or --per-file if the file is one set",
    )


def _describe(note: Callable[[str], None], plan: Plan, unused: list[int]) -> None:
    def names(positions: Sequence[int | None]) -> str:
        shown = [plan.names[i] for i in positions if i is not None]
        return ", ".join(shown if len(shown) <= 8 else [*shown[:3], "...", shown[-1]])

    parts = {
        "key": names([plan.key]) or "the file's name",
        "coordinates": names(plan.coords),
        "weights": names([plan.weights]),
        "order": names([plan.order]),
        "metadata": names(plan.metadata),
        "unused": names(unused),
    }
    note("; ".join(f"{role}: {shown}" for role, shown in parts.items() if shown))
