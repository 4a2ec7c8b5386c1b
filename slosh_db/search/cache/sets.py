"""The points of the sets that searches for a part have measured lately."""

import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

from numpy.typing import NDArray

Prepared = tuple[NDArray[Any], ...]  # the points, and whatever else a measure needs of them

_ENTRY_BYTES = 500


class SetCache:
    """A name includes the time at which its set was stored, so no entry is ever out of date."""

    def __init__(self) -> None:
        self._points: OrderedDict[Hashable, Prepared] = OrderedDict()
        self._lock = threading.Lock()
        self.bytes = 0

    def get(self, name: Hashable) -> Prepared | None:
        with self._lock:
            if (points := self._points.get(name)) is not None:
                self._points.move_to_end(name)
            return points

    def put(self, name: Hashable, points: Prepared, room: int) -> None:
        """The least recently used make way, until all fit in `room` bytes."""
        with self._lock:
            if name not in self._points and _size(points) < room:
                self._points[name] = points
                self.bytes += _size(points)
            while self.bytes > max(room, 0):
                self.bytes -= _size(self._points.popitem(last=False)[1])


def _size(points: Prepared) -> int:
    return _ENTRY_BYTES + sum(array.nbytes for array in points)
