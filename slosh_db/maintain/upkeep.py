"""When to rebuild an index or refit an encoder, and how either goes live while the rest goes on.

One connection, `control`, holds the locks and switches. A second, `builder`, writes the new rows
and commits them just before the switch, so on Citus too they are whole before anyone can see them.
"""

import json
import logging
import random
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from slosh_db.base.progress import Progress
from slosh_db.catalog.definition import Definition
from slosh_db.catalog.state import CollectionState
from slosh_db.errors import SloshError
from slosh_db.hashing import HashFamily
from slosh_db.maintain.build import IndexBuild
from slosh_db.maintain.refit import Refit, with_recipe
from slosh_db.storage import locks
from slosh_db.storage.errors import Conflict
from slosh_db.storage.session import Session

# From the live definition to the one that a refit is to make.
Recipe = Callable[[Definition], Definition]

SMALLEST_INDEXED = 1000  # fewer sets are scanned as quickly

_QUICK_TO_COUNT = 20_000
_SHORT_BACKLOG = 1000
_PATIENCE = 5.0

log = logging.getLogger("slosh_db")


def outgrown(count: int, indexed: int | None) -> bool:
    return count >= max(SMALLEST_INDEXED, 2 * (indexed or 0))


def needs_refit(live: Definition, count: int) -> bool:
    """An embedding that learns does so again each time that the collection has doubled."""
    return live.encoder.embedding.learns and count >= max(2, 2 * (live.fitted_on or 0))


def needs_index(live: Definition, count: int) -> bool:
    return outgrown(count, live.index.size if live.index else None)


def worth_a_look(live: Definition, added: int) -> bool:
    """Counting a large collection is too slow to do after every write.

    So chance decides, which needs no memory of other clients' writes. On average it looks once for
    each twentieth that the collection grows.
    """
    size = live.index.size if live.index else 0
    return size <= _QUICK_TO_COUNT or random.random() < 20 * added / size


def maintain(state: CollectionState, progress: Progress) -> bool:
    """Do whatever is due, unless that takes a long wait. Returns whether anything was."""

    def is_due(session: Session) -> bool:
        with session.transaction():
            live, count = state.reload(session), session.value("size", collection=state.id)
        return needs_refit(live, count) or needs_index(live, count)

    if not state.pool.retrying(is_due):
        return False
    try:
        return rebuild(state, progress, if_needed=True)
    except Conflict:
        log.warning("%r was not reindexed: a writer or another rebuild is taking long", state.name)
        return False


def maintain_after_write(state: CollectionState, progress: Progress) -> None:
    """The write has committed, and an error now would say that it had not."""
    try:
        maintain(state, progress)
    except SloshError as error:
        log.warning("the sets are stored, but %r was not reindexed: %s", state.name, error)


def rebuild(
    state: CollectionState,
    progress: Progress,
    hashing: HashFamily | None = None,
    recipe: Recipe | None = None,
    if_needed: bool = False,
) -> bool:
    """Build the index anew, after a refit if there is a `recipe`. Returns whether it did."""
    state.refuse_reentry()
    restricted = state.pool.value("restricted", collection=state.id)
    if restricted and hashing is None and recipe is None:
        # The server can read all sets without showing them.
        return bool(state.pool.change("reindex_in_sql", name=state.name, if_needed=if_needed))

    patience = _PATIENCE if if_needed else None
    with state.pool.session() as control, control.transaction():
        control.wait_at_most(round(1000 * (patience or 0)))
        control.run("lock", name="rebuild", collection=state.id)
        control.wait_at_most(0)
        wanted, count = state.reload(control), control.value("size", collection=state.id)
        indexed = recipe is None or wanted.index is not None or needs_index(wanted, count)
        if if_needed and needs_refit(wanted, count):
            indexed = wanted.index is not None or needs_index(wanted, count)
            recipe = _same_recipe
        elif if_needed and not needs_index(wanted, count):
            return False
        control.run("check_unrestricted", name=state.name, work="refit" if recipe else "reindex")
        wanted = recipe(wanted) if recipe else replace(wanted, hashing=hashing or wanted.hashing)

        with state.pool.session() as builder, builder.transaction(by_key=True):
            refit = None
            if recipe is not None:
                refit = _refitted(Refit(wanted, count, control, builder), control, progress)
                wanted = refit.definition
            build = IndexBuild(wanted, count, builder if refit else control, builder)
            if indexed:
                build.run(progress)
            _catch_up(control, state.id, [refit, build] if refit else [build], patience)
            build.finish()

        if refit is not None:
            refit.switch()
        settings = json.dumps(wanted.hashing.settings)
        control.run("switch_index", collection=state.id, index=build.index_id, hashing=settings)
        if build.index_id is None:
            control.run("lock", name="cleanup", collection=state.id)
            control.run("delete_all_indexes", collection=state.id)
        # A policy that arrived meanwhile may have hidden sets from the build.
        control.run("check_unrestricted", name=state.name, work="refit" if recipe else "reindex")
    clean_up(state, analyze=count >= SMALLEST_INDEXED or recipe is None)
    return True


def clean_up(state: CollectionState, analyze: bool = False) -> None:
    """Delete what came before the live index and vectors, and what interrupted builds left."""
    with state.pool.session() as session:
        with session.transaction():
            live = state.reload(session)
            scope = live.scope
            left = not session.value("restricted", **scope) and (
                (live.index is not None and session.value("has_old_indexes", **scope))
                or (live.generation > 0 and session.value("has_old_vectors", **scope))
            )
        if left and (not session.server.citus or _outlast_readers(session)):
            with session.transaction():
                session.run("clean_up", **scope)
        if analyze:
            with session.transaction():
                session.run("analyze")


def _same_recipe(live: Definition) -> Definition:
    return with_recipe(live, None, None, None)


def _refitted(refit: Refit, control: Session, progress: Progress) -> Refit:
    if not refit.learn(progress):
        # With nothing learned, no set that arrived meanwhile could be embedded.
        locks.exclude_writers(control, refit.definition.collection_id)
        refit.learn(progress)
    refit.embed_all(progress)
    return refit


def _catch_up(
    control: Session,
    collection_id: int,
    works: Sequence[Refit | IndexBuild],
    patience: float | None,
) -> None:
    """Take in what was written meanwhile, and end with writers shut out.

    They only wait for the last, short round.
    """
    keys: list[str] = []
    for _ in range(5):
        keys = control.column("take_backlog", collection=collection_id)
        if len(keys) < _SHORT_BACKLOG:
            break
        # On Citus, a writer's note shows before its rows do. Let those writers finish.
        with control.connection.transaction(force_rollback=True):
            locks.exclude_writers(control, collection_id, patience)
        for work in works:
            work.catch_up(keys)
        keys = []
    locks.exclude_writers(control, collection_id, patience)
    keys = list({*keys, *control.column("take_backlog", collection=collection_id)})
    for work in works:
        work.catch_up(keys)


def _outlast_readers(session: Session) -> bool:
    """Citus has no snapshot across nodes, so a search under way could see rows vanish."""
    waiting = set(session.column("open_transactions"))
    deadline = time.monotonic() + _PATIENCE
    while waiting and time.monotonic() < deadline:
        time.sleep(0.02)
        waiting &= set(session.column("open_transactions"))
    return not waiting
