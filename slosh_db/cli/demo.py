"""`slosh demo`. The digits are from MNIST; see digits.md beside this file."""

import shlex
import shutil
import sys
import time
from importlib import resources
from pathlib import Path
from typing import Any

import click

from slosh_db.cli import app, output
from slosh_db.cli.output import tell

_NAME = "demo-digits"
_SHOWN = 4
_SIDE = 28
# The bit of each dot in a Braille character, by row and column.
_DOTS = ((1, 8), (2, 16), (4, 32), (64, 128))


def digits(part: str) -> list[tuple[Any, int]]:
    """The "stored" or the "unseen" digits, as (points, label), upright."""
    import numpy as np

    with (resources.files("slosh_db.cli") / "digits.npz").open("rb") as file, np.load(file) as data:
        images = np.unpackbits(data[f"{part}_pixels"], axis=1).reshape(-1, _SIDE, _SIDE)
        labels = data[f"{part}_labels"].tolist()
    return [
        (np.argwhere(image[::-1].T) / _SIDE, label)
        for image, label in zip(images, labels, strict=True)
    ]


@app.main.command()
def demo() -> None:
    """Load 5,000 handwritten digits as point sets, and search for unseen ones."""
    from slosh_db import Record

    collection = app.database().create_collection(_NAME, dim=2, exist_ok=True)
    stored, unseen = digits("stored"), digits("unseen")
    tell(f"Loading {len(stored):,} MNIST digits (LeCun, Cortes and Burges), each a set of points.")
    records = [Record(i, points, {"label": label}) for i, (points, label) in enumerate(stored)]
    written = collection.upsert(records, index=False)
    with output.progress() as update:
        collection.reindex(if_needed=True, progress=update)
    tell(f"{written}.")

    started = time.perf_counter()
    results = collection.search_many([points for points, _ in unseen], k=_SHOWN)
    seconds = time.perf_counter() - started
    for (points, label), hits in list(zip(unseen, results, strict=True))[:3]:
        panels = [(f"query: a {label}", "not stored", points)] + [
            (
                f"key {hit.key}: a {hit.metadata.get('label')}",
                f"at {hit.distance:.4f}",
                collection.get(hit.key).points,
            )
            for hit in hits
        ]
        drawn = [[title[:15], detail, *_drawing(shape)] for title, detail, shape in panels]
        click.echo()
        for line in zip(*drawn, strict=True):
            click.echo("".join(output.printable(cell).ljust(16) for cell in line).rstrip())
    right = sum(
        hits[0].metadata.get("label") == label
        for (_, label), hits in zip(unseen, results, strict=True)
    )
    click.echo(
        f"\nFor {right} of {len(unseen)} unseen digits the nearest set has the same label. "
        f"The searches took {1000 * seconds:.0f} ms in all."
    )
    _suggest()


def _drawing(points: Any) -> list[str]:
    inked = {(round(x * _SIDE), _SIDE - 1 - round(y * _SIDE)) for x, y in points.tolist()}
    unicode = output.speaks_unicode()

    def cell(left: int, top: int) -> str:
        bits = sum(
            bit
            for y, row in enumerate(_DOTS)
            for x, bit in enumerate(row)
            if (left + x, top + y) in inked
        )
        return " " if not bits else chr(0x2800 + bits) if unicode else ".#"[bits.bit_count() > 3]

    return ["".join(cell(x, y) for x in range(0, _SIDE, 2)) for y in range(0, _SIDE, 4)]


def _suggest() -> None:
    called = Path(sys.argv[0])
    slosh = "slosh" if shutil.which("slosh") or called.name != "slosh" else shlex.quote(sys.argv[0])
    if (given := app.target()) is not None:
        slosh += f" --db {shlex.quote(given) if Path(given).is_dir() else 'URL'}"
    query = f"SELECT * FROM slosh.neighbors('{_NAME}', '7', k => 3)"
    click.echo("\nTry next:")
    for command in (
        f"search {_NAME} --key 7 --where '{{\"label\": 8}}'",
        f"eval {_NAME} --label label",
        f'psql -c "{query}"',
        "ingest NAME YOUR_FILE --dry-run",
        f"drop {_NAME}",
    ):
        click.echo(f"  {slosh} {command}")
