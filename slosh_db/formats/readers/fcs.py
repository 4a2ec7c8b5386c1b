"""FCS 2.0 to 3.2: a cytometer's events, mapped from the file and read a slice at a time.

FlowIO would read all events into memory.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common import numeric_text, scalars
from slosh_db.formats.common.options import Options
from slosh_db.formats.common.pieces import Piece
from slosh_db.formats.common.source import Source
from slosh_db.formats.readers.channels import is_clock_or_counter, shared_names
from slosh_db.formats.tables import table, to_sets

_SPILLOVER = ("SPILL", "$SPILL", "$SPILLOVER", "$COMP")
_BITS = {"I": (8, 16, 24, 32, 64), "F": (32,), "D": (64,)}


class _Keywords(dict[str, str]):
    def __missing__(self, name: str) -> str:
        raise InvalidInput(f"it lacks the keyword {name}")

    def count(self, name: str, default: str | None = None) -> int:
        value = self[name] if default is None else self.get(name) or default
        return numeric_text.counts([value], name)[0]


def read(source: Source, options: Options) -> Iterator[Piece]:
    with source.file() as path:
        keywords, offsets = _header(path)
        if keywords.count("$NEXTDATA", "0"):
            if ".lmd" not in source.name.lower():
                raise InvalidInput("it holds several data sets. Save each as a file of its own")
            source.note("of the data sets in an LMD file, the first is read")
        detectors = [keywords[f"$P{n + 1}N"] for n in range(keywords.count("$PAR"))]
        channels = [_Channel(keywords, n + 1) for n in range(len(detectors))]
        events = _events(path, keywords, offsets, sum(channel.width for channel in channels))
        for channel, end in zip(channels, np.cumsum([one.width for one in channels]), strict=True):
            channel.raw = events[:, end - channel.width : end]

        found = table.of_arrays({str(n): channel for n, channel in enumerate(channels)}, "event")
        markers = [keywords.get(f"$P{n + 1}S", "") for n in range(len(detectors))]
        found.names = shared_names(markers, detectors)
        for n, (marker, detector) in enumerate(zip(markers, detectors, strict=True)):
            # Earlier releases named such a channel by its detector, and so do their collections.
            is_shared = (markers + detectors).count(marker) > 1 and found.names[n] != detector
            if is_shared and detector in source.known_coords:
                found.names[n] = detector
                source.note("the collection has detectors' names, so markers are not compared")
        found.aliases = {
            name: [n] for n, name in enumerate(detectors) if detectors.count(name) == 1
        }
        types = [keywords.get(f"$P{n + 1}TYPE", "") for n in range(len(detectors))]  # FCS 3.2
        labels = enumerate(zip(detectors, markers, types, strict=True))
        found.coords = [n for n, names in labels if not any(map(is_clock_or_counter, names))]
        if any(channel.decades for channel in channels):
            source.note("channels on a logarithmic scale are made linear")
        if any(name in keywords for name in _SPILLOVER):
            source.note("its spillover matrix is not applied")
        yield from to_sets.pieces(source, found, options)


def _header(path: Path) -> tuple[_Keywords, list[int]]:
    """The keywords, and the first and last byte of the events."""
    with path.open("rb") as file:
        header = file.read(58).decode("latin-1")
        if not header.startswith("FCS"):
            raise InvalidInput("it does not start with FCS")
        words = [header[at : at + 8].strip() or "0" for at in (10, 18, 26, 34)]
        start, stop, *offsets = numeric_text.counts(words, "header")
        if not 0 < start < stop <= path.stat().st_size:
            raise InvalidInput("it is damaged or cut short: its keywords are not all there")
        file.seek(start)
        segment = file.read(stop - start + 1)
    try:
        text = segment.decode()
    except UnicodeDecodeError:
        text = segment.decode("latin-1")
    # The first letter ends each name and each value. Within a value it is doubled.
    mark = re.escape(text[0])
    pairs = re.findall(f"([^{mark}]++)(?:{mark}((?:[^{mark}]|{mark}{mark})*+){mark}?|$)", text[1:])
    found = {
        name.strip().upper(): value.replace(text[0] * 2, text[0]).strip() for name, value in pairs
    }
    return _Keywords(found), offsets


def _events(path: Path, keywords: _Keywords, offsets: list[int], width: int) -> Any:
    """A row of bytes for each."""
    if keywords.get("$MODE", "L").upper() != "L" or not width:
        raise InvalidInput("it holds no list of events")
    # The header has room for eight digits only, so a large file gives its offsets as keywords.
    starts = {offsets[0], keywords.count("$BEGINDATA", "0")} - {0}
    if len(starts) > 1:
        raise InvalidInput("its header and its keywords disagree on where the events start")
    start, stop = max(starts, default=0), max(offsets[1], keywords.count("$ENDDATA", "0"))
    size = stop + 1 - start if start else 0
    count = keywords.count("$TOT", str(max(size, 0) // width))
    held = max(min(size, path.stat().st_size - start), 0) // width
    if not count <= held <= count + 1:  # some writers name the byte after the last
        cut = "it is cut short: " * (held < count)
        raise InvalidInput(f"{cut}it claims {count} events, but holds {held}")
    return np.memmap(path, np.uint8, "r", start, (count, width)) if count else np.empty((0, width))


class _Channel:
    dtype = np.dtype(np.float64)
    raw: Any

    def __init__(self, keywords: _Keywords, n: int) -> None:
        self._kind = keywords.get(f"$P{n}DATATYPE", keywords["$DATATYPE"]).upper()
        if self._kind not in _BITS or keywords.count(f"$P{n}B") not in _BITS[self._kind]:
            raise InvalidInput(f"channel {n} is not stored as whole bytes of integers or floats")
        self.width = keywords.count(f"$P{n}B") // 8
        order = keywords["$BYTEORD"].replace(",", " ").split()
        if order not in (sorted(order), sorted(order, reverse=True)):
            raise InvalidInput(f"its byte order {quoted(keywords['$BYTEORD'])} is not supported")
        self._step = 1 if order == sorted(order) else -1
        self._range, self.decades, self._at_zero = 0.0, 0.0, 1.0
        if self._kind == "I":
            scale = [keywords[f"$P{n}R"], *(keywords.get(f"$P{n}E") or "0,0").split(",")]
            numbers = list(map(scalars.number, scale))
            if len(numbers) != 3 or not np.isfinite(numbers).all():
                raise InvalidInput(f"channel {n} has no valid range and scale")
            self._range, self.decades, self._at_zero = numbers[0], numbers[1], numbers[2] or 1

    @property
    def shape(self) -> tuple[int]:
        return (len(self.raw),)

    def __getitem__(self, part: slice) -> Any:
        raw = np.ascontiguousarray(self.raw[part, :: self._step])
        if self._kind != "I":
            return raw.view(f"<f{self.width}")[:, 0]
        values = np.pad(raw, ((0, 0), (0, 8 - self.width))).view("<u8")[:, 0]
        if 1 < self._range < 2**63:  # the bits above the range may hold anything
            values = values & np.uint64((1 << (int(self._range) - 1).bit_length()) - 1)
        if not self.decades:
            return values
        return self._at_zero * 10 ** (self.decades * values / self._range)
