"""Named arrays, as NPZ and HDF5 hold them: a stack of sets, an array for each, or a table."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common import scalars
from slosh_db.formats.common.messages import listing
from slosh_db.formats.common.options import Options, column_options
from slosh_db.formats.common.pieces import Part, Piece, SetFault, check_shape
from slosh_db.formats.common.source import Source
from slosh_db.formats.tables import roles, table, to_sets
from slosh_db.formats.tables.geometry import Geometry
from slosh_db.formats.tables.part_maker import PartMaker

_USUAL_NAMES = ("data", "points", "xyz")

Arrays = Mapping[str, Any]


def pieces(source: Source, arrays: Arrays, options: Options) -> Iterator[Piece]:
    """Of arrays that need only `shape`, `dtype` and slicing, so sizes are checked first."""
    named = [name for name in options.coords if name in arrays]
    if named and len(named) < len(options.coords):
        _named(arrays, next(name for name in options.coords if name not in arrays))
    chosen = named or _usual(source, arrays)
    axes = () if named else options.coords  # columns of the chosen array
    names_columns = axes or column_options(options).keys() - {"coords"}
    if len(chosen) == 1 and len(arrays[chosen[0]].shape) == 3:
        yield from _stacked(source, arrays, chosen[0], axes, options)
    elif len(chosen) == 1 and not (arrays[chosen[0]].dtype.names or names_columns):
        yield _whole(arrays[chosen[0]], None, str(source), None)
    elif chosen or roles.has_coordinates([n for n, a in arrays.items() if len(a.shape) == 1]):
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
        raise InvalidInput(
            f"several arrays could be the sets: {_listing(arrays)}. Add --coords NAME"
        )
    if usual and len(arrays) > 1:
        source.note(f"of its arrays, {quoted(usual[0])} is taken as the points")
    lone = len(arrays) == 1 and any(n == "arr_0" or a.dtype.names for n, a in arrays.items())
    return list(arrays) if lone else usual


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
        yield _whole(array, key, place, _picked(arrays, array, options.coords))


def _whole(array: Any, key: str | None, place: str, picked: list[Any] | None) -> Piece:
    shape = (*array.shape, len(picked or ())) if array.dtype.names else array.shape
    try:
        check_shape(math.prod(shape[:-1]), shape[-1] if len(shape) > 1 else 1, "it")
        check_shape(math.prod(shape), 1, "it")
    except InvalidInput as error:
        return SetFault(key, place, str(error))
    return Part(key, place, _points(np.array(array[...]), picked))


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
    key = next((other for other in labels if other.casefold() in ("key", "keys")), None)
    key = _named(arrays, options.key) if options.key else key
    weights, order = (one and _named(arrays, one) for one in (options.weights, options.order))
    kept = [_named(arrays, other) for other in options.metadata] or [n for n in labels if n != key]
    beside = [other for other in (key, weights, order, *kept) if other]
    for other in beside:
        if arrays[other].shape[:1] != (count,):
            raise InvalidInput(f"{quoted(other)} must have one entry for each of the {count} sets")
        check_shape(math.prod(arrays[other].shape[1:]), 1, f"each entry of {quoted(other)}")
    unused = [other for other in arrays if other not in (name, *beside)]
    source.note(
        f"sets: {name}; key: {key or 'the name of the file and the position'}"
        + (f"; metadata: {', '.join(kept)}" if kept else "")
        + (f"; unused: {listing(unused)}" if unused else "")
    )

    maker = PartMaker(source, options, unique_keys=options.key is None)
    for part in table.slices(count, size * dim // 5):
        side = {other: arrays[other][part] for other in beside}
        for i, points in enumerate(_points(np.array(stack[part]), picked)):
            at = part.start + i
            set_key = scalars.key_text(_plain(side[key][i])) if key else f"{source.name}/{at}"
            weight = side[weights][i] if weights else None
            rank: Any = side[order][i] if order else None
            rank = rank if np.ndim(rank) else _plain(rank)
            own = {other: _plain(side[other][i]) for other in kept}
            place = source.at(at, "set")
            yield maker.part(set_key, place, Geometry(points), bool(key), weight, rank, own)
        source.advance(part.stop / count)


def _plain(value: Any) -> Any:
    array = np.asarray(value)
    return scalars.json_value(array.reshape(()) if array.size == 1 else array)


def _named(arrays: Arrays, name: str) -> str:
    if name not in arrays:
        raise InvalidInput(f"there is no array {quoted(name)}, only {_listing(arrays)}")
    return name


def _listing(arrays: Arrays) -> str:
    return listing([f"{quoted(name)} {array.shape}" for name, array in arrays.items()], 40)
