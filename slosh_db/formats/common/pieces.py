"""What readers yield. assembly/ makes sets of these, by the same rules for every format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from slosh_db.base import limits
from slosh_db.base.points import Floats, check_size
from slosh_db.errors import InvalidInput
from slosh_db.formats.common.options import Rejected
from slosh_db.formats.common.ordering import Ranks


class Axes(NamedTuple):
    """The names of the coordinates, in the order in which the reader gives them."""

    names: tuple[str, ...]
    by_position: bool = False  # the user chose them so, and so vouches for them
    in_one_column: bool = False  # so the user cannot choose their order


@dataclass
class Rows:
    """Points of any number of sets, one in each row. NaN stands for what is missing."""

    keys: Sequence[str] | None  # None: they belong to the file's one set
    origin: str  # a row's place is this and its line, as in "gps.csv, line " and 7
    lines: Sequence[int]
    points: Floats
    weights: Floats | None = None
    order: Ranks | None = None
    labels: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # the metadata columns
    axes: Axes | None = None
    vectors: bool = False  # each point was a list in one cell


@dataclass
class Part:
    """Points of one set, not yet checked.

    A "whole" set comes out at once. One that is "held" waits for the end of the input, and is
    rejected if its key comes again. "joined" parts that share a key form one set.
    """

    key: Any  # None: the file's name
    place: str
    points: Any
    weights: Any = None
    mode: Literal["whole", "held", "joined"] = "whole"
    ranks: Ranks | None = None  # one for each point, or one for all
    labels: Mapping[str, Any] = field(default_factory=dict)  # the metadata columns
    metadata: Any = None  # free-form; joined parts keep what they agree on
    axes: Axes | None = None
    vectors: bool = False


class SetFault(NamedTuple):
    """A fault that rejects a whole set, whichever files hold the rest of it."""

    key: str | None  # None: the file's one set
    place: str
    cause: str


class StrayFault(NamedTuple):
    """A fault that hides its set. It can be skipped only if no set is made of pieces."""

    place: str
    cause: str
    key: str | None = None  # the file's name, if the file may be one set


Piece = Rows | Part | SetFault | StrayFault | Rejected


def has_key(piece: Piece) -> bool:
    """Without one, it belongs to the file's one set."""
    return (piece.keys if isinstance(piece, Rows) else piece.key) is not None


def check_shape(count: int, dim: int, subject: str = "the set") -> None:
    """The limits on a set, which readers test before they spend memory on it."""
    if dim > limits.DIM:
        raise InvalidInput(f"{subject} has points of dimension {dim}; the limit is {limits.DIM}")
    check_size(count * dim, subject)
