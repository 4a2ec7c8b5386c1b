"""Write Records as JSON Lines or Parquet, such that they read back unchanged."""

import gzip
import json
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from slosh_db.base.extras import require
from slosh_db.base.points import check_set
from slosh_db.errors import InvalidInput
from slosh_db.formats.registry import format_of
from slosh_db.records import Record, check_key, json_object

_GROUP_NUMBERS = 2_000_000  # in a row group of Parquet


def write(records: Iterable[Record], path: str | os.PathLike[str]) -> int:
    """Write sets to a file from which `read` gives them back unchanged.

    The file appears only once it is whole, so a failure leaves an older one as it was.

    Args:
        records: The sets, such as `collection.records()`. They are taken one at a time.
        path: A name that ends in `.jsonl`, `.jsonl.gz` or `.parquet`, or `"-"` for JSON Lines on
            standard output.

    Returns:
        The number of sets written.

    Raises:
        InvalidInput: The name has another ending, a record is bad, or the file cannot be written.
        MissingExtra: Parquet is asked for without the `parquet` extra.
    """
    if os.fspath(path) == "-":
        return _write_lines(records, sys.stdout.buffer)
    target = Path(path)
    kind, zipped = format_of(target.name), target.suffix.lower() == ".gz"
    if kind != "jsonl" and (kind != "parquet" or zipped):
        raise InvalidInput(f"{target}: the name must end in .jsonl, .jsonl.gz or .parquet")
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        out: Any = gzip.open(draft, "wb", compresslevel=4) if zipped else draft.open("wb")  # noqa: SIM115
        with out:
            count = (_write_lines if kind == "jsonl" else _write_parquet)(records, out)
        draft.replace(target)
    except OSError as error:
        raise InvalidInput(f"cannot write {target}: {error.strerror or error}") from error
    finally:
        draft.unlink(missing_ok=True)
    return count


def _rows(records: Iterable[Record]) -> Iterator[dict[str, Any]]:
    for record in records:
        key = check_key(record.key)
        points, weights = check_set(record.points, record.weights, None, f"set {key!r}")
        metadata = json_object(record.metadata, f"the metadata of set {key!r}")
        yield {"key": key, "points": points, "metadata": metadata, "weights": weights}


def _write_lines(records: Iterable[Record], out: IO[bytes]) -> int:
    count = 0
    for row in _rows(records):
        row["metadata"] = json.loads(row["metadata"])
        fields = {name: value for name, value in row.items() if value is not None}
        line = json.dumps(fields, ensure_ascii=False, default=np.ndarray.tolist)
        out.write(line.encode() + b"\n")
        count += 1
    return count


def _write_parquet(records: Iterable[Record], out: IO[bytes]) -> int:
    pa, pq = require("pyarrow", "parquet"), require("pyarrow.parquet", "parquet")
    numbers = pa.list_(pa.float64())
    types = [pa.string(), pa.list_(numbers), pa.string(), numbers]
    schema = pa.schema(zip(("key", "points", "metadata", "weights"), types, strict=True))
    count, held, group = 0, 0, []
    with pq.ParquetWriter(out, schema) as writer:
        for row in _rows(records):
            group.append(row | {"points": row["points"].tolist()})
            count, held = count + 1, held + row["points"].size + len(row["metadata"])
            if held >= _GROUP_NUMBERS:
                writer.write_table(pa.Table.from_pylist(group, schema))
                held, group = 0, []
        writer.write_table(pa.Table.from_pylist(group, schema))
    return count
