import os
import time
from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.spatial.distance import cdist

from slosh_db import Record
from slosh_db.cli.demo import digits

one_node = pytest.mark.skipif(
    bool(os.environ.get("SLOSH_TEST_CITUS")), reason="looks inside a single server"
)
FAMILIES = ["KMeans", "PStable", "Sign", "Oporp"]
POINT = [[0.0, 0.0]]


@cache
def digit_records():
    return [
        Record(f"d{i}", points, {"label": label, "number": i, "half": i % 2})
        for i, (points, label) in enumerate(digits("stored"))
    ]


@cache
def digit_queries():
    return [points for points, _ in digits("unseen")]


def blobs(count, dim=2, seed=0, prefix="b", shift=0.0, scale=1.0):
    random = np.random.default_rng(seed)
    return [
        Record(
            f"{prefix}{i}",
            shift
            + scale
            * random.normal(
                random.normal(size=dim), random.uniform(0.2, 1, dim), (random.integers(3, 20), dim)
            ),
            {"number": i},
        )
        for i in range(count)
    ]


@st.composite
def point_sets(draw, dim=2, weighted=True, bound=80):
    """(points, weights), often with repeated values and weights of zero."""
    size = draw(st.integers(1, 12))
    points = draw(arrays(np.float64, (size, dim), elements=st.floats(-bound, bound)))
    weights = arrays(np.float64, size, elements=st.integers(0, 9).map(float)).filter(np.any)
    return points, draw(st.none() | weights) if weighted else None


class BruteForce:
    """Every distance in float64, with neither database nor index."""

    def __init__(self, embedding, records):
        self.embedding, self.records = embedding, list(records)
        self.vectors = embedding.embed_many(
            [r.points for r in self.records], [r.weights for r in self.records]
        )

    def distances(self, query, keep=lambda record: True):
        found = np.linalg.norm(self.vectors - self.embedding.embed(query), axis=1).tolist()
        return {str(r.key): d for r, d in zip(self.records, found, strict=True) if keep(r)}

    def assert_exact(self, hits, query, k=10, keep=lambda record: True, tolerance=1e-6):
        """Compares distances, since float32 may order near ties either way."""
        truth = self.distances(query, keep)
        close = {"rel": 1e-5, "abs": tolerance}
        assert [hit.distance for hit in hits] == pytest.approx(sorted(truth.values())[:k], **close)
        assert [hit.distance for hit in hits] == pytest.approx(
            [truth[h.key] for h in hits], **close
        )
        assert len(set(keys(hits))) == len(hits)

    def recall(self, found, queries, k=10, keep=lambda record: True):
        shares = []
        for hits, query in zip(found, queries, strict=True):
            truth = self.distances(query, keep)
            last = sorted(truth.values())[k - 1] * (1 + 1e-5)
            assert len(hits) == k
            shares.append(np.mean([truth[hit.key] <= last for hit in hits]))
        return np.mean(shares)


def keys(hits):
    return [hit.key for hit in hits]


def assert_same(found, expected):
    assert keys(found) == keys(expected)
    assert [h.distance for h in found] == pytest.approx([h.distance for h in expected], abs=1e-6)
    assert [h.metadata for h in found] == [h.metadata for h in expected]


def someone_waits(sql):
    locks = "citus_locks" if os.environ.get("SLOSH_TEST_CITUS") else "pg_locks"
    return wait_for(lambda: sql.execute(f"SELECT 1 FROM {locks} WHERE NOT granted").fetchone())


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
    return result


@contextmanager
def counting(sql, function):
    """Counts the calls of a PL/pgSQL function within the block, in a superuser's transaction."""
    calls = f"SELECT coalesce(pg_stat_get_xact_function_calls('slosh.{function}'::regproc), 0)"
    sql.execute("SET LOCAL track_functions = 'pl'")
    before, counted = sql.execute(calls).fetchone()[0], []
    yield counted
    counted.append(sql.execute(calls).fetchone()[0] - before)


@contextmanager
def rows_read(sql, *tables):
    """Counts the rows that the block reads of each table, in one transaction."""
    query = """
        SELECT pg_stat_get_xact_tuples_returned(t) + (
            SELECT sum(pg_stat_get_xact_tuples_returned(indexrelid))
            FROM pg_index WHERE indrelid = t)
        FROM unnest(%s::regclass[]) t"""
    with sql.transaction():
        before, counted = sql.execute(query, [list(tables)]).fetchall(), []
        yield counted
        after = sql.execute(query, [list(tables)]).fetchall()
    counted += [int(now - then) for (now,), (then,) in zip(after, before, strict=True)]


def token_sets(count, dim, seed=0, size=12):
    """Words of a Zipf vocabulary as float16 vectors, which vary from use to use."""
    vocabulary = np.random.default_rng(1).normal(size=(600, dim))
    random, odds = np.random.default_rng(seed), 1 / np.arange(8, 608)
    words = vocabulary[random.choice(600, (count, size), p=odds / odds.sum())]
    return list((words + random.normal(0, 0.4, words.shape)).astype(np.float16))


def maxsim_scores(query, records, weights=None):
    """By key, from the definition."""
    query = np.array(query, float)
    asked = query.any(axis=1)
    weights = np.ones(len(query)) if weights is None else np.array(weights)
    scores = {}
    for one in records:
        points = np.array(one.points, float)
        counted = points.any(axis=1) & (one.weights is None or np.array(one.weights) > 0)
        cosines = 1 - cdist(query[asked], points[counted], "cosine")
        scores[str(one.key)] = cosines.max(axis=1) @ weights[asked]
    return scores
