"""`slosh eval`."""

import shlex
from collections.abc import Container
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
@click.option(
    "--compare", is_flag=True, help="Rank the presets by --label instead, on a sample of the sets."
)
@click.option("--sample", default=2000, show_default=True, help="How many sets --compare reads.")
@output.format_option
def evaluate(name: str, compare: bool, sample: int, style: str, **how: Any) -> None:
    """Measure recall against exact search, latency, and with --label Precision@k and accuracy."""
    if not compare:
        _refuse(["sample"], "only applies together with --compare")
        _measure(name, style, **how)
    elif how["label"] is None:
        raise click.UsageError("--compare needs --label FIELD, which good neighbours share")
    else:
        _refuse(how.keys() - {"label", "k"}, "does not apply together with --compare")
        _compare(name, how["label"], how["k"], sample, style)


def _refuse(names: Container[str], reason: str) -> None:
    context = click.get_current_context()
    for option in context.command.params:
        source = context.get_parameter_source(option.name or "")
        if option.name in names and source is not click.core.ParameterSource.DEFAULT:
            raise click.UsageError(f"{option.opts[0]} {reason}")


def _measure(name: str, style: str, plot: Path | None, **how: Any) -> None:
    from slosh_db import evaluation

    collection = app.collection(name)
    with output.progress() as update:
        measured = evaluation.evaluate(collection, progress=update, **how)
    columns = [field.name for field in fields(evaluation.Measurement)][
        : None if how["label"] else 4
    ]
    rows = [[round(value, 4) for value in astuple(one)[: len(columns)]] for one in measured]
    output.show_rows(columns, rows, style)
    if collection.info().index is None:
        output.tell(
            "There is no index to measure: each search scanned all sets, so it was exact. "
            f"To build one: {_command('reindex', name)}"
        )
    if plot is not None:
        from slosh_db.cli import plots

        plots.recall_against_time(measured, how["k"], plot)


def _compare(name: str, label: str, k: int, sample: int, style: str) -> None:
    from slosh_db import evaluation

    with output.progress() as update:
        ranked = evaluation.compare(
            app.collection(name), label, k=k, sample=sample, progress=update
        )
    rows = [
        (
            one.name,
            round(one.precision, 4),
            round(one.accuracy, 4),
            "in use" if one.in_use else "baseline" if one.baseline else None,
        )
        for one in ranked
    ]
    output.show_rows(("preset", "precision", "accuracy", "note"), rows, style)
    best = next(one for one in ranked if not one.baseline)
    if best.in_use:
        advice = "No preset does better than the embedding in use."
    else:
        advice = f"To switch to the best: {_command('refit', name, '--preset', best.name)}"
    click.echo(output.printable(advice), err=style != "table")


def _command(verb: str, name: str, *flags: str) -> str:
    """A line to paste. A URL is not repeated, as it may hold a password."""
    given = app.target()
    place = [] if given is None else ["--db", given if Path(given).is_dir() else "URL"]
    words = [*flags, "--", name] if name.startswith("-") else [name, *flags]
    return shlex.join(["slosh", *place, verb, *words])
