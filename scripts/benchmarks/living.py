"""Search by vector in SQL in a living application: tenants, filters, other tables and turnover."""

import itertools
import json
import pickle
import sys
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import click
import numpy as np
import psycopg
from pgvector import Vector
from pgvector.psycopg import register_vector
from psycopg.conninfo import make_conninfo

import slosh_db
from benchmarks import datasets, measure, released, scale, workloads
from benchmarks.measure import Contender, K, best_of
from benchmarks.peer import Peer
from benchmarks.tuning import Tuner, true_neighbors
from slosh_db import Record
from slosh_db.base.points import Floats, Vectors
from slosh_db.storage import wire

_COLUMNS = {
    "digits": ("digits", None),
    'digits, "shapes"': ("digits", "shapes"),
    "tracks": ("tracks", None),
}
_TENANTS = {"50%": 0.5, "10%": 0.1, "0.5%": 0.005}
_DAYS = {"0.3% (one day)": 1, "1% (a range)": 4, "8% (a range)": 30}
_FIRST_DAY, _OTHER_TABLES, _FILTERED_QUERIES = 100, 500, 200
_PARTS = ("plain", "tenants", "filters", "tables", "turnover", "writes", "scale")


@click.command()
@datasets.folder_argument
@click.option("--sets", default=60_000, show_default=True, help="How many to store.")
@click.option("--only", type=click.Choice(_PARTS), multiple=True, help="Run just these parts.")
@click.option("--column", "columns", type=click.IntRange(1, 3), multiple=True)
def living(folder: Path, sets: int, only: Sequence[str], columns: Sequence[int]) -> None:
    """Time tenants, filters, turnover and plain SQL, beside HNSW and the last release."""
    parts, runs = [part for part in _PARTS if part in (only or _PARTS)], {}
    for number, (title, (kind, preset)) in enumerate(_COLUMNS.items(), 1):
        if number in (columns or [number]) and parts != ["scale"]:
            print(f"{title}:", file=sys.stderr)
            workload = workloads.load(folder, kind, sets)
            with (
                measure.scratch_database() as (_, admin),
                tempfile.TemporaryDirectory() as scratch,
            ):
                runs[title] = run = _Run(admin, workload, preset, Path(scratch))
                for part in parts:
                    getattr(run, part, lambda: None)()
    if runs:
        rows = [(work, *(one.ratios[work] for one in runs.values())) for work in run.ratios]
        measure.print_table(("work", *runs), rows)
    if "scale" in parts:
        scale.compare(folder, 500_000)


class _ByVector(Peer):
    def vectors(self, sets: Sequence[Floats]) -> Vectors:
        return np.array(sets)


