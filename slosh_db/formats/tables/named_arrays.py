"""Named arrays, as NPZ and HDF5 hold them: a stack of sets, an array for each, or a table."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common import scalars
from slosh_db.formats.common.keys import joined_key, key_columns
from slosh_db.formats.common.messages import listing
from slosh_db.formats.common.options import Options, column_options
from slosh_db.formats.common.pieces import Part, Piece, SetFault, check_shape
from slosh_db.formats.common.schema import axes_in_name
from slosh_db.formats.common.source import Source
from slosh_db.formats.tables import packed, roles, table, to_sets
from slosh_db.formats.tables.geometry import Geometry
from slosh_db.formats.tables.part_maker import PartMaker

_USUAL_NAMES = ("data", "points", "xyz")
# Of the sets in a stack, without their padding.
_LENGTHS = re.compile(r"(seq_?|doc_?)?(lengths|lens)|n(um)?_?(points|tokens)", re.I)

Arrays = Mapping[str, Any]


def pieces(source: Source, arrays: Arrays, options: Options) -> Iterator[Piece]:
    """Of arrays that need only `shape`, `dtype` and slicing, so sizes are checked first."""
    named = [name for name in options.coords if name in arrays]
    if named and len(named) < len(options.coords):
        _named(arrays, next(name for name in options.coords if name not in arrays))
    chosen = named or _usual(source, arrays)
    axes = () if named else options.coords  # columns of the chosen array
    flat = [name for name, array in arrays.items() if len(array.shape) == 1]
    has_axes = roles.has_coordinates(flat)
    if not chosen and not has_axes:
        chosen = _packed_points(arrays)
    rows = chosen[:1] or roles.coordinate_names(flat)[:1]
    if rows and 0 < len(shape := arrays[rows[0]].shape) < 3:
        arrays, options = packed.unpacked(source, arrays, shape[0], options) or (arrays, options)
    names_columns = axes or column_options(options).keys() - {"coords"}
    if len(chosen) == 1 and len(arrays[chosen[0]].shape) == 3:
        yield from _stacked(source, arrays, chosen[0], axes, options)
    elif len(chosen) == 1 and not (arrays[chosen[0]].dtype.names or names_columns):
        if unused := [name for name in arrays if name != chosen[0]]:
            source.note(f"points: {chosen[0]}; unused: {listing(unused)}")
        yield _whole(arrays, chosen[0], None, str(source), None)
    elif chosen or has_axes:
        yield from to_sets.pieces(source, _table(arrays, chosen, bool(axes)), options)
    else:
        yield from _one_for_each(source, arrays, options)


def _usual(source: Source, arrays: Arrays) -> list[str]:
    """The array that holds the points, unless each array is a set."""
    stacks = [name for name, array in arrays.items() if len(array.shape) == 3]
    usual = [name for name in stacks or arrays if name.casefold() in _USUAL_NAMES]
    if len({id(arrays[name]) for name in stacks}) == 1:  # links give one array several names
        return (usual or stacks)[:1]
    if len(usual) > 1 or (stacks and not usual):
        raise _several(arrays)
    if usual and len(arrays) > 1:
        source.note(f"of its arrays, {quoted(usual[0])} is taken as the points")
    lone = len(arrays) == 1 and any(n == "arr_0" or a.dtype.names for n, a in arrays.items())
    return list(arrays) if lone else usual


def _packed_points(arrays: Arrays) -> list[str]:
    """The 2-D array, of whatever name, that offsets or lengths divide into sets."""
    matrices = {n: a.shape[0] for n, a in arrays.items() if len(a.shape) == 2 and a.shape[1] > 1}
    divided = {count for count in set(matrices.values()) if packed.boundaries(arrays, count)}
    found = [name for name, count in matrices.items() if count in divided]
    if len(found) > 1:
        raise _several(arrays)
    return found


def _several(arrays: Arrays) -> InvalidInput:
    return InvalidInput(f"several arrays could be the sets: {_listing(arrays)}. Add --coords NAME")


def _table(arrays: Arrays, chosen: list[str], by_columns: bool) -> table.Table:
    """The chosen array's rows are points, and each other array of that length is a column."""
    first = arrays[chosen[0]] if chosen else next(a for a in arrays.values() if len(a.shape) == 1)
    for name in chosen:
        if arrays[name].shape[:1] != first.shape[:1]:
            raise InvalidInput(f"the coordinate arrays differ in length: {_listing(arrays)}")
    lone = chosen[0] if len(chosen) == 1 else None
    found: dict[str, Any] = {}
    if lone and first.dtype.names:
        found = {field: _Column(first, field) for field in first.dtype.names}
    elif lone and (len(first.shape) != 2 or first.dtype.kind not in "biuf"):
        raise InvalidInput(
            f"{quoted(lone)} must be a 2-D array of numbers, with one row for each point"
        )
    elif lone:
        check_shape(0, first.shape[1], quoted(lone))
        if by_columns or len(arrays) == 1:
            found = {f"#{i + 1}": _Column(first, i) for i in range(first.shape[1])}
    inner = list(found)
    found |= {n: a for n, a in arrays.items() if a.shape[:1] == first.shape[:1] and n not in found}
    made = table.of_arrays(found, "row")
    if lone and first.dtype.names:
        made.hidden = [made.names.index(lone)] if lone not in inner else []
        made.aliases = {lone: roles.usual_coordinates(made)}
        made.names = [name if i not in made.hidden else "" for i, name in enumerate(made.names)]
    elif lone and inner:
        made.coords, made.hidden = range(len(inner)), [made.names.index(lone)]
        made.names[: len(inner)] = [""] * len(inner)
    elif lone:
        made.coords = [made.names.index(lone)]
    return made


