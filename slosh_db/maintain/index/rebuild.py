"""When to rebuild an index or refit an encoder, and how either goes live while the rest goes on.

One connection, `control`, holds the locks and switches. A second, `builder`, writes the new rows
and commits them just before the switch, so on Citus too they are whole before anyone can see them.
"""

import json
import logging
import random
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from slosh_db.base import constants
from slosh_db.base.progress import Progress
from slosh_db.catalog.definition import Definition
from slosh_db.catalog.state import CollectionState
from slosh_db.errors import SloshError
from slosh_db.hashing import HashFamily
from slosh_db.maintain.index.new_index import IndexBuild
from slosh_db.maintain.index.refit import Refit, with_recipe
from slosh_db.storage import locks
from slosh_db.storage.errors import Conflict
from slosh_db.storage.session import Session

# From the live definition to the one that a refit is to make.
Recipe = Callable[[Definition], Definition]

_QUICK_TO_COUNT = 20_000

log = logging.getLogger("slosh_db")


class Due(NamedTuple):
    """See slosh._due."""

    size: int
    refit: bool
    rebuild: bool
    fields: bool
    replaced: int


def due(session: Session, live: Definition) -> Due:
    return Due(*session.run("due", name=live.name, learns=live.encoder.embedding.learns)[0])


def worth_a_look(live: Definition, written: int) -> bool:
    """Counting a large collection is too slow to do after every write.

    So chance decides, which needs no memory of other clients' writes. On average it looks once for
    each twentieth of the collection that is written.
    """
    size = live.index.size if live.index else 0
    return size <= _QUICK_TO_COUNT or random.random() < 20 * written / size


def maintain(state: CollectionState, progress: Progress, fields: list[str] | None = None) -> bool:
    """Do whatever is due, unless that takes a long wait. Returns whether anything was."""

    def is_due(session: Session) -> bool:
        with session.transaction():
            found = due(session, state.reload(session))
        return found.refit or found.rebuild or found.fields

    if fields is None and not state.pool.retrying(is_due):
        return False
    try:
        return rebuild(state, progress, if_needed=True, fields=fields)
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
    fields: list[str] | None = None,
) -> bool:
    """Build the index anew, after a refit if there is a `recipe`. Returns whether it did."""
    state.refuse_reentry()
    restricted = state.pool.value("restricted", collection=state.id)
    if restricted and hashing is None and recipe is None and fields is None:
        # The server can read all sets without showing them.
        return bool(state.pool.change("reindex_in_sql", name=state.name, if_needed=if_needed))

    patience = constants.PATIENCE_SECONDS if if_needed else None
    with state.pool.session() as control, control.transaction(), locks.heartbeat(control):
        control.wait_at_most(round(1000 * (patience or 0)))
        control.run("lock", name="rebuild", collection=state.id)
        control.wait_at_most(0)
        wanted = state.reload(control)
        count, refit_due, rebuild_due, *_ = due(control, wanted)
        new_fields = _NewFields(wanted, fields, control)
        if if_needed and refit_due:
            recipe = with_recipe
        control.run("check_unrestricted", name=state.name, work="refit" if recipe else "reindex")
        if if_needed and not (refit_due or rebuild_due or new_fields.differ):
            control.run("remember_fields", collection=state.id, fields=fields)
            return False
        indexed = rebuild_due or wanted.index is not None or not (recipe or if_needed)
        wanted = recipe(wanted) if recipe else replace(wanted, hashing=hashing or wanted.hashing)

        with (
            state.pool.session() as builder,
            builder.transaction(by_key=True),
            locks.heartbeat(builder),
        ):
            refit = None
            if recipe is not None:
                refit = _refitted(Refit(wanted, count, control, builder), control, progress)
                wanted = refit.definition
            build = IndexBuild(wanted, count, builder if refit else control, builder)
            if indexed:
                build.run(progress)
            new_fields.write(builder, None)
            works: list[Callable[[list[str]], None]] = [refit.catch_up] if refit else []
            works += [build.catch_up, partial(new_fields.write, builder)]
            _catch_up(control, state.id, works, patience)
            build.finish()

        if refit is not None:
            refit.switch()
        new_fields.switch()
        settings = json.dumps(wanted.hashing.settings)
        control.run("switch_index", collection=state.id, index=build.index_id, hashing=settings)
        if build.index_id is None:
            control.run("lock", name="cleanup", collection=state.id)
            control.run("delete_all_indexes", collection=state.id)
        # A policy that arrived meanwhile may have hidden sets from the build.
        control.run("check_unrestricted", name=state.name, work="refit" if recipe else "reindex")
    clean_up(state, analyze=count >= constants.SMALLEST_INDEXED or recipe is None)
    if not wanted.hashing.hasher.calibrated:
        # The server measures this on the live index. Until then, searches make the usual effort.
        state.pool.change("calibrate_parts", name=state.name, collection=state.id)
    return True


def clean_up(state: CollectionState, analyze: bool = False) -> None:
    """Delete what came before the live index and vectors, and what interrupted builds left."""
    state.pool.change("delete_leftovers", **state.refresh().scope)
    if analyze:
        state.pool.change("analyze")


class _NewFields:
    """The metadata fields that a rebuild is to leave indexed: those `chosen`, or else the usual."""

    def __init__(self, live: Definition, chosen: list[str] | None, control: Session) -> None:
        self._collection_id, self._chosen, self._control = live.collection_id, chosen, control
        self._names = json.loads(control.value("wanted_fields", name=live.name, fields=chosen))
        self._added = [name for name in self._names if name not in live.fields]
        self.differ = tuple(self._names) != live.fields

    def write(self, builder: Session, keys: list[str] | None) -> None:
        builder.run("index_fields", collection=self._collection_id, fields=self._added, keys=keys)

    def switch(self) -> None:
        given = {"chosen": self._chosen, "fields": self._names}
        self._control.run("switch_fields", collection=self._collection_id, **given)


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
    works: Sequence[Callable[[list[str]], None]],
    patience: float | None,
) -> None:
    """Take in what was written meanwhile, and end with writers shut out.

    They only wait for the last, short round.
    """
    keys: list[str] = []
    for _ in range(5):
        keys = control.column("take_backlog", collection=collection_id)
        if len(keys) < constants.SHORT_BACKLOG:
            break
        # On Citus, a writer's note shows before its rows do. Let those writers finish.
        with control.connection.transaction(force_rollback=True):
            locks.exclude_writers(control, collection_id, patience)
        for work in works:
            work(keys)
        keys = []
    locks.exclude_writers(control, collection_id, patience)
    keys = list({*keys, *control.column("take_backlog", collection=collection_id)})
    for work in works:
        work(keys)
