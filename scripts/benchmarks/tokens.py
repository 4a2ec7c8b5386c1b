"""`maxsim` on ColBERT's vectors, beside NumPy, a `max_sim` function in SQL, and LanceDB."""

import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
import numpy as np
import psycopg

import slosh_db
from benchmarks import datasets, measure
from benchmarks.measure import RECALL, Contender, K, keys_of, timed
from benchmarks.quality import ndcg
from benchmarks.tuning import Tuner
from slosh_db import Record
from slosh_db.base import blas
from slosh_db.base.points import Vectors
from slosh_db.storage import wire

_PARTS = ("speed", "peers", "scale", "pages")
_SLOW_QUERIES = 25
_MAX_SIM = """
CREATE FUNCTION max_sim(document vector[], query vector[]) RETURNS float8 LANGUAGE sql AS $$
    SELECT sum((SELECT max(1 - (token <=> asked)) FROM unnest(document) token))
    FROM unnest(query) asked
$$"""

Row = tuple[object, ...]


@click.command()
@datasets.folder_argument
@click.option("--only", type=click.Choice(_PARTS), multiple=True, help="Run just these parts.")
@click.option("--queries", default=225, show_default=True)
def tokens(folder: Path, only: Sequence[str], queries: int) -> None:
    """Time `maxsim` with the preset "tokens". The peers need `pip install lancedb`."""
    documents, asked, relevant = datasets.cranfield_colbert(folder)
    parts, asked = only or _PARTS, asked[:queries]
    with measure.scratch_database() as (db, sql), ExitStack() as stack:
        uncached = stack.enter_context(slosh_db.connect(db.url, cache_mb=0))
        small = _Loaded(db, uncached, sql, "small", documents, asked)
        size = measure.table_bytes(sql, *(name for (name,) in sql.execute(_OUR_TABLES)))
        figures: list[Row] = [
            ("bytes for each token, all told", f"{size / sum(map(len, documents)):.0f}"),
            ("load and index", f"{small.seconds:.1f} s"),
        ]
        contenders = [*small.ours(), *small.exact()] if "speed" in parts else []
        if "peers" in parts:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            contenders += [_scan(sql, documents), _lance(folder, documents, small.tuner)]
            contenders += [_features(db, documents), _means(documents)]
            figures.append(("HNSW with a row for each token", f"{_hnsw(sql, documents):.1f} s"))
        if contenders:
            numpy, *others = small.tuner.final(small.numpy, *contenders)
            rows = [
                (one.name, one, f"{one.ms / numpy.ms:.2f}", _ndcg(one, asked, relevant))
                for one in (numpy, *others)
            ]
            measure.print_table(("search", "median", "over NumPy", "nDCG@10"), rows)
        if "speed" in parts:
            figures.append(small.reranking())
        if "scale" in parts:
            more = _recombined(documents, 10 * len(documents))
            large = _Loaded(db, uncached, sql, "large", more, asked)
            figures += _growth("ten times the documents", small, large)
        if "pages" in parts:
            short, long = (
                _Loaded(db, uncached, sql, f"pages{n}", _recombined(documents, 1000, n), asked[:50])
                for n in (103, 1030)
            )
            figures += _growth("1,030 tokens in each set, against 103", short, long)
        measure.print_table(("work", "figure"), figures)


_OUR_TABLES = "SELECT 'slosh.' || tablename FROM pg_tables WHERE schemaname = 'slosh'"


