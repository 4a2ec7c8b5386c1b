"""Commands that look after a collection."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import click

from slosh_db.cli import app, options, output
from slosh_db.cli.output import plural, tell
from slosh_db.errors import quoted

if TYPE_CHECKING:
    from slosh_db.maintain.info import Info


@app.main.command()
@click.argument("name")
@click.option("--format", "style", type=click.Choice(["table", "json"]), default="table")
def info(name: str, style: str) -> None:
    """Show a collection's sizes, settings and index."""
    found = app.collection(name).info()
    if style == "json":
        kinds = {"embedding": found.embedding.settings, "hashing": found.hashing.settings}
        output.show_json(asdict(found) | kinds)
    else:
        output.show_rows(("collection", output.printable(name)), _describe(found))


@app.main.command()
@click.argument("name")
@options.hashing
@click.option("--if-needed", is_flag=True, help="Only if the collection has outgrown its index.")
def reindex(name: str, hashing: str | None, if_needed: bool) -> None:
    """Build the index anew. Searches and writes go on meanwhile."""
    collection = app.collection(name)
    with output.progress() as update:
        built = collection.reindex(hashing, if_needed=if_needed, progress=update)
    tell(
        f"Indexed {plural(collection.count(), 'set')}." if built else "The index was left as it is."
    )


@app.main.command()
@click.argument("name")
@click.option("--repair", is_flag=True, help="Rebuild what is wrong from the raw sets.")
def check(name: str, repair: bool) -> None:
    """Verify sets, vectors and buckets. Exits 0 only for a sound collection."""
    collection = app.collection(name)
    with output.progress() as update:
        faults = collection.check(repair=repair, progress=update)
        if repair and faults:
            tell(f"Found {plural(len(faults), 'fault')}, and rebuilt from the raw sets.")
            faults = collection.check(progress=update)
    if faults:
        output.show_rows(("key", "problem"), faults)
        fix = (
            "Store or delete these sets again."
            if repair
            else "--repair rebuilds from the raw sets."
        )
        raise click.ClickException(f"{plural(len(faults), 'fault')}. {fix}")
    tell(f"Collection {quoted(name)} is sound: {plural(collection.count(), 'set')}.")


def _describe(found: "Info") -> list[tuple[str, Any]]:
    from rich.filesize import decimal

    embedding = found.embedding
    rows: list[tuple[str, Any]] = [
        ("sets", f"{found.count:,}, of {found.dim}-D points"),
        ("normalize", found.normalize),
        ("follows", found.attached_to),
        ("embedding", f"{type(embedding).__name__}, {embedding.length:,} numbers"),
        ("", _settings(embedding.settings)),
        ("hashing", type(found.hashing).__name__),
        (
            "data",
            f"{decimal(found.set_bytes)} of sets, {decimal(found.vector_bytes)} of vectors, "
            f"{decimal(found.bucket_bytes)} of buckets",
        ),
    ]
    if (index := found.index) is None:
        rows.append(("index", "none; searches scan, and are exact"))
    else:
        balance = f"median {index.median_bucket:,} sets, largest {index.largest_bucket:,}"
        rows += [
            (
                "index",
                f"built {index.built_at:%Y-%m-%d %H:%M %Z} on {plural(index.built_on, 'set')}",
            ),
            ("", _settings(index.settings)),
            ("buckets", f"{index.used_buckets:,} in use; {balance}"),
        ]
        for recall in (0.9, 0.99, 0.999):
            effort = index.recalls.get(recall)
            first = "{} buckets and a short list of {} in the first pass"
            rows.append(
                (f"recall {recall}", first.format(*effort) if effort else "by exact search")
            )
    rows.append(
        ("reindex", f"advised: {found.reindex_advice}" if found.reindex_advice else "not needed")
    )
    return [row for row in rows if row[1] is not None]


def _settings(settings: dict[str, Any]) -> str:
    shown = {
        name: f"[{len(value)} points]" if isinstance(value, list) and len(value) > 2 else value
        for name, value in settings.items()
        if name not in ("kind", "dim") and value is not None
    }
    return " ".join(f"{name}={value}" for name, value in shown.items())
