"""Results to standard output, all else to standard error. Users' text stays text in both."""

import csv
import json
import sys
from collections.abc import Sequence
from typing import Any

import click

from slosh_db.base.display import plural as plural
from slosh_db.base.display import printable as printable
from slosh_db.base.progress import progress_bars

format_option = click.option(
    "--format",
    "style",
    type=click.Choice(["table", "json", "csv"]),
    default="table",
    show_default=True,
)


def speaks_unicode() -> bool:
    return (sys.stdout.encoding or "").lower().startswith("utf")


def tell(message: str) -> None:
    # Through sys.stderr, which a running progress bar takes over.
    print(printable(message), file=sys.stderr)


def show_json(value: Any) -> None:
    click.echo(printable(json.dumps(value, ensure_ascii=not speaks_unicode(), default=str)))


def show_rows(columns: Sequence[str], rows: Sequence[Sequence[Any]], style: str = "table") -> None:
    if style == "json":
        show_json([dict(zip(columns, row, strict=True)) for row in rows])
    elif style == "csv":
        writer = csv.writer(sys.stdout)
        writer.writerows([columns, *([_csv_cell(cell) for cell in row] for row in rows)])
    else:
        _show_table([columns, *([_table_cell(cell) for cell in row] for row in rows)])


def _show_table(rows: Sequence[Sequence[str]]) -> None:
    """Nothing is cut or wrapped, so that keys can be copied and lines searched."""
    from rich.cells import cell_len

    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for number, row in enumerate(rows):
        padded = (
            cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)
        )
        click.secho("  ".join(padded).rstrip(), bold=number == 0)


def _table_cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    if isinstance(value, dict):
        return printable(json.dumps(value, ensure_ascii=False)) if value else ""
    return "" if value is None else printable(str(value))


def _csv_cell(value: Any) -> Any:
    if not isinstance(value, str | dict):
        return value
    text = printable(value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))
    # A spreadsheet would run these as formulas.
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


progress = progress_bars
