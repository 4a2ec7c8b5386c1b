"""Measure a collection's searches, and compare the presets, with its own sets as queries."""

import json
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np

from slosh_db.base import limits, options
from slosh_db.base.points import Floats, PointSet
from slosh_db.base.progress import Progress, reporting
from slosh_db.collection import Collection
from slosh_db.embedding import SlicedWasserstein, from_settings, presets
from slosh_db.embedding.normalize import normalized
from slosh_db.embedding.presets import Preset
from slosh_db.errors import InvalidInput, NotFound, quoted
from slosh_db.records import Hit

__all__ = ["Comparison", "Measurement", "compare", "evaluate", "label_scores"]

_SAMPLED_NUMBERS = 100_000_000


@dataclass(frozen=True)
class Measurement:
    """How searches did at one recall.

    Attributes:
        asked: The recall that was asked for.
        recall: The share of exact search's hits that were found.
        median_ms: The median time of a search.
        p95_ms: The time that 95% of searches stayed within.
        precision: The share of hits with the query's label, if a label was given.
        accuracy: The share of queries whose hits vote for their label, likewise.
    """

    asked: float
    recall: float
    median_ms: float
    p95_ms: float
    precision: float | None
    accuracy: float | None


@dataclass(frozen=True)
class Comparison:
    """How one way to embed did on a sample.

    Attributes:
        name: A preset, "none" for the default embedding, "current" for the collection's own
            where it is neither, or a baseline: "mean" of the points, or "mean-cosine".
        precision: The share of hits with the query's label.
        accuracy: The share of queries whose hits vote for their label.
        in_use: Whether the collection embeds this way.
        baseline: Whether it is only there to compare with.
    """

    name: str
    precision: float
    accuracy: float
    in_use: bool = False
    baseline: bool = False


def evaluate(
    collection: Collection,
    recalls: Sequence[float] = (0.9, 0.99, 1),
    *,
    queries: int = 200,
    label: str | None = None,
    progress: Progress | bool | None = None,
    **search: Any,
) -> list[Measurement]:
    """Measure recall and time, with stored sets as queries that are left out of their own hits.

    Args:
        collection: What to search. Without an index, every search is an exact scan.
        recalls: The recalls to ask for.
        queries: How many sets to search by.
        label: A metadata field to score the hits by.
        progress: See `Collection`.
        **search: Goes to `Collection.neighbors`, such as `k` or `where`.

    Returns:
        One measurement for each recall.

    Raises:
        InvalidInput: If no sampled set has the label, or none has a neighbour.
    """
    keys = collection.sample_keys(queries)
    labels: dict[str, str | None] = {}
    if label is not None:
        labels = {key: _label(collection.get(key).metadata, label) for key in keys}
        keys = [key for key in keys if labels[key] is not None]
        if labels and not keys:
            raise _unlabelled(label)
    exact = {key: collection.neighbors(key, recall=1, **search) for key in keys}
    keys = [key for key in keys if exact[key]]
    if not keys:
        raise InvalidInput("there is nothing to measure: no set has a neighbour")

    measured = []
    with reporting(progress) as report:
        for turn, recall in enumerate(recalls):
            found, seconds = {}, []
            for done, key in enumerate(keys, turn * len(keys) + 1):
                started = time.perf_counter()
                found[key] = collection.neighbors(key, recall=recall, **search)
                seconds.append(time.perf_counter() - started)
                report("measuring", done, len(recalls) * len(keys))
            precision = accuracy = None
            if label is not None:
                votes = {key: [_label(hit.metadata, label) for hit in found[key]] for key in keys}
                precision, accuracy = label_scores(
                    [labels[key] for key in keys], list(votes.values())
                )
            median, p95 = 1000 * np.quantile(seconds, [0.5, 0.95])
            share = fmean(_recall(found[key], exact[key]) for key in keys)
            measured.append(
                Measurement(recall, share, float(median), float(p95), precision, accuracy)
            )
    return measured


