"""Options that several commands share."""

import json
from collections.abc import Callable
from copy import copy
from typing import Any, TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., Any])


class NoticesRepeats(click.Command):
    """click keeps the last value of a repeated option, and drops the others without a word."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        collecting = copy(self)
        collecting.params = list(map(copy, self.params))
        single = [p for p in collecting.params if isinstance(p, click.Option) and not p.multiple]
        for option in single:
            option.multiple = True
        given = collecting.make_parser(ctx).parse_args(list(args))[0]
        for option in single:
            values = given.get(option.name or "")
            if isinstance(values, list) and len(set(values)) > 1 and not ctx.resilient_parsing:
                flags = "/".join([*option.opts, *option.secondary_opts])
                # A script may override a setting, but two columns were both meant.
                if option.name in ("key", "points", "weights", "order"):
                    raise click.UsageError(f"{flags} takes one column, but is repeated", ctx)
                click.echo(f"{flags} is repeated, and only the last one counts.", err=True)
        return super().parse_args(ctx, args)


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


def _filter(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> Any:
    """Several filters must all hold."""
    try:
        filters = [json.loads(one) for one in given]
    except (ValueError, RecursionError) as error:
        raise click.BadParameter(f"""not JSON ({error}). Write it as '{{"label": 7}}'""") from None
    if not all(isinstance(one, dict) for one in filters):
        raise click.BadParameter("""a filter must be a JSON object, such as '{"label": 7}'""")
    return {"$and": filters} if len(filters) > 1 else next(iter(filters), None)


where = click.option(
    "--where",
    metavar="JSON",
    multiple=True,
    callback=_filter,
    help="""A filter, such as '{"label": 7}'. If it is repeated, all must hold.""",
)

hashing = click.option(
    "--hashing",
    metavar="FAMILY",
    help="KMeans (default), PStable, Sign or Oporp; with options as in 'Sign(bits=1024)'.",
)

PRESETS = "shapes, rotated-shapes, features, tracks, parts or tokens"
NORMALIZE_MODES = ("center", "unit", "lonlat", "cosine")
DEFINING = ("preset", "embedding", "hashing", "normalize", "fields")

embedding = click.option(
    "--embedding",
    metavar="NAME",
    help="In place of a preset: SlicedWasserstein (default), MinDist, VLAD or another; "
    "with options as in 'MinDist(polyline=True)'.",
)

fields = click.option(
    "--fields",
    metavar="A,B,...",
    multiple=True,
    callback=lambda *given: (
        [name for name in comma_separated(*given) if name] if given[2] else None
    ),
    help="Metadata fields to index for filters. '' is none.",
)

definition = combined(
    click.option("--preset", metavar="NAME", help=f"The kind of data: {PRESETS}."),
    embedding,
    hashing,
    fields,
    click.option(
        "--normalize",
        type=click.Choice(NORMALIZE_MODES),
        help="Ignore position, ignore position and scale, read degrees as points on the globe, "
        "or scale each point to length 1.",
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
k = click.option("-k", default=10, show_default=True, help="How many sets to find.")
recall = click.option("--recall", default=0.99, show_default=True, help="1 is exact.")
among = click.option(
    "--among", "keys", metavar="KEY", multiple=True, help="Search only these sets."
)

searching = combined(
    k,
    where,
    click.option(
        "--rerank",
        type=click.Choice(["chamfer", "hausdorff", "wasserstein", "frechet", "dtw"]),
        help="Order a short list by this distance on the raw points.",
    ),
    click.option("--candidates", type=int, help="The length of that short list."),
)
