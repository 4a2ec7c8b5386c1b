"""The public face of a collection."""

from collections.abc import Iterable, Iterator, Sequence

from numpy.typing import ArrayLike

from slosh_db.base import limits, options
from slosh_db.base.points import PointSet, Vectors, with_weights
from slosh_db.catalog import definition
from slosh_db.catalog.definition import CollectionState
from slosh_db.embedding import Embedding
from slosh_db.errors import InvalidInput, NotFound, quoted
from slosh_db.hashing import HashFamily
from slosh_db.maintain import attach, build, check, info, write
from slosh_db.maintain.build import Progress
from slosh_db.maintain.write import Written
from slosh_db.records import Hit, Key, Record, check_key
from slosh_db.search.backends import Request
from slosh_db.search.cache import BucketCaches
from slosh_db.search.rerank import DISTANCES
from slosh_db.search.searcher import Reader, Where
from slosh_db.storage import rows
from slosh_db.storage.session import Session

_NO_LIMIT = 2**31 - 1


class Collection:
    """Sets of one dimension under text keys. Get one from a Database; threads may share it."""

    def __init__(self, state: CollectionState, caches: BucketCaches) -> None:
        self._state = state
        self._reader = Reader(state, caches)
        self._added = 0

    def __repr__(self) -> str:
        return f"Collection({self.name!r}, dim={self.dim})"

    @property
    def name(self) -> str:
        return self._state.name

    @property
    def dim(self) -> int:
        return self._state.definition.encoder.dim

    @property
    def normalize(self) -> str | None:
        return self._state.definition.encoder.normalize

    @property
    def embedding(self) -> Embedding:
        return self._state.definition.encoder.embedding

    # Writing

    def upsert(self, records: Iterable[Record], *, index: bool = True) -> Written:
        """Store the records, all or none, in place of any with the same keys.

        A call with several new sets then builds the index, or rebuilds it if the collection has
        doubled. `index=False` leaves that to a later `reindex`; the sets are found either way.
        """
        written = write.upsert(self._state, records)
        self._added += written.added
        built = self._state.definition.index
        # Counting a large collection is too slow to do after every small call.
        if index and written.added > 1 and self._added > (built.size // 20 if built else 0):
            self._added = 0
            build.maintain_after_write(self._state)
        return written

    def delete(self, keys: Iterable[Key]) -> int:
        """Returns how many of the sets there were."""
        if isinstance(keys, str | bytes) or not isinstance(keys, Iterable):
            raise InvalidInput(f"delete takes a list of keys, such as [{keys!r}]")
        texts = [check_key(key) for key in keys]
        return write.shared(self._state, lambda writer: writer.erase(texts))

    def reindex(
        self,
        hashing: HashFamily | str | None = None,
        *,
        if_needed: bool = False,
        progress: Progress | None = None,
    ) -> bool:
        """Build the index anew while searches and writes go on. Returns whether it did.

        `if_needed` does so only where a bulk load would.
        """
        if if_needed and hashing is None:
            return build.maintain(self._state, progress)
        family = None if hashing is None else definition.family(hashing)
        return build.rebuild(self._state, family, progress)

    def attach(
        self,
        table: str,
        key_column: str = "id",
        points_column: str = "points",
        *,
        weights_column: str | None = None,
        metadata_columns: Sequence[str] = (),
        progress: Progress | None = None,
    ) -> Written:
        """As slosh.attach in SQL, but existing rows load at bulk speed, with the table in use."""
        attach.link(self._state, table, key_column, points_column, weights_column, metadata_columns)
        written = attach.backfill(self._state, progress)
        build.maintain_after_write(self._state, progress)
        return written

    def detach(self) -> bool:
        """Stop following a table, and keep the sets. Returns whether there was one."""
        return bool(
            self._state.pool.retrying(lambda session: session.value("detach", name=self.name))
        )

    # Searching

    def search(
        self,
        points: ArrayLike,
        k: int = 10,
        *,
        where: Where = None,
        recall: float = 0.99,
        weights: ArrayLike | None = None,
        rerank: str | None = None,
        candidates: int | None = None,
    ) -> list[Hit]:
        """The `k` nearest sets that match `where`, nearest first.

        `recall` is the share of the true nearest that should be found on average; 1 is exact.
        `rerank` ("chamfer", "hausdorff" or "wasserstein") reorders the nearest `candidates` by
        that distance on the raw points, and reports it.
        """
        query = self._state.definition.encoder.check(points, weights, "the query")
        return self._search([query], self._reader.request(k, where, recall), rerank, candidates)[0]

    def search_many(
        self,
        sets: Iterable[ArrayLike],
        k: int = 10,
        *,
        where: Where = None,
        recall: float = 0.99,
        weights: Sequence[ArrayLike | None] | None = None,
        rerank: str | None = None,
        candidates: int | None = None,
    ) -> list[list[Hit]]:
        """One list of hits for each set, as from `search`, in far fewer round trips."""
        pairs, encoder = with_weights(sets, weights), self._state.definition.encoder
        queries = [encoder.check(*pair, f"query {i}") for i, pair in enumerate(pairs)]
        return self._search(queries, self._reader.request(k, where, recall), rerank, candidates)

    def neighbors(
        self,
        key: Key,
        k: int = 10,
        *,
        where: Where = None,
        recall: float = 0.99,
        rerank: str | None = None,
        candidates: int | None = None,
    ) -> list[Hit]:
        """As `search` for a stored set, which is itself left out."""
        request, text = self._reader.request(k, where, recall), check_key(key)
        wanted = _shortlist(request.k, rerank, candidates)
        vector = self._state.pool.retrying(lambda s: rows.vector_of(s, self._state.id, text))
        if vector is None:
            raise self._missing(text)
        hits = self._reader.hits(request._replace(k=wanted + 1), 1, lambda *_: vector)[0]
        hits = [hit for hit in hits if hit.key != text][:wanted]
        if rerank is None:
            return hits
        stored = self.get(text)
        return self._reranked(PointSet(stored.points, stored.weights), hits, rerank)[: request.k]

    def within(
        self,
        points: ArrayLike,
        radius: float,
        *,
        where: Where = None,
        recall: float = 1,
        weights: ArrayLike | None = None,
    ) -> list[Hit]:
        """All sets at most `radius` away, nearest first."""
        query = self._state.definition.encoder.check(points, weights, "the query")
        request = self._reader.request(_NO_LIMIT, where, recall, options.real("radius", radius))
        return self._hits([query], request)[0]

    # Looking

    def get(self, key: Key) -> Record:
        text = check_key(key)
        found = self._records([text])
        if text not in found:
            raise self._missing(text)
        return found[text]

    def records(self) -> Iterator[Record]:
        """Every set, in key order, streamed from one snapshot."""
        with self._state.pool.session() as session, session.transaction(snapshot=True):
            self._state.reload(session)
            for some in rows.all_records(session, self._state.id):
                yield from some

    def sample_keys(self, count: int) -> list[str]:
        """The keys of `count` sets, spread as if at random, and the same each time."""
        size, pool = options.whole("count", count, 0, limits.K), self._state.pool
        return pool.retrying(lambda s: s.column("some_keys", collection=self._state.id, size=size))

    def count(self) -> int:
        def work(session: Session) -> int:
            self._state.reload(session)
            return int(session.value("count", collection=self._state.id))

        return self._state.pool.retrying(work)

    def embed(self, points: ArrayLike, weights: ArrayLike | None = None) -> Vectors:
        """The vector that would be stored. The first write fixes what it is measured from."""
        encoder = self._state.definition.encoder
        if encoder.unit is None:
            encoder = self._state.pool.retrying(self._state.reload).encoder
        query = encoder.check(points, weights, "the query")
        vector: Vectors = encoder.vectors([query], lambda _: "the query")[0]
        return vector

    def info(self) -> info.Info:
        return self._state.pool.retrying(lambda session: info.read(self._state, session))

    def check(self, *, repair: bool = False, progress: Progress | None = None) -> list[check.Fault]:
        """What is wrong between sets, vectors and buckets. `repair` then rebuilds those parts."""
        faults = check.find(self._state, progress)
        if repair and faults:
            check.repair(self._state, faults)
        return faults

    def _search(
        self, queries: list[PointSet], request: Request, rerank: str | None, candidates: int | None
    ) -> list[list[Hit]]:
        wanted = _shortlist(request.k, rerank, candidates)
        if rerank is None:
            return self._hits(queries, request)
        found = self._hits(queries, request._replace(k=wanted))
        pairs = zip(queries, found, strict=True)
        return [self._reranked(query, hits, rerank)[: request.k] for query, hits in pairs]

    def _hits(self, queries: list[PointSet], request: Request) -> list[list[Hit]]:
        def name(row: int) -> str:
            return "the query" if len(queries) == 1 else f"query {row}"

        return self._reader.hits(
            request,
            len(queries),
            lambda encoder, part: encoder.vectors(
                queries[part], lambda row: name(part.start + row)
            ),
        )

    def _reranked(self, query: PointSet, hits: list[Hit], rerank: str) -> list[Hit]:
        encoder, measure = self._state.definition.encoder, DISTANCES[rerank]
        query = encoder.normalized([query])[0].support()
        result = []
        for start in range(0, len(hits), 100):
            for key, found in self._records([hit.key for hit in hits[start : start + 100]]).items():
                other = encoder.normalized([PointSet(found.points, found.weights)])[0].support()
                result.append(Hit(key, measure(query, other), dict(found.metadata or {})))
        return sorted(result, key=lambda hit: (hit.distance, hit.key))

    def _records(self, keys: list[str]) -> dict[str, Record]:
        return self._state.pool.retrying(lambda s: rows.records_by_key(s, self._state.id, keys))

    def _missing(self, key: str) -> NotFound:
        self._state.pool.retrying(self._state.reload)  # raises if the whole collection is gone
        return NotFound(f"collection {quoted(self.name)} has no set {quoted(key)}")


def _shortlist(k: int, rerank: str | None, candidates: int | None) -> int:
    if rerank is None:
        if candidates is not None:
            raise InvalidInput("candidates= only applies together with rerank=")
        return k
    options.choice("rerank", rerank, DISTANCES)
    return (
        max(100, 4 * k)
        if candidates is None
        else options.whole("candidates", candidates, k, limits.K)
    )
