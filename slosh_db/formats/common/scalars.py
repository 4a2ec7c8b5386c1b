"""Single values, such as the cells of a table, as numbers, keys and metadata."""

import math
import re
from collections.abc import Sequence
from datetime import date, time, timedelta
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID

import numpy as np

from slosh_db.base.points import Floats
from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common.messages import excerpt

# As R, pandas, Excel, MySQL and others write a missing value.
MISSING_WORDS = frozenset(("", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n"))

LISTS = (list, tuple, np.ndarray)  # the values that are not single

_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*")
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d{1,20})?([eE][-+]\d\d)?", re.ASCII)
# Google's format: pairs of numbers, each of which ends at a letter from ? to ^.
_POLYLINE = re.compile(r"(?=.{8})(?:[_-~]{1,6}[?-^]){2}(?:[_-~]{0,6}[?-^][_-~]{0,6}[?-^])*+")
# float() must refuse the other decimal mark, and Python's own 1_000.
_FOR_POINT = str.maketrans({"_": "?", "\u2212": "-"})
_FOR_COMMA = _FOR_POINT | str.maketrans({".": "?", ",": "."})


class Untyped(NamedTuple):
    """A cell of text. The rest of its column decides whether it stays text."""

    text: str
    value: Any  # as a number or a boolean, None if it marks a missing value, or else the text


class Numbers:
    """A file has one decimal mark. Unless it is given, the first fractions decide it."""

    def __init__(self, decimal: str | None, delimiter: str) -> None:
        self.decimal = decimal
        self._delimiter = delimiter

    def settle(self, columns: Sequence[Sequence[str]], lines: Sequence[int]) -> None:
        if self.decimal is not None:
            return
        joined = "".join(map("".join, columns))
        if "," not in joined:
            self.decimal = "." if re.search(r"\.\d", joined) else None
            return
        marked = {
            mark: [
                (line, cell)
                for column in columns
                for line, cell in zip(lines, column, strict=True)
                if mark in cell and math.isfinite(number(cell.replace(mark, ".")))
            ]
            for mark in ".,"
        }
        commas = marked[","]
        if len(commas) <= len(marked["."]):
            self.decimal = "." if marked["."] else None
        elif self._delimiter != ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
            raise InvalidInput(
                f"line {commas[0][0]}: {quoted(commas[0][1])} may have a decimal comma or a "
                "thousands separator. Add --decimal , for the first; remove it for the second"
            )
        else:
            self.decimal = ","

    def parse(self, cells: Sequence[str]) -> Floats:
        """NaN where a cell is no number."""
        joined = "\0".join(cells)
        if self.decimal == "," or "_" in joined or "\u2212" in joined:
            cells = [with_point(cell, self.decimal) for cell in cells]
        try:
            return np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            return np.fromiter(map(number, cells), np.float64, len(cells))

    def complaint(self, cell: str) -> str:
        if not cell.strip():
            return "is empty"
        other = "." if self.decimal == "," else ","
        hint = f" (the file's decimal mark is {quoted(self.decimal or '.')})"
        return f"has {excerpt(cell)}, which is not a finite number{hint if other in cell else ''}"


def with_point(cell: str, decimal: str | None) -> str:
    return cell.translate(_FOR_COMMA if decimal == "," else _FOR_POINT)


def number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def untyped(cell: str, decimal: str | None = None) -> Untyped | None:
    """A cell counts as a number only if nothing would be lost by it, as with 007."""
    text = cell.strip()
    word, plain = text.casefold(), with_point(text, decimal)
    if word in MISSING_WORDS:
        return Untyped(text, None) if text else None
    if word in ("true", "false"):
        return Untyped(text, word == "true")
    if _PLAIN_NUMBER.fullmatch(plain):
        return Untyped(text, int(plain) if plain.lstrip("-").isdecimal() else float(plain))
    return Untyped(text, text)


def is_missing(value: Any) -> bool:
    if isinstance(value, str):
        return value.strip().casefold() in MISSING_WORDS
    return value is None or (isinstance(value, float) and math.isnan(value))


def key_text(value: Any) -> str:
    """Empty for a missing key. Integers often arrive as floats, for one gap in their column."""
    if isinstance(value, str):
        return value
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, bytes):
        return value.decode()
    return "" if is_missing(value) else str(value)


def json_value(value: Any) -> Any:
    """A typed cell as metadata. None if it is missing."""
    if isinstance(value, np.ndarray | np.generic):
        value = (value.astype(str) if value.dtype.kind in "mM" else value).tolist()
    if isinstance(value, list):
        return list(map(json_value, value))
    if isinstance(value, dict):
        return {name: json_value(one) for name, one in value.items()}
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bytes | UUID | timedelta):
        return key_text(value)
    if isinstance(value, Decimal):
        return float(value)
    return None if isinstance(value, float) and math.isnan(value) else value


def is_encoded_polyline(cell: str) -> bool:
    return _POLYLINE.fullmatch(cell.strip()) is not None


def has_digits(cell: str) -> bool:
    """Windows writes NaN and infinity with a digit, as in -1.#IND."""
    return "#" not in cell and any(map(str.isdigit, cell))
