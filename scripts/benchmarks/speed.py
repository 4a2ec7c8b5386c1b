"""slosh-db beside pgvector's HNSW, IVFFlat and scan, on one server in one run."""

import math
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import click
import psycopg
from pgvector import Vector

import slosh_db
from benchmarks import clients, datasets, measure, workloads
from benchmarks.measure import Contender, K, best_of, timed
from benchmarks.peer import Peer
from benchmarks.tuning import Tuner, searching, true_neighbors
from slosh_db.storage import wire

_EF = "hnsw.ef_search"
_PLOTTED = ("slosh-db", "slosh-db, no cache", "slosh.search", "HNSW", "halfvec HNSW", "IVFFlat")


@click.command()
@datasets.folder_argument
@click.option("--data", "kinds", type=click.Choice(list(workloads.PRESETS)), multiple=True)
@click.option("--recipe", "recipes", type=click.Choice(["default", "preset"]), multiple=True)
@click.option("--sets", type=int, help="How many to store.  [default: 60,000 digits, else 15,000]")
@measure.out_option
def speed(folder: Path, kinds: tuple, recipes: tuple, sets: int | None, out: Path) -> None:
    """Load, search and append four kinds of data, beside pgvector's own indexes."""
    runs = {}
    for kind in kinds or workloads.PRESETS:
        workload = workloads.load(folder, kind, sets)
        for recipe in recipes or ("default", "preset"):
            preset = workloads.PRESETS[kind] if recipe == "preset" else None
            title = f'{kind}, "{preset}"' if preset else kind
            print(f"{title}:", file=sys.stderr)
            with measure.scratch_database() as (db, connection):
                runs[title] = run = _Run(db, connection, workload, preset)
                run.all()
    works = list(next(iter(runs.values())).ratios)
    for table in ("ratios", "figures"):
        names = works if table == "ratios" else list(run.figures)
        rows = [(work, *(getattr(one, table)[work] for one in runs.values())) for work in names]
        measure.print_table(("ours over the peer's" if table == "ratios" else "", *runs), rows)
    _plot({title: one.tuner.tried for title, one in runs.items()}, out / "speed.png")


