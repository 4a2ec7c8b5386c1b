"""Wording that the errors and notes of several readers share."""

from collections.abc import Sequence

from slosh_db.errors import quoted

DROP_HINT = "--drop-bad-points leaves such points out"
POLYLINE = "an encoded polyline, which is not read. Decode it to lists of points, WKT or GeoJSON"


def excerpt(text: str) -> str:
    return quoted(text[:60])


def listing(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names if len(names) <= most else [*names[: most // 2 - 1], "...", names[-1]])
