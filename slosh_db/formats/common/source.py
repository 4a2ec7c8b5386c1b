"""One input: its bytes, its name as a key, and what its reader has to tell."""

import gzip
import io
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

from slosh_db.formats.registry import FORMATS, FRAME, Format


@dataclass
class Source:
    path: Path | None  # None is standard input, or a frame
    name: str  # the key of a file that is one set
    folder: str | None
    format: str
    argument: int = 0  # which of the given paths led to it
    named: bool = True  # given itself, and not just found in a folder
    alone: bool = True  # the only input
    frame: Any = None
    partitions: dict[str, str] = field(default_factory=dict)  # from folders such as day=7
    known_coords: tuple[str, ...] = ()  # the names that the collection remembers
    note: Callable[[str], None] = lambda message: None
    advance: Callable[[float], None] = lambda share: None
    drop: Callable[[int, str], None] = lambda count, place: None  # counts bad points
    declare_crs: Callable[[str | None], None] = lambda name: None  # refuses a second system
    passed_over: bool = False  # set by a reader that finds that it is no file of points
    free_fields: bool = False  # set by a reader whose records need not all have the same fields
    _raw: IO[bytes] | None = field(default=None, init=False)

    def __str__(self) -> str:
        if self.path is None:
            return "standard input" if self.frame is None else self.name
        return str(self.path)

    @property
    def reader(self) -> Format:
        return FORMATS.get(self.format, FRAME)

    @property
    def is_panel(self) -> bool:
        """Whether its coordinates are markers or genes, for which no others can stand in."""
        return self.format in ("fcs", "anndata")

    @property
    def rereadable(self) -> bool:
        return self.path is not None and self.path.is_file()

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.path is not None and self.rereadable else 0

    def at(self, number: int, unit: str = "line") -> str:
        return f"{self}, {unit} {number}"

    def share_read(self) -> float:
        return self._raw.tell() / self.size if self._raw is not None and self.size else 0

    @contextmanager
    def binary(self) -> Iterator[Any]:
        """The bytes, unzipped if they are gzip."""
        with ExitStack() as stack:
            raw: Any = stack.enter_context(self.path.open("rb")) if self.path else sys.stdin.buffer
            if not hasattr(raw, "peek"):
                raw = io.BufferedReader(raw)
            self._raw = raw
            zipped = raw.peek(2)[:2] == b"\x1f\x8b"
            stack.callback(setattr, self, "_raw", None)
            yield stack.enter_context(gzip.open(raw)) if zipped else raw

    def reread(self) -> Iterator[bytes]:
        """The bytes once more, unless they come from a pipe. Counting in them is far quicker than
        parsing, so a set that is too large is refused long before the reader reaches the limit."""
        if self.rereadable:
            with replace(self).binary() as stream:
                while block := stream.read(1 << 20):
                    yield block.replace(b"\r", b"")

    @contextmanager
    def file(self) -> Iterator[Path]:
        """A plain file, for libraries that seek."""
        with self.binary() as stream:
            if self.path is not None and self.rereadable and stream is self._raw:
                yield self.path
                return
            with tempfile.TemporaryDirectory(prefix="slosh-") as folder:
                copy = Path(folder, "input")
                with copy.open("wb") as out:
                    shutil.copyfileobj(stream, out)
                yield copy
