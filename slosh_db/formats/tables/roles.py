"""Decide which columns of a table are its key, coordinates, weights, order and metadata."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common.keys import key_columns
from slosh_db.formats.common.messages import listing
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Axes, check_shape
from slosh_db.formats.common.source import Source
from slosh_db.formats.tables.table import Table

KEY_NAME = re.compile(
    r"(.*[ _.-])?(id|key)|((set|track|trajectory|trip|shape|object|sample|scan|cloud)(id)?)"
    r"|name|group",
    re.I,
)
_TIME_NAME = re.compile(r"t|ts|.*(time|date).*", re.I)
POSITIONS = re.compile(r"(\d+)(?:-(\d+))?", re.ASCII)
_COORDINATES = (
    ("x", "y"),
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("lng", "lat"),
    ("long", "lat"),
    ("location-long", "location-lat"),
    ("easting", "northing"),
)


@dataclass
class Plan:
    """Positions from 0. Without a key, the whole table is one set, or else each row is."""

    names: list[str]
    key: list[int]
    coords: list[int]
    weights: int | None
    order: int | None
    labels: dict[str, int] = field(default_factory=dict)  # by the names that the user spelled
    metadata: int | None = None  # a column of whole objects, as an export has
    axes: Axes | None = None

    @property
    def numbers(self) -> list[int]:
        return self.coords + ([] if self.weights is None else [self.weights])

    @property
    def used(self) -> list[int]:
        single = (*self.key, self.weights, self.order, self.metadata)
        return sorted({*self.coords, *self.labels.values(), *(i for i in single if i is not None)})


class Columns:
    def __init__(self, table: Table) -> None:
        self.has_header = any(name for i, name in enumerate(table.names) if i not in table.hidden)
        self.names = [name or f"#{i + 1}" for i, name in enumerate(table.names)]
        self._aliases = {name.casefold(): found for name, found in table.aliases.items()}
        self._exact_aliases = table.aliases
        self._folded: dict[str, list[int]] = defaultdict(list)
        for i, name in enumerate(self.names):
            self._folded[name.strip().casefold()].append(i)

    def named(self, name: str) -> list[int]:
        found = self._folded.get(name.strip().casefold(), [])
        exact = [i for i in found if self.names[i] == name.strip()]
        if not exact and name.strip() in self._exact_aliases:  # the matrix X, beside a column x
            return list(self._exact_aliases[name.strip()])
        found = exact or found
        if len(found) > 1:
            raise self.doubt(f"several columns are named {quoted(name)}", "a position")
        return found or list(self._aliases.get(name.strip().casefold(), ()))

    def find(self, given: str | None) -> int | None:
        found = [None] if given is None else self.find_all([given])
        if len(found) > 1:
            raise InvalidInput(f"{quoted(given or '')} must name one column, not {len(found)}")
        return found[0]

    def find_all(self, given: Sequence[str]) -> list[int]:
        found: list[int] = []
        for one in given:
            span = POSITIONS.fullmatch(one)
            if named := self.named(one):
                found += named
            elif span is None:
                raise InvalidInput(f"there is no column {quoted(one)}. {self._listing()}")
            elif (first := self._numbered(span[1])) <= (last := self._numbered(span[2] or span[1])):
                found += range(first, last + 1)
            else:
                raise InvalidInput(f"the columns {one} must go from low to high")
        return found

    def doubt(self, problem: str, fix: str) -> InvalidInput:
        return InvalidInput(f"{problem}. {self._listing()}. Add {fix}")

    def _numbered(self, number: str) -> int:
        if named := self.named(number):
            return named[0]
        if not 1 <= int(number) <= len(self.names):
            raise InvalidInput(f"there is no column {quoted(number)}. {self._listing()}")
        return int(number) - 1

    def _listing(self) -> str:
        if not self.has_header:
            return f"It has no header; its columns are 1 to {len(self.names)}"
        return f"The columns are {listing(list(map(quoted, self.names)), 40)}"


def coordinate_names(names: Iterable[str]) -> list[str]:
    """Those that are the one group of usual names, such as x and y, in that group's order."""
    spelled = {name.casefold(): name for name in names}
    groups = [group for group in _COORDINATES if spelled.keys() >= set(group)]
    if len(groups) != 1:
        return []
    third = ["z"] if groups[0] == ("x", "y") and "z" in spelled else []
    return [spelled[name] for name in (*groups[0], *third)]


def has_coordinates(names: Iterable[str]) -> bool:
    folded = {name.casefold() for name in names}
    return any(folded.issuperset(group) for group in _COORDINATES)


def usual_coordinates(table: Table) -> list[int]:
    columns = Columns(table)
    shown = [i for i in range(len(table.names)) if i not in table.hidden]
    return _inferred(table, columns, shown, whole=True, xyz=False)


