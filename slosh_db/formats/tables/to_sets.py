"""A table's rows as points, or as whole sets. Every format with columns comes through here."""

import json
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from slosh_db.base import limits
from slosh_db.base.points import Floats
from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common import scalars
from slosh_db.formats.common.keys import joined_key
from slosh_db.formats.common.messages import DROP_HINT
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Axes, Piece, Rows, SetFault, check_shape
from slosh_db.formats.common.schema import axes_in_name
from slosh_db.formats.common.source import Source
from slosh_db.formats.tables import geometry, roles
from slosh_db.formats.tables.part_maker import PartMaker
from slosh_db.formats.tables.table import Batch, Table, TextBatch

_COUNT_AFTER = 500_000  # numbers of one set, after which the table is searched for its other rows


def pieces(source: Source, table: Table, options: Options) -> Iterator[Piece]:
    width = len(table.names)
    taken = {name.casefold() for name in table.names}
    folders = {n: value for n, value in source.partitions.items() if n.casefold() not in taken}
    table = replace(
        table,
        names=[*table.names, *folders],
        kinds=table.kinds + ["other"] * len(folders),
        hidden={*table.hidden, *range(width, width + len(folders))},
    )
    plan = roles.plan(source, table, options)
    reader = _Reader(source, table, plan, options, dict(enumerate(folders.values(), width)))
    for column in plan.coords:
        source.declare_crs(table.crs.get(column))
    own_key = min((i for i in plan.key if i < width), default=None)
    for batch in table.batches([i for i in plan.used if i < width], own_key):
        if isinstance(batch, SetFault) and own_key is None and plan.key:
            yield batch._replace(key=joined_key(folders[table.names[i]] for i in plan.key))
        elif isinstance(batch, SetFault) and len(plan.key) > 1:
            line = batch.place.removeprefix(f"{source}, ")
            raise InvalidInput(
                f"{line}: {batch.cause}, so its set is unknown and cannot be skipped"
            )
        elif not isinstance(batch, Batch):
            yield batch
        elif batch.lines:
            yield from reader.pieces(batch)
            source.advance(batch.lines[-1] / table.count if table.count else source.share_read())


