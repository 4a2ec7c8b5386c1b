"""NumPy's NPY and NPZ. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator
from functools import cached_property
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from slosh_db.errors import InvalidInput
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece
from slosh_db.formats.common.source import Source
from slosh_db.formats.tables import named_arrays


def read(source: Source, options: Options) -> Iterator[Piece]:
    with source.file() as path, path.open("rb") as file:
        if file.read(2) != b"PK":
            file.seek(0)
            _checked_header(file, path.stat().st_size)
            mapped = np.load(path, mmap_mode="r", allow_pickle=False)
            yield from named_arrays.pieces(source, {"arr_0": mapped}, options)
            return
        with zipfile.ZipFile(path) as archive:
            members = {
                entry.filename.removesuffix(".npy"): _Member(archive, entry)
                for entry in archive.infolist()
            }
            yield from named_arrays.pieces(source, members, options)


class _Member:
    """An array in an archive, read when it is first sliced."""

    def __init__(self, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> None:
        self._archive, self._entry = archive, entry
        with archive.open(entry) as file:
            self.shape, self.dtype = _checked_header(file, entry.file_size)

    def __getitem__(self, part: Any) -> Any:
        return self._read() if part is ... else self._whole[part]

    @cached_property
    def _whole(self) -> Any:
        return self._read()

    def _read(self) -> Any:
        with self._archive.open(self._entry) as file:
            return npy_format.read_array(file, allow_pickle=False)


def _checked_header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], Any]:
    old = npy_format.read_magic(file) == (1, 0)
    shape, _, kind = (
        npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
    )(file)
    if kind.hasobject:
        raise InvalidInput(
            "it holds pickled objects, which could run code. "
            "Save sets of different sizes as the arrays of an NPZ"
        )
    if math.prod(shape) * kind.itemsize > size - file.tell():
        raise InvalidInput(f"its header claims an array of shape {shape}, but it has {size} bytes")
    return shape, kind
