"""Posting lists: a set is in the bucket of every landmark that it comes unusually near."""

import math
from dataclasses import dataclass

import numpy as np

from slosh_db.base import constants
from slosh_db.base.points import NO_BUCKET, Ints, Vectors
from slosh_db.hashing.base import Hasher, HashFamily, Probes, Sketches, row_norms

_TIE = 1e-4


class PostingsHasher(Hasher):
    """Each of its arrays is one row, with a number for each landmark.

    A bucket holds the sets within `radii` of its landmark, which are about `shares` of all sets.
    The others are `outside_means` away on average, and if `concentrated`, all about equally far.
    """

    calibrated = False

    def encode(self, vectors: Vectors) -> tuple[Ints, Sketches]:
        """A set has a sketch for each of its buckets: its distance from that landmark."""
        rows, columns = np.nonzero(vectors <= self.arrays["radii"])
        slots = np.arange(len(rows)) - rows.searchsorted(rows)
        codes = np.full((len(vectors), slots.max(initial=0) + 1), NO_BUCKET)
        sketches = np.zeros((*codes.shape, 1), np.float32)
        codes[rows, slots] = columns
        sketches[rows, slots, 0] = vectors[rows, columns]
        return codes, sketches

    def probe(self, vectors: Vectors) -> Probes:
        """A cost is how far outside the bucket the query lies, and is negative inside."""
        costs = vectors.astype(np.float64) - self.arrays["radii"]
        return Probes(vectors, np.indices(costs.shape)[1], costs, row_norms(vectors), None)


@dataclass(kw_only=True)
class Postings(HashFamily):
    """The family for `containing`, with the embedding `Coverage`.

    Each landmark has a bucket, with the 0.75 * sqrt(N) sets that come nearest to it and any others
    that are clearly near. Searches for whole sets do not use these buckets, and scan.

    Args:
        seed: Unused, since nothing is drawn at random.
    """

    hasher = PostingsHasher

    def sample_size(self, count: int) -> int:
        return math.ceil(16 * math.sqrt(count))

    def train(self, sample: Vectors, count: int) -> Hasher:
        """slosh._train_postings is the same in SQL."""
        rank = min(constants.POSTING_MEMBERS, len(sample) // 4 + 1) - 1
        ordered = np.sort(sample, axis=0)
        near, lower, upper, far = ordered[[rank, *(len(sample) * i // 20 for i in (5, 15, 18))]]
        # In many dimensions unrelated points are all about equally far. A set that is clearly
        # nearer has a related point, such as another form of a word, however common that is.
        concentration = np.median(lower / (upper + _TIE))
        concentrated = bool(concentration > constants.CONCENTRATION)
        related = (
            far * min(concentration**4, 0.72) if concentrated else np.minimum(1.5 * near, lower)
        )
        radii = np.maximum(near, related) + _TIE
        outside = sample > radii
        counts = outside.sum(axis=0)
        outside_means = np.sum(sample, axis=0, dtype=np.float64, where=outside) / counts.clip(min=1)
        shares = 1 - counts / len(sample)
        radii[shares > constants.CROWDED_POSTING] = -1
        rows = {"radii": radii, "shares": shares, "outside_means": outside_means}
        arrays = {name: row.astype(np.float32)[None] for name, row in rows.items()}
        return PostingsHasher({"buckets": len(radii), "concentrated": concentrated}, arrays)