def plan(source: Source, table: Table, options: Options) -> Plan:
    columns = Columns(table)
    key = columns.find_all([] if options.key is None else key_columns(options.key, columns.named))
    weights, order = map(columns.find, (options.weights, options.order))
    chosen = Plan(columns.names, key, columns.find_all(options.coords), weights, order)
    spelled = {name.casefold(): name for name in options.metadata}
    for i in columns.find_all(options.metadata):
        chosen.labels[spelled.get(columns.names[i].casefold(), columns.names[i])] = i

    def free() -> list[int]:
        used = {*chosen.used, *table.hidden}
        return [i for i in range(len(table.names)) if i not in used]

    # Bare numbers are a list of points where the format, or the collection's dimension, says so.
    bare = not columns.has_header and all(table.kinds[i] == "number" for i in free())
    one_set = options.per_file or (
        not key and (table.one_set or (bare and source.format == "text"))
    )
    if not chosen.coords:
        whole = one_set or bool(key) or (options.queries and len(free()) == options.dim)
        chosen.coords = _coordinates(source, table, columns, chosen, free(), whole)
    check_shape(0, len(chosen.coords), "it")

    kinds = {table.kinds[i] for i in chosen.coords}
    if kinds & {"list", "points"}:  # a row may be a whole set, with the fields of a JSON record
        fields = {columns.names[i].casefold(): i for i in free()}
        chosen.metadata = fields.get("metadata")
        chosen.weights = fields.get("weights") if weights is None else weights
        chosen.key = [fields["key"]] if "key" in fields and not (key or one_set) else key
    if not (chosen.key or one_set):
        chosen.key = _key(source, table, columns, free(), options.queries, "points" in kinds)
    names = tuple(table.names[i] for i in chosen.coords)
    entries = tuple(table.entries.get(chosen.coords[0], ())) if len(names) == 1 else ()
    if all(entries or names) and (entries or len(names) > 1 or kinds == {"number"}):
        by_position = all(map(POSITIONS.fullmatch, options.coords or ["inferred"]))
        chosen.axes = Axes(entries or names, by_position)
    folders = [i for i in table.hidden if table.names[i] in source.partitions]
    unused = free() + sorted(set(folders) - set(chosen.used))
    source.note(_description(chosen, unused, "points" in kinds and not one_set))
    return chosen


def _coordinates(
    source: Source, table: Table, columns: Columns, chosen: Plan, free: list[int], whole: bool
) -> list[int]:
    used = set(chosen.used)
    usual = [i for i in table.coords if i not in used]
    usual = usual or _inferred(table, columns, free, whole, source.format == "xyz")
    # The collection's own names settle it, unless the file plainly has more dimensions.
    known = [i for name in source.known_coords for i in columns.named(name) if i not in used]
    if known and len(known) == len(source.known_coords):
        are_numbers = all(table.kinds[i] == "number" for i in known)
        if are_numbers and (source.is_panel or not set(known) < set(usual)):
            return known
    if usual:
        return usual
    fix = "--coords A,B,..." + ("" if whole else ", and --key-column COLUMN or --per-file")
    raise columns.doubt("it is not clear which columns are the coordinates", fix)


def _inferred(table: Table, columns: Columns, free: list[int], whole: bool, xyz: bool) -> list[int]:
    names = [columns.names[i] for i in free]
    if has_coordinates(names):
        found = columns.find_all([name.casefold() for name in coordinate_names(names)])
        if found or not xyz:
            return found
    # A column of tracks or shapes may well have the name of a key.
    nested = {i for i in free if table.kinds[i] not in ("number", "other")}
    candidates = [i for i in free if i in nested or not KEY_NAME.fullmatch(columns.names[i])]
    numbers = [i for i in candidates if table.kinds[i] == "number"]
    if xyz and numbers:
        return numbers[:3]
    lists = [i for i in candidates if table.kinds[i] in ("list", "vector")]
    for found in (numbers, lists):
        stems = {_stem(columns.names[i]) for i in found}
        if found and not columns.has_header and whole:
            return found
        # Such as f1, f2, f3, of which one may be empty in the first rows.
        if columns.has_header and len(stems) == 1 and min(stems).endswith("#"):
            return [i for i in candidates if _stem(columns.names[i]) in stems]
    in_cells = [i for i in candidates if table.kinds[i] == "points"] or lists
    return in_cells if len(in_cells) == 1 else []


def _stem(name: str) -> str:
    return re.sub(r"\d+$", "#", name)


def _key(
    source: Source, table: Table, columns: Columns, free: list[int], queries: bool, in_cells: bool
) -> list[int]:
    names = columns.names
    plain = [i for i in free if table.kinds[i] in ("number", "other")]
    named = [i for i in plain if KEY_NAME.fullmatch(names[i])]
    words = [i for i in free if table.kinds[i] == "other" and not _TIME_NAME.fullmatch(names[i])]
    folders = [i for i in table.hidden if names[i] in source.partitions]
    named = named or [i for i in folders if KEY_NAME.fullmatch(names[i])]
    # A numeric id beside a column of words may well be a row number.
    may_count = [i for i in named if table.kinds[i] == "number" and names[i].lower() == "id"]
    if len(named) == 1 and not (may_count and words and not in_cells):
        return named
    if len(free) == 1 and words:
        return free
    if not named and (not free or in_cells or (queries and not words and columns.has_header)):
        return []
    raise columns.doubt(
        "it is not clear which column tells the sets apart",
        "--key-column COLUMN, or --per-file if the file is one set",
    )


def _description(plan: Plan, unused: list[int], by_row: bool) -> str:
    def names(*positions: int | None) -> str:
        return listing([plan.names[i] for i in positions if i is not None])

    parts = {
        "key": names(*plan.key) or "the file's name" + " and the position" * by_row,
        "coordinates": names(*plan.coords),
        "weights": names(plan.weights),
        "order": names(plan.order),
        "metadata": names(*plan.labels.values(), plan.metadata),
        "unused": names(*unused),
    }
    return "; ".join(f"{role}: {shown}" for role, shown in parts.items() if shown)
