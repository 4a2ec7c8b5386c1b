"""`slosh ingest`."""

import json
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import click

from slosh_db.cli import app, options, output, reading
from slosh_db.cli.output import plural, tell
from slosh_db.errors import InvalidInput, ServerError, quoted

if TYPE_CHECKING:
    from slosh_db import Database
    from slosh_db.formats import Found, Rejected

SOME_REJECTED = 3


class _Rejects(ExitStack):
    """Stops the load at a bad record, or lists it in a file."""

    def __init__(self, skip: bool, path: Path | None) -> None:
        super().__init__()
        self.skip, self.path, self.count = skip, path, 0
        self._file: IO[str] | None = None

    def __call__(self, rejected: "Rejected") -> None:
        if not self.skip:
            raise InvalidInput(f"{rejected}\nMend it and run this again, or add --skip-bad.")
        self.count += 1
        if self.count <= 3:
            tell(f"Rejected {rejected}")
        if self.path is not None:
            self._file = self._file or self.enter_context(self.path.open("w", encoding="utf-8"))
            print(json.dumps(rejected._asdict()), file=self._file)


@app.main.command()
@click.argument("name")
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@reading.options("--key", "--key-column")
@click.option("--key-prefix", default="", metavar="TEXT", help="Put before every key.")
@options.definition
@click.option("--dry-run", is_flag=True, help="Show how the files are understood; store nothing.")
@click.option("--skip-bad", is_flag=True, help="List bad sets in a file, go on, and exit with 3.")
@click.option(
    "--rejects",
    type=click.Path(dir_okay=False, path_type=Path),
    help="That file.  [default: slosh-rejects.log]",
)
@click.option("--no-index", is_flag=True, help="Leave the index to a later `slosh reindex`.")
def ingest(
    name: str,
    paths: tuple[str, ...],
    dry_run: bool,
    skip_bad: bool,
    rejects: Path | None,
    no_index: bool,
    **given: Any,
) -> None:
    """Load files, folders or globs (- is standard input), creating the collection if needed.

    Reads tables (CSV, Parquet), JSON Lines, tracks (GPX, PLT, GeoJSON, GeoParquet), scans (LAS,
    PCD, PLY, XYZ), meshes (OFF, OBJ, STL), cells (FCS, AnnData) and arrays (NPY, NPZ, HDF5).
    Running it again finishes an interrupted load.

    \b
      slosh ingest tracks gps.csv --key vehicle --coords lon,lat --normalize lonlat
      slosh ingest shapes models/ --normalize unit
    """
    from slosh_db.cli.loading import Loader
    from slosh_db.formats import Options
    from slosh_db.formats.reading import scan_into
    from slosh_db.formats.registry import format_of

    if rejects is not None and not skip_bad:
        raise click.UsageError("--rejects needs --skip-bad")
    definition = {option: given.pop(option) for option in options.DEFINING}
    db = _existing_database() if dry_run else app.database()
    existing = None
    if db is not None and name in db.collections():
        existing = db.create_collection(name, db.collection(name).dim, exist_ok=True, **definition)
    elif format_of(name) and Path(name).is_file():
        raise click.UsageError(f"{name} is a file. The collection's NAME comes first")
    lonlat = (existing.normalize if existing is not None else definition["normalize"]) == "lonlat"
    dim = existing.dim if existing is not None else 2 if lonlat else None
    how, schema = Options(dim=dim, lonlat=lonlat, **given), reading.schema_of(existing)

    started = time.monotonic()
    preview: list[tuple[Any, ...]] = []
    listed = None if dry_run else rejects or Path("slosh-rejects.log")
    with _Rejects(skip_bad, listed) as reject, output.progress() as update:
        loader = Loader(None if dry_run else db, name, existing, definition, schema, reject)

        def advance(share: float) -> None:
            rate = loader.sets / max(time.monotonic() - started, 1e-3)
            detail = f"{plural(loader.sets, 'set')}, {rate:,.0f}/s" if loader.sets else "reading"
            update("loading", share, None if "-" in paths else 1, detail)

        items = scan_into(schema, paths, how, tell, advance)
        try:
            loader.load(_previewed(items, preview) if dry_run else items)
        except BaseException:
            if not dry_run:
                tell(f"Stopped, with {plural(loader.written.total, 'set')} of this load stored.")
            raise
        if loader.collection is not None and not no_index:
            loader.collection.reindex(if_needed=True, progress=update)

    found = f"{plural(loader.sets, 'set')} with {plural(loader.points, 'point')}"
    if loader.sets > 1 and loader.points == loader.sets:
        tell("Each set has just one point. If a file is one set, use --per-file.")
    if loader.written.replaced and any(Path(path).is_dir() for path in paths):
        tell("Files replaced sets of the same relative path. --key-prefix keeps folders apart.")
    if dry_run:
        output.show_rows(("key", "points", "first point", "metadata"), preview)
        click.echo(f"{found} of dimension {loader.dim}, {reject.count:,} rejected. Nothing stored.")
    else:
        seconds = time.monotonic() - started
        tell(
            f"{quoted(name)}: {found} in {seconds:.1f} s: "
            f"{loader.written}, {reject.count:,} rejected."
        )
    if reject.count:
        if listed is not None:
            tell(f"The rejects are listed in {listed}.")
        click.get_current_context().exit(SOME_REJECTED)
    if not loader.sets:
        raise InvalidInput("the input holds no sets")


def _existing_database() -> "Database | None":
    """A dry run checks against the collection, but makes no database to look for it in."""
    from sqlalchemy import inspect
    from sqlalchemy.exc import SQLAlchemyError

    from slosh_db.storage import address, engines

    place = address.locate(app.target())
    try:
        if isinstance(place, Path):
            exists = (place / "postgres").exists()
        else:
            engine = engines.engine_for(lambda: address.connect(place, str))
            click.get_current_context().call_on_close(engine.dispose)
            exists = inspect(engine).has_schema("slosh")
        return app.database() if exists else None
    except (ServerError, SQLAlchemyError):
        tell("The database cannot be reached, so only the files are checked.")
        return None


def _previewed(
    items: "Iterable[Found | Rejected]", rows: list[tuple[Any, ...]]
) -> "Iterator[Found | Rejected]":
    from slosh_db.formats import Found

    for item in items:
        if isinstance(item, Found) and len(rows) < 5:
            points = item.record.points
            start = " ".join(f"{x:.9g}" for x in points[0, :4]) + " ..." * (points.shape[1] > 4)
            rows.append((item.record.key, len(points), start, item.record.metadata))
        yield item
