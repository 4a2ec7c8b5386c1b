"""How hard a search must try for a recall. slosh._effort is the same in SQL."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from slosh_db.hashing.base import ROUNDING


@dataclass(frozen=True)
class Effort:
    """One measured setting.

    A first pass of `probes` buckets and a `shortlist` finds a last hit at distance r. It stands
    unless it left out a bucket that costs at most `alarm` * r**2, or a sketch within
    `sketch_bound`. Then a second pass takes those sketches, in buckets up to `reach` * r**2.
    All scale with r, so a filter, deletions or drift widen a search by themselves.
    """

    k: int
    recall: float
    probes: int
    shortlist: int
    reach: float | None  # None asks for a proof
    alarm: float
    thinning: float  # the sketch's distance over the true one, that few neighbours exceed
    typical: float  # the usual r

    def sketch_bound(self, radius: float, norm: float) -> float:
        # What a sketch leaves out of a distance does not grow with the distance.
        scale = min(radius, self.typical) if self.thinning < 1 else radius
        bound = math.sqrt(radius**2 + (self.thinning**2 - 1) * scale**2)
        return bound + ROUNDING * (norm + radius)


def choose(efforts: Sequence[Effort], k: int, recall: float, narrowed: bool) -> Effort:
    level = 1 if k <= 3 else 10 if k <= 30 else 100
    effort = next(one for one in efforts if one.k == level and one.recall >= recall)
    more = max(1.0, k / level) * (2.2 if narrowed else 1)
    return replace(
        effort,
        probes=math.ceil(effort.probes * math.sqrt(more)),
        shortlist=math.ceil(effort.shortlist * more),
    )