def compare(
    collection: Collection,
    label: str,
    *,
    k: int = 10,
    sample: int = 2000,
    progress: Progress | bool | None = None,
) -> list[Comparison]:
    """Rank the presets that suit a collection, by exact search within a sample of its sets.

    Each one learns from the sample, without labels. As in `refit`, it keeps the collection's
    `normalize` only if that is "lonlat". Each set that shares its label with another is a query.
    Nothing is written.

    Args:
        collection: Where the sets come from.
        label: The metadata field that good neighbours have in common.
        k: How many hits of each query are scored.
        sample: How many sets are read; fewer if they hold over 100 million numbers.
        progress: See `Collection`.

    Returns:
        The presets and baselines, best precision first. In a tie, the one in use comes first.

    Raises:
        InvalidInput: If the sampled sets lack the label, all have the same one, or all differ.
    """
    k, sample = options.whole("k", k, 1, limits.K), options.whole("sample", sample, 3, limits.K)
    with reporting(progress) as report:
        sets, labels = _labelled_sample(collection, label, sample, report)
    counts = Counter(labels)
    queries = [i for i, one in enumerate(labels) if counts[one] > 1]
    if len(counts) == 1 or not queries:
        raise InvalidInput(
            f"{'all' if queries else 'no two'} of the sampled sets have the same {quoted(label)}, "
            "so it cannot tell good neighbours from bad"
        )

    def scores(vectors: Floats) -> tuple[float, float]:
        hits = _nearest(vectors, queries, min(k, len(sets) - 1))
        votes = [[labels[i] for i in row] for row in hits]
        return label_scores([labels[i] for i in queries], votes)

    current = Preset(from_settings(collection.embedding.settings), collection.normalize, None)
    candidates, ranked = _candidates(collection.dim, current), []
    with reporting(progress) as report:
        for done, (name, one) in enumerate(candidates.items(), 1):
            seen = [normalized(each, one.normalize) for each in sets]
            vectors = one.embedding.fitted(seen).vectors(seen)
            ranked.append(Comparison(name, *scores(vectors), in_use=one == current))
            report("comparing", done, len(candidates))
    seen = [normalized(each, candidates["none"].normalize) for each in sets]
    means = np.array([np.average(points, axis=0, weights=weights) for points, weights in seen])
    lengths = np.linalg.norm(means, axis=1, keepdims=True)
    for name, vectors in (("mean", means), ("mean-cosine", means / np.where(lengths, lengths, 1))):
        ranked.append(Comparison(name, *scores(vectors), baseline=True))
    return sorted(ranked, key=lambda one: (-one.precision, not one.in_use))


def label_scores(truths: Sequence[Any], votes: Sequence[Sequence[Any]]) -> tuple[float, float]:
    """Score hits by their labels.

    Args:
        truths: Each query's label.
        votes: For each query, the labels of its hits, nearest first.

    Returns:
        Precision@k and majority-vote accuracy. A tied vote goes to the nearer hit.

    Raises:
        ValueError: If the two differ in length.
    """
    pairs = list(zip(truths, votes, strict=True))
    return (
        fmean(list(cast).count(truth) / len(cast) for truth, cast in pairs),
        fmean(Counter(cast).most_common(1)[0][0] == truth for truth, cast in pairs),
    )


def _labelled_sample(
    collection: Collection, field: str, count: int, progress: Progress
) -> tuple[list[PointSet], list[str]]:
    keys = collection.sample_keys(count)
    sets, labels, numbers = [], [], 0
    for done, key in enumerate(keys, 1):
        try:
            record = collection.get(key)
        except NotFound:  # deleted meanwhile
            continue
        if (label := _label(record.metadata, field)) is not None:
            sets.append(PointSet(record.points, record.weights).support())
            labels.append(label)
            numbers += record.points.size
        progress("reading", done, len(keys))
        if numbers > _SAMPLED_NUMBERS:
            break
    if not sets:
        raise _unlabelled(field)
    return sets, labels


def _candidates(dim: int, current: Preset) -> dict[str, Preset]:
    mode = "lonlat" if current.normalize == "lonlat" else None
    candidates = {"none": Preset(SlicedWasserstein(current.embedding.dim), mode, None)}
    for name in presets.NAMES:
        if name != "tokens":  # it is for `maxsim`, and would refuse a set at the origin
            with suppress(InvalidInput):  # the preset does not suit these points
                candidates[name] = presets.expand(name, dim, mode)._replace(hashing=None)
    return candidates if current in candidates.values() else candidates | {"current": current}


def _nearest(vectors: Floats, queries: Sequence[int], k: int) -> Iterator[list[int]]:
    """For each query, the other rows that are nearest to it."""
    centered = vectors - vectors.mean(axis=0)
    squares = np.vecdot(centered, centered)
    for some in np.array_split(queries, len(queries) // 256 + 1):
        costs = squares - 2 * centered[some] @ centered.T
        costs[np.arange(len(some)), some] = np.inf
        yield from costs.argsort(axis=1)[:, :k].tolist()


def _unlabelled(field: str) -> InvalidInput:
    return InvalidInput(f"no sampled set has the metadata field {quoted(field)}")


def _recall(found: list[Hit], exact: list[Hit]) -> float:
    """A hit that ties with the last exact one is as good."""
    return sum(hit.distance <= exact[-1].distance for hit in found) / len(exact)


def _label(metadata: Any, field: str) -> str | None:
    return None if metadata.get(field) is None else json.dumps(metadata[field], sort_keys=True)
