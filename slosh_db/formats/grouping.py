"""Gather a long table's scattered rows into sets, with an external sort."""

import tempfile
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import count
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from slosh_db.base.points import Floats, Ints, check_size
from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.base import Found, Item, Rejected
from slosh_db.formats.columns import Plan
from slosh_db.formats.source import Source
from slosh_db.records import Record

MEMORY_BYTES = 48_000_000


class Groups(ExitStack):
    """Memory grows with the number of sets, but not with the number of rows."""

    def __init__(self, source: Source, plan: Plan, unit: str) -> None:
        super().__init__()
        self._source, self._plan, self._unit = source, plan, unit
        self._row = np.dtype(
            [("set", "i8"), ("order", "f8"), ("numbers", "f8", (len(plan.numbers),))]
        )
        self._ids: dict[str, int] = defaultdict(count().__next__)
        self._first_lines: list[int] = []
        self._bad: set[str] = set()
        self._counts: Ints = np.zeros(0, np.int64)
        self._held: list[NDArray[Any]] = []
        self._runs: list[tuple[int, int]] = []
        self._spill: IO[bytes] | None = None
        self.metadata: list[dict[str, Any]] = [{} for _ in plan.metadata]

    def reject(self, key: str, line: int, cause: str) -> Iterator[Rejected]:
        """The whole set goes, and is reported once."""
        place = self._source.at(line, self._unit)
        if self._plan.key is not None and not key:
            yield Rejected(place, None, "the key is empty")
        elif key not in self._bad:
            self._bad.add(key)
            name = self._source.name if self._plan.key is None else key
            yield Rejected(place, name, f"set {quoted(name)}: {cause}")

    def add(
        self,
        keys: Sequence[str],
        lines: Sequence[int],
        numbers: Floats,
        order: Floats | None,
        metadata: Sequence[Sequence[Any]],
    ) -> Iterator[Rejected]:
        if self._plan.key is not None and "" in keys:
            self._bad.add("")
            for line in (line for key, line in zip(keys, lines, strict=True) if not key):
                yield from self.reject("", line, "")
        known = len(self._ids)
        rows = np.empty(len(keys), self._row)
        rows["set"] = np.fromiter(map(self._ids.__getitem__, keys), np.int64, len(keys))
        rows["order"] = 0 if order is None else order
        rows["numbers"] = numbers
        fresh = np.flatnonzero(rows["set"] >= known)
        firsts = fresh[np.unique(rows["set"][fresh], return_index=True)[1]]
        self._first_lines += [lines[row] for row in firsts.tolist()]

        for position, kept, values in zip(
            self._plan.metadata, self.metadata, metadata, strict=True
        ):
            for key, line, value in zip(keys, lines, values, strict=True):
                if value not in (None, "") and kept.setdefault(key, value) != value:
                    name = quoted(self._plan.names[position])
                    cause = f"{name} is {value!r} here but {kept[key]!r} in an earlier row"
                    yield from self.reject(key, line, f"{cause}, and metadata is for a whole set")

        self._held.append(rows)
        if sum(part.nbytes for part in self._held) > MEMORY_BYTES:
            self._write_run()

    def sets(self, converters: Sequence[Callable[[Any], Any]]) -> Iterator[Item]:
        """In the order of their first rows. Points keep the file's order, unless one was given."""
        if not self._ids:
            return
        in_memory = self._sorted_held() if self._spill is None else self._write_run()
        keys = list(self._ids)
        ends = np.cumsum(self._counts)
        start = 0
        while start < len(keys):
            self._source.advance(0.5 + 0.5 * start / len(keys))
            before = ends[start] - self._counts[start]
            room = before + MEMORY_BYTES // self._row.itemsize
            stop = max(start + 1, int(np.searchsorted(ends, room, side="right")))
            try:
                check_size(int(self._counts[start]) * len(self._plan.coords), "it")
            except InvalidInput as error:
                yield from self.reject(keys[start], self._first_lines[start], str(error))
                start += 1
                continue
            rows = (
                in_memory[before : ends[stop - 1]]
                if self._spill is None
                else self._read(start, stop)
            )
            for one in range(start, stop):
                if keys[one] not in self._bad:
                    part = rows[ends[one] - self._counts[one] - before : ends[one] - before]
                    yield self._found(keys[one], self._first_lines[one], part, converters)
            start = stop

    def _found(
        self, key: str, line: int, rows: NDArray[Any], converters: Sequence[Callable[[Any], Any]]
    ) -> Found:
        plan = self._plan
        if plan.order is not None:
            rows = rows[np.argsort(rows["order"], kind="stable")]
        points = rows["numbers"][:, : len(plan.coords)].copy()
        weights = None if plan.weights is None else rows["numbers"][:, -1].copy()
        metadata = {
            name: convert(kept[key])
            for name, kept, convert in zip(
                plan.metadata_names, self.metadata, converters, strict=True
            )
            if key in kept
        }
        if plan.key is None:
            return self._source.whole_set(points, weights, metadata)
        return Found(self._source.at(line, self._unit), Record(key, points, metadata, weights))

    def _sorted_held(self) -> NDArray[Any]:
        rows = np.concatenate([np.empty(0, self._row), *self._held])
        self._held.clear()
        counts = np.bincount(rows["set"], minlength=len(self._ids))
        counts[: len(self._counts)] += self._counts
        self._counts = counts
        return _by_set(rows)

    def _write_run(self) -> NDArray[Any]:
        if self._spill is None:
            self._spill = self.enter_context(tempfile.TemporaryFile(prefix="slosh-"))  # noqa: SIM115
        rows = self._sorted_held()
        if len(rows):
            self._runs.append((self._spill.tell(), len(rows)))
            self._spill.write(rows.view(np.uint8).data)
            self._spill.flush()
        return rows[:0].copy()

    def _read(self, start: int, stop: int) -> NDArray[Any]:
        assert self._spill is not None
        parts = []
        for offset, size in self._runs:
            run = np.memmap(self._spill, self._row, "r", offset, size)
            # bisect touches a few pages, where searchsorted would copy the whole column.
            low, high = (bisect_left(run["set"], edge) for edge in (start, stop))
            parts.append(np.array(run[low:high]))
        return _by_set(np.concatenate(parts))


def _by_set(rows: NDArray[Any]) -> NDArray[Any]:
    # A stable argsort, several times quicker: each row's position rides in the low bits.
    order: Ints = np.sort(rows["set"] << 28 | np.arange(len(rows))) % (1 << 28)
    return rows.take(order)
