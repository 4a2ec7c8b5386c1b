"""From the paths, folders and globs that a user gives to the files to read."""

import glob
import os
import re
from collections.abc import Callable, Iterable
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from slosh_db.errors import InvalidInput
from slosh_db.formats.common.source import Source
from slosh_db.formats.registry import FORMATS, format_of


def sources(paths: Iterable[Any], forced: str | None, note: Callable[[str], None]) -> list[Source]:
    """Names are relative to the deepest folder that holds all that was given."""
    found: list[Source] = []
    files: dict[Path, tuple[Path, int, bool]] = {}
    roots = []
    entries = [paths] if isinstance(paths, str | os.PathLike) or _is_frame(paths) else list(paths)
    for argument, entry in enumerate(entries):
        if _is_frame(entry):
            if forced is not None:
                raise InvalidInput("a frame takes no format")
            name = "frame" if len(entries) == 1 else f"frame {argument + 1}"
            found.append(Source(None, name, None, "frame", argument, frame=entry))
        elif not isinstance(entry, str | os.PathLike):
            raise InvalidInput(f"expected a path or a data frame, not a {type(entry).__name__}")
        elif (given := os.fspath(entry)) == "-":
            found.append(Source(None, "-", None, forced or "jsonl", argument))
        else:
            root, members = _expand(given, forced, note)
            roots.append(_absolute(root))
            named = members == [Path(given).expanduser()]
            files |= {_absolute(member): (member, argument, named) for member in members}
    top = Path(os.path.commonpath(roots)) if roots else Path()
    for absolute, (path, argument, named) in files.items():
        kind = forced or format_of(path.name)
        if kind is None:
            ending = Path(path.name.lower().removesuffix(".gz")).suffix
            unread = f", so {ending} files are not read" if ending else ""
            raise InvalidInput(
                f"{path}: its ending names no known format{unread}. "
                f"If the ending misleads, add --input-format with one of {', '.join(FORMATS)}"
            )
        relative = absolute.relative_to(top)
        folder = relative.parent.as_posix() if relative.parent.name else top.name
        source = Source(path, relative.as_posix(), folder, kind, argument, named)
        source.partitions = _partitions(absolute)
        found.append(source)
    return found


def _is_frame(entry: Any) -> bool:
    """Told by its class, so that no library is imported for it."""
    kinds = {kind.__name__ for kind in type(entry).__mro__}
    streams = hasattr(type(entry), "__arrow_c_stream__") and not kinds & {"Series", "ChunkedArray"}
    return streams or bool(kinds & {"DataFrame", "LazyFrame"})


def _partitions(path: Path) -> dict[str, str]:
    """The columns that Hive, Spark and Arrow keep in the names of the folders around a file."""
    folders = list(takewhile(lambda part: "=" in part[1:], reversed(path.parent.parts)))
    pairs = (map(unquote, folder.split("=", 1)) for folder in reversed(folders))
    return {name: "" if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in pairs}


def _in_natural_order(paths: Iterable[Path]) -> list[Path]:
    """Day 2 comes before day 10, since a set that spans them keeps the order of its files."""

    def padded(path: Path) -> tuple[list[str], Path]:
        return [re.sub(r"\d+", lambda run: run[0].zfill(20), part) for part in path.parts], path

    return sorted(paths, key=padded)


def _expand(given: str, forced: str | None, note: Callable[[str], None]) -> tuple[Path, list[Path]]:
    path = Path(given).expanduser()
    if path.is_dir():
        root, matches = path, _below(path)
    elif path.exists():
        return path.parent, [path]
    elif glob.escape(given) == given:
        raise InvalidInput(f"{given}: there is no such file or folder")
    else:
        root = Path(*takewhile(lambda part: glob.escape(part) == part, path.parts))
        hits = _in_natural_order(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
        matches = [file for hit in hits for file in (_below(hit) if hit.is_dir() else [hit])]
    known = [match for match in matches if forced or format_of(match.name)]
    if len(known) < len(matches):
        example = next(match for match in matches if not format_of(match.name))
        note(
            f"{given}: passed over {len(matches) - len(known)} of unknown format, such as {example}"
        )
    if not known:
        raise InvalidInput(f"{given}: no file of a known format is there")
    return root, known


def _below(folder: Path) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise InvalidInput(f"{error.filename}: {error.strerror}")

    files = []
    for parent, folders, names in os.walk(folder, onerror=refuse):
        # Spark leaves the parts of a failed job in _temporary.
        folders[:] = [n for n in folders if not n.startswith((".", "__MACOSX", "_temporary"))]
        files += [Path(parent, name) for name in names if not name.startswith(".")]
    return _in_natural_order(files)


def _absolute(path: Path) -> Path:
    return Path(os.path.normpath(path.absolute()))  # links keep the names that the user sees
