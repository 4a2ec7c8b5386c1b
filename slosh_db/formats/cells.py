"""Columns of text cells to numbers, times and metadata values."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from slosh_db.base.points import Floats
from slosh_db.errors import InvalidInput, quoted

_THOUSANDS = re.compile(r"\s*[-+]?[1-9]\d{0,2},\d{3}\s*")
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d{0,14})(\.\d{1,17})?")


class Numbers:
    """A file has one decimal mark. Unless it is given, the first fractions decide it."""

    def __init__(self, decimal: str | None, delimiter: str) -> None:
        self.decimal = decimal
        self._delimiter = delimiter

    def settle(self, columns: Sequence[Sequence[str]], lines: Sequence[int]) -> None:
        if self.decimal is not None:
            return
        marked = {
            mark: [
                (line, cell)
                for column in columns
                for line, cell in zip(lines, column, strict=True)
                if mark in cell and math.isfinite(_number(cell.replace(mark, ".")))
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
            # float() must refuse the other mark, and Python's own 1_000.
            swaps = {"_": "?", "\u2212": "-"} | (
                {".": "?", ",": "."} if self.decimal == "," else {}
            )
            cells = [cell.translate(str.maketrans(swaps)) for cell in cells]
        try:
            return np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            return np.fromiter(map(_number, cells), np.float64, len(cells))

    def complaint(self, cell: str) -> str:
        if not cell.strip():
            return "is empty"
        other = "." if self.decimal == "," else ","
        hint = (
            f" (the file's decimal mark is {quoted(self.decimal or '.')})" if other in cell else ""
        )
        return f"has {quoted(cell[:60])}, which is not a finite number{hint}"

    def typed(self, values: Collection[str]) -> Callable[[str], Any]:
        """A metadata column is numeric only if no value would change by it, as 007 would."""
        mark = self.decimal or "."

        def as_number(value: str) -> int | float:
            return float(value.replace(mark, ".")) if mark in value else int(value)

        plain = (
            value.replace(".", "?").replace(",", ".") if mark == "," else value for value in values
        )
        return as_number if all(map(_PLAIN_NUMBER.fullmatch, plain)) else str


def ordering(cells: Sequence[str], numbers: Floats) -> Floats:
    """`numbers`, with ISO 8601 times as seconds where a cell is no number."""
    for row in np.flatnonzero(np.isnan(numbers)).tolist():
        try:
            moment = datetime.fromisoformat(cells[row].strip())
        except ValueError:
            continue
        numbers[row] = (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    return numbers


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return math.nan
