"""Options that several commands share."""

import json
from collections.abc import Callable
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


def combined(*options: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def comma_separated(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> list[str]:
    return [name.strip() for one in given for name in one.split(",")]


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

PRESETS = "shapes, rotated-shapes, features, tracks or parts"
NORMALIZE_MODES = ("center", "unit", "lonlat")
DEFINING = ("preset", "embedding", "hashing", "normalize")

embedding = click.option(
    "--embedding",
    metavar="NAME",
    help="In place of a preset: SlicedWasserstein (default), MinDist, VLAD or another; "
    "with options as in 'MinDist(polyline=True)'.",
)

definition = combined(
    click.option("--preset", metavar="NAME", help=f"The kind of data: {PRESETS}."),
    embedding,
    hashing,
    click.option(
        "--normalize",
        type=click.Choice(NORMALIZE_MODES),
        help="Ignore position, ignore position and scale, or read degrees as points on the globe.",
    ),
)

metadata = click.option(
    "--metadata",
    metavar="A,B,...",
    multiple=True,
    callback=comma_separated,
    help="Columns to keep as metadata.",
)
weights = click.option("--weights", metavar="COLUMN", help="The column of the points' weights.")


searching = combined(
    click.option("-k", default=10, show_default=True, help="How many sets to find."),
    click.option(
        "--where", metavar="JSON", callback=_json, help="""A filter, such as '{"label": 7}'."""
    ),
    click.option(
        "--rerank",
        type=click.Choice(["chamfer", "hausdorff", "wasserstein", "frechet", "dtw"]),
        help="Order a short list by this distance on the raw points.",
    ),
    click.option("--candidates", type=int, help="The length of that short list."),
)