class _Column:
    """A field of a structured array, or a column of a matrix."""

    def __init__(self, array: Any, which: str | int) -> None:
        self._array, self._which = array, which
        kind = array.dtype[which] if isinstance(which, str) else array.dtype
        self.dtype = kind.base
        count = math.prod(array.shape) if isinstance(which, str) else array.shape[0]
        self.shape = (count, *kind.shape)

    def __getitem__(self, part: slice) -> Any:
        if isinstance(self._which, int):
            return self._array[part, self._which]
        if len(self._array.shape) > 1:  # a depth camera's grid
            return self._array[...].reshape(-1)[part][self._which]
        return self._array[part][self._which]


def _one_for_each(source: Source, arrays: Arrays, options: Options) -> Iterator[Piece]:
    for option in ("key", "weights", "order", "metadata", "per_file"):
        if getattr(options, option) and not (option == "per_file" and len(arrays) == 1):
            raise InvalidInput(
                f"each of its arrays is a set, so --{option.replace('_', '-')} does not apply. "
                f"To read one of them as a table, add --coords with one of {_listing(arrays)}"
            )
    for name, array in arrays.items():
        key, place = None if options.per_file else name, f"{source}, array {quoted(name)}"
        yield _whole(arrays, name, key, place, _picked(arrays, array, options.coords))


def _whole(
    arrays: Arrays, name: str, key: str | None, place: str, picked: list[Any] | None
) -> Piece:
    array = arrays[name]
    shape = (*array.shape, len(picked or ())) if array.dtype.names else array.shape
    try:
        check_shape(math.prod(shape[:-1]), shape[-1] if len(shape) > 1 else 1, "it")
        check_shape(math.prod(shape), 1, "it")
    except InvalidInput as error:
        return SetFault(key, place, str(error))
    axes = None if picked else axes_in_name(name, shape[-1] if shape else 0)
    return Part(key, place, _points(np.array(array[...]), picked), axes=axes)


