"""Measure a collection's searches, with its own sets as queries."""

import json
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np

from slosh_db.collection import Collection
from slosh_db.errors import InvalidInput, quoted
from slosh_db.maintain.build import Progress
from slosh_db.records import Hit


@dataclass(frozen=True)
class Measurement:
    asked: float
    recall: float  # against exact search
    median_ms: float
    p95_ms: float
    precision: float | None  # the share of hits with the query's label
    accuracy: float | None  # the share of queries whose hits vote for their label


def evaluate(
    collection: Collection,
    recalls: Sequence[float] = (0.9, 0.99, 1),
    *,
    queries: int = 200,
    label: str | None = None,
    progress: Progress | None = None,
    **search: Any,
) -> list[Measurement]:
    """One measurement for each recall. `search` goes to Collection.neighbors."""
    keys = collection.sample_keys(queries)
    labels: dict[str, str | None] = {}
    if label is not None:
        labels = {key: _label(collection.get(key).metadata, label) for key in keys}
        keys = [key for key in keys if labels[key] is not None]
        if labels and not keys:
            raise InvalidInput(f"no sampled set has the metadata field {quoted(label)}")
    exact = {key: collection.neighbors(key, recall=1, **search) for key in keys}
    keys = [key for key in keys if exact[key]]
    if not keys:
        raise InvalidInput("there is nothing to measure: no set has a neighbour")

    measured = []
    for turn, recall in enumerate(recalls):
        found, seconds = {}, []
        for done, key in enumerate(keys, turn * len(keys) + 1):
            started = time.perf_counter()
            found[key] = collection.neighbors(key, recall=recall, **search)
            seconds.append(time.perf_counter() - started)
            if progress:
                progress("measuring", done, len(recalls) * len(keys))
        precision = accuracy = None
        if label is not None:
            votes = {key: [_label(hit.metadata, label) for hit in found[key]] for key in keys}
            precision, accuracy = label_scores([labels[key] for key in keys], list(votes.values()))
        median, p95 = 1000 * np.quantile(seconds, [0.5, 0.95])
        share = fmean(_recall(found[key], exact[key]) for key in keys)
        measured.append(Measurement(recall, share, float(median), float(p95), precision, accuracy))
    return measured


def label_scores(truths: Sequence[Any], votes: Sequence[Sequence[Any]]) -> tuple[float, float]:
    """Precision@k and majority-vote accuracy. A tied vote goes to the nearer hit."""
    pairs = list(zip(truths, votes, strict=True))
    return (
        fmean(list(cast).count(truth) / len(cast) for truth, cast in pairs),
        fmean(Counter(cast).most_common(1)[0][0] == truth for truth, cast in pairs),
    )


def _recall(found: list[Hit], exact: list[Hit]) -> float:
    """A hit that ties with the last exact one is as good."""
    return sum(hit.distance <= exact[-1].distance for hit in found) / len(exact)


def _label(metadata: Any, field: str) -> str | None:
    return None if metadata.get(field) is None else json.dumps(metadata[field], sort_keys=True)
