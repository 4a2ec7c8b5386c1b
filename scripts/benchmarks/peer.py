"""What a good engineer would build on pgvector instead, with our embedding and COPY encoding."""

import copy
import json
import struct
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import psycopg
from pgvector import Vector
from pgvector.psycopg import register_vector

from benchmarks.measure import K
from slosh_db import Record
from slosh_db.base.points import Floats, Vectors
from slosh_db.catalog.encoder import Encoder
from slosh_db.embedding import Embedding
from slosh_db.storage import direct, wire

_BATCH_NUMBERS = 1_500_000


class Peer:
    """Given a collection's encoder, it gets what that has learned for nothing."""

    def __init__(
        self, url: str, encoder: Embedding | Encoder, table: str = "peer", **settings: object
    ):
        if isinstance(encoder, Embedding):
            encoder = Encoder(encoder.dim, None, encoder)
        self.url, self.encoder, self.table = url, encoder, table
        self.length = encoder.embedding.length
        self.half = False
        self.order = "2"  # or an expression of {vector} that keeps the planner off the vector index
        self._connect(settings)

    def tuned(self, settings: dict[str, object]) -> "Peer":
        """The same table and index, on a connection of its own."""
        other = copy.copy(self)
        other._connect(settings)
        return other

    def create(self) -> None:
        self.drop()
        self.connection.execute(
            f"""CREATE TABLE {self.table}_sets (
                key text COLLATE "C" PRIMARY KEY, points float8[] STORAGE EXTERNAL
            ) WITH (toast_tuple_target = 8160);
            CREATE TABLE {self.table} (
                key text COLLATE "C" PRIMARY KEY, metadata jsonb,
                embedding vector({self.length}) STORAGE PLAIN)"""
        )

    def drop(self) -> None:
        self.connection.execute(f"DROP TABLE IF EXISTS {self.table}, {self.table}_sets")

    def load(self, records: Sequence[Record]) -> None:
        """A thread embeds each batch while the server takes in the one before it."""
        size = min(4096, _BATCH_NUMBERS // records[0].points.size + 1)
        batches = [records[start : start + size] for start in range(0, len(records), size)]
        with self.connection.transaction(), ThreadPoolExecutor(1) as thread:
            coming = thread.submit(self._encoded, batches[0])
            for following in [*batches[1:], None]:
                sets, vectors = coming.result()
                coming = following and thread.submit(self._encoded, following)
                self._copy(f"{self.table}_sets", sets)
                self._copy(self.table, vectors)

    def index(self, method: str = "hnsw", options: str = "", half: bool = False) -> None:
        self.half = half
        column = f"(embedding::halfvec({self.length})) halfvec" if half else "embedding vector"
        self.connection.execute(
            f"""SET maintenance_work_mem = '4GB';
            CREATE INDEX {self.table}_index ON {self.table}
            USING {method} ({column}_l2_ops) {options};
            ANALYZE {self.table}"""
        )

    def search(self, points: Floats, where: str = "true") -> list[str]:
        """Through psycopg's cursor, as users write it."""
        query = self._query("%(query)b", where)
        given = {"query": Vector(self.vectors([points])[0])}
        hits = self.connection.execute(query, given, prepare=True, binary=True).fetchall()
        return [hit[0] for hit in hits]

    def search_without_cursor(self, points: Floats) -> list[str]:
        """Through libpq's own calls, as slosh-db's client does."""
        given = [wire.vector(self.vectors([points])[0])]
        query = self._query("$1::vector", "true")
        result = direct.result(self.connection, "search", query, given, self._prepared)
        cell = result.get_value
        hits = [
            (cell(i, 0).decode(), struct.unpack(">d", cell(i, 1)), cell(i, 2)[1:])
            for i in range(result.ntuples)
        ]
        json.loads(b"[%b]" % b",".join([hit[2] for hit in hits]))
        return [hit[0] for hit in hits]

    def search_many(self, sets: Sequence[Floats]) -> list[list[str]]:
        query = f"""
            SELECT i, hit.* FROM unnest(%b::vector[]) WITH ORDINALITY AS queries (query, i),
            LATERAL ({self._query("query", "true")}) hit"""
        vectors = [Vector(row) for row in self.vectors(sets)]
        found: list[list[str]] = [[] for _ in sets]
        for i, key, *_ in self.connection.execute(query, [vectors], prepare=True, binary=True):
            found[i - 1].append(key)
        return found

    def vectors(self, sets: Sequence[Floats]) -> Vectors:
        checked = [self.encoder.check(points, None, "a set") for points in sets]
        return self.encoder.vectors(checked, str)

    def _query(self, vector: str, where: str) -> str:
        half = f"::halfvec({self.length})" if self.half else ""
        return (
            f"SELECT key, embedding{half} <-> {vector}{half}, metadata FROM {self.table}"
            f" WHERE {where} ORDER BY {self.order.format(vector=vector)} LIMIT {K}"
        )

    def _connect(self, settings: dict[str, object]) -> None:
        self.connection = psycopg.connect(self.url, autocommit=True)
        self._prepared: set[str] = set()
        register_vector(self.connection)
        for name, value in settings.items():
            self.connection.execute("SELECT set_config(%s, %s, false)", [name, str(value)])

    def _encoded(self, batch: Sequence[Record]) -> tuple[bytes, bytes]:
        sets = [record.points for record in batch]
        keys = wire.texts(record.key for record in batch)
        metadata = wire.jsonbs(json.dumps(record.metadata) for record in batch)
        vectors = wire.vectors(self.vectors(sets))
        return wire.copy_rows(keys, wire.arrays(sets)), wire.copy_rows(keys, metadata, vectors)

    def _copy(self, table: str, rows: bytes) -> None:
        with self.connection.cursor().copy(f"COPY {table} FROM STDIN BINARY") as copy:
            for piece in (wire.COPY_START, rows, wire.COPY_END):
                copy.write(piece)
