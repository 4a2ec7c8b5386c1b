"""slosh-db beside pgvector's scan, IVFFlat and HNSW, on one server in one run."""

import math
import subprocess
import sys
from functools import partial
from pathlib import Path
from statistics import median

import click
import numpy as np
import psycopg

import slosh_db
from benchmarks import clients, data, measure
from benchmarks.measure import Contender, K, fastest, keys_of, timed
from benchmarks.peer import Peer
from slosh_db import Record
from slosh_db.embedding import SlicedWasserstein

_RECALLS = (0.8, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99)
_EF_SEARCH = (10, 12, 14, 16, 18, 20, 24, 28, 32, 40, 50, 64, 100)
_IVF_PROBES = (4, 6, 8, 10, 14, 20, 30)
_CACHED, _PLAIN, _SQL, _HNSW, _IVF = (
    "slosh-db",
    "slosh-db, no cache",
    "slosh.search",
    "HNSW",
    "IVFFlat",
)


@click.command()
@data.folder_argument
@click.option("--patches", is_flag=True, help="Sets of 16-D image patches instead of 2-D pixels.")
@click.option("--sets", default=60_000, show_default=True)
@click.option("--repeats", default=3, show_default=True, help="Of each load and each batch.")
@measure.out_option
def speed(mnist: Path, patches: bool, sets: int, repeats: int, out: Path) -> None:
    """Load, search and append, beside pgvector's own indexes."""
    shape = data.patches if patches else data.pixel_points
    stored, unseen = (
        data.records(mnist, "train", sets, shape),
        data.records(mnist, "t10k", None, shape),
    )
    with measure.scratch_database() as (db, connection):
        run = _Run(db, connection, stored, [one.points for one in unseen[:1000]])
        run.loading(repeats)
        contenders = run.single_queries()
        run.batches(contenders, repeats)
        for field in ("percent", "half", "label"):
            run.filtered(field)
        run.several_clients(contenders)
        run.appending(unseen[5000:])
        measure.print_table(("work", "slosh-db", "peer", "ratio", "target"), run.rows)
        run.promises([one.points for one in unseen])
    _plot(contenders, out / ("patches.png" if patches else "digits.png"))


