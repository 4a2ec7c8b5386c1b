"""Throughput with several client processes at once."""

import multiprocessing
import time
from collections.abc import Sequence
from functools import partial

import slosh_db
from benchmarks.peer import Peer
from slosh_db.base.points import Floats


def queries_per_second(
    clients: int, url: str, side: str, setting: float, queries: Sequence[Floats]
) -> float:
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, context.Pool(clients) as pool:
        work = partial(_client, manager.Barrier(clients), url, side, setting, queries)
        spans = pool.map(work, range(clients), chunksize=1)
    return (
        clients * len(queries) / (max(end for _, end in spans) - min(start for start, _ in spans))
    )


def _client(barrier, url: str, side: str, setting: float, queries: Sequence[Floats], _: int):
    collection = slosh_db.connect(url).collection("sets")
    search = partial(collection.search, recall=setting)
    if side == "peer":
        search = Peer(url, collection.embedding, **{"hnsw.ef_search": int(setting)}).search
    for query in queries[:200]:
        search(query)
    barrier.wait()
    start = time.monotonic()
    for query in queries:
        search(query)
    return start, time.monotonic()
