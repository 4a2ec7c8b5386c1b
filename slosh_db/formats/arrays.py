"""Named arrays, as NPZ and HDF5 hold them: a (sets, points, dim) stack, or one array per set."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from slosh_db.base.points import check_size
from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.base import Found, Item, Options, Rejected
from slosh_db.formats.source import Source
from slosh_db.records import Record

_NUMBERS_AT_ONCE = 1_000_000


def items(source: Source, arrays: Mapping[str, Any], options: Options) -> Iterator[Item]:
    """The values need only `shape` and slicing, so sizes are checked before anything is read."""
    stacks = [name for name, array in arrays.items() if len(array.shape) == 3]
    if options.coords:
        stacks = [_named(arrays, options.coords[0])]
    elif len(stacks) != 1:
        several = bool(stacks)
        stacks = [name for name in stacks or arrays if name.casefold() in ("data", "points", "xyz")]
        if len(stacks) == 1 and len(arrays) > 1:
            source.note(f"of its arrays, {quoted(stacks[0])} is taken as the points")
        if len(stacks) > 1 or (several and not stacks):
            raise InvalidInput(
                f"several arrays could be the sets: {_listing(arrays)}. Add --coords NAME"
            )
    if stacks and len(arrays[stacks[0]].shape) == 3:
        yield from _stacked(source, arrays, stacks[0], options)
        return
    for name in stacks or arrays:
        array, place = arrays[name], f"{source}, array {quoted(name)}"
        try:
            check_size(math.prod(array.shape), f"set {quoted(name)}")
        except InvalidInput as error:
            yield Rejected(place, name, str(error))
            continue
        if stacks or (name == "arr_0" and len(arrays) == 1):
            weights = arrays[_named(arrays, options.weights)][...] if options.weights else None
            yield source.whole_set(np.array(array[...]), weights)
        else:
            yield Found(place, Record(name, array[...]))


def _stacked(
    source: Source, arrays: Mapping[str, Any], name: str, options: Options
) -> Iterator[Item]:
    stack = arrays[name]
    count, size, dim = stack.shape
    check_size(size * dim, f"each set of {quoted(name)}")
    if not size * dim:
        raise InvalidInput(f"the sets of {quoted(name)} have no points")
    labels = [other for other, array in arrays.items() if array.shape in ((count,), (count, 1))]
    key = next((other for other in labels if other.casefold() in ("key", "keys")), None)
    key = _named(arrays, options.key) if options.key else key
    weights = _named(arrays, options.weights) if options.weights else None
    kept = [_named(arrays, other) for other in options.metadata] or [n for n in labels if n != key]
    for other in filter(None, (key, weights, *kept)):
        if arrays[other].shape[:1] != (count,):
            raise InvalidInput(f"{quoted(other)} must have one entry for each of the {count} sets")
    unused = [other for other in arrays if other not in (name, key, weights, *kept)]
    source.note(
        f"sets: {name}; key: {key or 'the name of the file and the position'}"
        + (f"; metadata: {', '.join(kept)}" if kept else "")
        + (f"; unused: {', '.join(unused)}" if unused else "")
    )

    step = max(1, _NUMBERS_AT_ONCE // (size * dim))
    for start in range(0, count, step):
        part = slice(start, start + step)
        side = {other: arrays[other][part] for other in filter(None, (key, weights, *kept))}
        for i, points in enumerate(np.array(stack[part])):
            record = Record(
                _plain(side[key][i]) if key else f"{source.name}/{start + i}",
                points,
                {other: _plain(side[other][i]) for other in kept},
                side[weights][i] if weights else None,
            )
            yield Found(source.at(start + i, "set"), record)
        source.advance(min(1, part.stop / count))


def _plain(value: Any) -> Any:
    array = np.asarray(value)
    plain = array.item() if array.size == 1 else array.tolist()
    return plain.decode() if isinstance(plain, bytes) else plain


def _named(arrays: Mapping[str, Any], name: str) -> str:
    if name not in arrays:
        raise InvalidInput(f"there is no array {quoted(name)}, only {_listing(arrays)}")
    return name


def _listing(arrays: Mapping[str, Any]) -> str:
    return ", ".join(f"{quoted(name)} {array.shape}" for name, array in arrays.items())
