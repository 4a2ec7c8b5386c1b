"""HDF5, as ModelNet and ShapeNet come: `data` of (sets, points, dim), and `label`."""

from collections.abc import Iterator
from typing import Any

from slosh_db.base.extras import require
from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats import arrays
from slosh_db.formats.base import Item, Options
from slosh_db.formats.source import Source

h5py = require("h5py", "hdf5")


def read(source: Source, options: Options) -> Iterator[Item]:
    datasets = {}

    def collect(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape:
            if node.external or node.is_virtual:
                raise InvalidInput(f"{quoted(name)} keeps its data in other files")
            if node.size and not node.id.get_storage_size():
                raise InvalidInput(
                    f"{quoted(name)} claims the shape {node.shape}, but holds no data"
                )
            datasets[name] = node

    with source.file() as path, h5py.File(path, "r") as file:
        file.visititems(collect)
        yield from arrays.items(source, datasets, options)
