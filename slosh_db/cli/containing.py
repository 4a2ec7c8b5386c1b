"""`slosh containing` and `slosh maxsim`."""

from typing import Any

import click

from slosh_db.cli import app, options, output, reading
from slosh_db.cli.filters import explain_no_match
from slosh_db.cli.search import show_results
from slosh_db.errors import InvalidInput

_command = options.combined(
    app.main.command(),
    click.argument("name"),
    click.argument("files", metavar="FILE...", nargs=-1, required=True),
    options.k,
    options.where,
    options.recall,
    options.among,
    output.format_option,
    reading.options("--key-column"),
)


@_command
def containing(**given: Any) -> None:
    """Find the sets that best cover each part in FILE.

    FILE may be of any format that `slosh ingest` reads. With the preset "parts" or "tokens" this
    goes through an index. Otherwise it reads every set.

    \b
      slosh containing tracks piece.gpx -k 5
    """
    _search("containing", "distance", **given)


@_command
def maxsim(**given: Any) -> None:
    """Find the sets with the highest MaxSim for each query in FILE.

    FILE may be of any format that `slosh ingest` reads. With the preset "tokens" this goes through
    an index. Otherwise it reads every set.

    \b
      slosh maxsim pages question.npy -k 5
    """
    _search("maxsim", "score", **given)


def _search(
    method: str, measure: str, name: str, files: tuple[str, ...], style: str, **given: Any
) -> None:
    how = {option: given.pop(option) for option in ("k", "where", "recall")}
    how["keys"] = given.pop("keys") or None
    collection = app.collection(name)
    search = getattr(collection, method)
    queries = reading.queries(collection, files, given)
    if not (results := [(str(query.key), search(query, **how)) for query in queries]):
        raise InvalidInput("the input holds no query")
    show_results(results, style, measure)
    if not any(hits for _, hits in results):
        explain_no_match(collection, how["where"])
