"""Commands that look after a collection."""

from dataclasses import asdict
from typing import Any

import click

from slosh_db.cli import app, options, output
from slosh_db.cli.output import plural, tell
from slosh_db.errors import quoted


@app.main.command()
@click.argument("name")
@click.option("--format", "style", type=click.Choice(["table", "json"]), default="table")
def info(name: str, style: str) -> None:
    """Show a collection's sizes, settings and index."""
    from slosh_db.maintain.info import described

    found = app.collection(name).info()
    if style == "json":
        kinds = {"embedding": found.embedding.settings, "hashing": found.hashing.settings}
        output.show_json(asdict(found) | kinds)
    else:
        output.show_rows(("collection", output.printable(name)), described(found))


@app.main.command()
@click.argument("name")
@options.hashing
@options.fields
@click.option("--if-needed", is_flag=True, help="Only if `slosh info` advises it.")
def reindex(name: str, hashing: str | None, fields: list[str] | None, if_needed: bool) -> None:
    """Build the index anew. Searches and writes go on meanwhile."""
    collection = app.collection(name)
    with output.progress() as update:
        built = collection.reindex(hashing, if_needed=if_needed, fields=fields, progress=update)
    tell(
        f"Indexed {plural(collection.count(), 'set')}." if built else "The index was left as it is."
    )


@app.main.command()
@click.argument("name")
@click.option("--preset", help=f"Switch to this preset: {options.PRESETS}, or none.")
@options.embedding
@click.option(
    "--normalize", type=click.Choice([*options.NORMALIZE_MODES, "none"]), help="Switch to this."
)
def refit(name: str, **recipe: Any) -> None:
    """Learn again from the stored sets, or change how they are embedded.

    Searches and writes go on meanwhile, and the switch is one transaction.
    """
    collection = app.collection(name)
    with output.progress() as update:
        collection.refit(progress=update, **recipe)
    tell(f"Embedded {plural(collection.count(), 'set')} anew.")


@app.main.command()
@click.argument("name")
@click.option(
    "--repair", is_flag=True, help="Write what is wrong anew, from the table or raw sets."
)
def check(name: str, repair: bool) -> None:
    """Verify sets, vectors, buckets and any attached table. Exits 0 only if all is sound."""
    collection = app.collection(name)
    with output.progress() as update:
        faults = collection.check(repair=repair, progress=update)
        if repair and faults:
            tell(f"Found {plural(len(faults), 'fault')}, and mended what could be.")
            faults = collection.check(progress=update)
    if faults:
        output.show_rows(("key", "problem"), faults)
        fix = (
            "Mend the table or store these sets again."
            if repair
            else "--repair mends sets from their rows or raw points."
        )
        raise click.ClickException(f"{plural(len(faults), 'fault')}. {fix}")
    tell(f"Collection {quoted(name)} is sound: {plural(collection.count(), 'set')}.")