def _picked(arrays: Arrays, array: Any, axes: Sequence[str]) -> list[Any] | None:
    """The fields, or the positions along the last axis, that are the coordinates."""
    if array.dtype.names:
        fields = table.of_arrays({name: _Column(array, name) for name in array.dtype.names})
        found = roles.Columns(fields).find_all(axes) or roles.usual_coordinates(fields)
        return [fields.names[i] for i in found]
    for name in axes:
        if not roles.POSITIONS.fullmatch(name):
            _named(arrays, name)
    if not axes:
        return None
    unnamed = table.Table([""] * array.shape[-1], [], lambda used, key: ())
    return roles.Columns(unnamed).find_all(axes)


def _points(array: Any, picked: list[Any] | None) -> Any:
    if picked and array.dtype.names:
        return np.stack([array[name] for name in picked], axis=-1)
    return array[..., picked] if picked else array


def _stacked(
    source: Source, arrays: Arrays, name: str, axes: Sequence[str], options: Options
) -> Iterator[Piece]:
    stack = arrays[name]
    count, size, dim = stack.shape
    check_shape(size, dim, f"each set of {quoted(name)}")
    if not size * dim:
        raise InvalidInput(f"the sets of {quoted(name)} have no points")
    if options.per_file and count != 1:
        raise InvalidInput(f"{quoted(name)} holds {count} sets, so --per-file does not apply")
    picked = _picked(arrays, stack, axes)
    labels = [other for other, array in arrays.items() if array.shape in ((count,), (count, 1))]
    key = [other for other in labels if other.casefold() in ("key", "keys")][:1]
    if options.key:
        key = [_named(arrays, one) for one in key_columns(options.key, arrays.__contains__)]
    counts = (n for n in labels if _LENGTHS.fullmatch(n) and arrays[n].dtype.kind in "iu")
    lengths = next((n for n in counts if (arrays[n][...] <= size).all()), None)
    weights, order = (one and _named(arrays, one) for one in (options.weights, options.order))
    kept = [_named(arrays, other) for other in options.metadata] or [
        n for n in labels if n not in (*key, lengths)
    ]
    beside = [other for other in (*key, weights, order, lengths, *kept) if other]
    for other in beside:
        if arrays[other].shape[:1] != (count,):
            raise InvalidInput(f"{quoted(other)} must have one entry for each of the {count} sets")
        check_shape(math.prod(arrays[other].shape[1:]), 1, f"each entry of {quoted(other)}")
    unused = [other for other in arrays if other not in (name, *beside)]
    source.note(
        f"sets: {name}; key: {listing(key) or 'the name of the file and the position'}"
        + (f"; padding is cut off at: {lengths}" if lengths else "")
        + (f"; metadata: {', '.join(kept)}" if kept else "")
        + (f"; unused: {listing(unused)}" if unused else "")
    )

    maker = PartMaker(source, options, unique_keys=options.key is None)
    maker.column = "" if picked else name
    for part in table.slices(count, size * dim // 5):
        side = {other: arrays[other][part] for other in beside}
        for i, points in enumerate(_points(np.array(stack[part]), picked)):
            at = part.start + i
            parts = [scalars.key_text(_plain(side[one][i])) for one in key]
            set_key = joined_key(parts) if key else f"{source.name}/{at}"
            real = slice(max(_plain(side[lengths][i]), 0) if lengths else None)
            weight, rank = (_cut(side[one][i], real) if one else None for one in (weights, order))
            own = {other: _plain(side[other][i]) for other in kept}
            place = source.at(at, "set")
            yield maker.part(set_key, place, Geometry(points[real]), bool(key), weight, rank, own)
        source.advance(part.stop / count)


def _cut(value: Any, real: slice) -> Any:
    return value[real] if np.ndim(value) else _plain(value)


def _plain(value: Any) -> Any:
    array = np.asarray(value)
    return scalars.json_value(array.reshape(()) if array.size == 1 else array)


def _named(arrays: Arrays, name: str) -> str:
    if name not in arrays:
        raise InvalidInput(f"there is no array {quoted(name)}, only {_listing(arrays)}")
    return name


def _listing(arrays: Arrays) -> str:
    return listing([f"{quoted(name)} {array.shape}" for name, array in arrays.items()], 40)