class _Loaded:
    def __init__(
        self,
        db: slosh_db.Database,
        uncached: slosh_db.Database,
        sql: psycopg.Connection,
        name: str,
        documents: list[Vectors],
        queries: list[Vectors],
    ) -> None:
        self.collection = db.create_collection(name, documents[0].shape[1], preset="tokens")
        self.uncached, self.sql = uncached.collection(name), sql
        sql.execute("CHECKPOINT")
        self.seconds, _ = timed(self.collection.upsert, list(map(Record, *_keyed(documents))))
        sql.execute("VACUUM ANALYZE")

        points = np.concatenate(documents).astype(np.float32)
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        starts = np.cumsum([0, *map(len, documents[:-1])])

        @blas.one_thread()
        def brute_force(query: Vectors) -> list[str]:
            query = query / np.linalg.norm(query, axis=1, keepdims=True)
            scores = np.maximum.reduceat(query @ points.T, starts, axis=1).sum(axis=0)
            return [*map(str, np.argsort(-scores)[:K])]

        self.numpy = Contender("NumPy", "exact", brute_force)
        self.tuner = Tuner(queries, [set(brute_force(query)) for query in queries])

    def ours(self) -> list[Contender]:
        """At the default `recall`, or the next that finds 0.99."""
        sides = {
            "Python, without the cache": partial(_in_python, self.uncached),
            "Python, with the cache": partial(_in_python, self.collection),
            "SQL": partial(_in_sql, self.sql, self.collection.name),
        }
        for recall in (0.99, 0.995, 0.999):
            warm = Contender("", "", partial(_in_python, self.collection, recall=recall))
            if self.tuner.final(warm)[0].recall >= RECALL:
                break
        return [
            Contender(name, f"asked {recall}", partial(search, recall=recall))
            for name, search in sides.items()
        ]

    def exact(self) -> list[Contender]:
        return [
            Contender(name, "exact", partial(_in_python, side, recall=1), _SLOW_QUERIES)
            for name, side in (
                ("recall=1, without the cache", self.uncached),
                ("recall=1, with the cache", self.collection),
            )
        ]

    def reranking(self) -> Row:
        random, reading, ranking = np.random.default_rng(0), [], []
        for query in self.tuner.queries:
            keys = [*map(str, random.choice(self.collection.count(), 100, replace=False))]
            reading.append(timed(self.uncached._searcher.records, keys)[0])
            ranking.append(timed(self.uncached.maxsim, query, keys=keys)[0])
        return "100 keys, against reading them", f"{np.median(ranking) / np.median(reading):.2f}"


def _growth(title: str, small: _Loaded, large: _Loaded) -> Iterator[Row]:
    yield f"{title}: load and index", f"{large.seconds / small.seconds:.1f}"
    for before, after in zip(small.ours(), large.ours(), strict=True):
        most = 75 if before.name == "SQL" else None
        (before,), (after,) = (
            side.tuner.final(replace(one, most_queries=most))
            for side, one in ((small, before), (large, after))
        )
        print(before, after, sep=" | ", file=sys.stderr, flush=True)
        yield f"{title}: {after.name}", f"{after.ms / before.ms:.1f} ({after})"


def _recombined(documents: list[Vectors], count: int, size: int | None = None) -> list[Vectors]:
    """Each joins runs of up to 34 tokens from several documents, and adds a little noise."""
    random, made = np.random.default_rng(0), []
    for i in range(count):
        wanted, runs = size or len(documents[i % len(documents)]), []
        while sum(map(len, runs)) < wanted:
            source = documents[random.integers(len(documents))]
            runs.append(source[random.integers(max(1, len(source) - 34)) :][:34])
        points = np.concatenate(runs)[:wanted].astype(np.float32)
        points += 0.01 * random.standard_normal(points.shape, np.float32)
        made.append((points / np.linalg.norm(points, axis=1, keepdims=True)).astype(np.float16))
    return made


def _keyed(documents: list[Vectors]) -> tuple[range, list[Vectors]]:
    return range(len(documents)), documents


def _in_python(collection: slosh_db.Collection, query: Vectors, recall: float) -> list[str]:
    return keys_of(collection.maxsim(query, K, recall=recall))


def _in_sql(sql: psycopg.Connection, name: str, query: Vectors, recall: float) -> list[str]:
    statement = f"SELECT key FROM slosh.maxsim(%s, %s::float8[], {K}, recall => {recall})"
    return [key for (key,) in sql.execute(statement, [name, wire.numbers_literal(query)])]


