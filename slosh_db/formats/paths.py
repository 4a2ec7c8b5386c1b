"""From the paths, folders and globs that a user gives to the files to read."""

import glob
import os
from collections.abc import Callable, Iterable
from itertools import takewhile
from pathlib import Path

from slosh_db.errors import InvalidInput
from slosh_db.formats.registry import FORMATS, format_of
from slosh_db.formats.source import Source


def sources(
    paths: Iterable[str | os.PathLike[str]], forced: str | None, note: Callable[[str], None]
) -> list[Source]:
    """Names are relative to the deepest folder that holds all that was given."""
    found: list[Source] = []
    files: dict[Path, Path] = {}
    roots = []
    for entry in paths:
        if not isinstance(entry, str | os.PathLike):
            raise InvalidInput(f"expected a path, not a {type(entry).__name__}")
        given = os.fspath(entry)
        if given == "-":
            found.append(Source(None, "-", None, forced or "jsonl"))
            continue
        root, members = _expand(given, forced, note)
        roots.append(_absolute(root))
        files |= {_absolute(member): member for member in members}
    top = Path(os.path.commonpath(roots)) if roots else Path()
    for absolute, path in files.items():
        kind = forced or format_of(path.name)
        if kind is None:
            raise InvalidInput(
                f"{path}: its ending names no known format. "
                f"Add --input-format with one of {', '.join(FORMATS)}"
            )
        name = absolute.relative_to(top)
        folder = name.parent.as_posix() if name.parent.name else top.name
        found.append(Source(path, name.as_posix(), folder, kind))
    return found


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
        hits = map(Path, sorted(glob.glob(str(path), recursive=True)))  # noqa: PTH207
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
        folders[:] = [name for name in folders if not name.startswith((".", "__MACOSX"))]
        files += [Path(parent, name) for name in names if not name.startswith(".")]
    return sorted(files)


def _absolute(path: Path) -> Path:
    return Path(os.path.normpath(path.absolute()))  # links keep the names that the user sees
