"""A signature file: each set has one row, whose bits say which landmarks it comes near."""

import math
from dataclasses import dataclass

import numpy as np

from slosh_db.base import constants
from slosh_db.base.points import Ints, Vectors
from slosh_db.hashing.base import Hasher, HashFamily, Probes, Sketches, row_norms


class SignaturesHasher(Hasher):
    """`radii` has a row of inner radii and a row of outer ones, with a number for each landmark."""

    calibrated = False

    def encode(self, vectors: Vectors) -> tuple[Ints, Sketches]:
        """All sets share one bucket. A set has a bit for each radius that it comes within."""
        within = vectors[:, None] < self.arrays["radii"]
        bits = np.packbits(within.reshape(len(vectors), -1), axis=1)
        return np.zeros((len(vectors), 1), np.int64), bits

    def probe(self, vectors: Vectors) -> Probes:
        codes, signatures = self.encode(vectors)
        return Probes(signatures, codes, np.zeros(codes.shape), row_norms(vectors), None)


@dataclass(kw_only=True)
class Signatures(HashFamily):
    """The family for `maxsim`, with the embedding `Coverage`.

    A text comes near so many landmarks that posting lists would outweigh its tokens. So each set
    has two bits for each landmark, and a search scans those. Searches for whole sets scan vectors.

    Args:
        seed: Unused, since nothing is drawn at random.
    """

    hasher = SignaturesHasher

    def sample_size(self, count: int) -> int:
        return math.ceil(16 * math.sqrt(count))

    def train(self, sample: Vectors, count: int) -> Hasher:
        """slosh._train_signatures is the same in SQL."""
        radii = np.outer(constants.SIGNATURE_RADII, np.median(sample, axis=0)).astype(np.float32)
        return SignaturesHasher({"bits": 8 * math.ceil(radii.size / 8)}, {"radii": radii})