class _Reader:
    def __init__(
        self,
        source: Source,
        table: Table,
        plan: roles.Plan,
        options: Options,
        folders: dict[int, str],
    ) -> None:
        self._source, self._plan, self._options, self._folders = source, plan, options, folders
        self._origin = f"{source}, {table.unit} "
        self._kinds = [table.kinds[i] for i in plan.coords]
        self._in_cells = not set(self._kinds) <= {"number", "other"} or (
            self._kinds == ["other"] and not table.text  # perhaps WKT, or JSON
        )
        # Whether each flat list is a set of 1-D points. None until the first batch decides.
        self._flat_sets: bool | None = None if self._kinds == ["list"] else False
        self._rows_done, self._count_rows = 0, table.count_rows
        self._large_sets: Counter[str | None] = Counter()  # rows of each batch's commonest key
        self._count_after = _COUNT_AFTER
        # An export has unique keys. Others may come again, so their sets wait for the last file.
        unique_keys = not plan.key or (options.key is None and plan.names[plan.key[0]] == "key")
        self._maker = PartMaker(
            source, options, unique_keys and not plan.labels, vectors=self._kinds == ["list"]
        )
        self._maker.column = plan.names[plan.coords[0]] if len(plan.coords) == 1 else ""
        for i in plan.numbers:
            if table.kinds[i] != "number" and not self._in_cells and not table.text:
                raise InvalidInput(f"column {quoted(plan.names[i])} does not hold numbers")
        is_one_set = not plan.key and (
            options.per_file or "vector" in self._kinds or not self._in_cells
        )
        self._declared = (table.count or 0) * is_one_set
        check_shape(self._declared, len(plan.coords))

    def pieces(self, batch: Batch) -> Iterator[Piece]:
        plan = self._plan
        parts = [self._of(batch, i).keys(i) for i in plan.key]
        keys = parts[0] if len(parts) == 1 else [*map(joined_key, zip(*parts, strict=True))] or None
        labels = {name: self._of(batch, i).labels(i) for name, i in plan.labels.items()}
        if not self._in_cells:
            yield from self._point_rows(batch, keys, labels, batch.floats(plan.numbers), plan.axes)
        elif (vectors := self._vectors(batch, keys)) is not None:
            check_shape(self._declared, vectors.shape[1], "it")
            axes = geometry.axes(vectors.shape[1])
            if self._kinds[0] in ("list", "vector"):
                axes = plan.axes or axes_in_name(self._maker.column, vectors.shape[1])
            if plan.weights is not None:
                vectors = np.column_stack([vectors, batch.floats([plan.weights])])
            yield from self._point_rows(batch, keys, labels, vectors, axes)
        else:
            yield from self._set_rows(batch, keys, labels)
        self._rows_done += len(batch.lines)
        if len(plan.key) < 2 and not self._in_cells:
            yield from self._look_ahead(keys, batch.lines)

    def _look_ahead(self, keys: Sequence[str] | None, lines: Sequence[int]) -> Iterator[SetFault]:
        """Once a set has grown large, count all of its rows, which is far quicker than reading."""
        key, rows = (None, len(lines)) if keys is None else Counter(keys).most_common(1)[0]
        self._large_sets[key] += rows
        dim = len(self._plan.coords)
        if self._large_sets[key] * dim < self._count_after:
            return
        self._count_after *= 4  # so that a file of many large sets is counted only a few times
        self._large_sets[key] = -limits.NUMBERS_PER_SET  # and no set twice
        try:
            for count in self._count_rows(next(iter(self._plan.key), None), key or ""):
                check_shape(count, dim, "so far it")
        except InvalidInput as error:
            yield SetFault(key, f"{self._origin}{lines[0]}", str(error))

    def _of(self, batch: Batch, column: int) -> Batch:
        if column not in self._folders:
            return batch
        return TextBatch(batch.lines, {column: [self._folders[column]] * len(batch.lines)})

    def _point_rows(
        self,
        batch: Batch,
        keys: Sequence[str] | None,
        labels: dict[str, Sequence[Any]],
        numbers: Floats,
        axes: Axes | None,
    ) -> Iterator[Piece]:
        plan, lines = self._plan, batch.lines
        order, causes = None, {}
        if plan.order is not None:
            order, unread = self._of(batch, plan.order).ranks(plan.order, self._options.time_format)
            name = quoted(plan.names[plan.order])
            causes = {row: f"column {name} {cause}" for row, cause in unread.items()}
        kept = np.ones(len(lines), bool)
        for row in sorted({*np.flatnonzero(~np.isfinite(numbers).all(axis=1)).tolist(), *causes}):
            if batch.is_filler(row):
                kept[row] = False
            elif cause := self._garbled(batch, row, numbers[row]) or causes.get(row):
                kept[row] = False
                yield SetFault(keys[row] if keys else None, f"{self._origin}{lines[row]}", cause)
        if not kept.all():
            mask = kept.tolist()
            keys, lines = keys and list(compress(keys, mask)), list(compress(lines, mask))
            labels = {name: list(compress(values, mask)) for name, values in labels.items()}
            numbers, order = numbers[kept], None if order is None else order[kept]
        weights = None if plan.weights is None else numbers[:, -1]
        points, vectors = numbers if weights is None else numbers[:, :-1], self._kinds == ["list"]
        yield Rows(keys, self._origin, lines, points, weights, order, labels, axes, vectors)

    def _garbled(self, batch: Batch, row: int, numbers: Floats) -> str | None:
        for column, number in zip(self._plan.numbers, numbers.tolist(), strict=False):
            if not np.isfinite(number) and (fault := batch.garbled(row, column)):
                complaint, missing = fault
                if not (missing and self._options.drop_bad_points):
                    hint = f". {DROP_HINT}" if missing else ""
                    return f"column {quoted(self._plan.names[column])} {complaint}{hint}"
        return None

    def _vectors(self, batch: Batch, keys: Sequence[str] | None) -> Floats | None:
        """The points at one go, if each cell of the batch holds one."""
        plan = self._plan
        if len(plan.coords) > 1 or plan.metadata is not None:
            self._flat_sets = self._flat_sets is not False and self._options.dim in (None, 1)
            return None
        if self._flat_sets is None:
            self._flat_sets = self._lists_are_sets(batch, keys)
        if self._flat_sets:
            return None
        if self._kinds[0] in ("list", "vector"):
            array = batch.array(plan.coords[0])
            return None if array is None or array.ndim != 2 else array.astype(np.float64)
        if keys is None and not self._options.per_file:
            return None
        return geometry.single_points(batch.values(plan.coords[0]), self._source, self._options)

    def _lists_are_sets(self, batch: Batch, keys: Sequence[str] | None) -> bool:
        """Whether a lone column of lists has a set of 1-D points in each row, and not a vector."""
        plan, options = self._plan, self._options
        lengths = {len(one) for one in batch.values(plan.coords[0]) if one is not None}
        if options.per_file or plan.order is not None or len(set(keys or ())) < len(keys or ()):
            return False
        if options.dim is not None:
            return options.dim == 1
        weights: Any = None if plan.weights is None else batch.values(plan.weights)[0]
        no_vectors = len(lengths) > 1 or max(lengths, default=0) > limits.DIM
        sets = keys is None or no_vectors or np.ndim(weights) > 0
        if sets:
            self._source.note("each list is read as a set of 1-D points")
        return sets

    def _set_rows(
        self, batch: Batch, keys: Sequence[str] | None, labels: dict[str, Sequence[Any]]
    ) -> Iterator[Piece]:
        plan = self._plan
        coords = [batch.values(i) for i in plan.coords]
        weights, order, whole = (
            None if i is None else self._of(batch, i).values(i)
            for i in (plan.weights, plan.order, plan.metadata)
        )
        for row, line in enumerate(batch.lines):
            if batch.is_filler(row):
                continue
            place = f"{self._origin}{line}"
            key = f"{self._source.name}/{self._rows_done + row}" if keys is None else keys[row]
            try:
                given = [column[row] for column in coords]
                by_axis = self._flat_sets or len(given) > 1
                shape = geometry.zipped(given, plan.axes) if by_axis else geometry.of(given[0])
                metadata = None if whole is None else _object(whole[row])
            except InvalidInput as error:
                yield self._maker.fault(key, place, str(error))
                continue
            weight = None if weights is None else geometry.numbers(weights[row])
            rank = None if order is None else order[row]
            own = {name: values[row] for name, values in labels.items()}
            yield self._maker.part(key, place, shape, keys is not None, weight, rank, own, metadata)


def _object(value: Any) -> dict[str, Any]:
    try:
        parsed = json.loads(value or "{}") if isinstance(value, str) else value
        fields = dict(parsed or {})  # a map comes as a list of pairs
        return {name: scalars.json_value(one) for name, one in fields.items()}
    except (TypeError, ValueError):
        raise InvalidInput("its metadata is not an object") from None
