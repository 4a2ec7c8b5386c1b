"""HDF5, as ModelNet and ShapeNet come: `data` of (sets, points, dim), and `label`."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np

from slosh_db.base.extras import require
from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common.options import Options, column_options
from slosh_db.formats.common.pieces import Piece
from slosh_db.formats.common.source import Source
from slosh_db.formats.tables import named_arrays

h5py = require("h5py", "hdf5")

_MOST_NAMES = 100  # for one group: links that branch again and again would never end


def read(source: Source, options: Options) -> Iterator[Piece]:
    with opened(source) as file:
        datasets: dict[str, Dataset] = {}
        known: dict[Any, Dataset] = {}
        for name, node in _walk(file, "", (), Counter()):
            if isinstance(node, InvalidInput):
                wanted = chain(*column_options(options).values())
                if not options.coords or any(f"{one}/".startswith(f"{name}/") for one in wanted):
                    raise node
                source.note(f"{node}, and is unused")
            elif node.shape:
                datasets[name] = known.setdefault(node.id, Dataset(node))
        yield from named_arrays.pieces(source, datasets, options)


@contextmanager
def opened(source: Source) -> Iterator[Any]:
    with source.file() as path, h5py.File(path, "r") as file:
        yield file


def member(group: Any, name: str) -> Any:
    """What a name leads to, if that is in the same file. Reading one file opens no other."""
    subject = quoted(f"{group.name}/{name}".lstrip("/"))
    if isinstance(group.get(name, getlink=True), h5py.ExternalLink):
        raise InvalidInput(f"{subject} keeps its data in other files")
    try:
        node = group[name]
    except (KeyError, RuntimeError):
        raise InvalidInput(f"{subject} is missing, or is a link that leads nowhere") from None
    elsewhere = isinstance(node, h5py.Dataset) and (node.external or node.is_virtual)
    if elsewhere or node.file != group.file:
        raise InvalidInput(f"{subject} keeps its data in other files")
    return node


class Dataset:
    """Refuses to be read if a part was never written, for which HDF5 would give zeros."""

    def __init__(self, node: Any) -> None:
        self._node, self.shape, self.dtype = node, node.shape, node.dtype

    def __getitem__(self, part: Any) -> Any:
        if not self._is_whole:
            claim = f"{quoted(self._node.name.lstrip('/'))} claims the shape {self.shape}"
            raise InvalidInput(f"{claim}, but not all of it was written")
        return self._node[part]

    @cached_property
    def _is_whole(self) -> bool:
        node = self._node
        if not node.size or node.chunks is None:
            return bool(not node.size or node.id.get_storage_size())
        chunks = math.prod(map(math.ceil, np.divide(node.shape, node.chunks)))
        return bool(node.id.get_num_chunks() >= chunks)


def _walk(
    group: Any, prefix: str, above: tuple[Any, ...], visits: Counter[Any]
) -> Iterator[tuple[str, Any]]:
    """Each dataset under each of its names, since h5py's own walk passes over links."""
    visits[group.id] += 1
    if visits[group.id] > _MOST_NAMES:
        raise InvalidInput(f"its links give the group {quoted(prefix)} over {_MOST_NAMES} names")
    for name in sorted(group):
        try:
            node = member(group, name)
        except InvalidInput as error:
            yield prefix + name, error
            continue
        if isinstance(node, h5py.Dataset):
            yield prefix + name, node
        elif isinstance(node, h5py.Group) and node.id not in (*above, group.id):
            yield from _walk(node, f"{prefix}{name}/", (*above, group.id), visits)