class _Run:
    def __init__(
        self,
        db: slosh_db.Database,
        connection: psycopg.Connection,
        workload: workloads.Workload,
        preset: str | None,
    ):
        self.db, self.connection, self.data = db, connection, workload
        dim = workload.queries[0].shape[1]
        self.ours = db.create_collection("sets", dim, preset=preset, normalize=workload.normalize)
        self.ratios: dict[str, str] = {}
        self.figures: dict[str, str] = {}

    def all(self) -> None:
        self.loading()
        self.single_queries()
        self.batches()
        self.ours.reindex(fields=["percent", "half", "label"])  # the peer gets B-trees likewise
        self.connection.execute("VACUUM ANALYZE")
        for field, value in (("percent", 1), ("half", 1), ("label", self.data.commonest_label)):
            self.filtered(field, value)
        self.ours.reindex(fields=[])
        self.connection.execute("VACUUM ANALYZE")
        self.reranking()
        self.several_clients()
        self.appending()

    def report(self, work: str, ours: float, peer: float, detail: str = "") -> None:
        self.ratios[work] = f"{ours / peer:.2f}"
        print(
            f"  {work}: {ours / peer:.2f} ({detail or f'{ours:.4g} / {peer:.4g}'})", file=sys.stderr
        )

    def compare(self, work: str, ours: Contender, peer: Contender) -> None:
        short = "*" if min(ours.recall, peer.recall) < 0.99 else ""
        self.report(work, ours.ms, peer.ms, f"{ours} / {peer.name} {peer}")
        self.ratios[work] += short

    def loading(self) -> None:
        stored, took = self.data.stored, self._after_checkpoint
        load = took(partial(self.ours.upsert, stored, index=False))
        build = took(self.ours.reindex)
        self.encoder = self.ours._state.definition.encoder
        self.peers, seconds = {}, {}
        lists = f"WITH (lists = {round(math.sqrt(len(stored)))})"
        for name, index in (
            ("hnsw", ()),
            ("half", ("hnsw", "", True)),
            ("ivf", ("ivfflat", lists)),
        ):
            self.peers[name] = peer = Peer(self.db.url, self.encoder, name)
            peer.create()
            if name == "hnsw":
                peer_load = took(partial(peer.load, stored))
            else:
                peer.connection.execute(f"INSERT INTO {name} TABLE hnsw")
            seconds[name] = took(partial(peer.index, *index))
        peer_build = min(seconds["hnsw"], seconds["half"])
        self.report("load and index", load + build, peer_load + peer_build)
        self.report("index build alone", build, peer_build)
        self.report("load and index, against IVFFlat", load + build, peer_load + seconds["ivf"])

        size = partial(measure.table_bytes, self.connection)
        index = size(
            "slosh.buckets", "slosh.indexes", "slosh.index_vectors", "slosh.vectors_metadata"
        )
        self.report("index size, against vector", index, size("hnsw_index"))
        self.report("index size, against halfvec", index, size("half_index"))
        everything = size("slosh.sets", "slosh.vectors", "slosh.buckets", "slosh.index_vectors")
        self.figures |= {
            "sets": f"{len(stored):,}",
            "numbers in a vector": f"{self.encoder.embedding.length:,}",
            "load and index, s": f"{load + build:.1f} / {peer_load + peer_build:.1f}",
            "bytes for each coordinate": f"{everything / sum(r.points.size for r in stored):.1f}",
        }

    def single_queries(self) -> None:
        peer = self.peers["hnsw"]
        self.keys = [record.key for record in self.data.stored]
        read = "SELECT vector_send(embedding) FROM hnsw ORDER BY substr(key, 2)::integer"
        self.vectors = wire.read_vectors([row[0] for row in peer.connection.execute(read)])
        self.query_vectors = peer.vectors(self.data.queries)
        truths = true_neighbors(self.keys, self.vectors, self.query_vectors)
        self.tuner = tuner = Tuner(self.data.queries, truths)

        self.ours.search_many(self.data.queries)  # loads the cache
        self.uncached = uncached = slosh_db.connect(self.db.url, cache_mb=0).collection("sets")
        hnsw = [tuner.peer("HNSW", peer, _EF), tuner.peer("halfvec HNSW", self.peers["half"], _EF)]
        ours, plain, in_sql, ivf, exact, plain_exact, scan, *peers = tuner.final(
            tuner.asking("slosh-db", searching(self.ours)),
            tuner.asking("slosh-db, no cache", searching(uncached)),
            tuner.asking("slosh.search", self._in_sql),
            tuner.peer("IVFFlat", self.peers["ivf"], "ivfflat.probes")[0],
            Contender("exact", "asked 1", searching(self.ours, recall=1)),
            Contender("exact", "asked 1", searching(uncached, recall=1), 100),
            Contender("scan", "scan", peer.tuned({"enable_indexscan": "off"}).search, 50),
            *(one for one, _ in hnsw),
            *(replace(one, search=tuned.search_without_cursor) for one, tuned in hnsw),
        )
        best = best_of(peers[:2])
        self.best, self.asked = hnsw[peers.index(best)][1], float(ours.setting.split()[1])
        self.compare("one query, with the cache", ours, best)
        self.report("the same, at the 99th percentile", ours.slow_ms, best.slow_ms)
        self.compare("the same, against the peer without a cursor", ours, best_of(peers[2:]))
        self.compare("the same, against IVFFlat", ours, ivf)
        self.compare("one query, without the cache", plain, best)
        self.compare("by vector, all in SQL", in_sql, best)
        self.compare("recall=1 against a scan, with the cache", exact, scan)
        self.compare("the same, without the cache", plain_exact, scan)
        self.figures |= {
            "one query, median ms": f"{ours.ms:.2f} / {best.ms:.2f}",
            "99th percentile, ms": f"{ours.slow_ms:.2f} / {best.slow_ms:.2f}",
            "measured recall": f"{ours.recall:.3f} / {best.recall:.3f}",
            "the quicker peer": f"{best.name}, {best.setting.split()[1]}",
            "recall of recall=1": f"{exact.recall:.4f}",
        }

    def batches(self) -> None:
        queries = self.data.queries
        works = (
            partial(self.ours.search_many, queries, recall=self.asked),
            lambda: list(map(self.best.search, queries)),
            partial(self.best.search_many, queries),
        )
        turns = [[timed(work)[0] for work in works] for _ in range(3)]
        ours, loop, join = map(median, zip(*turns, strict=True))
        self.report("search_many, against a loop", ours, loop)
        self.report("the same, against one LATERAL join", ours, join)

    def filtered(self, field: str, value: int) -> None:
        rows = [i for i, one in enumerate(self.data.stored) if one.metadata[field] == value]
        keys = [self.keys[i] for i in rows]
        truths = true_neighbors(keys, self.vectors[rows], self.query_vectors[:100])
        tuner = Tuner(self.data.queries[:100], truths)
        column, table = f"(metadata -> '{field}')::integer", self.best.table
        self.connection.execute(f"CREATE INDEX by_field ON {table} (({column})); ANALYZE {table}")
        # Without index scans, PostgreSQL chooses between the B-tree's bitmap and a scan.
        exact = self.best.tuned({"enable_indexscan": "off"})
        exact.half, where = False, f"{column} = {value}"
        (btree,) = tuner.final(Contender("B-tree", "exact", partial(exact.search, where=where), 25))
        ours, uncached, *peers = tuner.final(
            tuner.asking("slosh-db", searching(self.ours, where={field: value})),
            tuner.asking("slosh-db", searching(self.uncached, where={field: value})),
            replace(btree, most_queries=None),
            tuner.peer("HNSW", self.best, _EF, where, give_up_ms=btree.ms)[0],
        )
        self.connection.execute("DROP INDEX by_field")
        shares = {"percent": "1%", "half": "half", "label": "the commonest label"}
        self.compare(f"a filter that matches {shares[field]}", ours, best_of(peers))
        self.compare(f"{shares[field]}, without the cache", uncached, best_of(peers))

    def reranking(self) -> None:
        reranked, plain = self.tuner.final(
            Contender("chamfer", "", searching(self.ours, rerank="chamfer"), 50),
            Contender("k=100", "", searching(self.ours, k=100), 50),
        )
        self.report('rerank="chamfer", against our own k=100', reranked.ms, plain.ms)

    def several_clients(self) -> None:
        ef = self.best.connection.execute(f"SHOW {_EF}").fetchone()[0]
        sides = self.asked, (self.best.table, self.best.half, ef)
        seconds = [clients.seconds_for(2, self.db.url, side, self.data.queries) for side in sides]
        self.report("two clients at once", *seconds)

    def appending(self) -> None:
        ours, hnsw, ivf = (
            self._after_checkpoint(partial(add, self.data.appended))
            for add in (self.ours.upsert, self.best.load, self.peers["ivf"].load)
        )
        self.report(f"append {len(self.data.appended):,} sets", ours, hnsw)
        self.report("that append, against IVFFlat", ours, ivf)

    def _in_sql(self, points, recall: float) -> list[str]:
        peer = self.peers["hnsw"]
        query = f"SELECT * FROM slosh.search('sets', %b::vector, {K}, recall => {recall})"
        given = [Vector(peer.vectors([points])[0])]
        hits = peer.connection.execute(query, given, prepare=True, binary=True).fetchall()
        return [hit[0] for hit in hits]

    def _after_checkpoint(self, work) -> float:
        self.connection.execute("CHECKPOINT")
        return timed(work)[0]


def _plot(tried: dict[str, list[Contender]], path: Path) -> None:
    from matplotlib.figure import Figure

    across = min(len(tried), 2)
    down = math.ceil(len(tried) / across)
    figure = Figure(figsize=(5 * across, 3 * down + 0.5), layout="constrained")
    for place, (title, contenders) in enumerate(tried.items(), 1):
        axes = figure.add_subplot(down, across, place, title=title, yscale="log", xlim=(0.8, 1.005))
        for name in _PLOTTED:
            points = sorted((c.recall, 1000 / c.ms) for c in contenders if c.name == name)
            axes.plot(*zip(*points, strict=True), "o-", label=name, markersize=3)
        axes.grid(alpha=0.3, which="both")
    figure.supxlabel(f"recall@{K}")
    figure.supylabel("queries per second, at the median")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
