"""Parquet and GeoParquet."""

from collections.abc import Iterator
from typing import Any

from slosh_db.base.extras import require
from slosh_db.base.points import check_size
from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece
from slosh_db.formats.common.source import Source
from slosh_db.formats.tables import arrow, to_sets
from slosh_db.formats.tables.table import NUMBERS_AT_ONCE

pq = require("pyarrow.parquet", "parquet")


def read(source: Source, options: Options) -> Iterator[Piece]:
    settings = {"buffer_size": 1 << 20, "pre_buffer": False, "page_checksum_verification": True}
    with source.file() as path, pq.ParquetFile(path, **settings) as file:
        names = file.schema_arrow.names

        def batches(used: list[int]) -> Iterator[list[Any]]:
            wanted = [names[i] for i in used]
            nested = [names[i] for i in used if table.kinds[i] in ("list", "points")]
            if nested:
                # This raises at a damaged footer, where asking for a column's size would abort.
                file.scan_contents(nested)
            # By name, a column would bring along its namesakes, and "a.b" the field b of a.
            by_name = len(set(names)) == len(names) and not any("." in name for name in wanted)
            done = 0
            for number in range(file.num_row_groups):
                group = file.metadata.row_group(number)
                bytes_per_row = group.total_byte_size // max(group.num_rows, 1)
                width = max(len(used) + _listed_numbers(file, group, nested), bytes_per_row // 64)
                size = max(1, NUMBERS_AT_ONCE // width)
                for batch in file.iter_batches(size, [number], wanted if by_name else None, False):
                    done += len(batch)
                    yield [batch.column(names[i] if by_name else i) for i in used]
            if done < file.metadata.num_rows:
                raise InvalidInput(f"it claims {file.metadata.num_rows} rows, but holds {done}")

        table = arrow.table(file.schema_arrow, batches, file.metadata.num_rows)
        yield from to_sets.pieces(source, table, options)


def _listed_numbers(file: Any, group: Any, nested: list[str]) -> int:
    """How many a row has on average, which the footer tells before any row is built."""
    sizes = dict.fromkeys(nested, 0)
    for i in range(group.num_columns) if nested else ():
        path = file.schema.column(i).path
        if (name := path if path in sizes else path.partition(".")[0]) in sizes:
            column = group.column(i)
            in_wkb = column.total_uncompressed_size // 9 * (column.physical_type == "BYTE_ARRAY")
            sizes[name] += max(column.num_values, in_wkb) // max(group.num_rows, 1)
    for name, size in sizes.items():
        check_size(size, f"the average row of {quoted(name)}")
    return sum(sizes.values())
