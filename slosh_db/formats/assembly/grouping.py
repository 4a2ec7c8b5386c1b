"""Gather the scattered rows and parts of sets, from any number of files."""

from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from slosh_db.base import limits
from slosh_db.base.points import Floats, check_size
from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.assembly.external_sort import Spool
from slosh_db.formats.common import ordering
from slosh_db.formats.common.options import Rejected
from slosh_db.formats.common.pieces import Part, Rows
from slosh_db.formats.common.scalars import Untyped, key_text

MEMORY_BYTES = 16_000_000  # rows beyond this go to a temporary file
_SETS_PER_REPORT = 256  # of progress


class _RowFormat(NamedTuple):
    dim: int
    weighted: bool
    ordered: bool


class Groups(ExitStack):
    """Memory grows with the number of sets, but not with the number of rows."""

    def __init__(self) -> None:
        super().__init__()
        self.labels: dict[str, dict[str, Any]] = defaultdict(dict)  # by column, then by key
        self.spanning: str | None = None  # the key of a set that several files add to
        self._numbers: dict[str, int] = defaultdict(count().__next__)
        self._origins: list[str] = []
        self._lines = array("q")
        self._metadata: dict[str, Any] = {}
        self._bad: set[str] = set()
        self._spools: dict[_RowFormat, Spool] = {}
        self._held_bytes = self._from_earlier_files = 0

    def __len__(self) -> int:
        return len(self._numbers)

    def next_file(self) -> None:
        self._from_earlier_files = len(self)

    def reject(self, key: str, place: str, cause: str) -> Iterator[Rejected]:
        """The whole set goes, and is reported once."""
        if not key:
            yield Rejected(place, None, "the key is empty")
        elif key not in self._bad:
            subject = f"set {quoted(key)}"
            yield Rejected(place, key, cause if subject in cause else f"{subject}: {cause}")
        self._bad.add(key)

    def add_rows(
        self, keys: Sequence[str], rows: Rows, good: NDArray[np.bool_]
    ) -> Iterator[Rejected]:
        known = len(self)
        numbers = np.fromiter(map(self._numbers.__getitem__, keys), np.int64, len(keys))
        fresh = np.flatnonzero(numbers >= known)
        firsts = fresh[np.unique(numbers[fresh], return_index=True)[1]]
        self._origins += [rows.origin] * len(firsts)
        self._lines.extend(rows.lines[row] for row in firsts.tolist())
        if self.spanning is None and numbers.min() < self._from_earlier_files:
            self.spanning = keys[int(numbers.argmin())]
        for name, values in rows.labels.items():
            kept = self.labels[name]
            for key, line, value in zip(keys, rows.lines, values, strict=True):
                if value is not None and kept.setdefault(key, value) != value:
                    yield from self._label(name, key, f"{rows.origin}{line}", value)
        yield from self._add(numbers, rows.points, rows.weights, rows.order, good)

    def add_part(self, part: Part) -> Iterator[Rejected]:
        """Its key is text, and its points and weights are checked arrays."""
        known, number = len(self), self._numbers[part.key]
        if number == known:
            self._origins.append(part.place)
            self._lines.append(0)
            if part.metadata:
                self._metadata[part.key] = part.metadata
        elif part.mode == "held":
            cause = f"its key is already claimed by {self._place(number)}. To join such parts"
            yield from self.reject(part.key, part.place, f"{cause}, add --order")
        elif earlier := self._metadata.get(part.key):
            given = part.metadata or {}
            self._metadata[part.key] = {n: v for n, v in earlier.items() if given.get(n) == v}
        if number < self._from_earlier_files and part.mode == "joined":
            self.spanning = self.spanning or part.key
        for name, value in part.labels.items():
            if value is not None and self.labels[name].setdefault(part.key, value) != value:
                yield from self._label(name, part.key, part.place, value)
        yield from self._add(number, part.points, part.weights, part.ranks, None)

    def are_single_points(self) -> bool:
        counts = (spool.counts(len(self)) for spool in self._spools.values())
        return bool(np.max(sum(counts), initial=0) == 1)

    def sets(self, advance: Callable[[float], None]) -> Iterator[Part | Rejected]:
        """In the order of their first rows. Points keep the input's order, unless one was given."""
        keys = list(self._numbers)
        formats = np.zeros(len(keys), np.int64)
        for spool in self._spools.values():
            formats += spool.counts(len(keys)) > 0
        for number in np.flatnonzero(formats != 1).tolist():
            cause = "it has no points but bad ones"
            if formats[number]:
                cause = "its parts differ in dimension, or in whether they have weights"
            if keys[number]:
                yield from self.reject(keys[number], self._place(number), cause)
        yield from self._reject_large()
        wanted = np.fromiter((key not in self._bad for key in keys), bool, len(keys))
        for form, spool in self._spools.items():
            for number, rows in spool.sets(wanted, MEMORY_BYTES):
                if number % _SETS_PER_REPORT == 0:
                    advance(number / len(keys))
                yield from self._set(keys[number], self._place(number), form, rows)

    def _set(
        self, key: str, place: str, form: _RowFormat, rows: Floats
    ) -> Iterator[Part | Rejected]:
        if form.ordered:
            ranks = rows[:, -2] + 1j * rows[:, -1]
            if 0 < ordering.are_times(ranks).sum() < len(ranks):
                yield from self.reject(key, place, "its order has both numbers and times")
                return
            rows = rows[np.argsort(ranks, kind="stable")]
        yield Part(
            key,
            place,
            np.ascontiguousarray(rows[:, : form.dim]),
            rows[:, form.dim].copy() if form.weighted else None,
            labels={name: kept[key] for name, kept in self.labels.items() if key in kept},
            metadata=self._metadata.get(key),
        )

    def _add(
        self,
        numbers: Any,
        points: Floats,
        weights: Floats | None,
        order: ordering.Ranks | None,
        good: NDArray[np.bool_] | None,
    ) -> Iterator[Rejected]:
        form = _RowFormat(points.shape[1], weights is not None, order is not None)
        rows = np.empty((len(points), 1 + form.dim + form.weighted + 2 * form.ordered))
        rows[:, 0], rows[:, 1 : 1 + form.dim] = numbers, points
        if weights is not None:
            rows[:, 1 + form.dim] = weights
        if order is not None:
            rows[:, -2], rows[:, -1] = order.real, order.imag
        if form not in self._spools:
            self._spools[form] = self.enter_context(Spool(rows.shape[1]))
        self._spools[form].add(rows if good is None or good.all() else rows[good])
        self._held_bytes += rows.nbytes
        if self._held_bytes > MEMORY_BYTES:
            self._held_bytes = 0
            for spool in self._spools.values():
                spool.spill()
            yield from self._reject_large()

    def _reject_large(self) -> Iterator[Rejected]:
        for form, spool in self._spools.items():
            sizes = spool.counts(len(self)) * form.dim
            for number in np.flatnonzero(sizes > limits.NUMBERS_PER_SET).tolist():
                try:
                    check_size(int(sizes[number]), "so far it")
                except InvalidInput as error:
                    key = list(self._numbers)[number]
                    yield from self.reject(key, self._place(number), str(error))

    def _label(self, name: str, key: str, place: str, value: Any) -> Iterator[Rejected]:
        """A value that differs from the set's earlier one, if only in spelling, as 7 from 7.0."""
        kept = self.labels[name]
        earlier, later = (v.value if isinstance(v, Untyped) else v for v in (kept[key], value))
        if earlier in (None, ""):
            kept[key] = value
        elif later not in (None, "", earlier) and key_text(later) != key_text(earlier):
            cause = f"{quoted(name)} is {later!r} here but {earlier!r} in an earlier row"
            yield from self.reject(key, place, f"{cause}, and metadata is for a whole set")

    def _place(self, number: int) -> str:
        return f"{self._origins[number]}{self._lines[number] or ''}"
