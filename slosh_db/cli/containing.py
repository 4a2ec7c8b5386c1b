"""`slosh containing`."""

from typing import Any

import click

from slosh_db.cli import app, options, output, reading
from slosh_db.cli.search import show_results
from slosh_db.errors import InvalidInput


@app.main.command()
@click.argument("name")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option("-k", default=10, show_default=True, help="How many sets to find.")
@options.where
@click.option("--recall", default=0.99, show_default=True, help="1 is exact.")
@output.format_option
@reading.options("--key-column")
def containing(name: str, files: tuple[str, ...], style: str, **given: Any) -> None:
    """Find the sets that best cover each part in FILE.

    FILE may be of any format that `slosh ingest` reads. With the preset "parts" this goes through
    an index. Otherwise it reads every set.

    \b
      slosh containing pages question.npy -k 5
    """
    from slosh_db import formats

    how = {option: given.pop(option) for option in ("k", "where", "recall")}
    collection = app.collection(name)
    parts = formats.read(
        *files, dim=collection.dim, lonlat=collection.normalize == "lonlat", queries=True, **given
    )
    results = [(str(part.key), collection.containing(part, **how)) for part in parts]
    if not results:
        raise InvalidInput("the input holds no query")
    show_results(results, style)
