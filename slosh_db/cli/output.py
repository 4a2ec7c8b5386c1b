"""Results to standard output, all else to standard error. Users' text stays text in both."""

import csv
import json
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import click

# Control characters, and those that reorder the text around them.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")

format_option = click.option(
    "--format",
    "style",
    type=click.Choice(["table", "json", "csv"]),
    default="table",
    show_default=True,
)


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def speaks_unicode() -> bool:
    return (sys.stdout.encoding or "").lower().startswith("utf")


def tell(message: str) -> None:
    # Through sys.stderr, which a running progress bar takes over.
    print(printable(message), file=sys.stderr)


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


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


@contextmanager
def progress() -> Iterator[Callable[..., None]]:
    """Gives update(stage, done, total, detail=""), which draws a bar if there is a terminal."""
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    columns = (
        bars.TextColumn("{task.description}"),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TextColumn("{task.fields[detail]}"),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(
        *columns,
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    ) as bar:
        tasks: dict[str, bars.TaskID] = {}

        def update(stage: str, done: float, total: float | None, detail: str = "") -> None:
            if stage not in tasks:
                tasks[stage] = bar.add_task(stage, detail="")
            bar.update(tasks[stage], completed=done, total=total, detail=detail)

        yield update
