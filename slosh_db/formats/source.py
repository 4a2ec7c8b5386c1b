"""One input: its bytes, its name as a key, and what its reader has to tell."""

import gzip
import io
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from slosh_db.formats.base import Found
from slosh_db.records import Record


@dataclass
class Source:
    path: Path | None  # None is standard input
    name: str  # the key of a file that is one set
    folder: str | None
    format: str
    note: Callable[[str], None] = lambda message: None
    advance: Callable[[float], None] = lambda share: None
    _raw: IO[bytes] | None = field(default=None, init=False)

    def __str__(self) -> str:
        return "standard input" if self.path is None else str(self.path)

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

    def whole_set(self, points: Any, weights: Any = None, metadata: Any = None) -> Found:
        folder = {} if self.folder is None else {"folder": self.folder}
        return Found(str(self), Record(self.name, points, folder | (metadata or {}), weights))

    @contextmanager
    def binary(self) -> Iterator[Any]:
        """The bytes, unzipped if they are gzip."""
        with ExitStack() as stack:
            raw: Any = (
                sys.stdin.buffer if self.path is None else stack.enter_context(self.path.open("rb"))
            )
            if not hasattr(raw, "peek"):
                raw = io.BufferedReader(raw)
            self._raw = raw
            zipped = raw.peek(2)[:2] == b"\x1f\x8b"
            yield stack.enter_context(gzip.open(raw)) if zipped else raw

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
