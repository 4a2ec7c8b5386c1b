"""Make whole, checked sets of the pieces that readers give."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any
from unicodedata import normalize

import numpy as np

from slosh_db.base.points import Floats, check_set
from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.assembly.bad_points import BadPoints
from slosh_db.formats.assembly.grouping import Groups
from slosh_db.formats.common.options import Found, Item, Options, Rejected
from slosh_db.formats.common.pieces import (
    Axes,
    Part,
    Piece,
    Rows,
    SetFault,
    StrayFault,
    check_shape,
    has_key,
)
from slosh_db.formats.common.scalars import LISTS
from slosh_db.formats.common.schema import Schema, fitting_type, starts_with_latitude
from slosh_db.formats.common.source import Source
from slosh_db.records import Record, check_key, json_object

_MOST_WARNINGS = 3
_SPELLINGS_KEPT = 500_000  # so that a load's memory stays bounded


class Assembler(ExitStack):
    """A set that other files could add to waits for `finish`, so none comes out incomplete."""

    def __init__(self, options: Options, schema: Schema, note: Callable[[str], None]) -> None:
        super().__init__()
        self._options, self._schema, self._note = options, schema, note
        self._bad_points = BadPoints(options)
        self._shared = self.enter_context(Groups())
        self._claimed: dict[str, str] = {}
        self._spellings: dict[str, str] = {}  # the first key of each plain form
        self._lookalikes = itertools.count(1)
        self._alignments: dict[Axes, list[int] | None] = {}
        self._labels_seen: set[str] | None = None
        self._stray: Rejected | None = None
        self._joins = False  # some set is made of pieces
        self._only_vectors = True  # every row so far held one flat list of numbers

    @property
    def reading_share(self) -> float:
        """For a progress bar: where sets wait for the end, reading is half of the work."""
        return 0.5 if len(self._shared) else 1

    def take(self, source: Source, pieces: Iterable[Piece]) -> Iterator[Item]:
        self._shared.next_file()
        source.drop = self._bad_points.drop
        source.declare_crs = partial(self._schema.declare_crs, source)
        with Groups() as own:  # for the file's one set
            for piece in pieces:
                if isinstance(piece, StrayFault):
                    yield (rejected := Rejected(piece.place, piece.key, piece.cause))
                    self._stray = self._stray or rejected
                elif isinstance(piece, Rejected):
                    yield piece
                elif has_key(piece):
                    yield from self._piece(source, piece, self._shared)
                else:
                    for item in self._piece(source, piece, own):
                        yield item
                        if isinstance(item, Rejected):
                            return  # the rest of the file cannot save it
            for whole in own.sets(lambda share: None) if len(own) else ():
                yield from [whole] if isinstance(whole, Rejected) else self._file_set(source, whole)

    def finish(self, advance: Callable[[float], None]) -> Iterator[Item]:
        if self._stray is not None and self._joins:
            raise InvalidInput(
                f"{self._stray}. It may hold points of any set, so it cannot be skipped"
            )
        for name in self._options.metadata:
            if self._labels_seen is not None and name not in self._labels_seen:
                raise InvalidInput(f"no record has the field {quoted(name)} that --metadata names")
        groups = self._shared
        if groups.spanning is not None:
            self._note(
                f"Rows of one key are joined across files, as in set {quoted(groups.spanning)}."
            )
        for name, values in groups.labels.items():
            kind = self._schema.type_of(name, values.values())
            if values and kind is None:
                self._note(f"{quoted(name)} has only marks of missing values, and is left out.")
            elif kind == "string" and fitting_type(values.values()) in ("number", "boolean"):
                self._note(f"{quoted(name)} is kept as text, as it is in the collection.")
        dropped = self._bad_points.report()
        undecided = self._only_vectors and self._options.dim is None and not dropped
        lists_are_sets = undecided and groups.are_single_points()
        if lists_are_sets:
            self._note("No key comes twice, so each list is read as a set of 1-D points.")
        for whole in groups.sets(advance):
            if lists_are_sets and isinstance(whole, Part):
                whole.points = whole.points.T
            yield whole if isinstance(whole, Rejected) else self._checked(whole)
        if dropped:
            self._note(dropped)

    def _piece(
        self, source: Source, piece: Rows | Part | SetFault, groups: Groups
    ) -> Iterator[Item]:
        if isinstance(piece, SetFault):
            key = source.name if piece.key is None else piece.key
            yield from groups.reject(key, piece.place, piece.cause)
            return
        if groups is self._shared:
            self._joins |= isinstance(piece, Rows) or piece.mode == "joined"
            self._only_vectors &= piece.vectors and piece.weights is None
        if isinstance(piece, Part):
            yield from self._part(source, piece, groups)
        elif len(piece.points):
            check_shape(0, piece.points.shape[1], "it")
            rows = self._aligned(source, piece)
            keys = [source.name] * len(rows.points) if rows.keys is None else rows.keys
            good = self._bad_points.good_rows(rows)
            faults = list(self._bad_points.faults(rows, good))
            if "" in keys:
                keyless = [(row, "") for row, key in enumerate(keys) if not key]
                faults = keyless + [(row, cause) for row, cause in faults if keys[row]]
            for row, cause in faults:
                yield from groups.reject(keys[row], f"{rows.origin}{rows.lines[row]}", cause)
            yield from groups.add_rows(keys, replace(rows, points=self._scaled(rows.points)), good)

    def _part(self, source: Source, part: Part, groups: Groups) -> Iterator[Item]:
        if source.free_fields:
            self._labels_seen = (self._labels_seen or set()) | set(part.labels)
        at_once = part.mode == "whole" or (part.mode == "held" and self._options.queries)
        order = None if part.axes is None else self._alignment(source, part.axes)
        key = None
        try:
            key = source.name if part.key is None else check_key(part.key)
            subject = f"set {quoted(key)}"
            if order is not None:
                part.points, part.axes = _reordered(part.points, order), None
            self._bad_points.clean(part, subject)
            if not len(part.points) and part.mode != "joined":
                raise InvalidInput(f"{subject} has no points but bad ones")
            check_shape(len(part.points), part.points.shape[1], subject)
        except InvalidInput as error:
            if key is None or at_once:
                yield Rejected(part.place, key, str(error))
            else:
                yield from groups.reject(key, part.place, str(error))
            return
        of_the_file = part.key is None
        part.key, part.points = key, self._scaled(part.points)
        if not at_once:
            yield from groups.add_part(part)
        elif of_the_file:
            yield from self._file_set(source, part)
        else:
            yield self._checked(part, claim=True)

    def _file_set(self, source: Source, part: Part) -> Iterator[Item]:
        part.place = str(source)
        if source.folder is not None and isinstance(part.metadata, dict | None):
            part.metadata = {"folder": source.folder} | (part.metadata or {})
        if part.labels:  # their types depend on the files to come
            self._only_vectors = False
            yield from self._shared.add_part(replace(part, mode="held"))
        else:
            yield self._checked(part, claim=True)

    def _aligned(self, source: Source, rows: Rows) -> Rows:
        if rows.axes is None or (order := self._alignment(source, rows.axes)) is None:
            return rows
        names = tuple(rows.axes.names[i] for i in order)
        return replace(rows, points=rows.points[:, order], axes=Axes(names))

    def _alignment(self, source: Source, axes: Axes) -> list[int] | None:
        if axes in self._alignments:
            return self._alignments[axes]
        schema, options = self._schema, self._options
        order = schema.alignment(axes, source)
        if options.lonlat and axes.in_one_column and order is None:
            order = [1, 0, *range(2, len(axes.names))]
            source.note("its column has the latitude first, so the two are swapped")
        names = [axes.names[i] for i in order or range(len(axes.names))]
        if starts_with_latitude(names):
            if options.lonlat:
                raise InvalidInput(
                    "--normalize lonlat needs the longitude first, then the latitude"
                )
            source.note(
                "latitude comes first. A lonlat collection needs the longitude first; "
                "for any other, queries without names must have this order too"
            )
        if schema.coords is None and options.dim in (None, len(axes.names)):
            schema.coords, schema.arcsinh = names, options.arcsinh
        elif schema.coords is not None and schema.arcsinh != options.arcsinh:
            how = f"with --arcsinh {schema.arcsinh:g}" if schema.arcsinh else "without --arcsinh"
            if source.format == "fcs" or options.arcsinh is not None:
                raise InvalidInput(f"the collection's sets were read {how}, so this must be too")
            source.note(f"its numbers are taken as they are, but the collection's were read {how}")
        self._alignments[axes] = order
        return order

    def _scaled(self, points: Floats) -> Floats:
        cofactor = self._options.arcsinh
        return points if cofactor is None else np.arcsinh(points / cofactor)

    def _checked(self, part: Part, claim: bool = False) -> Item:
        options, key = self._options, None
        try:
            key = check_key(options.key_prefix + part.key)
            subject = f"set {quoted(key)}"
            points, weights = check_set(part.points, part.weights, options.dim, subject)
            metadata = {} if part.metadata is None else part.metadata
            if part.labels and isinstance(metadata, dict):
                typed = {name: self._schema.typed(name, v) for name, v in part.labels.items()}
                metadata = metadata | {name: v for name, v in typed.items() if v is not None}
            json_object(metadata, f"the metadata of {subject}")
        except InvalidInput as error:
            return Rejected(part.place, key, str(error))
        if key in self._claimed:
            claimed = f"the key {quoted(key)} is already claimed by {self._claimed[key]}"
            return Rejected(part.place, key, f"{claimed}, and a set cannot be given in two parts")
        if not options.queries:
            self._warn_of_lookalike(key)
        if claim and not options.queries:
            self._claimed[key] = part.place
        return Found(part.place, Record(key, points, metadata, weights))

    def _warn_of_lookalike(self, key: str) -> None:
        plain = normalize("NFKC", key).casefold()
        other = self._spellings.get(plain, key)
        if len(self._spellings) < _SPELLINGS_KEPT:
            # Most keys are their own plain form, and sharing the string halves the memory.
            self._spellings.setdefault(key if plain == key else plain, key)
        if other != key and (count := next(self._lookalikes)) <= _MOST_WARNINGS:
            show = ascii if normalize("NFKC", key) == normalize("NFKC", other) else quoted
            last = " Further such keys are not listed." if count == _MOST_WARNINGS else ""
            self._note(
                f"The keys {show(other)} and {show(key)} differ only in letter case or Unicode "
                f"form, and are kept as two sets.{last}"
            )


def _reordered(points: Any, order: list[int]) -> Any:
    """Points that are missing or of another length stay, for the checks that follow."""
    if isinstance(points, np.ndarray):
        return points[:, order] if points.shape[1:] == (len(order),) else points
    return [
        [point[i] for i in order]
        if isinstance(point, LISTS) and len(point) == len(order)
        else point
        for point in points
    ]
