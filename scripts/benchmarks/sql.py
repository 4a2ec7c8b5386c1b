"""What SQL does with no Python: embed, search from raw points, and build an index."""

from collections.abc import Callable, Sequence
from pathlib import Path

import click
import numpy as np
import psycopg

from benchmarks import datasets
from benchmarks.measure import Contender, K, brute_force, print_table, race, scratch_database, timed
from benchmarks.peer import Peer
from slosh_db import Database
from slosh_db.base.points import Floats

_SETS = 40
_BATCH = 5
_BUILDS = 3
_QUERIES = 1000


@click.command()
@datasets.folder_argument
@click.option(
    "--only",
    type=click.Choice(["embed", "index", "presets"]),
    multiple=True,
    help="Run just these parts.",
)
def sql(folder: Path, only: Sequence[str]) -> None:
    """Time the SQL functions, some of them beside a scan, an HNSW build or Python."""
    with scratch_database() as (db, connection):
        for name, part in {"embed": _embed, "index": _index, "presets": _presets}.items():
            if not only or name in only:
                part(folder, db, connection)


def _embed(folder: Path, db: Database, connection: psycopg.Connection) -> None:
    digits = datasets.digits(folder, "t10k", 1000).sets
    near_150 = sorted(digits, key=lambda points: abs(len(points) - 150))[:_SETS]
    cases = [
        ("150 2-D points", near_150, False),
        ("1,024 3-D points", datasets.shapes(folder).sets[:_SETS], False),
        ("SIFT sets", datasets.faces(folder).sets[:_SETS], False),
        ("150 2-D points, weighted", near_150, True),
        ("150 2-D points, far from zero", [points + 1e6 for points in near_150], False),
    ]
    rows = []
    for label, sets, weighted in cases:
        dim = sets[0].shape[1]
        name = db.create_collection(f"dim-{dim}", dim, exist_ok=True).name
        (ms,) = _ms_per_set([_embedder(connection, name, sets, weighted)])
        rows.append([label, f"{ms:.2f}"])
    print_table(["`slosh.embed` of", "ms for each set"], rows)


def _index(folder: Path, db: Database, connection: psycopg.Connection) -> None:
    records = datasets.digits(folder).records()
    connection.execute("SELECT slosh.create_collection('digits', dim => 2)")
    digits = db.collection("digits")
    digits.upsert(records, index=False)
    peer = Peer(db.url, digits.embedding)
    peer.create()
    peer.load(records)
    connection.execute("VACUUM ANALYZE")

    builds = []
    for _ in range(_BUILDS):
        connection.execute("DROP INDEX IF EXISTS peer_index")
        ours = timed(connection.execute, "SELECT slosh.reindex('digits')")[0]
        builds.append([ours, timed(peer.index)[0]])
    ours, hnsw = np.median(builds, axis=0)
    rows = [
        [
            "`slosh.reindex`, against an HNSW build",
            f"{ours:.1f} s",
            f"{hnsw:.1f} s",
            f"{ours / hnsw:.2f}x",
        ]
    ]

    def search(points: Floats) -> list[str]:
        query = f"SELECT * FROM slosh.search('digits', %b::float8[], {K})"
        hits = connection.execute(query, [points.tolist()], prepare=True)
        return [hit[0] for hit in hits]

    connection.execute("DROP INDEX peer_index")
    queries = datasets.digits(folder, "t10k", _QUERIES).sets
    vectors = digits.embedding.embed_many(record.points for record in records)
    keys = [str(record.key) for record in records]
    truths = brute_force(keys, vectors, digits.embedding.embed_many(queries))
    for builder in ("SQL", "Python"):
        if builder == "Python":
            digits.reindex()
        connection.execute("VACUUM ANALYZE")
        raw, scan = Contender("SQL", "default", search), Contender("scan", "scan", peer.search, 200)
        race([raw, scan], queries, truths)
        label = f"`slosh.search` from raw points on {builder}'s index, against a scan"
        rows.append([label, raw, scan, f"{raw.ms / scan.ms:.3f}x"])
    print_table(["60,000 digits", "slosh-db", "peer", "ratio"], rows)


def _presets(folder: Path, db: Database, connection: psycopg.Connection) -> None:
    digits, shapes = datasets.digits(folder, "t10k", 300).sets, datasets.shapes(folder).sets[:300]
    abstracts = datasets.cranfield(folder).abstracts[:300]
    cases = [
        ("shapes", "digits", digits),
        ("shapes", "3-D shapes", shapes),
        ("rotated-shapes", "digits", digits),
        ("rotated-shapes", "3-D shapes", shapes),
        ("features", "SIFT sets", datasets.faces(folder).sets),
        ("features", "abstracts", abstracts),
        ("parts", "abstracts", abstracts),
        ("tracks", "ship tracks", datasets.track_pieces(300).sets),
    ]
    rows = []
    for preset, label, sets in cases:
        name, dim = f"{preset}, {label}", sets[0].shape[1]
        collection = db.create_collection(name, dim, preset=preset)
        collection.upsert(datasets.Labelled(sets, np.zeros(len(sets), int)).records())
        sets = sets[:_SETS]

        def in_python(batch: int, embed: Callable = collection.embed, sets: list = sets) -> object:
            return [embed(points) for points in sets[batch * _BATCH : (batch + 1) * _BATCH]]

        times = _ms_per_set([_embedder(connection, name, sets), in_python])
        size = f"{np.mean([len(points) for points in sets]):.0f} x {dim}"
        rows.append([name, size, *(f"{ms:.2f}" for ms in times)])
    print_table(["preset", "a set's size", "`slosh.embed`, ms", "Python, ms"], rows)


def _embedder(
    connection: psycopg.Connection, name: str, sets: Sequence[Floats], weighted: bool = False
) -> Callable[[int], object]:
    """Embeds a batch of a table's sets in one statement, so that only the server is timed."""
    connection.execute(
        "DROP TABLE IF EXISTS inputs;"
        " CREATE TABLE inputs (batch integer, points float8[], weights float8[]);"
        " ALTER TABLE inputs ALTER points SET STORAGE EXTERNAL"
    )
    random = np.random.default_rng(0)
    for i, points in enumerate(sets):
        weights = random.uniform(0.1, 1, len(points)).tolist() if weighted else None
        row = [i // _BATCH, points.tolist(), weights]
        connection.execute("INSERT INTO inputs VALUES (%s, %s, %s)", row)
    query = "SELECT vector_dims(slosh.embed(%s, points, weights)) FROM inputs WHERE batch = %s"
    return lambda i: connection.execute(query, [name, i], prepare=True).fetchall()


def _ms_per_set(sides: Sequence[Callable[[int], object]]) -> list[float]:
    """The sides take turns, so that a busy moment of the machine hits them alike."""
    batches = 2 * list(range(_SETS // _BATCH))
    seconds = [[timed(side, batch)[0] for side in sides] for batch in batches]
    return (1000 * np.median(seconds, axis=0) / _BATCH).tolist()
