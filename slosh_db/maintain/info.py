"""What `info` tells about a collection."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from slosh_db.catalog.definition import CollectionState, Index
from slosh_db.embedding import Embedding
from slosh_db.hashing import HashFamily
from slosh_db.maintain import build
from slosh_db.storage.session import Session


@dataclass(frozen=True)
class IndexInfo:
    built_at: datetime
    built_on: int
    settings: dict[str, Any]
    used_buckets: int
    median_bucket: int
    largest_bucket: int
    # For each measured recall at k=10, the buckets and the short list of a first pass.
    recalls: dict[float, tuple[int, int]]


@dataclass(frozen=True)
class Info:
    name: str
    dim: int
    count: int
    normalize: str | None
    embedding: Embedding
    hashing: HashFamily
    attached_to: str | None
    # Of the data alone: PostgreSQL adds row headers and B-trees.
    set_bytes: int
    vector_bytes: int
    bucket_bytes: int
    index: IndexInfo | None
    # Why a reindex would help, if it would.
    reindex_advice: str | None


def read(state: CollectionState, session: Session) -> Info:
    with session.transaction(snapshot=True):
        definition = state.reload(session)
        count = session.value("count", collection=state.id)
        sizes = session.run("sizes", collection=state.id, index=definition.index_id)[0]
        index = None if definition.index is None else _index_info(session, definition.index)
        table = session.value("link", name=state.name)
    encoder = definition.encoder
    return Info(
        name=state.name,
        dim=encoder.dim,
        count=count,
        normalize=encoder.normalize,
        embedding=encoder.embedding,
        hashing=definition.hashing,
        attached_to=table,
        set_bytes=sizes[0],
        vector_bytes=sizes[1],
        bucket_bytes=sizes[2],
        index=index,
        reindex_advice=_advice(count, index),
    )


def _index_info(session: Session, index: Index) -> IndexInfo:
    used, largest, median = session.run("bucket_balance", index=index.id)[0]
    settings = {
        name: v for name, v in index.hasher.settings.items() if not isinstance(v, list | bool)
    }
    recalls = {
        one.recall: (one.probes, one.shortlist)
        for one in index.calibration
        if one.k == 10 and one.probe_ratio is not None
    }
    return IndexInfo(index.built_at, index.size, settings, used, median, largest, recalls)


def _advice(count: int, index: IndexInfo | None) -> str | None:
    if index is None:
        return "every search scans all sets" if build.outgrown(count, None) else None
    if build.outgrown(count, index.built_on):
        return f"the index was built on {index.built_on:,} sets, and there are {count:,}"
    if "buckets" in index.settings and index.largest_bucket > max(1000, 100 * index.median_bucket):
        return "one bucket is crowded: the data has drifted, or it holds many duplicates"
    return None
