"""An external sort of rows of floats, by the set number in their first column."""

import tempfile
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO

import numpy as np
from numpy.typing import NDArray

from slosh_db.base.points import Floats, Ints

_POSITION_BITS = 28  # far more rows than are ever sorted at once


class Spool(ExitStack):
    """Rows of one width. Those of a set keep the order in which they came."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self._width = width
        self._held = bytearray()
        self._runs: list[tuple[int, int]] = []
        self._file: IO[bytes] | None = None
        self._spilled: Ints = np.zeros(0, np.int64)

    def add(self, rows: Floats) -> None:
        self._held += rows.tobytes()

    def counts(self, sets: int) -> Ints:
        """How many rows each set has so far."""
        held = np.frombuffer(self._held)[:: self._width].astype(np.int64)
        counts = np.bincount(held, minlength=sets)
        counts[: len(self._spilled)] += self._spilled
        return counts

    def spill(self) -> None:
        if not self._held:
            return
        if self._file is None:
            self._file = self.enter_context(tempfile.TemporaryFile(prefix="slosh-"))  # noqa: SIM115
        self._spilled = self.counts(len(self._spilled))
        rows = self._taken()
        self._runs.append((self._file.tell(), len(rows)))
        self._file.write(rows.data)
        self._file.flush()

    def sets(self, wanted: NDArray[np.bool_], room: int) -> Iterator[tuple[int, Floats]]:
        """Each wanted set's number and rows, holding about `room` bytes at a time."""
        counts = self.counts(len(wanted))
        ends = np.cumsum(counts)
        if self._file is not None:
            self.spill()
        in_memory = self._taken()
        numbers = np.flatnonzero(wanted & (counts > 0))
        while len(numbers):
            before = ends[numbers[0]] - counts[numbers[0]]
            stop = np.searchsorted(ends, before + room // (8 * self._width), side="right")
            some, numbers = np.split(numbers, [max(1, np.searchsorted(numbers, stop))])
            rows = in_memory[before:] if self._file is None else self._read(some[0], some[-1] + 1)
            spans = zip(
                some.tolist(), (ends[some] - before).tolist(), counts[some].tolist(), strict=True
            )
            for number, end, count in spans:
                yield number, rows[end - count : end, 1:].copy()
            del rows  # before the next ones are read

    def _taken(self) -> Floats:
        held, self._held = self._held, bytearray()
        return _by_set(np.frombuffer(held).reshape(-1, self._width))

    def _read(self, start: int, stop: int) -> Floats:
        return _by_set(np.concatenate([self._slice(*run, start, stop) for run in self._runs]))

    def _slice(self, offset: int, size: int, start: int, stop: int) -> Floats:
        assert self._file is not None
        run = np.memmap(self._file, np.float64, "r", offset, (size, self._width))
        # bisect touches a few pages, where searchsorted would copy the whole column.
        low, high = (bisect_left(run[:, 0], edge) for edge in (start, stop))
        return np.array(run[low:high])


def _by_set(rows: Floats) -> Floats:
    # A stable argsort, several times quicker: each row's position rides in the low bits.
    tagged = rows[:, 0].astype(np.int64) << _POSITION_BITS | np.arange(len(rows))
    return rows.take(np.sort(tagged) % (1 << _POSITION_BITS), axis=0)
