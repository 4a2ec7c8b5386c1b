"""Commands that create, list, export and remove."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from slosh_db.cli import app, options, output
from slosh_db.cli.filters import explain_no_match
from slosh_db.cli.output import plural, tell
from slosh_db.errors import quoted

if TYPE_CHECKING:
    from slosh_db import Record


@app.main.command()
@click.argument("name")
@click.option("--dim", type=int, required=True, help="How many coordinates a point has.")
@options.definition
@click.option("--exist-ok", is_flag=True, help="Accept a collection that has these options.")
def create(name: str, **definition: Any) -> None:
    """Create an empty collection."""
    created = app.database().create_collection(name, **definition)
    tell(f"Collection {quoted(name)} takes sets of {created.dim}-D points.")


@app.main.command("list")
@output.format_option
def list_collections(style: str) -> None:
    """List the collections."""
    db = app.database()
    found = map(db.collection, db.collections())
    rows = [(one.name, one.dim, one.count(), type(one.embedding).__name__) for one in found]
    if rows or style != "table":
        output.show_rows(("name", "dim", "sets", "embedding"), rows, style)
    else:
        tell("There are no collections yet. Try `slosh demo` or `slosh ingest`.")


@app.main.command()
@click.argument("name")
@click.argument("file")
@options.where
def export(name: str, file: str, where: dict[str, Any] | None) -> None:
    """Write the sets to a .jsonl, .jsonl.gz or .parquet FILE, or - for standard output."""
    from slosh_db import formats

    collection = app.collection(name)
    total = collection.count(where=where)
    with output.progress() as update:

        def records() -> "Iterator[Record]":
            for done, record in enumerate(collection.records(where=where)):
                update("exporting", done, total)
                yield record

        count = formats.write(records(), file)
    tell(f"Exported {plural(count, 'set')}.")
    if not count:
        explain_no_match(collection, where)


@app.main.command()
@click.argument("name")
@options.where
def count(name: str, where: dict[str, Any] | None) -> None:
    """Print how many sets there are, or how many match a filter."""
    collection = app.collection(name)
    click.echo(found := collection.count(where=where))
    if not found:
        explain_no_match(collection, where)


@app.main.command("update-metadata")
@click.argument("name")
@click.argument("key")
@click.argument("fields", metavar="JSON")
def update_metadata(name: str, key: str, fields: str) -> None:
    """Set some fields of a set's metadata, such as '{"seen": true}', and keep the others."""
    try:
        given = json.loads(fields)
    except (ValueError, RecursionError) as error:
        raise click.BadParameter(f"not JSON ({error})", param_hint="JSON") from None
    app.collection(name).update_metadata(key, given)
    tell(f"Updated {quoted(key)}.")


@app.main.command()
@click.argument("name")
@click.argument("keys", nargs=-1)
@options.where
def delete(name: str, keys: tuple[str, ...], where: dict[str, Any] | None) -> None:
    """Delete sets by key, or all that match a filter."""
    if bool(keys) == (where is not None):
        raise click.UsageError("give either KEYS or --where")
    collection = app.collection(name)
    deleted = collection.delete(keys or None, where=where)
    missing = len(set(keys)) - deleted if keys else 0
    tell(f"Deleted {plural(deleted, 'set')}." + (f" Not found: {missing:,}." if missing else ""))
    if not deleted:
        explain_no_match(collection, where)


@app.main.command()
@click.argument("name")
@click.option("-y", "--yes", is_flag=True, help="Do not ask.")
def drop(name: str, yes: bool) -> None:
    """Delete a collection and all its sets."""
    db = app.database()
    count = plural(db.collection(name).count(), "set")
    if not yes:
        click.confirm(
            output.printable(f"Drop {quoted(name)} and its {count}?"), abort=True, err=True
        )
    db.drop_collection(name)
    tell(f"Dropped {quoted(name)}.")


@app.main.command()
@click.argument("name")
@click.argument("table")
@click.option("--key", default="id", show_default=True, help="The table's unique key column.")
@click.option("--points", default="points", show_default=True, help="Its column of sets.")
@options.weights
@options.metadata
def attach(
    name: str, table: str, key: str, points: str, weights: str | None, metadata: list[str]
) -> None:
    """Keep a collection in step with a TABLE, and load its rows at bulk speed.

    The column of sets may be float8[], vector[], halfvec[], geometry, geography or jsonb.
    """
    collection = app.collection(name)
    with output.progress() as update:
        written = collection.attach(
            table, key, points, weights_column=weights, metadata_columns=metadata, progress=update
        )
    tell(f"Collection {quoted(name)} follows {table}: {written}.")


@app.main.command()
@click.argument("name")
def detach(name: str) -> None:
    """Stop following a table. The sets stay."""
    tell("Detached." if app.collection(name).detach() else f"{quoted(name)} follows no table.")
