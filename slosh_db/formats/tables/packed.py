"""Sets that lie end to end in one array, with another array of their offsets or lengths."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from slosh_db.base import limits
from slosh_db.base.points import Ints
from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common.keys import key_columns
from slosh_db.formats.common.messages import listing
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.source import Source

_SUGGESTIVE = re.compile(r"offset|ptr|split|start|end|stop|bound|len|size|count|n(um)?_?p", re.I)
_CERTAIN = ("offsets", "lengths")
_KEYS = ("key", "keys")


def boundaries(arrays: Mapping[str, Any], points: int) -> dict[str, Ints]:
    """The arrays that divide so many points into sets, with the end of each set."""
    found = {}
    for name, array in arrays.items():
        named = _SUGGESTIVE.search(name.rpartition("/")[2]) is not None
        if not _may_list_sets(array, points):
            continue
        if array.dtype.kind in "iu" or (named and array.dtype.kind == "f"):
            values = np.asarray(array[...]).reshape(-1)
            whole = values.astype(np.int64)
            ends = _ends(whole, points, name if named else "")
            if ends is not None and (whole == values).all():
                found[name] = ends
    return {name: ends for name, ends in found.items() if _SUGGESTIVE.search(name)} or found


def unpacked(
    source: Source, arrays: Mapping[str, Any], points: int, options: Options
) -> tuple[Mapping[str, Any], Options] | None:
    """The arrays as the columns of a table with a row for each point, and how to read that."""
    key = key_columns(options.key, arrays.__contains__) if options.key else []
    if options.per_file or any(n not in arrays or arrays[n].shape[:1] == (points,) for n in key):
        return None
    found = boundaries(arrays, points)
    for name in _CERTAIN if not found else ():
        if name in arrays and arrays[name].dtype.kind in "iu" and arrays[name].shape != (points,):
            raise InvalidInput(
                f"{quoted(name)} does not divide its {points} points into sets. "
                "If the file is one set, add --per-file"
            )
    if not found:
        return None
    ends = next(iter(found.values()))
    if not all(np.array_equal(ends, other) for other in found.values()):
        raise InvalidInput(f"{listing(list(map(quoted, found)))} disagree on where its sets end")
    if len(ends) == 1 and not (key or any(name.casefold() in _KEYS for name in arrays)):
        return None  # just the count of the file's points
    source.note(f"its points are divided into sets by {listing(list(map(quoted, found)))}")
    if not np.diff(ends, prepend=0).all():
        source.note("sets without points are passed over")

    of_sets = {
        name: np.asarray(array[...]).reshape(-1)
        for name, array in arrays.items()
        if array.shape in ((len(ends),), (len(ends), 1)) and array.shape[0] != points
    }
    key = key or [name for name in of_sets if name.casefold() in _KEYS][:1]
    kept = options.metadata or [name for name in of_sets if name not in (*found, *key)]
    if not key:
        key = ["the file's name and the position"]
        of_sets[key[0]] = np.array([f"{source.name}/{i}" for i in range(len(ends))], object)
    elif not options.key and len(set(of_sets[key[0]].tolist())) < len(ends):
        raise InvalidInput(f"a key comes twice in {quoted(key[0])}. To join such sets, add --key")
    columns = {name: _ForEachPoint(values, ends) for name, values in of_sets.items()}
    return {**arrays, **columns}, replace(options, key=",".join(key), metadata=kept)


def _may_list_sets(array: Any, points: int) -> bool:
    """One with an entry for each point is a column."""
    count = array.shape[0] if array.shape and array.shape[1:] in ((), (1,)) else 0
    return count != points and 0 < count <= min(points + 1, limits.NUMBERS_PER_SET)


def _ends(values: Ints, points: int, name: str) -> Ints | None:
    """Lengths and whole offsets show in their values. Starts or ends alone need a name too."""
    rises = bool((np.diff(values) >= 0).all()) and values[0] >= 0 and values[-1] <= points
    if rises and values[0] == 0 and values[-1] == points:
        return values[1:]
    are_positions = re.search(r"offset|ptr|start|end|stop|bound|row_split", name, re.I)
    if not are_positions and values.sum() == points and values.min() >= (0 if name else 1):
        return np.cumsum(values) if name or len(values) > 1 else None
    if rises and are_positions and values[-1] == points:
        return values
    if rises and are_positions and values[0] == 0 and values[-1] > 0:
        return np.append(values[1:], points)
    return None


class _ForEachPoint:
    """Repeats each set's value for its points."""

    def __init__(self, values: Any, ends: Ints) -> None:
        self._values, self._ends = values, ends
        self.shape, self.dtype = (int(ends[-1]),), values.dtype

    def __getitem__(self, part: slice) -> Any:
        return self._values[np.searchsorted(self._ends, np.arange(part.start, part.stop), "right")]
