"""Read any number of inputs into checked Records."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import fields
from functools import partial
from importlib import import_module
from itertools import groupby
from typing import Any

import numpy as np

from slosh_db.errors import InvalidInput, SloshError, quoted
from slosh_db.formats import paths as path_lists
from slosh_db.formats.assembly.assembler import Assembler
from slosh_db.formats.common.messages import listing
from slosh_db.formats.common.options import Item, Options, Rejected
from slosh_db.formats.common.pieces import Piece, StrayFault, has_key
from slosh_db.formats.common.schema import Schema
from slosh_db.formats.common.source import Source
from slosh_db.formats.registry import SYNTAX_OPTIONS
from slosh_db.records import Record

log = logging.getLogger("slosh_db")


def read(*paths: Any, **options: Any) -> Iterator[Record]:
    """Read sets from files or data frames, for `Collection.upsert`.

    Rows that share a key form one set, whichever of the inputs they are in. What was inferred or
    left out is logged as a warning on the `slosh_db` logger.

    Args:
        *paths: Files, folders, globs, `"-"` for standard input, and pandas, polars or Arrow
            frames. A frame is read as a table in a file is.
        **options: The fields of `Options`, as in `key="ship", coords=["x", "y"]`.

    Yields:
        Each set as a `Record`, with a key of text and points of float64.

    Raises:
        InvalidInput: At the first bad set, input or option. It names the file and the line.
        MissingExtra: A format needs a library that is not installed.
    """
    known = [field.name for field in fields(Options)]
    for name in options:
        if name not in known:
            raise InvalidInput(f"there is no option {quoted(name)}, only {', '.join(known)}")
    yield from records(scan(paths, Options(**options)))


def scan(
    paths: Iterable[Any],
    options: Options,
    note: Callable[[str], None] = log.warning,
    progress: Callable[[float], None] = lambda share: None,
) -> Iterator[Item]:
    """Read as `read` does, but give each set's place, and go on past bad sets.

    Args:
        paths: A list of files, folders, globs and frames, as for `read`.
        options: How to read them.
        note: Called with a sentence on each thing that was inferred or left out.
        progress: Called with the share of the work that is done, from 0 to 1.

    Yields:
        A `Found` for each good set, and a `Rejected` for each bad one.

    Raises:
        InvalidInput: An option does not fit the input, or a fault hides which sets it spoils, as
            a table that is cut short does.
        MissingExtra: A format needs a library that is not installed.
    """
    return scan_into(Schema(), paths, options, note, progress)


def records(items: Iterable[Item]) -> Iterator[Record]:
    for item in items:
        if isinstance(item, Rejected):
            raise InvalidInput(str(item))
        yield item.record


def scan_into(
    schema: Schema,
    paths: Iterable[Any],
    options: Options,
    note: Callable[[str], None],
    progress: Callable[[float], None] = lambda share: None,
) -> Iterator[Item]:
    """As `scan`, but the files must fit the collection's schema, whose gaps they fill in."""
    sources = path_lists.sources(paths, options.format, note)
    _check_options(sources, options)
    known_coords = tuple(schema.coords or ())
    total, done = sum(source.size for source in sources) or 1, 0.0
    told: set[str] = set()
    # Two query files may well use the same key for different queries.
    for _, together in groupby(sources, lambda source: options.queries and source.argument):
        with Assembler(options, schema, note) as assembler:
            for source in together:

                def tell(message: str, source: Source = source) -> None:
                    if message not in told:  # once is enough for a folder of files alike
                        told.add(message)
                        note(f"{source}: {message}")

                def advance(share: float, before: float = done, size: int = source.size) -> None:
                    progress((before + share * size * assembler.reading_share) / total)

                source.note, source.advance, source.known_coords = tell, advance, known_coords
                source.alone = len(sources) == 1
                yield from _items(source, options, assembler)
                source.advance(1)
                done += source.size * assembler.reading_share
            yield from assembler.finish(partial(_rest_of, progress, done / total))
    if lists := [str(source) for source in sources if source.passed_over]:
        note(f"passed over {len(lists):,} without numbers: {listing(lists)}")
    progress(1)


def _rest_of(progress: Callable[[float], None], done: float, share: float) -> None:
    progress(done + share * (1 - done))


def _check_options(sources: Sequence[Source], options: Options) -> None:
    """Inputs of several formats may share an option on syntax, but one at least must take it."""
    for name in SYNTAX_OPTIONS:
        value = getattr(options, name)
        if value is None or (name, value) == ("samples", 0):  # every format can give its points
            continue
        if sources and not any(name in source.reader.takes for source in sources):
            first = sources[0]
            raise InvalidInput(f"{first}: --{name} does not apply to {first.format} input")


def _items(source: Source, options: Options, assembler: Assembler) -> Iterator[Item]:
    """A file that cannot be read to its end is fatal, unless it is just one set."""
    reader = import_module(f"slosh_db.formats.readers.{source.reader.module}")
    started = keyed = False

    def pieces() -> Iterator[Piece]:
        nonlocal started, keyed
        stream = reader.read(source, options)
        while True:
            with np.errstate(all="ignore"):  # what overflows is named later, as a bad point
                piece = next(stream, None)
            if piece is None:
                return
            started = True
            keyed |= has_key(piece)
            yield piece

    try:
        yield from assembler.take(source, pieces())
    except Exception as error:  # each library has its own kinds of error for a damaged file
        if isinstance(error, SloshError) and not isinstance(error, InvalidInput):
            raise
        cause = str(error)
        if isinstance(error, MemoryError):
            cause = "there is not enough memory to read it"
        elif not isinstance(error, InvalidInput):
            cause = f"cannot be read as {source.format}: {cause or type(error).__name__}"
        if keyed or options.key or not source.reader.one_set:
            separator = ", " if cause.startswith("line ") else ": "
            raise InvalidInput(f"{source}{separator}{cause}") from error
        if source.format == "text" and not started:  # it may have had keys
            yield from assembler.take(source, [StrayFault(str(source), cause, source.name)])
        else:
            yield Rejected(str(source), source.name, cause)
    else:
        if not started and not source.passed_over:
            source.note("holds no sets")
