"""The README's picture: the same searches by the mean of the points, and with a preset."""

from pathlib import Path

import click

from benchmarks import measure
from slosh_db import Record
from slosh_db.cli.demo import digits

_QUERIES = 3
_HITS = 4
_QUERY, _RIGHT, _WRONG = "#222222", "#00798c", "#d1495b"
# The power mean of order 1 is the plain mean.
_WAYS = {
    "nearest by the mean of the points": {"embedding": "GeM(p=1)"},
    'nearest by slosh-db, preset "shapes"': {"preset": "shapes"},
}


@click.command()
@measure.out_option
def picture(out: Path) -> None:
    """Draw search.png, from the demo's digits. The queries are its first unseen ones."""
    from matplotlib.figure import Figure

    stored, queries = digits("stored"), digits("unseen")[:_QUERIES]
    columns = {"query": [[(points, _QUERY)] for points, _ in queries]}
    with measure.scratch_database() as (db, _):
        for title, options in _WAYS.items():
            collection = db.create_collection(title, dim=2, **options)
            collection.upsert([Record(i, points) for i, (points, _) in enumerate(stored)])
            columns[title] = []
            for query, wanted in queries:
                found = [stored[int(hit.key)] for hit in collection.search(query, _HITS)]
                row = [(points, _RIGHT if label == wanted else _WRONG) for points, label in found]
                columns[title].append(row)

    figure = Figure(figsize=(8.4, 3.1), layout="constrained")
    figure.get_layout_engine().set(wspace=0.06)
    panels = figure.subplots(1, len(columns), width_ratios=[1, _HITS, _HITS])
    for axes, (title, rows) in zip(panels, columns.items(), strict=True):
        for down, row in enumerate(rows):
            for across, (points, color) in enumerate(row):
                x, y = points.T
                axes.plot(x + across, y - down, ".", color=color, markersize=2.2)
        axes.set(xlim=(0, len(rows[0])), ylim=(1 - _QUERIES, 1), xticks=[], yticks=[], aspect=1)
        axes.set_title(title, fontsize=11)
        axes.spines[:].set_color("#c9c9c9")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "search.png", dpi=100)
