"""The options that say how files are read."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from slosh_db.cli.options import Command, combined, comma_separated, metadata, weights
from slosh_db.cli.output import tell

if TYPE_CHECKING:
    from slosh_db import Collection, Record
    from slosh_db.formats.common.schema import Schema


def _delimiter(context: click.Context, option: click.Parameter, given: str | None) -> str | None:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(given or "", given)


def options(*key_flags: str) -> Callable[[Command], Command]:
    """The fields of slosh_db.formats.Options."""
    return combined(
        click.option(
            *key_flags,
            "key",
            metavar="COLUMN",
            multiple=True,
            help="The column that tells sets apart. Repeat it for a key of several columns.",
        ),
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
        click.option(
            "--time-format",
            metavar="FORMAT",
            help="Of times that are not ISO 8601, such as '%d/%m/%Y %H:%M'.",
        ),
        metadata,
        click.option(
            "--drop-bad-points",
            is_flag=True,
            help="Leave out points that are missing, NaN or off the globe, and count them.",
        ),
        click.option(
            "--arcsinh",
            type=float,
            metavar="COFACTOR",
            help="Scale as cytometry does: 5 is usual for mass, and 150 for fluorescence.",
        ),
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
            type=int,
            help="Points for each mesh; 0 takes its vertices.  [default: 1024]",
        ),
    )


def schema_of(collection: "Collection | None") -> "Schema":
    """The collection's coordinate names and metadata types so far."""
    from slosh_db.formats.common.schema import Schema
    from slosh_db.maintain import file_columns

    if collection is None:
        return Schema()
    state = collection._state
    return Schema(*file_columns.coordinates(state), partial(file_columns.metadata_type, state))


def queries(
    collection: "Collection", files: Sequence[str], given: dict[str, Any]
) -> "Iterator[Record]":
    """The sets in files, with their coordinates in the collection's order. A bad one raises."""
    from slosh_db.formats import Options, reading

    lonlat = collection.normalize == "lonlat"
    how = Options(dim=collection.dim, lonlat=lonlat, queries=True, **given)
    return reading.records(reading.scan_into(schema_of(collection), files, how, tell))
