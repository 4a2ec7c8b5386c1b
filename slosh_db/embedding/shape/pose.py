"""Turn each set onto its principal axes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from slosh_db.base import options
from slosh_db.base.points import Floats, PointSet
from slosh_db.embedding import directions
from slosh_db.embedding.packed import Packed, batches, masses
from slosh_db.embedding.wrapper import Wrapper
from slosh_db.errors import InvalidInput

_CLEAR = 0.002  # a skewness or a gap between variances of this size is beyond rounding
_STEPS = 16  # for each unit of length, in the profile of a set that is spun


@dataclass(repr=False, kw_only=True)
class Pose(Wrapper):
    """Makes `inner` ignore the position, size, rotation and mirroring of a 2-D or 3-D set.

    Each set is turned onto its principal axes, with each sign taken from the third moment. Where
    symmetry leaves a choice open, `inner` gets a blend of all the choices, so rounding never
    decides. Noise still can: a rough scan of a cube may come out in any pose.

    Args:
        inner: The embedding of the turned set; by default `SlicedWasserstein`.
        keep_size: Whether sets of different sizes stay different.

    Raises:
        InvalidInput: If `dim` is not 2 or 3, or `inner` reads the points in order.
    """

    keep_size: bool = False

    def _check_options(self) -> None:
        super()._check_options()
        options.flag("keep_size", self.keep_size)
        if self.dim not in (2, 3):
            raise InvalidInput(f"Pose is for 2-D and 3-D points, not dim={self.dim}")
        if self.inner.ordered:
            raise InvalidInput("Pose cannot turn paths: its inner embedding must ignore order")

    @property
    def has_origin(self) -> bool:
        return self.inner.has_origin

    def _draw(self, random: np.random.Generator) -> dict[str, Floats]:
        halves = {"ring": directions.even(16, 2, random), "sphere": directions.even(64, 3, random)}
        return {name: np.concatenate([half, -half]) for name, half in halves.items()}

    def _embed(self, sets: Sequence[PointSet]) -> Floats:
        return np.concatenate([self.inner.vectors(self._posed(some)) for some in batches(sets)])

    def _for_inner(self, sets: Sequence[PointSet]) -> list[PointSet]:
        return [one for some in batches(sets) for one in self._posed(some)]

    def _posed(self, sets: Sequence[PointSet]) -> list[PointSet]:
        """The arithmetic, which SQL repeats. All means are weighted.

        1. Centre the set, and divide it by its root-mean-square radius unless that is 0.
        2. Express it in the eigenvectors of mean(x x'), by falling variance v.
        3. lean[a] = clip(mean(x[a]^3) / (v[a] + 0.001)^1.5 / 0.002, -1, 1).
           tie[a] = clip(2 - (v[a] - v[a+1]) / (v[a] + v[a+1] + 1e-6) / 0.001, 0, 1).
        4. If each lean is 1 or -1 and each tie is 0, multiply axis a by lean[a]. That is what
           `_blend` comes to then; otherwise see there.
        5. With `keep_size`, multiply by the radius again.
        """
        packed = Packed(sets)
        radii = packed.standardize()
        points, blocks = packed.coordinates, packed.blocks()
        weighted = np.split(points * packed.shares, packed.ends[:-1], axis=1)
        variances, axes = np.linalg.eigh([a @ b.T for a, b in zip(blocks, weighted, strict=True)])
        variances = variances[:, ::-1].T
        for block, turn in zip(blocks, axes.mT[:, ::-1].copy(), strict=True):
            block[:] = turn @ block
        skews = packed.means(points * points * points) / (variances + 0.001) ** 1.5
        points *= packed.spread(np.where(skews < 0, -1.0, 1.0))
        leans = np.minimum(np.abs(skews) / _CLEAR, 1)
        gaps = (variances[:-1] - variances[1:]) / (variances[:-1] + variances[1:] + 1e-6)
        ties = (2 - 2 * gaps / _CLEAR).clip(0, 1)

        posed = packed.sets()
        for i in np.flatnonzero((leans < 1).any(axis=0) | ties.any(axis=0)):
            copies, weights = zip(*self._blend(posed[i], leans[:, i], ties[:, i]), strict=True)
            posed[i] = PointSet(np.concatenate(copies), np.concatenate(weights)).support()
        if self.keep_size:
            return [PointSet(p * radius, w) for (p, w), radius in zip(posed, radii, strict=True)]
        return posed

    def _blend(self, one: PointSet, leans: Floats, ties: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Weighted copies of the set, whose union stands for it.

        Each pair of neighbouring axes is joined, with weight tie, or not, with weight 1 - tie.
        Each such choice splits the axes into groups, and gives each point a profile with one
        number for each group: its coordinate on a lone axis, or its radius within joined axes.
        If any are joined, the profiles are spread multilinearly onto multiples of 1/16, which
        bounds their number. Then each number is multiplied by each direction of its group: a lone
        axis has 1 and -1, with weights (1 + lean) / 2 and (1 - lean) / 2; two axes have the rows
        of `ring`, and three those of `sphere`, with equal weights that add up to 1.
        """
        for joined in itertools.product((False, True), repeat=self.dim - 1):
            if not (share := np.where(joined, ties, 1 - ties).prod()):
                continue
            groups = np.split(np.arange(self.dim), 1 + np.flatnonzero(np.logical_not(joined)))
            profiles, mass = _profiles(one, groups) if any(joined) else (one.points, masses(one))
            spins = [self._spins(len(group), leans[group[0]]) for group in groups]
            stretched = profiles.repeat([len(group) for group in groups], axis=1)
            for choice in itertools.product(*spins):
                rays, weights = zip(*choice, strict=True)
                if weight := share * math.prod(weights):
                    yield stretched * np.concatenate(rays), mass * weight

    def _spins(self, axes: int, lean: float) -> list[tuple[Floats, float]]:
        if axes == 1:
            return [(np.array([sign]), (1 + sign * lean) / 2) for sign in (1.0, -1.0)]
        rays = self._arrays["ring" if axes == 2 else "sphere"]
        return [(ray, 1 / len(rays)) for ray in rays]


def _profiles(one: PointSet, groups: Sequence[np.ndarray]) -> tuple[Floats, Floats]:
    parts = [one.points[:, group] for group in groups]
    columns = [part[:, 0] if part.shape[1] == 1 else np.linalg.norm(part, axis=1) for part in parts]
    low, rest = np.divmod(_STEPS * np.column_stack(columns), 1)
    corners = np.array(list(itertools.product((0, 1), repeat=len(groups))))[:, None]
    mass = np.where(corners, rest, 1 - rest).prod(axis=2) * masses(one)
    # As complex numbers, pairs sort far quicker than as rows.
    nodes, node_of = np.unique((low + corners) @ [1, 1j][: len(groups)], return_inverse=True)
    profiles = np.column_stack([nodes.real, nodes.imag])[:, : len(groups)] / _STEPS
    return profiles, np.bincount(node_of.ravel(), mass.ravel()).astype(np.float64)
