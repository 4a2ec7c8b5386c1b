"""GPX. A track or a route is a set. The waypoints are one only in a file that has neither.

It is parsed as a stream. gpxpy would hold the whole document in memory.
"""

import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from typing import Any
from xml.parsers import expat

import numpy as np

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common import crs, ordering, scalars, text
from slosh_db.formats.common.keys import joined_key, key_columns
from slosh_db.formats.common.messages import excerpt
from slosh_db.formats.common.options import Options, Rejected, column_options
from slosh_db.formats.common.pieces import Axes, Part, Piece, SetFault, check_shape
from slosh_db.formats.common.schema import canonical
from slosh_db.formats.common.source import Source

_POINTS = ("trkpt", "rtept", "wpt")
_DESCRIPTIONS = ("name", "type", "desc", "cmt", "src", "number")
_BY_POSITION = {"1": "lon", "2": "lat", "3": "ele"}
_COORDINATES = {"x": "lon", "y": "lat", "z": "ele", **_BY_POSITION}
_COUNT_AFTER = 8  # MiB, after which a file is checked for a track beyond the limit
_LONGEST_FIELD = 10_000
_CONTEXT = 200  # bytes
_OPEN_ENTITY = re.compile(rb"&[^\s;<>&]*\Z")
_DECLARED = re.compile(rb"<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)")


@dataclass
class _Track:
    line: int
    fields: dict[str, str] = field(default_factory=dict)
    numbers: "array[float]" = field(default_factory=lambda: array("d"))
    order: list[str | None] = field(default_factory=list)
    fault: tuple[int, str] | None = None


def read(source: Source, options: Options) -> Iterator[Piece]:
    source.declare_crs(crs.WGS84)
    for name in (*column_options(options).get("key", ()), *options.metadata):
        if name.casefold() not in _DESCRIPTIONS:
            raise InvalidInput(
                f"a GPX track has no {quoted(name)}, only {', '.join(_DESCRIPTIONS)}"
            )
    given = options.coords or ("lon", "lat", "ele")[: 3 if options.dim == 3 else 2]
    coords = [_COORDINATES.get(name, name) for name in canonical(given)]
    parser = _Parser(coords, options)
    with text.opened(source, options.encoding, _DECLARED) as stream:
        for size in count(1):
            chunk = stream.read(text.CHUNK)
            parser.feed(chunk.lstrip() if size == 1 else chunk)
            source.advance(source.share_read())
            if size == _COUNT_AFTER:
                _look_ahead(source, len(coords))
            if not chunk:
                break
    tracks = [track for track in parser.tracks if track.numbers]
    if len(tracks) < len(parser.tracks):
        source.note("tracks without points are passed over")
    if tracks and parser.waypoints.numbers:
        source.note("its waypoints are unused")
    elif parser.waypoints.numbers:
        tracks = [parser.waypoints]
    for name in parser.wanted - parser.seen if tracks else ():
        raise InvalidInput(
            f"no point has {quoted(name)}; their fields are {', '.join(sorted(parser.seen))}"
        )
    for at, track in enumerate(tracks):
        key = None if options.per_file or len(tracks) == 1 else f"{source.name}/{at}"
        yield _piece(source, track, key, Axes(tuple(coords)), options)


def _look_ahead(source: Source, dim: int) -> None:
    points = 0
    for block in source.reread():
        # The edge of a block may cut one of these tags, but not both.
        goes_on = b"</trk>" not in block and b"<trk>" not in block
        points = points + block.count(b"<trkpt") if goes_on else 0
        check_shape(points, dim, "so far a track")


def _piece(source: Source, track: _Track, key: str | None, axes: Axes, options: Options) -> Piece:
    place = source.at(track.line)
    if options.key:
        key = joined_key(track.fields.get(one.casefold(), "") for one in key_columns(options.key))
        if not key:
            return Rejected(place, None, f"the track has no {quoted(options.key)}")
    if track.fault is not None:
        return SetFault(key, source.at(track.fault[0]), track.fault[1])
    dim = len(axes.names)
    numbers = np.frombuffer(track.numbers).reshape(-1, dim + (options.weights is not None))
    weights = numbers[:, dim] if options.weights else None
    part, fields = Part(key, place, numbers[:, :dim], weights, axes=axes), track.fields
    if options.metadata:
        part.labels = {n: scalars.untyped(fields.get(n.casefold(), "")) for n in options.metadata}
    else:
        part.metadata = {name: fields[name] for name in ("name", "type") if name in fields}
    if key is not None and source.folder is not None and not options.key:
        part.metadata = {"folder": source.folder} | (part.metadata or {})
    if options.order:
        part.ranks, causes = ordering.of_values(track.order, options.time_format)
        for cause in causes.values():
            return SetFault(key, place, f"{quoted(options.order)} {cause}")
    if options.order or options.per_file:
        return replace(part, mode="joined")
    return replace(part, mode="held") if options.key else part


