"""LAS and LAZ: one point cloud in each file, in its real coordinates."""

from collections.abc import Iterator

import numpy as np

from slosh_db.base.extras import require
from slosh_db.base.points import check_size
from slosh_db.errors import InvalidInput
from slosh_db.formats.base import Item, Options
from slosh_db.formats.source import Source

laspy = require("laspy", "las")


def read(source: Source, options: Options) -> Iterator[Item]:
    names = [name.lower() for name in options.coords or ("x", "y", "z")]
    extra = [options.weights.lower()] if options.weights else []
    with source.file() as path, laspy.open(path, read_evlrs=False) as reader:
        count = reader.header.point_count
        check_size(count * len(names), "the set")
        needed = reader.header.offset_to_point_data + count * reader.header.point_format.size
        if not reader.header.are_points_compressed and path.stat().st_size < needed:
            raise InvalidInput(f"it is cut short: its header claims {count} points")
        parts = [
            np.column_stack([np.asarray(chunk[name], np.float64) for name in names + extra])
            for chunk in reader.chunk_iterator(500_000)
        ]
    table = np.concatenate([np.empty((0, len(names + extra))), *parts])
    if len(table) != count:
        raise InvalidInput(f"its header claims {count} points, but it holds {len(table)}")
    yield source.whole_set(table[:, : len(names)], table[:, -1] if extra else None)