def _scan(sql: psycopg.Connection, documents: list[Vectors]) -> Contender:
    def literal(points: Vectors) -> list[str]:
        return [str(point) for point in points.tolist()]

    sql.execute(_MAX_SIM)
    sql.execute("CREATE TABLE arrays (id integer PRIMARY KEY, tokens vector[] STORAGE EXTERNAL)")
    with sql.cursor().copy("COPY arrays FROM STDIN") as copy:
        for i, points in enumerate(documents):
            copy.write_row((i, literal(points)))
    statement = f"SELECT id::text FROM arrays ORDER BY max_sim(tokens, %s::vector[]) DESC LIMIT {K}"

    def search(query: Vectors) -> list[str]:
        return [key for (key,) in sql.execute(statement, [literal(query)])]

    return Contender("a `max_sim` scan in SQL", "exact", search, _SLOW_QUERIES)


def _hnsw(sql: psycopg.Connection, documents: list[Vectors]) -> float:
    def load() -> None:
        with sql.cursor().copy("COPY token_rows FROM STDIN BINARY") as copy:
            copy.write(wire.COPY_START)
            for i, points in enumerate(documents):
                copy.write(wire.copy_rows(wire.integer(i), wire.vectors(points)))
            copy.write(wire.COPY_END)
        sql.execute("CREATE INDEX ON token_rows USING hnsw (token vector_ip_ops)")

    sql.execute(f"CREATE TABLE token_rows (id integer, token vector({documents[0].shape[1]}))")
    sql.execute("SET maintenance_work_mem = '2GB'")
    sql.execute("CHECKPOINT")
    return timed(load)[0]


def _lance(folder: str, documents: list[Vectors], tuner: Tuner) -> Contender:
    """IVF-PQ with its defaults, at the least `refine_factor` that reaches the recall."""
    import lancedb
    import pyarrow as pa

    dim = documents[0].shape[1]
    flat = pa.array(np.concatenate(documents).astype(np.float32).ravel())
    offsets = np.cumsum([0, *map(len, documents)], dtype=np.int32)
    column = pa.ListArray.from_arrays(offsets, pa.FixedSizeListArray.from_arrays(flat, dim))
    rows = pa.table({"id": [*map(str, range(len(documents)))], "vector": column})
    table = lancedb.connect(folder).create_table("documents", rows)
    table.create_index(metric="cosine", vector_column_name="vector")

    def search(factor: int, query: Vectors) -> list[str]:
        found = table.search(query).refine_factor(factor).select(["id", "_distance"]).limit(K)
        return found.to_arrow()["id"].to_pylist()

    for factor in (2, 3, 4, 5, 7, 10, 20):
        one = Contender("LanceDB", f"refine_factor {factor}", partial(search, factor))
        if tuner.final(one)[0].recall >= RECALL:
            break
    return one


def _features(db: slosh_db.Database, documents: list[Vectors]) -> Contender:
    collection = db.create_collection("features", documents[0].shape[1], preset="features")
    collection.upsert(list(map(Record, *_keyed(documents))))
    search: Callable[[Vectors], list[str]] = lambda query: keys_of(collection.search(query))  # noqa: E731
    return Contender('`search` with "features"', "asked 0.99", search)


def _means(documents: list[Vectors]) -> Contender:
    means = np.array([one.mean(axis=0, dtype=np.float32) for one in documents])
    means /= np.linalg.norm(means, axis=1, keepdims=True)

    def search(query: Vectors) -> list[str]:
        return [*map(str, np.argsort(-means @ query.mean(axis=0, dtype=np.float32))[:K])]

    return Contender("the cosine of the means", "exact", search)


def _ndcg(one: Contender, queries: list[Vectors], relevant: list[set[int]]) -> str:
    if one.most_queries:
        return "as NumPy"
    found = [[*map(int, one.search(query))] for query in queries]
    return f"{ndcg(relevant[: len(queries)], found):.3f}"
