"""Read any number of inputs into checked Records."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator
from importlib import import_module
from typing import Any

from slosh_db.base.points import check_set
from slosh_db.errors import InvalidInput, SloshError, quoted
from slosh_db.formats import paths as path_lists
from slosh_db.formats.base import Found, Item, Options, Rejected
from slosh_db.formats.registry import FORMATS
from slosh_db.formats.source import Source
from slosh_db.records import Record, check_key, json_object

Path = str | os.PathLike[str]

_ONE_SET_FORMATS = ("text", "xyz", "las", "ply", "off", "obj", "stl")

log = logging.getLogger("slosh_db")


def read(*paths: Path, **options: Any) -> Iterator[Record]:
    """The records in files, folders and globs. A bad one raises, with its file and line.

    The keywords are the fields of `Options`.
    """
    for item in scan(paths, Options(**options)):
        if isinstance(item, Rejected):
            raise InvalidInput(str(item))
        yield item.record


def scan(
    paths: Iterable[Path],
    options: Options,
    note: Callable[[str], None] = log.warning,
    progress: Callable[[float], None] = lambda share: None,
) -> Iterator[Item]:
    """As `read`, but each set comes with its place, and bad ones come as `Rejected`.

    `note` hears what was inferred or left out. `progress` hears the share that is done.
    """
    sources = path_lists.sources(paths, options.format, note)
    total, done = sum(source.size for source in sources) or 1, 0
    claimed: dict[str, str] = {}
    told: set[str] = set()
    for source in sources:

        def tell(message: str, source: Source = source) -> None:
            if message not in told:  # once is enough for a folder of files alike
                told.add(message)
                note(f"{source}: {message}")

        def advance(share: float, before: int = done, size: int = source.size) -> None:
            progress((before + share * size) / total)

        source.note, source.advance = tell, advance
        for item in _items(source, options):
            yield item if isinstance(item, Rejected) else _checked(item, options, claimed)
        source.advance(1)
        done += source.size


def _items(source: Source, options: Options) -> Iterator[Item]:
    """A file that cannot be read to its end is fatal, unless it is just one set."""
    reader = import_module(f"slosh_db.formats.{FORMATS[source.format][0]}")
    started = False
    try:
        for item in reader.read(source, options):
            started = True
            yield item
    except Exception as error:  # each library has its own kinds of error for a damaged file
        if isinstance(error, SloshError) and not isinstance(error, InvalidInput):
            raise
        cause = str(error)
        if not isinstance(error, InvalidInput):
            cause = f"cannot be read as {source.format}: {cause or type(error).__name__}"
        if started or source.format not in _ONE_SET_FORMATS or options.key:
            separator = ", " if cause.startswith("line ") else ": "
            raise InvalidInput(f"{source}{separator}{cause}") from error
        yield Rejected(str(source), source.name, cause)
    else:
        if not started:
            source.note("holds no sets")


def _checked(found: Found, options: Options, claimed: dict[str, str]) -> Item:
    place, record = found
    key = None
    try:
        key = check_key(options.key_prefix + check_key(record.key))
        subject = f"set {quoted(key)}"
        points, weights = check_set(record.points, record.weights, options.dim, subject)
        json_object(record.metadata, f"the metadata of {subject}")
    except InvalidInput as error:
        return Rejected(place, key, str(error))
    if key in claimed and not options.queries:
        return Rejected(
            place,
            key,
            f"the key {quoted(key)} is already claimed by {claimed[key]}, "
            "and a set cannot be given in two parts",
        )
    claimed[key] = place
    return Found(place, Record(key, points, record.metadata or {}, weights))
