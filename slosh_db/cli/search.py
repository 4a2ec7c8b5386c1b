"""`slosh search`."""

from collections.abc import Iterator, Sequence
from itertools import islice
from operator import attrgetter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from slosh_db.cli import app, options, output, reading
from slosh_db.cli.filters import explain_no_match
from slosh_db.errors import InvalidInput

if TYPE_CHECKING:
    from slosh_db import Collection, Hit, Record

_PLOTTED_QUERIES = 8
_SEARCH_OPTIONS = ("k", "where", "recall", "rerank", "candidates", "offset", "keys")


@app.main.command()
@click.argument("name")
@click.argument("files", metavar="[FILE]...", nargs=-1)
@click.option("--key", "stored", metavar="KEY", multiple=True, help="Search by a stored set.")
@options.searching
@options.recall
@click.option("--offset", default=0, help="How many of the nearest to pass over.")
@options.among
@output.format_option
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Draw the query beside its neighbours, to a .png, .svg or .pdf.",
)
@reading.options("--key-column")
def search(
    name: str,
    files: tuple[str, ...],
    stored: tuple[str, ...],
    style: str,
    plot: Path | None,
    **given: Any,
) -> None:
    """Find the sets nearest to each set in FILE, or to a stored one.

    FILE may be of any format that `slosh ingest` reads.

    \b
      slosh search tracks --key bus-12 -k 5 --plot near.png
      slosh search shapes chair.off --where '{"folder": "chair"}' --format json
    """
    if bool(files) == bool(stored):
        raise click.UsageError(
            "give either a FILE or --key KEY (a query table's key column is --key-column)"
        )
    how = {option: given.pop(option) for option in _SEARCH_OPTIONS}
    how["keys"] = how["keys"] or None
    collection = app.collection(name)
    if files:
        answered = _by_files(collection, files, given, how)
    else:
        answered = ((collection.get(key), collection.neighbors(key, **how)) for key in stored)

    results = []
    drawn: list[tuple[Record, list[Hit]]] = []
    for query, hits in answered:
        results.append((str(query.key), hits))
        if plot is not None and len(drawn) < _PLOTTED_QUERIES:
            drawn.append((query, hits))
    if not results:
        raise InvalidInput("the input holds no query")
    show_results(results, style)
    if not any(hits for _, hits in results):
        explain_no_match(collection, how["where"])
    if plot is not None:
        from slosh_db import plots
        from slosh_db.cli.plots import save

        save(plots.neighbors_of_many(collection, drawn), plot)
        output.tell(f"Drew {len(drawn)} of {len(results):,} queries in {plot}.")


def _by_files(
    collection: "Collection", files: tuple[str, ...], given: dict[str, Any], how: dict[str, Any]
) -> "Iterator[tuple[Record, list[Hit]]]":
    queries = reading.queries(collection, files, given)
    while some := list(islice(queries, 256)):
        yield from zip(some, collection.search_many(some, **how), strict=True)


def show_results(
    results: "Sequence[tuple[str, list[Hit]]]", style: str, measure: str = "distance"
) -> None:
    columns = ("key", measure, "metadata")
    found = [(query, [*map(attrgetter(*columns), hits)]) for query, hits in results]
    if len(found) == 1:
        output.show_rows(columns, found[0][1], style)
    elif style == "json":
        output.show_json(
            [
                {"query": query, "hits": [dict(zip(columns, hit, strict=True)) for hit in hits]}
                for query, hits in found
            ]
        )
    else:
        rows = [(query, *hit) for query, hits in found for hit in hits]
        output.show_rows(("query", *columns), rows, style)
