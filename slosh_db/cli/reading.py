"""The options that say how files are read."""

from collections.abc import Callable

import click

from slosh_db.cli.options import Command, combined, comma_separated, metadata, weights


def _delimiter(context: click.Context, option: click.Parameter, given: str | None) -> str | None:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(given or "", given)


def options(*key_flags: str) -> Callable[[Command], Command]:
    """The fields of slosh_db.formats.Options."""
    return combined(
        click.option(*key_flags, "key", metavar="COLUMN", help="The column that tells sets apart."),
        click.option(
            "--coords",
            metavar="A,B,...",
            multiple=True,
            callback=comma_separated,
            help="The coordinate columns, by name or by position from 1, such as x,y or 2-17.",
        ),
        weights,
        click.option(
            "--order", metavar="COLUMN", help="Numbers or times that order a set's points."
        ),
        metadata,
        click.option("--per-file", is_flag=True, help="Each table is one set, keyed by its path."),
        click.option(
            "--input-format", "format", metavar="NAME", help="If the ending does not say."
        ),
        click.option(
            "--encoding", metavar="NAME", help="Of text that is not Unicode, such as cp1251."
        ),
        click.option(
            "--delimiter", metavar="CHAR", callback=_delimiter, help="Or 'tab', or 'space'."
        ),
        click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
        click.option("--header/--no-header", default=None, help="Whether a table has one."),
        click.option(
            "--samples",
            default=1024,
            show_default=True,
            help="Points for each mesh; 0 takes its vertices.",
        ),
    )
