"""Data sets made from the four IDX files of MNIST."""

import gzip
from pathlib import Path

import click
import numpy as np

from slosh_db import Record
from slosh_db.base.points import Floats

folder_argument = click.argument(
    "mnist", type=click.Path(exists=True, file_okay=False, path_type=Path)
)


def images(folder: Path, part: str) -> tuple[np.ndarray, np.ndarray]:
    def read(name: str, header: int) -> np.ndarray:
        return np.frombuffer(gzip.decompress((folder / name).read_bytes()), np.uint8, offset=header)

    pixels = read(f"{part}-images-idx3-ubyte.gz", 16).reshape(-1, 28, 28)
    return pixels, read(f"{part}-labels-idx1-ubyte.gz", 8)


def pixel_points(image: np.ndarray) -> Floats:
    """The SLOSH paper's Point Cloud MNIST: the non-zero pixels, as (column, row) / 28."""
    return np.ascontiguousarray(np.argwhere(image)[:, ::-1] / 28)


def records(folder: Path, part: str, count: int | None = None) -> list[Record]:
    pixels, labels = images(folder, part)
    return [
        Record(
            f"{part}-{i}",
            pixel_points(image),
            {"label": int(labels[i]), "half": i % 2, "percent": i % 100, "permille": i % 1000},
        )
        for i, image in enumerate(pixels[:count])
    ]
