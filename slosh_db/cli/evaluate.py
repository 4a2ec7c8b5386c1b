"""`slosh eval`."""

from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

import click

from slosh_db.cli import app, options, output


@app.main.command("eval")
@click.argument("name")
@options.searching
@click.option(
    "--recall",
    "recalls",
    type=float,
    multiple=True,
    default=(0.8, 0.9, 0.95, 0.99, 1),
    show_default=True,
    help="A recall to ask for; may be repeated.",
)
@click.option(
    "--queries", default=200, show_default=True, help="How many stored sets to search by."
)
@click.option("--label", metavar="FIELD", help="Also score the hits by this metadata field.")
@click.option(
    "--plot", type=click.Path(dir_okay=False, path_type=Path), help="Draw recall against time."
)
@output.format_option
def evaluate(name: str, plot: Path | None, style: str, **how: Any) -> None:
    """Measure recall against exact search, latency, and with --label Precision@k and accuracy."""
    from slosh_db import evaluation

    with output.progress() as update:
        measured = evaluation.evaluate(app.collection(name), progress=update, **how)
    columns = [field.name for field in fields(evaluation.Measurement)][
        : None if how["label"] else 4
    ]
    rows = [[round(value, 4) for value in astuple(one)[: len(columns)]] for one in measured]
    output.show_rows(columns, rows, style)
    if plot is not None:
        from slosh_db.cli import plots

        plots.recall_against_time(measured, how["k"], plot)
