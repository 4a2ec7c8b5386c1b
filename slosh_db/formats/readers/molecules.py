"""XYZ as chemists write it. Each frame has a count, a comment line, and a line for each atom."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice

from slosh_db.errors import InvalidInput
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece, Rows, SetFault, check_shape
from slosh_db.formats.common.source import Source
from slosh_db.formats.tables import roles, to_sets
from slosh_db.formats.tables.table import Kind, Table, TextBatch
from slosh_db.formats.tables.text_layout import is_number
from slosh_db.formats.tables.text_rows import COUNT

_ATOM = re.compile(r"\s*([A-Za-z]{1,2}\w{0,3}|[1-9]\d?|1[01]\d)(\s+[-+.\d]\S*){3}(\s|$)")
_PROPERTIES = re.compile(r'\bProperties\s*=\s*"?((?:\w+:[SRIL]:\d{1,4}:?)+)', re.I)
_PLAIN_PROPERTIES = "species:S:1:pos:R:3"


def is_molecule(source: Source, head: list[str]) -> bool:
    """A scan may start with a count too, but then a point or a header follows at once."""
    if re.search(r"\.(pts|asc)(\.gz)?$", source.name, re.I):
        return False
    if len(head) < 3 or not COUNT.fullmatch(head[0]):
        return False
    comment, atoms = head[1], [line for line in head[2 : 2 + int(head[0])] if line.strip()]
    if _PROPERTIES.search(comment):
        return True
    words = comment.split()
    # If the second line were a row, a frame would end a line before it does.
    fills_a_frame = len(atoms) == int(head[0]) and not COUNT.fullmatch("".join(atoms[-1:]))
    is_row = len(words) >= 4 and all(map(is_number, words[1:4])) and not fills_a_frame
    if len(words) == len(head[2].split()) and (is_row or roles.has_coordinates(words)):
        return False
    # A scan's first column may hold small whole numbers too, but then so do its others.
    is_grid = all(line.split()[0].isdecimal() and "." not in line for line in atoms)
    return bool(atoms and (words or not is_grid)) and all(map(_ATOM.match, atoms))


def pieces(source: Source, lines: Iterator[str], options: Options) -> Iterator[Piece]:
    source.note("it is read as molecules: a count, a comment, then a line for each atom")
    numbered = enumerate(lines, 1)
    starts = ((number, line) for number, line in numbered if line.strip(" \t\n\x1a"))
    start = next(starts, None)
    for frame in count():
        if start is None:
            return
        table, start = _frame(*start, numbered), next(starts, None)
        is_only = frame == 0 and start is None
        key = None if is_only or options.key or options.per_file else f"{source.name}/{frame}"
        for piece in to_sets.pieces(source, table, options):
            if key and isinstance(piece, Rows):
                folder = {"folder": [source.folder] * len(piece.lines)}
                yield replace(
                    piece, keys=[key] * len(piece.lines), labels=folder | {**piece.labels}
                )
            else:
                yield piece._replace(key=key) if key and isinstance(piece, SetFault) else piece


def _frame(first: int, claim: str, numbered: Iterator[tuple[int, str]]) -> Table:
    if not COUNT.fullmatch(claim):
        raise InvalidInput(f"line {first}: the count of the next frame's atoms should be here")
    check_shape(size := int(claim), 3, f"line {first}: the frame")
    comment = next(numbered, (0, ""))[1]
    rows = [line.split() for _, line in islice(numbered, size)]
    if len(rows) < size:
        raise InvalidInput(
            f"line {first}: it is cut short: it claims {size} atoms, but {len(rows)} follow"
        )
    names, kinds = _columns(comment, len(rows[0]) if rows else 0)
    for line, row in enumerate(rows, first + 2):
        if len(row) != len(names):
            raise InvalidInput(f"line {line}: the atom has {len(row)} columns, not {len(names)}")
    batch = TextBatch(range(first + 2, first + 2 + size), list(zip(*rows, strict=True)))
    return Table(names, kinds, lambda used, key: [batch], "line", one_set=True, text=True)


def _columns(comment: str, width: int) -> tuple[list[str], list[Kind]]:
    """Extended XYZ declares them in the comment, each as name:type:width."""
    declared = _PROPERTIES.search(comment)
    names: list[str] = []
    kinds: list[Kind] = []
    for name, kind, size in re.findall(
        r"(\w+):(\w):(\d+)", declared[1] if declared else _PLAIN_PROPERTIES
    ):
        numbered = [name] if size == "1" else [f"{name}{i + 1}" for i in range(int(size))]
        names += ["x", "y", "z"] if name.lower() in ("pos", "positions") else numbered
        kinds += ["number" if kind.upper() in "RI" else "other"] * int(size)
    spare = 0 if declared else max(width - len(names), 0)
    return names + [""] * spare, kinds + ["number"] * spare
