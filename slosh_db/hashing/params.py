"""How hard a search must try for a recall. storage/sql/search/planner.sql reads the same."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from slosh_db.base import constants


@dataclass(frozen=True)
class SearchParams:
    """One measured setting.

    A first pass of `probes` buckets and a `shortlist` finds a last hit at distance r. It stands
    unless it left out a bucket that costs at most `second_pass_ratio` * r**2, or a sketch within
    `sketch_bound`. Then a second pass takes those sketches, in buckets up to `probe_ratio` * r**2.
    All scale with r, so a filter, deletions or drift widen a search by themselves.
    """

    k: int
    recall: float
    probes: int
    shortlist: int
    probe_ratio: float | None  # None for an exact search
    second_pass_ratio: float
    sketch_ratio: float  # the sketch's distance over the true one, that few neighbours exceed
    median_radius: float  # the usual r
    groups: int = 1  # how many groups of buckets the first pass looks into
    group_ratio: float = 1  # as `probe_ratio`, for the costs of groups

    @property
    def exact(self) -> bool:
        return self.probe_ratio is None

    def sketch_bound(self, radius: float, norm: float) -> float:
        # What a sketch leaves out of a distance does not grow with the distance.
        scale = min(radius, self.median_radius) if self.sketch_ratio < 1 else radius
        bound = math.sqrt(radius**2 + (self.sketch_ratio**2 - 1) * scale**2)
        rounding = constants.ROUNDING if self.exact else constants.USUAL_ROUNDING
        return bound + rounding * (norm + radius)


def choose(calibration: Sequence[SearchParams], k: int, recall: float) -> SearchParams:
    level = 1 if k <= 3 else 10 if k <= 30 else 100
    return next(one for one in calibration if one.k == level and one.recall >= recall)
