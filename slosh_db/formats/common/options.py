"""What reading takes and gives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from slosh_db.base import options
from slosh_db.errors import InvalidInput
from slosh_db.formats.common.keys import key_columns
from slosh_db.formats.registry import FORMATS
from slosh_db.records import Record


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to read. Columns go by name, in any letter case, or by position from 1.

    What is left out is inferred and reported. An option that an input cannot honour is an error.

    Args:
        key: The column that tells sets apart. With several, as in `"doc,page"`, a key is their
            values joined by slashes.
        coords: The coordinate columns, as a list or as text such as `"x,y"` or `"2-17"`. One
            column may hold a vector or all of a set's points.
        weights: The column of the points' weights.
        order: The column of numbers or times that order a set's points.
        metadata: Columns to keep. Each must have one value for a whole set.
        per_file: Whether each table is one set, keyed by its path.
        format: A format's name, such as `"csv"`, where the file's ending does not say.
        encoding: Of text that is not Unicode, such as `"cp1251"`.
        delimiter: The character between a text table's columns. A space is any run of blanks.
        decimal: The decimal mark, `"."` or `","`.
        header: Whether a text table has a header.
        samples: How many points to draw from a mesh's faces, 1,024 by default. 0 takes its
            vertices.
        time_format: A `datetime.strptime` format, for an `order` that is not ISO 8601.
        drop_bad_points: Whether to leave out, and count, points that are missing, not finite
            or off the globe. Otherwise one such point rejects its set.
        arcsinh: A cofactor c. Each coordinate x becomes arcsinh(x / c), as cytometry expects.
        dim: The dimension that the points must have. It also settles some doubts.
        lonlat: Whether the points must be (longitude, latitude) in degrees.
        key_prefix: Text to put before every key.
        queries: Whether the sets are queries, whose keys may be missing or repeated.

    Raises:
        InvalidInput: A value is out of range, or two options exclude each other.
    """

    key: str | None = None
    coords: Sequence[str] = ()
    weights: str | None = None
    order: str | None = None
    metadata: Sequence[str] = ()
    per_file: bool = False
    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    samples: int | None = None
    time_format: str | None = None
    drop_bad_points: bool = False
    arcsinh: float | None = None
    dim: int | None = None
    lonlat: bool = False
    key_prefix: str = ""
    queries: bool = False

    def __post_init__(self) -> None:
        for name in ("coords", "metadata"):
            given = getattr(self, name)
            listed = given.split(",") if isinstance(given, str) else given
            if not isinstance(listed, Iterable):
                raise InvalidInput(f"{name} must be a list of columns, not {given!r}")
            object.__setattr__(self, name, tuple(str(column).strip() for column in listed))
        if isinstance(self.key, list | tuple):
            object.__setattr__(self, "key", ",".join(dict.fromkeys(map(str, self.key))) or None)
        for name in ("key", "weights", "order"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, str(getattr(self, name)))
        if self.samples is not None:
            options.whole("samples", self.samples, 0, 10_000_000)
        if self.format is not None:
            options.choice("format", self.format, FORMATS)
        if self.decimal is not None:
            options.choice("decimal", self.decimal, (".", ","))
        if self.delimiter is not None:
            options.whole("the delimiter's length", len(self.delimiter), 1, 1)
        if self.arcsinh is not None:
            options.positive("arcsinh", self.arcsinh)
        if self.key is not None and self.per_file:
            raise InvalidInput("--key and --per-file exclude each other")
        if self.time_format is not None and self.order is None:
            raise InvalidInput("--time-format needs --order, which names the column of times")


def column_options(options: Options) -> dict[str, Sequence[str]]:
    """The options that are given and name columns, with those names."""
    given = {n: getattr(options, n) for n in ("key", "coords", "weights", "order", "metadata")}
    given["key"] = options.key and key_columns(options.key)
    return {n: [value] if isinstance(value, str) else value for n, value in given.items() if value}


class Found(NamedTuple):
    """A set that was read whole, and has passed its checks.

    Attributes:
        place: Where it starts, such as `gps.csv, line 2`.
        record: The set, ready for `Collection.upsert`.
    """

    place: str
    record: Record


class Rejected(NamedTuple):
    """A set that cannot be used. None of its points come out.

    Attributes:
        place: Where the fault is, such as `gps.csv, line 7`.
        key: The set's key, or None if the fault hides it.
        cause: What is wrong, and the option that would help if there is one.
    """

    place: str
    key: str | None
    cause: str

    def __str__(self) -> str:
        return f"{self.place}: {self.cause}"


Item = Found | Rejected
