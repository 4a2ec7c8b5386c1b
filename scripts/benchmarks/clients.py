"""Several client processes at once."""

import multiprocessing
import time
from collections.abc import Sequence
from functools import partial

import slosh_db
from benchmarks.peer import Peer
from slosh_db.base.points import Floats

# The recall that slosh-db is asked for, or the peer's table, whether it is halfvec, and ef_search.
Side = float | tuple[str, bool, str]


def seconds_for(clients: int, url: str, side: Side, queries: Sequence[Floats]) -> float:
    """Until each client has asked all the queries."""
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, context.Pool(clients) as pool:
        work = partial(_client, manager.Barrier(clients), url, side, queries)
        spans = pool.map(work, range(clients), chunksize=1)
    return max(end for _, end in spans) - min(start for start, _ in spans)


def _client(barrier, url: str, side: Side, queries: Sequence[Floats], _: int):
    collection = slosh_db.connect(url).collection("sets")
    if isinstance(side, tuple):
        settings = {"hnsw.ef_search": side[2], "enable_seqscan": "off"}
        peer = Peer(url, collection._state.definition.encoder, side[0], **settings)
        peer.half, search = side[1], peer.search
    else:
        collection.search_many(queries)  # loads the cache
        search = partial(collection.search, recall=side)
    for query in queries[:20]:
        search(query)
    barrier.wait()
    start = time.monotonic()
    for query in queries:
        search(query)
    return start, time.monotonic()
