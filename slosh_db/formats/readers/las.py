"""LAS and LAZ: a point cloud in its real coordinates."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from slosh_db.base.extras import require
from slosh_db.errors import InvalidInput
from slosh_db.formats.common import crs
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece
from slosh_db.formats.common.source import Source
from slosh_db.formats.tables import to_sets
from slosh_db.formats.tables.table import NUMBERS_AT_ONCE, Batch, Kind, Table

laspy = require("laspy", "las")

_RECORD_HEADER = 54  # bytes, for each of the records that lie before the points
_LATE_RECORD = struct.Struct("<2x16sHQ32x")  # the header of one after them: user, kind and length
_MOST_LATE_RECORDS = 100
_WKT_RECORD = (b"LASF_Projection", 2112)
_PROJECTED_KEY, _GEOGRAPHIC_KEY, _USER_DEFINED = 3072, 2048, 32767


def read(source: Source, options: Options) -> Iterator[Piece]:
    with source.file() as path, _opened(path) as reader:
        header = reader.header
        dimensions = list(header.point_format.dimensions)
        # X, Y and Z are the stored integers, and x, y and z what they stand for.
        names = ["x", "y", "z", *(dimension.name for dimension in dimensions[3:])]
        kinds: list[Kind] = ["number" if one.num_elements == 1 else "vector" for one in dimensions]

        def batches(used: list[int], key: int | None) -> Iterator[Batch]:
            claim = f"its header claims {header.point_count} points"
            needed = header.offset_to_point_data + header.point_count * header.point_format.size
            evlrs = header.start_of_first_evlr if header.number_of_evlrs else needed
            if not header.are_points_compressed and min(path.stat().st_size, evlrs) < needed:
                raise InvalidInput(f"it is cut short: {claim}")
            done = withheld = 0
            for chunk in reader.chunk_iterator(NUMBERS_AT_ONCE):
                kept = np.flatnonzero(np.asarray(chunk["withheld"]) == 0)
                columns = {i: np.asarray(chunk[names[i]])[kept] for i in used}
                yield Batch((kept + done + 1).tolist(), columns)
                done, withheld = done + len(chunk), withheld + len(chunk) - len(kept)
            if done != header.point_count:
                raise InvalidInput(f"{claim}, but it holds {done}")
            if withheld:
                source.note(f"points marked as withheld are left out: {withheld:,} of {done:,}")

        table = Table(names, kinds, batches, "point", count=header.point_count, one_set=True)
        table.crs = {0: _crs(header, path)}
        yield from to_sets.pieces(source, table, options)


def _crs(header: Any, path: Path) -> str | None:
    """From WKT or GeoTIFF's keys. laspy's own `parse_crs` needs pyproj."""
    texts = [record.string for record in header.vlrs.get("WktCoordinateSystemVlr")]
    with path.open("rb") as file:  # LAS 1.4 may have the WKT in a record after the points
        size, at = path.stat().st_size, header.start_of_first_evlr
        for _ in range(min(header.number_of_evlrs, _MOST_LATE_RECORDS)):
            if at + _LATE_RECORD.size > size:
                break
            file.seek(at)
            user, kind, length = _LATE_RECORD.unpack(file.read(_LATE_RECORD.size))
            if (user.rstrip(b"\0"), kind) == _WKT_RECORD:
                texts.append(file.read(min(length, 1 << 16)).decode(errors="replace"))
            at += _LATE_RECORD.size + length
    directories = header.vlrs.get("GeoKeyDirectoryVlr")
    keys = {key.id: key.value_offset for one in directories for key in one.geo_keys}
    code = keys.get(_PROJECTED_KEY) or keys.get(_GEOGRAPHIC_KEY, 0)
    texts.append(f"EPSG:{code}" if 0 < code < _USER_DEFINED else "")
    return crs.name_of(next(filter(None, (text.strip("\0 ") for text in texts)), None))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as file:
        _check_counts(file, path.stat().st_size)
    try:
        # The parallel decoder would allocate whatever a damaged table of chunks asks for.
        with laspy.open(path, read_evlrs=False, laz_backend=laspy.LazBackend.Lazrs) as reader:
            yield reader
    except BaseException as error:
        if type(error).__name__ != "PanicException":  # Rust's, which is no Exception
            raise
        raise InvalidInput(f"its compressed points are damaged ({error})") from None


def _check_counts(file: IO[bytes], size: int) -> None:
    """The libraries loop or allocate by these counts without a look at the file's size."""

    def number(kind: str, at: int) -> int:
        if not 0 <= at <= size - struct.calcsize(kind):
            raise InvalidInput("it is damaged or cut short")
        file.seek(at)
        return int(struct.unpack(kind, file.read(struct.calcsize(kind)))[0])

    if file.read(4) != b"LASF":
        raise InvalidInput("it does not start with LASF")
    points_at, records = number("<I", 96), number("<I", 100)
    if not _RECORD_HEADER * records <= points_at <= size:
        raise InvalidInput("it is damaged or cut short: its header claims more than it holds")
    if number("B", 104) & 0x80 and points_at < size:  # compressed
        table_at = number("<q", points_at)
        table_at = number("<q", size - 8) if table_at == -1 else table_at
        # The oldest LAZ files have no table of chunks, and start with a point instead.
        if 0 <= table_at <= size - 8 and number("<I", table_at + 4) > size:
            raise InvalidInput("it is damaged: its table of chunks claims more than it holds")
