"""The four kinds of data that the speed benchmark stores, appends and searches."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import datasets
from benchmarks.datasets import Labelled
from slosh_db import Record
from slosh_db.base.points import Floats

PRESETS = {"digits": "shapes", "tracks": "tracks", "shapes": "shapes", "passages": "features"}

_SETS, _APPENDED, _QUERIES = 15_000, 1000, 400


class Workload(NamedTuple):
    stored: list[Record]
    appended: list[Record]
    queries: list[Floats]
    normalize: str | None
    commonest_label: int


def load(folder: Path, kind: str, count: int | None) -> Workload:
    """Neither the queries nor the appended sets are among the stored ones."""
    held_out = _APPENDED + _QUERIES
    if kind == "digits":
        parts = datasets.digits(folder, count=count), datasets.digits(folder, "t10k", held_out)
        sets, labels = parts[0].sets + parts[1].sets, np.concatenate([p.labels for p in parts])
        order = np.arange(len(sets))
    else:
        total = (count or _SETS) + held_out
        make = {"tracks": lambda _, n: datasets.track_pieces(n), "shapes": _bent_shapes}
        sets, labels = make.get(kind, datasets.passages)(folder, total)
        order = np.random.default_rng(0).permutation(total)
    records = [
        Record(f"s{i}", sets[at], {"label": int(labels[at]), "half": i % 2, "percent": i % 100})
        for i, at in enumerate(order.tolist())
    ]
    stored = records[:-held_out]
    return Workload(
        stored,
        records[-held_out:-_QUERIES],
        [record.points for record in records[-_QUERIES:]],
        "lonlat" if kind == "tracks" else None,
        Counter(record.metadata["label"] for record in stored).most_common(1)[0][0],
    )


def _bent_shapes(folder: Path, count: int) -> Labelled:
    """Copies of the meshes, each turned by about 15 degrees and stretched by up to a fifth."""
    sets, labels = datasets.shapes(folder)
    random = np.random.default_rng(0)
    turns = Rotation.from_rotvec(random.normal(0, 0.15, (count, 3))).as_matrix()
    changes = turns * random.uniform(0.8, 1.2, (count, 1, 3))
    chosen = np.arange(count) % len(sets)
    bent = [sets[i] @ change for i, change in zip(chosen, changes, strict=True)]
    return Labelled(bent, labels[chosen])
