"""Options that several commands share."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


def _all(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def _names(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> list[str]:
    return [name.strip() for one in given for name in one.split(",")]


def _delimiter(context: click.Context, option: click.Parameter, given: str | None) -> str | None:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(given or "", given)


def _json(context: click.Context, option: click.Parameter, given: str | None) -> Any:
    try:
        return None if given is None else json.loads(given)
    except (ValueError, RecursionError) as error:
        raise click.BadParameter(f"""not JSON ({error}). Write it as '{{"label": 7}}'""") from None


hashing = click.option(
    "--hashing",
    metavar="FAMILY",
    help="KMeans (default), PStable, Sign or Oporp; with options as in 'Sign(bits=1024)'.",
)

definition = _all(
    click.option(
        "--embedding",
        metavar="NAME",
        help="SlicedWasserstein (default), MinDist, Hyperplane, FSPool, GeM or Covariance; "
        "with options as in 'MinDist(polyline=True)'.",
    ),
    hashing,
    click.option(
        "--normalize",
        type=click.Choice(["center", "unit", "lonlat"]),
        help="Ignore position, ignore position and scale, or read degrees as points on the globe.",
    ),
)

metadata = click.option(
    "--metadata",
    metavar="A,B,...",
    multiple=True,
    callback=_names,
    help="Columns to keep as metadata.",
)
weights = click.option("--weights", metavar="COLUMN", help="The column of the points' weights.")


def reading(*key_flags: str) -> Callable[[Command], Command]:
    """The fields of slosh_db.formats.Options."""
    return _all(
        click.option(*key_flags, "key", metavar="COLUMN", help="The column that tells sets apart."),
        click.option(
            "--coords",
            metavar="A,B,...",
            multiple=True,
            callback=_names,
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


searching = _all(
    click.option("-k", default=10, show_default=True, help="How many sets to find."),
    click.option(
        "--where", metavar="JSON", callback=_json, help="""A filter, such as '{"label": 7}'."""
    ),
    click.option(
        "--rerank",
        type=click.Choice(["chamfer", "hausdorff", "wasserstein"]),
        help="Order a short list by this distance on the raw points.",
    ),
    click.option("--candidates", type=int, help="The length of that short list."),
)
