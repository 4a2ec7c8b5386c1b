"""What `info` tells about a collection."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from slosh_db.base.display import plural
from slosh_db.catalog.definition import Definition, Index
from slosh_db.catalog.state import CollectionState
from slosh_db.embedding import Embedding
from slosh_db.hashing import HashFamily
from slosh_db.maintain.index import rebuild
from slosh_db.storage.session import Session


@dataclass(frozen=True)
class IndexInfo:
    """A collection's live index.

    Attributes:
        built_at: When it was built.
        built_on: How many sets there were then.
        settings: The hash family's options, as the build chose them.
        used_buckets: How many buckets hold a set.
        median_bucket: How many sets the median one holds.
        largest_bucket: How many sets the largest one holds.
        recalls: For each measured recall at k=10, the buckets and the short list of a first pass.
    """

    built_at: datetime
    built_on: int
    settings: dict[str, Any]
    used_buckets: int
    median_bucket: int
    largest_bucket: int
    recalls: dict[float, tuple[int, int]]


@dataclass(frozen=True)
class Info:
    """What `Collection.info` tells.

    Attributes:
        name: The collection's name.
        dim: How many coordinates a point has.
        count: How many sets the role can see.
        normalize: What is done to each set before it is embedded.
        embedding: The embedding, with its options.
        hashing: The hash family, with its options.
        attached_to: The table that the collection follows, if any.
        set_bytes: The size of the raw sets. PostgreSQL adds row headers and B-trees to all three.
        vector_bytes: The size of the vectors.
        bucket_bytes: The size of the bucket rows.
        index: The live index, if there is one.
        reindex_advice: Why `reindex(if_needed=True)` would do something, if it would.
        preset: The preset that chose the options, if one did.
        fitted_on: How many sets there were when the embedding last learned, if it is one that does.
        attachment_problem: Why the attached table can no longer be followed wholly, if so.
        fields: The metadata fields that have an ordered index.
    """

    name: str
    dim: int
    count: int
    normalize: str | None
    embedding: Embedding
    hashing: HashFamily
    attached_to: str | None
    set_bytes: int
    vector_bytes: int
    bucket_bytes: int
    index: IndexInfo | None
    reindex_advice: str | None
    preset: str | None = None
    fitted_on: int | None = None
    attachment_problem: str | None = None
    fields: list[str] = field(default_factory=list)


def read(state: CollectionState, session: Session) -> Info:
    with session.transaction(snapshot=True):
        definition = state.reload(session)
        count = session.value("count", name=state.name, filter=None)
        sizes = session.run("sizes", collection=state.id, index=definition.index_id)[0]
        index = None if definition.index is None else _index_info(session, definition.index)
        table = session.value("attachment", name=state.name)
        problem = session.value("attachment_problem", name=state.name)
        due = rebuild.due(session, definition)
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
        reindex_advice=_advice(definition, due, index),
        preset=encoder.preset,
        attachment_problem=problem,
        fields=list(definition.fields),
        fitted_on=(definition.fitted_on or 0) if encoder.embedding.learns else None,
    )


def _index_info(session: Session, index: Index) -> IndexInfo:
    used, largest, median = session.run("bucket_balance", index=index.id)[0]
    settings = {
        name: v for name, v in index.hasher.settings.items() if not isinstance(v, list | bool)
    }
    recalls = {
        one.recall: (one.probes, one.shortlist)
        for one in index.calibration
        if one.k == 10 and not one.exact
    }
    return IndexInfo(index.built_at, index.size, settings, used, median, largest, recalls)


def _advice(definition: Definition, due: rebuild.Due, index: IndexInfo | None) -> str | None:
    if due.refit:
        known, past = definition.fitted_on or 0, "the embedding learned from"
    elif due.rebuild and index is not None:
        known, past = index.built_on, "the index was built on"
    elif due.rebuild:
        return "every search scans all sets"
    else:
        return "other fields are to be indexed" if due.fields else None
    replaced = f", of which {due.replaced:,} have been replaced" if due.replaced > 0 else ""
    return f"{past} {plural(known, 'set')}{replaced}, and there are {due.size:,}"


def described(found: Info) -> list[tuple[str, Any]]:
    """As rows of a name and a value, for people."""
    from rich.filesize import decimal

    embedding = found.embedding
    rows: list[tuple[str, Any]] = [
        ("sets", f"{found.count:,}, of {found.dim}-D points"),
        ("preset", found.preset),
        ("normalize", found.normalize),
        ("follows", found.attached_to),
        ("but", found.attachment_problem),
        ("fields", ", ".join(found.fields) or None),
        ("embedding", f"{type(embedding).__name__}, {embedding.length:,} numbers"),
        ("", _settings(embedding.settings)),
        ("", None if found.fitted_on is None else f"learned at {plural(found.fitted_on, 'set')}"),
        ("hashing", type(found.hashing).__name__),
        (
            "data",
            f"{decimal(found.set_bytes)} of sets, {decimal(found.vector_bytes)} of vectors, "
            f"{decimal(found.bucket_bytes)} of buckets",
        ),
    ]
    if (index := found.index) is None:
        rows.append(("index", "none; searches scan, and are exact"))
    else:
        balance = f"median {index.median_bucket:,} sets, largest {index.largest_bucket:,}"
        rows += [
            (
                "index",
                f"built {index.built_at:%Y-%m-%d %H:%M %Z} on {plural(index.built_on, 'set')}",
            ),
            ("", _settings(index.settings)),
            ("buckets", f"{index.used_buckets:,} in use; {balance}"),
        ]
        for recall in (0.9, 0.99, 0.999):
            first_pass = index.recalls.get(recall)
            first = "{} buckets and a short list of {} in the first pass"
            rows.append(
                (f"recall {recall}", first.format(*first_pass) if first_pass else "by exact search")
            )
    rows.append(
        ("reindex", f"advised: {found.reindex_advice}" if found.reindex_advice else "not needed")
    )
    return [row for row in rows if row[1] is not None]


def _settings(settings: dict[str, Any]) -> str:
    shown = {
        name: f"[{len(value)} points]" if isinstance(value, list) and len(value) > 2 else value
        for name, value in settings.items()
        if name not in ("kind", "dim") and value is not None
    }
    if "inner" in shown:
        shown["inner"] = f"{settings['inner']['kind']}({_settings(settings['inner'])})"
    return " ".join(f"{name}={value}" for name, value in shown.items())
