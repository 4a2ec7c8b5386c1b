"""What a good engineer would build on pgvector instead, with our embedding and COPY encoding."""

import json
from collections.abc import Sequence

import psycopg
from pgvector import Vector
from pgvector.psycopg import register_vector

from benchmarks.measure import K
from slosh_db import Record
from slosh_db.base.points import Floats
from slosh_db.embedding import Embedding
from slosh_db.storage import wire

_BATCH = 4096


class Peer:
    def __init__(self, url: str, embedding: Embedding, table: str = "peer", **settings: object):
        self.url, self.embedding, self.table = url, embedding, table
        self.connection = psycopg.connect(url, autocommit=True)
        register_vector(self.connection)
        for name, value in settings.items():
            self.connection.execute("SELECT set_config(%s, %s, false)", [name, str(value)])

    def tuned(self, settings: dict[str, object]) -> "Peer":
        return Peer(self.url, self.embedding, self.table, **settings)

    def create(self) -> None:
        self.connection.execute(
            f"""DROP TABLE IF EXISTS {self.table}, {self.table}_sets;
            CREATE TABLE {self.table}_sets (
                key text COLLATE "C" PRIMARY KEY, points float8[] STORAGE EXTERNAL
            ) WITH (toast_tuple_target = 8160);
            CREATE TABLE {self.table} (
                key text COLLATE "C" PRIMARY KEY, metadata jsonb,
                embedding vector({self.embedding.length}) STORAGE PLAIN)"""
        )

    def load(self, records: Sequence[Record]) -> None:
        with self.connection.transaction():
            for start in range(0, len(records), _BATCH):
                batch = records[start : start + _BATCH]
                sets = [record.points for record in batch]
                keys = wire.texts(record.key for record in batch)
                metadata = wire.jsonbs(json.dumps(record.metadata) for record in batch)
                vectors = wire.vectors(self.embedding.embed_many(sets))
                self._copy(f"{self.table}_sets", wire.copy_rows(keys, wire.arrays(sets)))
                self._copy(self.table, wire.copy_rows(keys, metadata, vectors))

    def index(self, method: str = "hnsw", options: str = "") -> None:
        self.connection.execute(
            f"""SET maintenance_work_mem = '4GB';
            CREATE INDEX {self.table}_index ON {self.table}
            USING {method} (embedding vector_l2_ops) {options};
            ANALYZE {self.table}"""
        )

    def search(self, points: Floats, where: str = "true") -> list[str]:
        query = (
            f"SELECT key, embedding <-> %b, metadata FROM {self.table}"
            f" WHERE {where} ORDER BY 2 LIMIT {K}"
        )
        vector = Vector(self.embedding.embed(points))
        hits = self.connection.execute(query, [vector], prepare=True, binary=True).fetchall()
        return [hit[0] for hit in hits]

    def search_many(self, sets: Sequence[Floats]) -> list[list[str]]:
        query = f"""
            SELECT i, hit.* FROM unnest(%b::vector[]) WITH ORDINALITY AS queries (query, i),
            LATERAL (
                SELECT key, embedding <-> query, metadata FROM {self.table} ORDER BY 2 LIMIT {K}
            ) hit"""
        vectors = [Vector(row) for row in self.embedding.embed_many(sets)]
        found: list[list[str]] = [[] for _ in sets]
        for i, key, *_ in self.connection.execute(query, [vectors], prepare=True, binary=True):
            found[i - 1].append(key)
        return found

    def _copy(self, table: str, rows: bytes) -> None:
        with self.connection.cursor().copy(f"COPY {table} FROM STDIN BINARY") as copy:
            for piece in (wire.COPY_START, rows, wire.COPY_END):
                copy.write(piece)
