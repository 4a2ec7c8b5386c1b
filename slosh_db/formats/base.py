"""What a reader takes and gives."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from slosh_db.base import options
from slosh_db.formats.registry import FORMATS
from slosh_db.records import Record


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to read. Columns go by name, in any letter case, or by position from 1."""

    key: str | None = None
    coords: Sequence[str] = ()
    weights: str | None = None
    order: str | None = None
    metadata: Sequence[str] = ()
    per_file: bool = False  # each table is one set
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    samples: int = 1024  # points to draw from a mesh; 0 takes its vertices
    dim: int | None = None  # what the collection has, which settles some doubts
    lonlat: bool = False  # the points must be (longitude, latitude)
    key_prefix: str = ""
    queries: bool = False  # records need no key

    def __post_init__(self) -> None:
        for name in ("coords", "metadata"):
            given = getattr(self, name)
            listed = given.split(",") if isinstance(given, str) else given
            object.__setattr__(self, name, tuple(str(column).strip() for column in listed))
        options.whole("samples", self.samples, 0, 10_000_000)
        if self.format is not None:
            options.choice("format", self.format, FORMATS)
        if self.decimal is not None:
            options.choice("decimal", self.decimal, (".", ","))
        if self.delimiter is not None:
            options.whole("the delimiter's length", len(self.delimiter), 1, 1)


class Found(NamedTuple):
    place: str
    record: Record


class Rejected(NamedTuple):
    """A set that cannot be used. None of its points come out."""

    place: str
    key: str | None
    cause: str

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}"


Item = Found | Rejected
