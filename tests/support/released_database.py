"""A program for each release: it fills a database, and prints what it then reads from it.

`contents` also runs under today's code, to read the same after an upgrade.
"""

import json
import pickle
import sys
from pathlib import Path

import psycopg
from helpers import FAMILIES, blobs

import slosh_db
from slosh_db import Record, formats

RECIPES = {
    **{family: {"hashing": family} for family in FAMILIES},
    "centred": {"normalize": "center", "embedding": "SlicedWasserstein(compress=40)"},
    "globe": {"normalize": "lonlat"},
    "paper": {"embedding": "SlicedWasserstein(interpolate=True, reference='kmeans')"},
    "circular": {"embedding": "SlicedWasserstein(slicer='circular', radius=9)"},
    **{
        kind: {"embedding": kind}
        for kind in ("MinDist", "Hyperplane", "FSPool", "GeM", "Covariance")
    },
}

HAS_PRESETS = hasattr(slosh_db.Collection, "containing")
PRESETS = {"shapes": 2, "rotated-shapes": 3, "features": 8, "tracks": 2, "parts": 24}

APPLICATION = """
    CREATE TABLE scans (id integer PRIMARY KEY, tenant integer, points float8[]);
    INSERT INTO scans SELECT i, i % 2, ARRAY[[i, 0], [0, i]] FROM generate_series(1, 20) i;
    SELECT slosh.attach('scans', 'scans', metadata_columns => '{tenant}');
    SELECT slosh.put('scans', 'by hand', '{{3,3}}');
    CREATE VIEW near_origin AS
        SELECT key FROM slosh.search('scans', '{{0,0}}'::float8[], k => 3, recall => 1);
    CREATE MATERIALIZED VIEW sizes AS SELECT key, size FROM slosh.set_info;
    GRANT USAGE ON SCHEMA slosh TO old_reader, old_writer;
    GRANT SELECT ON ALL TABLES IN SCHEMA slosh, public TO old_reader, old_writer;
    GRANT INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA slosh, public TO old_writer;
    GRANT USAGE ON ALL SEQUENCES IN SCHEMA slosh TO old_writer;
    REVOKE EXECUTE ON ALL FUNCTIONS IN SCHEMA slosh FROM PUBLIC;
    GRANT EXECUTE ON ALL FUNCTIONS IN SCHEMA slosh TO old_reader, old_writer;
"""


def fill(db):
    for name, recipe in RECIPES.items():
        records = blobs(1000 if name in FAMILIES else 40)
        records[1] = Record("é weighted", [[0, 0], [1, 2], [3, 1]], {"a": [None]}, [1, 0, 2.5])
        db.create_collection(name, 2, **recipe).upsert(records)
    for preset, dim in PRESETS.items() if HAS_PRESETS else ():
        records = blobs(1000 if preset == "parts" else 100, dim)
        records[0] = Record("float32", records[0].points.astype("f4").repeat(100, axis=0))
        db.create_collection(preset, dim, preset=preset).upsert(records)
    db.collection("MinDist").reindex()
    db.create_collection("empty", 3)
    db.create_collection("scans", 2)
    with psycopg.connect(db.url, autocommit=True) as sql:
        sql.execute(APPLICATION)


def contents(db):
    found = {}
    for collection in map(db.collection, db.collections()):
        queries = [record.points for record in blobs(5, collection.dim, seed=7)]
        index = collection.info().index
        found[collection.name] = {
            "embedding": repr(collection.embedding),
            "recalls": index and {str(recall): list(p) for recall, p in index.recalls.items()},
            "records": [
                [r.key, r.points.tolist(), r.metadata, r.weights is None or r.weights.tolist()]
                for r in collection.records()
            ],
            "hits": [
                [[hit.key, hit.distance, hit.metadata] for hit in hits]
                for recall in (1, 0.9)
                for hits in collection.search_many(queries, recall=recall)
            ],
        }
        if collection.name == "parts":
            exact, rough = (
                [
                    [
                        [hit.key, hit.distance]
                        for hit in collection.containing(one[:2], recall=recall)
                    ]
                    for one in queries
                ]
                for recall in (1, 0.9)
            )
            found["parts"]["covers"] = exact
            # Each release has its own rule for when an approximate search stops.
            shared = [hit in best for hits, best in zip(rough, exact, strict=True) for hit in hits]
            assert sum(shared) >= 0.6 * len(shared)
    return found


if __name__ == "__main__":
    with slosh_db.connect(sys.argv[1]) as db:
        fill(db)
        for ending in ("jsonl", "jsonl.gz", "parquet"):
            formats.write(db.collection("GeM").records(), f"export.{ending}")
        json.dump(contents(db), sys.stdout)
        used = [db.collection(name).embedding for name in db.collections()]
        vectors = [one.embed(blobs(1, one.dim)[0].points) for one in used]
        Path("embeddings.pickle").write_bytes(pickle.dumps((used, vectors)))