class _Parser:
    """Keeps only the numbers that are asked for. A point's extensions are fields too."""

    def __init__(self, coords: list[str], options: Options) -> None:
        self.tracks: list[_Track] = []
        self.waypoints = _Track(1)
        self._numeric = [*coords, *([options.weights.casefold()] if options.weights else [])]
        self._dim, self._order = len(coords), options.order and options.order.casefold()
        self.wanted = {*self._numeric, *([self._order] if self._order else [])}
        self.seen: set[str] = set()
        self._path: list[str] = []
        self._point: dict[str, str] | None = None
        self._point_depth = self._point_line = 0
        self._text = ""
        self._recent, self._fed = b"", 0  # to look at the bytes before an error
        self._expat: Any = expat.ParserCreate("utf-8")
        self._expat.buffer_text = True
        self._expat.StartElementHandler, self._expat.EndElementHandler = self._start, self._end
        self._expat.CharacterDataHandler = self._characters
        self._expat.EntityDeclHandler = self._refuse_entity

    def feed(self, chunk: str) -> None:
        data = chunk.encode()
        self._recent, self._fed = self._recent[-_CONTEXT:] + data, self._fed + len(data)
        try:
            self._expat.Parse(data, not chunk)
        except expat.ExpatError as error:
            cause = f"it is damaged or cut short ({expat.ErrorString(error.code)})"
            at = len(self._recent) - (self._fed - self._expat.ErrorByteIndex)
            if chunk and _OPEN_ENTITY.search(self._recent[max(at - _CONTEXT, 0) : at]):
                cause = 'it has a bare "&", which XML does not allow. Write it as "&amp;"'
            raise InvalidInput(f"line {error.lineno}: {cause}") from None
        for track in (*self.tracks[-1:], self.waypoints):
            check_shape(len(track.numbers) // len(self._numeric), self._dim, "a track")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        name, path = tag.rpartition(":")[2].casefold(), self._path
        if not path and name != "gpx":
            raise InvalidInput(f"it is not GPX, but starts with {quoted(tag)}")
        path.append(name)
        self._text = ""
        in_track = len(path) > 1 and path[1] in ("trk", "rte")
        if in_track and len(path) == 2:
            self.tracks.append(_Track(self._expat.CurrentLineNumber))
        elif name in _POINTS and "extensions" not in path and (name == "wpt") != in_track:
            self._point, self._point_depth = attributes, len(path)
            self._point_line = self._expat.CurrentLineNumber

    def _characters(self, data: str) -> None:
        self._text = (self._text + data).lstrip()[:_LONGEST_FIELD]

    def _end(self, tag: str) -> None:
        depth, name = len(self._path), self._path.pop()
        value, self._text = self._text.strip(), ""
        if self._point is not None and depth == self._point_depth:
            self._add(self.waypoints if name == "wpt" else self.tracks[-1], self._point)
            self._point = None
        elif self._point is not None and value:
            self._point.setdefault(name, value)
        elif value and depth == 3 and self._path[1] in ("trk", "rte"):
            self.tracks[-1].fields[name] = value

    def _add(self, track: _Track, point: dict[str, str]) -> None:
        self.seen.update(point)
        for name in self._numeric:
            cell = point.get(name, "")
            track.numbers.append(number := scalars.number(scalars.with_point(cell, ".")))
            if number != number and scalars.has_digits(cell) and track.fault is None:
                track.fault = self._point_line, f"{quoted(name)} is {excerpt(cell)}, not a number"
        if self._order:
            track.order.append(point.get(self._order))

    def _refuse_entity(self, *_: Any) -> None:
        raise InvalidInput("it declares XML entities, which GPX has no use for")