class _Run:
    def __init__(
        self,
        db: slosh_db.Database,
        connection: psycopg.Connection,
        stored: list[Record],
        queries: list,
    ):
        self.db, self.connection, self.stored, self.queries = db, connection, stored, queries
        self.dim = queries[0].shape[1]
        embedding = SlicedWasserstein(self.dim)
        self.peer = Peer(db.url, embedding)
        self.vectors = embedding.embed_many(one.points for one in stored)
        self.query_vectors = embedding.embed_many(queries)
        self.truths = measure.brute_force(
            [one.key for one in stored], self.vectors, self.query_vectors
        )
        self.rows: list[tuple] = []

    def report(self, work: str, ours: object, peer: object, ratio: float, target: str = "") -> None:
        self.rows.append((work, ours, peer, f"{ratio:.2f}x", target if self.dim == 2 else ""))
        print(*self.rows[-1], sep=" | ", file=sys.stderr, flush=True)

    def compare(self, work: str, ours: Contender, peer: Contender, target: str = "") -> None:
        self.report(work, ours, peer, ours.ms / peer.ms, target)

    def loading(self, repeats: int) -> None:
        times = []
        for _ in range(repeats):
            self.peer.create()
            self.connection.execute("DROP SCHEMA slosh CASCADE")
            self.db = slosh_db.connect(self.db.url)
            self.ours = self.db.create_collection("sets", self.dim)
            steps = (
                partial(self.ours.upsert, self.stored, index=False),
                self.ours.reindex,
                partial(self.peer.load, self.stored),
                self.peer.index,
            )
            times.append([self._after_checkpoint(step) for step in steps])
        load, build, peer_load, peer_build = map(median, zip(*times, strict=True))
        for work, ours, peer, target in (
            ("load and index from empty", load + build, peer_load + peer_build, "at most 0.3x"),
            ("load alone", load, peer_load, ""),
            ("index build alone", build, peer_build, "at most 0.15x"),
        ):
            self.report(work, f"{ours:.1f} s", f"{peer:.1f} s", ours / peer, target)
        size = measure.table_bytes(
            self.connection,
            "slosh.buckets",
            "slosh.indexes",
            "slosh.index_vectors",
            "slosh.vectors_metadata",
        )
        peer_size = measure.table_bytes(self.connection, "peer_index")
        self.report(
            "index size",
            f"{size / 1e6:.0f} MB",
            f"{peer_size / 1e6:.0f} MB",
            size / peer_size,
            "at most 0.35x",
        )

    def single_queries(self) -> list[Contender]:
        ivf = Peer(self.db.url, self.peer.embedding, "ivf")
        ivf.create()
        ivf.load(self.stored)
        seconds, _ = timed(
            ivf.index, "ivfflat", f"WITH (lists = {round(math.sqrt(len(self.stored)))})"
        )
        size = measure.table_bytes(self.connection, "ivf_index")
        plain = slosh_db.connect(self.db.url, cache_mb=0).collection("sets")
        scan = self.peer.tuned({"enable_indexscan": "off"})
        contenders = [
            *self._ours(_CACHED, self.ours, (*_RECALLS, 1)),
            *self._ours(_PLAIN, plain, (*_RECALLS, 1)),
            *self._hnsw(_EF_SEARCH),
            *(
                Contender(
                    _IVF,
                    f"{n} probes",
                    ivf.tuned({"ivfflat.probes": n, "enable_seqscan": "off"}).search,
                )
                for n in _IVF_PROBES
            ),
            Contender(_SQL, "default", self._in_sql),
            *(
                Contender("by vector", f"asked {recall}", partial(self._in_sql_by_vector, recall))
                for recall in _RECALLS[-3:]
            ),
            Contender("scan", "scan", scan.search, 100),
        ]
        measure.race(contenders, self.queries, self.truths)
        best = partial(fastest, contenders)
        at = {(one.name, one.setting): one for one in contenders}
        self.compare("one query, long-lived client", best(_CACHED), best(_HNSW), "at most 1.0x")
        self.compare(
            "the same at the default recall",
            at[_CACHED, "asked 0.99"],
            best(_HNSW, at[_CACHED, "asked 0.99"].recall),
        )
        self.compare("one query, cache off", best(_PLAIN), best(_HNSW), "at most 1.6x")
        self.compare("one query by vector, all in SQL", best("by vector"), best(_HNSW))
        self.compare(
            f"one query, against IVFFlat ({seconds:.1f} s to build, {size / 1e6:.0f} MB)",
            best(_CACHED),
            best(_IVF),
        )
        self.compare(
            "recall=1, against a scan", at[_CACHED, "asked 1"], best("scan"), "at most 0.33x"
        )
        self.compare("the same, cache off", at[_PLAIN, "asked 1"], best("scan"), "at most 0.33x")
        self.compare(
            "slosh.search from raw points, against a scan",
            best(_SQL),
            best("scan"),
            "at most 0.25x",
        )
        return contenders

    def batches(self, singly: list[Contender], repeats: int) -> None:
        def ours(recall: float) -> list[list[str]]:
            return list(map(keys_of, self.ours.search_many(self.queries, recall=recall)))

        def in_a_loop(peer: Peer) -> list[list[str]]:
            return list(map(peer.search, self.queries))

        runs = {(_CACHED, f"asked {recall}"): partial(ours, recall) for recall in _RECALLS[-4:]}
        # Only the settings next to the best one for single queries can be the best here.
        best = _EF_SEARCH.index(int(fastest(singly, _HNSW).setting.split()[1]))
        for ef in _EF_SEARCH[max(best - 2, 0) : best + 1]:
            tuned = self.peer.tuned({"hnsw.ef_search": ef})
            runs["loop", f"ef_search {ef}"] = partial(in_a_loop, tuned)
            runs["join", f"ef_search {ef}"] = partial(tuned.search_many, self.queries)
        contenders = [Contender(*name, search=None) for name in runs]
        for _ in range(3 * repeats):
            for one, work in zip(contenders, runs.values(), strict=True):
                seconds, found = timed(work)
                one.seconds += [seconds / len(found)] * len(found)
                one.found += sum(
                    len(t.intersection(f)) for t, f in zip(self.truths, found, strict=True)
                )
        best_of = partial(fastest, contenders)
        work = "search_many, for each of 1,000 queries"
        self.compare(work, best_of(_CACHED), best_of("loop"), "at most 0.33x")
        self.compare("the same, against one LATERAL join", best_of(_CACHED), best_of("join"))

    def filtered(self, field: str) -> None:
        rows = [i for i, one in enumerate(self.stored) if one.metadata[field] == 1]
        queries = self.queries[: 100 if field == "label" else 300]
        truths = measure.brute_force(
            [self.stored[i].key for i in rows],
            self.vectors[rows],
            self.query_vectors[: len(queries)],
        )
        where = f"(metadata -> '{field}')::integer = 1"
        iterative = {"hnsw.iterative_scan": "relaxed_order", "enable_seqscan": "off"}
        contenders = [
            *self._ours(_CACHED, self.ours, (0.9, 0.95, 0.99), where={field: 1}),
            *self._hnsw((10, 16, 20, 28, 40, 64, 100), iterative, where),
        ]
        if field == "percent":
            self.connection.execute(
                "CREATE INDEX ON ivf (((metadata -> 'percent')::integer)); ANALYZE ivf"
            )
            by_btree = Peer(self.db.url, self.peer.embedding, "ivf", enable_indexscan="off")
            contenders.append(Contender("B-tree", "B-tree", partial(by_btree.search, where=where)))
        measure.race(contenders, queries, truths)
        work = f"a filter on {field}, matching {len(rows) / len(self.stored):.0%}"
        ours = fastest(contenders, _CACHED)
        self.compare(
            work, ours, fastest(contenders, _HNSW), "" if field == "label" else "at most 1.0x"
        )
        if field == "percent":
            self.compare(
                "the same, against a B-tree on that field", ours, fastest(contenders, "B-tree")
            )

    def several_clients(self, contenders: list[Contender]) -> None:
        settings = [
            float(fastest(contenders, name).setting.split()[1]) for name in (_CACHED, _HNSW)
        ]
        for count in (2, 4):
            ours, peer = (
                clients.queries_per_second(count, self.db.url, side, setting, 3 * self.queries)
                for side, setting in zip(("ours", "peer"), settings, strict=True)
            )
            self.report(
                f"{count} clients at once",
                f"{ours:,.0f} queries/s",
                f"{peer:,.0f} queries/s",
                ours / peer,
            )

    def appending(self, more: list[Record]) -> None:
        self.appended = [one.key for one in more]
        ours, peer = (
            len(more) / self._after_checkpoint(partial(add, more))
            for add in (self.ours.upsert, self.peer.load)
        )
        self.report(
            f"append {len(more):,} sets",
            f"{ours:,.0f} sets/s",
            f"{peer:,.0f} sets/s",
            ours / peer,
            "at least 10x",
        )

    def promises(self, queries: list) -> None:
        self.ours.delete(self.appended)
        exact, same = self.ours.search_many(queries, recall=1), 0
        row_of = {one.key: row for row, one in enumerate(self.stored)}
        vectors = self.ours.embedding.embed_many(queries)
        truths = measure.brute_force(list(row_of), self.vectors, vectors)
        for hits, truth, vector in zip(exact, truths, vectors, strict=True):
            # By distance, since either of two tied sets is right.
            found, true = (
                np.sort(
                    np.linalg.norm(self.vectors[[row_of[key] for key in keys]] - vector, axis=1)
                )
                for keys in (keys_of(hits), truth)
            )
            same += np.allclose(found, true, rtol=1e-6, atol=0)
        print(f"recall=1 equals float64 brute force on {same:,} of {len(exact):,} queries.")
        rare = self.ours.search_many(self.queries, where={"permille": 1})
        print(f"A filter matching 0.1% gives at least {min(map(len, rare))} rows, for k={K}.")
        self.ours.delete(keys_of(self.ours.search(self.queries[0], k=100, recall=1)))
        left = len(self.ours.search(self.queries[0]))
        print(f"With its 100 nearest deleted, a query gives {left} rows.")
        traced = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "slosh_db", "--help"],
            capture_output=True,
            text=True,
            check=True,
        )
        heavy = [name for name in ("faiss", "sqlalchemy", "pyarrow") if name in traced.stderr]
        print(f"Of faiss, SQLAlchemy and pyarrow, `slosh --help` imports: {heavy or 'none'}.")

    def _ours(self, name: str, collection: slosh_db.Collection, recalls, **how) -> list[Contender]:
        def search(points, recall: float) -> list[str]:
            return keys_of(collection.search(points, recall=recall, **how))

        return [
            Contender(name, f"asked {recall}", partial(search, recall=recall)) for recall in recalls
        ]

    def _hnsw(self, efs, settings: dict | None = None, where: str = "true") -> list[Contender]:
        peers = {ef: self.peer.tuned({"hnsw.ef_search": ef, **(settings or {})}) for ef in efs}
        return [
            Contender(_HNSW, f"ef_search {ef}", partial(peers[ef].search, where=where))
            for ef in efs
        ]

    def _in_sql(self, points) -> list[str]:
        query = "SELECT * FROM slosh.search('sets', %b::float8[])"
        return [hit[0] for hit in self.connection.execute(query, [points.tolist()], prepare=True)]

    def _in_sql_by_vector(self, recall: float, points) -> list[str]:
        query = f"SELECT * FROM slosh.search('sets', %b::vector, recall => {recall})"
        found = self.peer.connection.execute(query, [self.ours.embed(points)], prepare=True)
        return [hit[0] for hit in found]

    def _after_checkpoint(self, work) -> float:
        self.connection.execute("CHECKPOINT")
        return timed(work)[0]


def _plot(contenders: list[Contender], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.add_subplot(
        xlabel=f"recall@{K}", ylabel="queries per second, at the median", yscale="log"
    )
    for name in (_CACHED, _PLAIN, _SQL, _HNSW, _IVF, "scan"):
        named = [one for one in contenders if one.name == name]
        axes.plot(
            [one.recall for one in named],
            [1000 / one.ms for one in named],
            "o-",
            label=name,
            markersize=4,
        )
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
