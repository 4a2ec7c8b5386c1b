"""The public face of a collection."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from slosh_db.base import limits, options
from slosh_db.base.display import html_table
from slosh_db.base.points import Vectors, with_weights
from slosh_db.base.progress import Progress, reporting
from slosh_db.catalog import definition
from slosh_db.catalog.state import CollectionState
from slosh_db.embedding import Embedding
from slosh_db.errors import InvalidInput, SloshError, quoted
from slosh_db.hashing import HashFamily
from slosh_db.maintain import attach, check, info
from slosh_db.maintain.index import rebuild, refit
from slosh_db.maintain.write import transactions
from slosh_db.records import (
    Hits,
    Key,
    Record,
    Written,
    check_fields,
    check_key,
    check_keys,
    json_object,
)
from slosh_db.search import options as search_options
from slosh_db.search.cache.buckets import BucketCaches
from slosh_db.search.options import Where, filter_text
from slosh_db.search.query import points_and_srid
from slosh_db.search.searcher import Query, Searcher
from slosh_db.storage import rows
from slosh_db.storage.errors import ConnectionLost


class Collection:
    """Sets of one dimension under text keys. Get one from a `Database`; threads may share it.

    Every method raises `NotFound` if the collection has been dropped, and `ServerError` if the
    server cannot be reached or refuses. Where one takes `progress`, True draws bars in a terminal
    or a notebook, and a function is called with a stage's name, how much is done, and the total.
    """

    def __init__(self, state: CollectionState, caches: BucketCaches) -> None:
        self._state = state
        self._searcher = Searcher(state, caches)

    def __repr__(self) -> str:
        return f"Collection({self.name!r}, dim={self.dim})"

    def _repr_html_(self) -> str:
        return html_table([("collection", self.name), *info.described(self.info())])

    @property
    def name(self) -> str:
        """The collection's name."""
        return self._state.name

    @property
    def dim(self) -> int:
        """How many coordinates a point has."""
        return self._state.definition.encoder.dim

    @property
    def normalize(self) -> str | None:
        """What is done to each set before it is embedded, as of this client's last call."""
        return self._state.definition.encoder.normalize

    @property
    def embedding(self) -> Embedding:
        """The embedding with all that it has learned, as of this client's last call."""
        return self._state.definition.encoder.embedding

    # Writing

    def upsert(
        self,
        records: Iterable[Record],
        *,
        index: bool = True,
        progress: Progress | bool | None = None,
    ) -> Written:
        """Store the records, all or none, in place of any with the same keys.

        Args:
            records: Any iterable, which is streamed in bounded memory.
            index: Whether a call that stores several sets then does `reindex(if_needed=True)`.
                The sets are found either way.
            progress: See `Collection`.

        Returns:
            How many sets were added, replaced and unchanged.

        Raises:
            InvalidInput: If a record cannot be stored. The message names it.
        """
        with reporting(progress) as tell:
            written = transactions.upsert(self._state, records, tell)
            live = self._state.definition
            if live.encoder.unit is None:  # the first write has just fitted it
                with suppress(SloshError):
                    live = self._state.refresh()
            changed = written.added + written.replaced
            fewest = 1 if live.encoder.embedding.learns else 2
            if index and changed >= fewest and rebuild.worth_a_look(live, changed):
                rebuild.maintain_after_write(self._state, tell)
        return written

    def update_metadata(self, key: Key, metadata: Mapping[str, Any]) -> None:
        """Set some fields of a set's metadata, and keep the others. It is not embedded again.

        Args:
            key: The set's key.
            metadata: The top-level fields to set. None is stored as null.

        Raises:
            NotFound: If there is no such set.
            InvalidInput: If the metadata cannot be stored as JSON.
        """
        text = check_key(key)
        subject = f"the metadata of set {quoted(text)}"
        if metadata is None:
            raise InvalidInput(f"{subject} must be a JSON object")
        given = {"name": self.name, "key": text, "metadata": json_object(metadata, subject)}
        transactions.shared(
            self._state, lambda writer: writer.session.run("update_metadata", **given)
        )

    def delete(self, keys: Iterable[Key] | None = None, *, where: Where = None) -> int:
        """Delete sets by key or by filter, in one transaction.

        Args:
            keys: A list of keys. Unknown ones are passed over.
            where: A filter, in place of `keys`. It must test some field.

        Returns:
            How many sets were deleted.

        Raises:
            InvalidInput: If both or neither are given, or the filter is empty.
        """
        if (keys is None) == (where is None):
            raise InvalidInput("delete takes either a list of keys or where=")
        if keys is None:
            text = filter_text(where)
            return transactions.delete(self._state, lambda writer: writer.remove_matching(text))
        if isinstance(keys, Mapping) or hasattr(keys, "columns"):
            warnings.warn(
                f"delete takes this {type(keys).__name__} for a list of keys, and deletes the sets "
                "named like its fields. Give a list of keys, or a filter as delete(where=...)",
                stacklevel=2,
            )
        texts = check_keys(keys, "delete")
        return transactions.delete(self._state, lambda writer: writer.remove(texts))

    def reindex(
        self,
        hashing: HashFamily | str | None = None,
        *,
        if_needed: bool = False,
        fields: Sequence[str] | None = None,
        progress: Progress | bool | None = None,
    ) -> bool:
        """Build the index anew, while searches and writes go on.

        Args:
            hashing: A hash family to switch to.
            if_needed: Do so only once there are 1,000 sets, and then whenever they have doubled,
                a third have been replaced, or three quarters have gone. An embedding that learns
                is refitted in the first two cases.
            fields: The metadata fields to index for filters from now on.
            progress: See `Collection`.

        Returns:
            Whether anything was rebuilt.

        Raises:
            InvalidInput: If the hash family is unknown, or a field's name cannot be used.
        """
        chosen = check_fields(fields)
        with reporting(progress) as tell:
            if hashing is not None or not if_needed:
                family = None if hashing is None else definition.family(hashing)
                return rebuild.rebuild(self._state, tell, family, fields=chosen)
            if rebuild.maintain(self._state, tell, chosen):
                return True
            rebuild.clean_up(self._state)
            return False

    def refit(
        self,
        *,
        preset: str | None = None,
        embedding: Embedding | str | None = None,
        normalize: str | None = None,
        progress: Progress | bool | None = None,
    ) -> None:
        """Learn again from the stored sets, embed them all anew, and rebuild the index.

        Searches and writes go on meanwhile, and the switch is one transaction. Vectors and
        distances from before it cannot be compared with those after.

        Args:
            preset: A preset to switch to, or "none" for the default embedding.
            embedding: An embedding to switch to, in place of a preset.
            normalize: A mode to switch to, or "none".
            progress: See `Collection`.

        Raises:
            InvalidInput: If the recipe does not suit the collection or one of its sets. Nothing
                has changed then.
        """
        recipe = partial(refit.with_recipe, preset=preset, embedding=embedding, normalize=normalize)
        with reporting(progress) as tell:
            rebuild.rebuild(self._state, tell, recipe=recipe)

    def attach(
        self,
        table: str,
        key_column: str = "id",
        points_column: str = "points",
        *,
        weights_column: str | None = None,
        metadata_columns: Sequence[str] = (),
        progress: Progress | bool | None = None,
    ) -> Written:
        """Keep the collection in step with a table, and load its rows while it stays in use.

        Args:
            table: The table's name, as SQL writes it.
            key_column: A column with a unique constraint of its own.
            points_column: A column of 2-D arrays of numbers, vector[], halfvec[], PostGIS
                geometries or geographies, or jsonb lists of points.
            weights_column: A column of 1-D arrays, with a weight for each point.
            metadata_columns: Columns to keep as metadata. They are the collection's `fields`,
                unless it was given others.
            progress: See `Collection`.

        Returns:
            What loading the existing rows did.

        Raises:
            InvalidInput: If the table cannot be followed, or a row holds no valid set.
            NotFound: If there is no such table.
        """
        attach.add_triggers(
            self._state, table, key_column, points_column, weights_column, metadata_columns
        )
        with reporting(progress) as tell:
            written = attach.backfill(self._state, tell)
            rebuild.maintain_after_write(self._state, tell)
        return written

    def detach(self) -> bool:
        """Stop following a table, and keep the sets.

        Returns:
            Whether there was a table.
        """
        return bool(self._state.pool.change("detach", name=self.name))

    # Searching

    def search(
        self,
        points: ArrayLike | Record,
        k: int = 10,
        *,
        where: Where = None,
        recall: float = 0.99,
        weights: ArrayLike | None = None,
        rerank: str | None = None,
        candidates: int | None = None,
        offset: int = 0,
        keys: Iterable[Key] | None = None,
        with_points: bool = False,
    ) -> Hits:
        """Find the sets nearest to a query.

        Args:
            points: The query, as an (n, dim) array or a `Record`.
            k: How many sets to return. Fewer come only if fewer match.
            where: A filter on the metadata, applied before the top k is taken.
            recall: The share of the true nearest to find on average. 1 is exact.
            weights: The weights of the query's points.
            rerank: A distance on the raw points that reorders the nearest `candidates`, and is
                reported: "chamfer", "hausdorff", "wasserstein", "frechet" or "dtw".
            candidates: How many sets to rerank. The default is 100, or 4k if that is more.
            offset: How many of the nearest to pass over. Exact pages join up.
            keys: Search only among these sets.
            with_points: Whether each hit gets its `points` and `weights`.

        Returns:
            The hits, nearest first. Ties break by key.

        Raises:
            InvalidInput: If the query or an option cannot be used.
        """
        how = search_options.nearest(
            k, where, recall, rerank, candidates, offset, keys, with_points
        )
        return self._searcher.search([self._query(points, weights)], how)[0]

    def search_many(
        self,
        sets: Iterable[ArrayLike | Record],
        k: int = 10,
        *,
        where: Where = None,
        recall: float = 0.99,
        weights: Sequence[ArrayLike | None] | None = None,
        rerank: str | None = None,
        candidates: int | None = None,
        offset: int = 0,
        keys: Iterable[Key] | None = None,
        with_points: bool = False,
    ) -> list[Hits]:
        """As `search` for each of `sets`, in far fewer round trips.

        `weights` has an entry for each set. The other arguments and the errors are those of
        `search`.

        Returns:
            One list of hits for each set.
        """
        how = search_options.nearest(
            k, where, recall, rerank, candidates, offset, keys, with_points
        )
        pairs = with_weights(sets, weights)  # type: ignore[arg-type]
        return self._searcher.search([self._query(*pair) for pair in pairs], how)

    def containing(
        self,
        points: ArrayLike | Record,
        k: int = 10,
        *,
        where: Where = None,
        recall: float = 0.99,
        weights: ArrayLike | None = None,
        offset: int = 0,
        keys: Iterable[Key] | None = None,
        with_points: bool = False,
    ) -> Hits:
        """Find the sets that best cover a part. It is quick with the preset "parts" or "tokens".

        A hit's distance is the root of the weighted mean, over the part's points, of the squared
        distance to the set's nearest point.
        `normalize="center"` and `"unit"` are applied to neither the part nor the sets.

        Args:
            points: The part, as an (n, dim) array or a `Record`.
            k: How many sets to return. Fewer come only if fewer match.
            where: A filter on the metadata, applied before the top k is taken.
            recall: The share of the true best to aim for. 1 is exact.
            weights: The weights of the part's points.
            offset: How many of the best to pass over. Exact pages join up.
            keys: Search only among these sets.
            with_points: Whether each hit gets its `points` and `weights`.

        Returns:
            The hits, best first. Ties break by key.

        Raises:
            InvalidInput: If the part or an option cannot be used.
        """
        how = search_options.part(k, where, recall, offset, keys, with_points)
        return self._searcher.containing(self._query(points, weights), how)

    def maxsim(
        self,
        points: ArrayLike | Record,
        k: int = 10,
        *,
        where: Where = None,
        recall: float = 0.99,
        weights: ArrayLike | None = None,
        offset: int = 0,
        keys: Iterable[Key] | None = None,
        with_points: bool = False,
    ) -> Hits:
        """Find the sets with the highest MaxSim. Without the preset "tokens", it reads every set.

        A hit's `score` is the sum, over the query's points, of the largest cosine with a point of
        the set, times any weight of the query's point. Rows of zeros are padding, and do not count.
        The arguments are as for `containing`. Up to 200 `keys` are all measured, whatever `recall`.

        Returns:
            The hits, the highest score first. Ties break by key.

        Raises:
            InvalidInput: If the query or an option cannot be used.
        """
        how = search_options.part(k, where, recall, offset, keys, with_points, scored=True)
        return self._searcher.containing(self._query(points, weights), how)

    def neighbors(
        self,
        key: Key,
        k: int = 10,
        *,
        where: Where = None,
        recall: float = 0.99,
        rerank: str | None = None,
        candidates: int | None = None,
        offset: int = 0,
        keys: Iterable[Key] | None = None,
        with_points: bool = False,
    ) -> Hits:
        """As `search`, by the stored set with this `key`, which is itself left out.

        Returns:
            The hits, nearest first.

        Raises:
            NotFound: If there is no such set.
        """
        how = search_options.nearest(
            k, where, recall, rerank, candidates, offset, keys, with_points
        )
        return self._searcher.neighbors(check_key(key), how)

    def within(
        self,
        points: ArrayLike | Record,
        radius: float,
        *,
        where: Where = None,
        recall: float = 1,
        weights: ArrayLike | None = None,
        keys: Iterable[Key] | None = None,
        with_points: bool = False,
    ) -> Hits:
        """Find all sets at most `radius` away. The rest is as for `search`, but exact by default.

        Returns:
            The hits, nearest first.
        """
        how = search_options.within(radius, where, recall, keys, with_points)
        return self._searcher.search([self._query(points, weights)], how)[0]

    # Looking

    def get(self, key: Key) -> Record:
        """Read the set with this `key`.

        Returns:
            The set, as it was given.

        Raises:
            NotFound: If there is none.
        """
        text = check_key(key)
        found = self._searcher.records([text])
        if text not in found:
            raise self._searcher.missing(text)
        return found[text]

    def records(self, *, where: Where = None) -> Iterator[Record]:
        """Stream the sets that match the filter `where`, or all, from one snapshot.

        Returns:
            The sets in key order.
        """
        state, text, may_retry = self._state, filter_text(where), True
        while True:
            try:
                with state.pool.session() as session, session.transaction(snapshot=True):
                    state.reload(session)
                    for some in rows.matching_records(session, state.id, state.name, text):
                        may_retry = False  # another snapshot could not go on from here
                        yield from some
                return
            except ConnectionLost:
                if not may_retry:
                    raise
                may_retry = False

    def count(self, *, where: Where = None) -> int:
        """Count the sets that match the filter `where`, or all.

        Returns:
            Their number.
        """
        self._state.refresh()
        return int(self._state.pool.value("count", name=self.name, filter=filter_text(where)))

    def sample_keys(self, count: int) -> list[str]:
        """Choose `count` sets, spread as if at random, and the same each time.

        Returns:
            Their keys.
        """
        size = options.whole("count", count, 0, limits.K)
        return self._state.pool.retrying(lambda s: s.column("some_keys", name=self.name, size=size))

    def embed(self, points: ArrayLike | Record, weights: ArrayLike | None = None) -> Vectors:
        """Embed a set, given as for `search`.

        Returns:
            The vector that would be stored. It holds until the first write or the next refit.

        Raises:
            InvalidInput: If the set cannot be used.
        """
        encoder = self._state.refresh().encoder
        query = encoder.check(*self._query(points, weights), "the query")
        vector: Vectors = encoder.vectors([query], lambda _: "the query")[0]
        return vector

    def info(self) -> info.Info:
        """Describe the collection.

        Returns:
            Its sizes, settings and index.
        """
        return self._state.pool.retrying(lambda session: info.read(self._state, session))

    def check(
        self, *, repair: bool = False, progress: Progress | bool | None = None
    ) -> list[check.Fault]:
        """Compare the raw sets with their vectors, their bucket rows and any attached table.

        Args:
            repair: Whether to then write what is wrong anew, from the table or the raw sets.
            progress: See `Collection`.

        Returns:
            The faults that were found, before any repair. A sound collection has none.
        """
        with reporting(progress) as tell:
            findings = check.find(self._state, tell)
            if repair:
                check.repair(self._state, findings, tell)
        return findings.within + findings.with_table

    def _query(self, given: ArrayLike | Record, weights: ArrayLike | None) -> Query:
        if isinstance(given, Record):
            return given.points, given.weights if weights is None else weights
        points, srid = points_and_srid(given)
        if srid is not None and self.dim == 2:
            points = [point[:2] for point in points]
        return points, weights
