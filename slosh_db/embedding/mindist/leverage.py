"""Sample points by leverage in one pass, in memory that does not grow with the stream."""

from collections.abc import Iterable

import numpy as np

from slosh_db.base.points import Floats
from slosh_db.errors import InvalidInput


def sample(
    chunks: Iterable[Floats], count: int, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """`count` points, and weights that estimate the stream's mean of any function without bias.

    This is priority sampling: a point's priority is its leverage over a uniform number of its
    own. Leverage only falls as the stream goes on, so a point that was dropped could not have
    ended above the highest priority that was ever dropped. That is the sample's threshold.
    """
    room = 2 * count + 32  # so that `count` points nearly always end above the threshold
    seen, threshold = 0, 0.0
    for chunk in chunks:
        if not seen:
            anchor, kept, draws = chunk[0].copy(), chunk[:0], np.empty(0)
            factor = np.empty((0, chunk.shape[1] + 1))
        seen += len(chunk)
        kept = np.concatenate([kept, chunk])
        draws = np.concatenate([draws, 1 - random.random(len(chunk))])
        rows = np.column_stack([kept - anchor, np.ones(len(kept))])
        factor = np.asarray(np.linalg.qr(np.concatenate([factor, rows[-len(chunk) :]]), "r"))
        leverages = _leverages(rows, factor)
        order = np.argsort(-leverages / draws)
        threshold = (leverages / draws)[order[room:]].max(initial=threshold)
        kept, draws, leverages = (values[order[:room]] for values in (kept, draws, leverages))
    if not seen:
        raise InvalidInput("the stream has no points")

    priorities = leverages / draws
    threshold = priorities[count:].max(initial=threshold)
    weights = np.where(priorities > threshold, np.maximum(1, threshold / leverages), 0)[:count]
    spare = (0, count - len(weights))  # a short stream is filled up with points of no weight
    return np.pad(kept[:count], (spare, (0, 0)), "edge"), np.pad(weights, spare) / seen


def _leverages(rows: Floats, factor: Floats) -> Floats:
    """`factor` is the R of a QR decomposition of all rows so far."""
    sizes = np.linalg.norm(factor, axis=0)
    sizes[sizes == 0] = 1
    white = rows / sizes @ np.linalg.pinv(factor / sizes, rtol=1e-12)
    return np.asarray(np.vecdot(white, white))