class _Run:
    """The collection follows the table `items`. The peer's table has the same rows."""

    def __init__(
        self, admin: psycopg.Connection, data: workloads.Workload, preset: str | None, scratch: Path
    ) -> None:
        self.admin, self.data, self.scratch = admin, data, scratch
        self.options = {"preset": preset, "normalize": data.normalize}
        self.ratios: dict[str, str] = {}
        random, count = np.random.default_rng(0), len(data.stored)
        shares = [*_TENANTS.values(), 1 - sum(_TENANTS.values())]
        self.tenant, self.day = random.choice(4, count, p=shares), random.integers(365, size=count)
        self.records = [
            Record(str(i), one.points, {"tenant": int(self.tenant[i]), "day": int(self.day[i])})
            for i, one in enumerate(data.stored)
        ]
        admin.execute("CREATE ROLE reader LOGIN")
        self.url = self._database("app")
        with slosh_db.connect(self.url) as db, self._sql(self.url) as sql:
            self._fill(db, sql)
            self.vectors, self.queries = released.vectors(db.collection("items"), data.queries)
            self._fill_peer(db, sql)

    def plain(self) -> None:
        old_url = self._database("release")
        self._saved_sets()
        released.run("load", old_url, self.scratch)
        with self._sql(old_url) as sql:
            sql.execute("VACUUM ANALYZE")
        # A preset learns from a sample, so the release has vectors of its own.
        old_queries = released.run("vectors", old_url, self.scratch)
        old = self._tuned("the release", old_url, *old_queries)
        new = self._tuned("slosh.search", self.url, self.vectors, self.queries)
        tuner = self._tuner(slice(None))
        peers = [tuner.peer("HNSW", one, "hnsw.ef_search")[0] for one in self._peers(self.url)]
        by_number = [replace(one, search=partial(_nth, one.search, self.queries)) for one in peers]
        new, old, *peers = _race([new, old, *((one, tuner.truths) for one in by_number)])
        self._compare("a plain search, against the release", new, old)
        self._compare("a plain search, against the peer", new, best_of(peers))

    def tenants(self) -> None:
        policy = "USING (tenant = current_setting('app.tenant')::integer)"
        with self._sql(self.url) as sql:
            for table in ("items", "whole", "half"):
                sql.execute(f"CREATE POLICY own ON {table} {policy}")
                sql.execute(f"ALTER TABLE {table} ENABLE ROW LEVEL SECURITY")
            for tenant, share in enumerate(_TENANTS):
                url = make_conninfo(self.url, user="reader", options=f"-c app.tenant={tenant}")
                self._against_peer(f"a tenant with {share}", url, self.tenant == tenant)
            for table in ("items", "whole", "half"):
                sql.execute(f"ALTER TABLE {table} DISABLE ROW LEVEL SECURITY")

    def filters(self) -> None:
        for share, days in _DAYS.items():
            last = _FIRST_DAY + days - 1
            test = _FIRST_DAY if days == 1 else {"$gte": _FIRST_DAY, "$lte": last}
            self._against_peer(
                f"a filter that matches {share}",
                self.url,
                (self.day >= _FIRST_DAY) & (self.day <= last),
                json.dumps({"day": test}),
                f"day = {last}" if days == 1 else f"day BETWEEN {_FIRST_DAY} AND {last}",
            )

    def tables(self) -> None:
        urls = [self._database(name) for name in ("alone", "crowded")]
        for url, others in zip(urls, (0, _OTHER_TABLES), strict=True):
            with slosh_db.connect(url) as db, self._sql(url) as sql:
                self._fill(db, sql)
                for i in range(others):
                    sql.execute(
                        f"""CREATE TABLE t{i} (id int PRIMARY KEY, day int, points float8[]);
                        SELECT slosh.create_collection('t{i}', 2);
                        SELECT slosh.attach('t{i}', 't{i}', metadata_columns => '{{day}}');
                        INSERT INTO t{i} SELECT i, i, ARRAY[[i, 0]] FROM generate_series(1, 5) i;
                        ALTER TABLE t{i} ENABLE ROW LEVEL SECURITY"""
                    )
                sql.execute("VACUUM ANALYZE")
        readers = [make_conninfo(url, user="reader") for url in urls]
        alone, crowded = _race(
            [self._tuned("", url, self.vectors, self.queries) for url in readers]
        )
        self._compare(f"a reader among {_OTHER_TABLES} other tables, against alone", crowded, alone)

        def writing(url: str) -> tuple[Contender, list[set[str]]]:
            sql, update = self._sql(url), "UPDATE items SET points = %s WHERE id = %s"
            sets = [one.tolist() for one in self.data.queries]
            work = lambda i: sql.execute(update, [sets[i], i], prepare=True) and []  # noqa: E731
            return Contender("write", "", work), [set()] * len(sets)

        alone, crowded = _race(list(map(writing, readers)))
        self._report("a write among them, against alone", crowded.ms, alone.ms)

    def turnover(self) -> None:
        """Every set makes way for a smaller, mirrored one elsewhere, in twenty upserts."""

        def other(points: Floats) -> Floats:
            return points * [-0.5, 0.5] + 2

        others = [replace(one, points=other(one.points)) for one in self.records]
        sides, step = [], len(others) // 20
        for name in ("turned", "fresh"):
            url = self._database(name)
            with slosh_db.connect(url) as db, self._sql(url) as sql:
                items = db.create_collection("items", 2, **self.options)
                items.upsert(self.records if name == "turned" else others)
                for start in range(0, len(others), step) if name == "turned" else ():
                    items.upsert(others[start : start + step])
                sql.execute("VACUUM ANALYZE")
                vectors = released.vectors(items, list(map(other, self.data.queries)))
            sides.append(self._tuned(name, url, *vectors))
        self._compare("after every set is replaced, against a fresh index", *_race(sides))

    def writes(self) -> None:
        """Each side runs in a process of its own. They take turns, and the best of three counts."""
        self._saved_sets()
        sides = {"release": True, "ours": False, "fields": False}
        turns: dict[str, list[dict[str, float]]] = {name: [] for name in sides}
        urls: dict[str, str] = {}
        for _ in range(3):
            for name, is_release in sides.items():
                url = urls[name] = self._database(f"writes_{name}")
                work = "timings with fields" if name == "fields" else "timings"
                turns[name].append(released.run(work, url, self.scratch, is_release))
        old, new, fields = (
            {work: min(one[work] for one in runs) for work in runs[0]} for runs in turns.values()
        )
        for work in ("load and index", "appends", "index size", "a cached query"):
            self._report(f"{work}, against the release", new[work], old[work])
        work = "load and index"
        self._report(f"{work} with two fields, against none", fields[work], new[work])
        with slosh_db.connect(urls["fields"]) as one, slosh_db.connect(urls["ours"]) as other:
            for work, writer in {
                "appends": self._appending,
                "writes in SQL": self._putting,
            }.items():
                sides = [(Contender(work, "", writer(db)), [set()] * 100) for db in (one, other)]
                self._report(f"{work} with two fields, against none", *(s.ms for s in _race(sides)))

    def _appending(self, db: slosh_db.Database) -> Callable[[int], list[str]]:
        items, keys = db.collection("items"), map("new{}".format, itertools.count())

        def append(number: int) -> list[str]:
            some = self.records[200 * number :][:200]
            items.upsert([replace(one, key=next(keys)) for one in some], index=False)
            return []

        return append

    def _putting(self, db: slosh_db.Database) -> Callable[[int], list[str]]:
        sql, keys = self._sql(db.url), map("put{}".format, itertools.count())

        def put(number: int) -> list[str]:
            one = self.records[number]
            given = [next(keys), one.points.tolist(), json.dumps(one.metadata)]
            sql.execute("SELECT slosh.put('items', %s, %b::float8[], %s::jsonb)", given)
            return []

        return put

    def _against_peer(
        self,
        work: str,
        url: str,
        chosen: np.ndarray,
        filter: str | None = None,
        where: str = "1 = 1",
    ) -> None:
        """The peer takes the quickest of a B-tree's two scans, and of iterative HNSW scans."""
        tuner, tables = self._tuner(chosen, _FILTERED_QUERIES), self._peers(url)
        exact = []
        for setting in ("enable_indexscan", "enable_bitmapscan"):
            peer = tables[0].tuned({setting: "off"})
            peer.order = "(embedding <-> {vector}) + 0"
            exact.append(Contender("B-tree", "exact", partial(peer.search, where=where), 25))
        btree = best_of(tuner.final(*exact))
        hnsw = [tuner.peer("HNSW", one, "hnsw.ef_search", where, btree.ms)[0] for one in tables]
        ours, *peers = tuner.final(
            tuner.asking("slosh.search", partial(_search, self._sql(url), filter=filter)),
            replace(btree, most_queries=None),
            *hnsw,
        )
        self._compare(work, ours, best_of(peers))

    def _fill(self, db: slosh_db.Database, sql: psycopg.Connection) -> None:
        sql.execute("CREATE TABLE items (id int PRIMARY KEY, tenant int, day int, points float8[])")
        with sql.cursor().copy("COPY items FROM STDIN BINARY") as copy:
            columns = (range(len(self.day)), self.tenant.tolist(), self.day.tolist())
            points = wire.arrays([one.points for one in self.records])
            rows = wire.copy_rows(*([*map(wire.integer, one)] for one in columns), points)
            copy.write(wire.COPY_START + rows + wire.COPY_END)
        items = db.create_collection("items", 2, **self.options)
        items.attach("items", metadata_columns=["tenant", "day"])
        sql.execute(
            """CREATE INDEX ON items (tenant); GRANT USAGE ON SCHEMA slosh TO reader;
            GRANT ALL ON ALL TABLES IN SCHEMA slosh, public TO reader;
            GRANT USAGE ON ALL SEQUENCES IN SCHEMA slosh TO reader"""
        )
        sql.execute("VACUUM ANALYZE")

    def _fill_peer(self, db: slosh_db.Database, sql: psycopg.Connection) -> None:
        self.encoder = db.collection("items")._state.definition.encoder
        for table in ("whole", "half"):
            peer = Peer(self.url, self.encoder, table)
            sql.execute(
                f"""CREATE TABLE {table} (
                    key text PRIMARY KEY, tenant integer, day integer, metadata jsonb,
                    embedding vector({peer.length}) STORAGE PLAIN);
                INSERT INTO {table} SELECT key, tenant, day, metadata, embedding
                FROM items JOIN slosh.vectors ON key = id::text ORDER BY id;
                CREATE INDEX ON {table} (tenant); CREATE INDEX ON {table} (day);
                GRANT SELECT ON {table} TO reader"""
            )
            peer.index(half=table == "half")
            peer.connection.close()
        sql.execute("VACUUM ANALYZE")

    def _peers(self, url: str) -> list[Peer]:
        peers = [_ByVector(url, self.encoder, table) for table in ("whole", "half")]
        peers[1].half = True
        return peers

    def _tuner(self, chosen: np.ndarray | slice, queries: int | None = None) -> Tuner:
        rows, some = np.arange(len(self.vectors))[chosen], self.queries[:queries]
        return Tuner(some, true_neighbors(list(map(str, rows)), self.vectors[rows], some))

    def _tuned(
        self, name: str, url: str, vectors: Vectors, queries: Vectors
    ) -> tuple[Contender, list[set[str]]]:
        """It takes a query's number, since each collection may have vectors of its own."""
        truths = true_neighbors(list(map(str, range(len(vectors)))), vectors, queries)
        search = partial(_nth, partial(_search, self._sql(url)), queries)
        return Tuner(range(len(queries)), truths).asking(name, search), truths

    def _saved_sets(self) -> None:
        stored = [(one.key, one.points, one.metadata) for one in self.records]
        appended = [(one.key, one.points, self.records[0].metadata) for one in self.data.appended]
        saved = self.options, stored, appended, self.data.queries
        (self.scratch / "sets.pickle").write_bytes(pickle.dumps(saved))

    def _database(self, name: str) -> str:
        self.admin.execute(f"DROP DATABASE IF EXISTS {name} WITH (FORCE)")
        self.admin.execute(f"CREATE DATABASE {name}")
        self.admin.execute("CHECKPOINT")
        return make_conninfo(self.admin.info.dsn, dbname=name)

    def _sql(self, url: str) -> psycopg.Connection:
        connection = psycopg.connect(url, autocommit=True)
        register_vector(connection)
        return connection

    def _compare(self, work: str, ours: Contender, other: Contender) -> None:
        self._report(work, ours.ms, other.ms, f"{ours} / {other.name} {other}")
        self.ratios[work] += "*" * (min(ours.recall, other.recall) < measure.RECALL)

    def _report(self, work: str, ours: float, other: float, detail: str = "") -> None:
        self.ratios[work] = f"{ours / other:.2f}"
        print(
            f"  {work}: {ours / other:.2f} ({detail or f'{ours:.4g} / {other:.4g}'})",
            file=sys.stderr,
        )


def _search(
    sql: psycopg.Connection, vector: Vectors, recall: float, filter: str | None = None
) -> list[str]:
    query = f"SELECT * FROM slosh.search('items', %b::vector, {K}, %s::jsonb, {recall})"
    hits = sql.execute(query, [Vector(vector), filter], prepare=True, binary=True).fetchall()
    return [hit[0] for hit in hits]


def _nth(
    search: Callable[..., list[str]], queries: Vectors, number: int, **how: float
) -> list[str]:
    return search(queries[number], **how)


def _race(sides: Sequence[tuple[Contender, list[set[str]]]]) -> list[Contender]:
    """Each side has true neighbours of its own, so its keys get its number."""
    truths = [
        {f"{side} {key}" for side, keys in enumerate(own) for key in keys}
        for own in zip(*(truths for _, truths in sides), strict=True)
    ]
    named = [
        replace(one, search=lambda i, s=side, f=one.search: [f"{s} {key}" for key in f(i)])
        for side, (one, _) in enumerate(sides)
    ]
    return Tuner(range(len(truths)), truths).final(*named)
