"""Create, compare and drop the collection of a set column, in the application's transaction."""

import json
import logging
from dataclasses import dataclass, replace
from typing import Any

from slosh_db.catalog import create, definition
from slosh_db.embedding import from_settings
from slosh_db.errors import InvalidInput, quoted
from slosh_db.orm_shared import client_vectors
from slosh_db.orm_shared.spec import RECIPE, CollectionSpec, Source, sql_name
from slosh_db.storage import schema
from slosh_db.storage.schema import Run

log = logging.getLogger("slosh_db")


@dataclass(frozen=True)
class Stored:
    """A collection as the database has it, with any table that it follows."""

    spec: CollectionSpec
    declared: bool  # whether `spec` is what a model declared, or how the collection is today
    refitted: bool
    source: Source | None
    table_id: int | None
    schema: str | None

    def changes(self, wanted: CollectionSpec) -> list[str]:
        """How a model's options differ. Without a declaration, only the given ones can."""
        options: tuple[str, ...] = RECIPE
        if self.declared and self.spec.expanded() == wanted.expanded():
            return []
        if not self.declared:
            # reindex may have changed the hash family, and refit all else.
            options = ("dim",) if self.refitted else ("dim", "preset", "embedding", "normalize")
        return [
            f"{option}={self.spec.recipe[option]!r}, not {value!r}"
            for option, value in wanted.recipe.items()
            if option in options and (self.declared or value is not None)
            if value != self.spec.recipe[option]
        ]

    def follows(self, source: Source) -> bool:
        """Whether it reads these columns of its table."""
        return self.completed(replace(source, table="")) == (
            self.source and replace(self.source, table="")
        )

    def completed(self, source: Source) -> Source:
        """With any weights and metadata that were attached by hand, where the model has none."""
        if self.declared or self.source is None:
            return source
        return replace(
            source,
            weights_column=source.weights_column or self.source.weights_column,
            metadata_columns=source.metadata_columns or self.source.metadata_columns,
        )


def stored(run: Run, name: str | None = None) -> list[Stored]:
    """The collection with this name, or all."""
    return [_stored(json.loads(row)) for (row,) in run("SELECT slosh._described(%s)", name)]


def follower(run: Run, table: str, collection: str) -> Stored | None:
    """The collection that follows a table for a model which names it `collection`."""
    name = run("SELECT slosh._column_collection(to_regclass(%s), %s)", table, collection)[0][0]
    return None if name is None else stored(run, name)[0]


def is_current(run: Run) -> bool:
    """Whether the schema is installed. One of another release raises SchemaError."""
    if (found := schema.installed(run)) is not None:
        schema.require_current(found)
    return found is not None


def attach(
    run: Run, spec: CollectionSpec, source: Source, per_schema: bool = False, anew: bool = False
) -> None:
    """Have a collection follow these columns. Doing it again does no harm.

    `per_schema` names a new collection after the table's schema too. With `anew`, the rows are
    stored again even if it follows these columns already.
    """
    schema.install_with(run, upgrade=False)
    existing = followed = follower(run, source.table, spec.collection)
    if existing is not None:
        name = existing.spec.collection
    else:
        name = _new_name(run, source.table, spec.collection, per_schema)
        taken = create.create(run, name, spec.encoder(), spec.hashing)
        existing = taken and _stored(taken)
    if existing is not None:
        _check_usable(run, existing, spec)
    if anew or not (followed and followed.follows(source)):
        modelled, source = source, followed.completed(source) if followed else source
        run(
            "SELECT slosh.attach(%s, CAST(CAST(%s AS text) AS regclass), %s, %s, %s,"
            " ARRAY(SELECT json_array_elements_text(CAST(CAST(%s AS text) AS json))))",
            *(name, source.table, source.key_column, source.points_column, source.weights_column),
            json.dumps(source.metadata_columns),
        )
        if source == modelled:
            run("SELECT CAST(slosh._declare(%s, %s) AS text)", name, json.dumps(spec.recipe))
        # No background thread builds the index for a column of the user's own type.
        run(
            "SELECT slosh.reindex(%s, true) FROM slosh._column_kind(to_regclass(%s), %s)"
            " WHERE kind <> 'numbers' AND current_setting('transaction_isolation') = %s",
            *(name, source.table, source.points_column, "read committed"),
        )
        client_vectors.forget()


def attach_beside(run: Run, spec: CollectionSpec, source: Source) -> None:
    """Attach anew. While another model has the collection, this one's gets a longer name.

    So two tables can have the same field, as they do in the middle of its move.
    """
    if is_current(run) and follower(run, source.table, spec.collection) is None:
        name = _new_name(run, source.table, spec.collection, False)
        if any(found.declared for found in stored(run, name)):
            spec = replace(spec, collection=_longer_name(run, source.table, spec.collection))
            log.warning("another table has collection %r, so this is %r", name, spec.collection)
    attach(run, spec, source, anew=True)


def pass_name_on(run: Run, name: str) -> None:
    """If this name has become free, give it to a table that `attach_beside` had to deny it."""
    for found in stored(run) if is_current(run) else ():
        if (
            (source := found.source)
            and found.spec.collection == _longer_name(run, source.table, name)
            and not stored(run, _new_name(run, source.table, name, False))
        ):
            drop(run, found.spec.collection)
            attach(run, replace(found.spec, collection=name), source)


def store_again(run: Run, table: str, column: str) -> None:
    """For when a column's type has changed, which rewrites its values and fires no trigger."""
    ours = "SELECT 1 FROM pg_trigger WHERE tgrelid = to_regclass(%s) AND starts_with(tgname, %s)"
    if run(ours, table, "slosh_rows_") and is_current(run):
        run(f"LOCK TABLE {table} IN SHARE MODE")
        # After a rename, the attach that has to follow stores the rows.
        run(
            "SELECT CAST(slosh._adopt_system("
            "slosh._collection(options ->> 'collection'), source, options, true) AS text),"
            " slosh._store_rows(source, options),"
            " CAST(slosh._remove_orphans(options ->> 'collection') AS text) FROM slosh._triggers()"
            " WHERE source = to_regclass(%s) AND per_row AND NOT inherited"
            " AND %s = ANY (slosh._attached_columns(options))"
            " AND slosh._attachment_problem(source, options) IS NULL",
            *(table, column),
        )


def drop(run: Run, name: str) -> None:
    """Drop an attached collection, except for any sets that its table did not write."""
    if others := run("SELECT slosh._drop_column_collection(%s)", name)[0][0]:
        log.warning(
            "collection %r stays, with the %d sets that its table did not write", name, others
        )
    client_vectors.forget()


def drop_follower(run: Run, table: str, collection: str) -> None:
    if is_current(run) and (found := follower(run, table, collection)) is not None:
        drop(run, found.spec.collection)


def table_id(run: Run, table: str) -> int | None:
    found: int | None = run("SELECT CAST(CAST(to_regclass(%s) AS oid) AS bigint)", table)[0][0]
    return found


def _new_name(run: Run, table: str, name: str, per_schema: bool) -> str:
    ask = "SELECT slosh._new_column_collection(CAST(CAST(%s AS text) AS regclass), %s, %s)"
    return str(run(ask, table, name, per_schema)[0][0])


def _longer_name(run: Run, table: str, name: str) -> str:
    """slosh._column_collection knows it by its ending."""
    ask = (
        "SELECT identity FROM pg_identify_object(CAST('pg_class' AS regclass), to_regclass(%s), 0)"
    )
    return f"{run(ask, table)[0][0]}.{name}"


def _check_usable(run: Run, existing: Stored, spec: CollectionSpec) -> None:
    name = existing.spec.collection
    if changes := existing.changes(spec):
        raise InvalidInput(
            f"collection {quoted(name)} exists with {'; '.join(changes)}. A migration must drop it "
            "and attach a new one, or the column needs another collection's name"
        )
    if existing.source is None and (
        count := run("SELECT slosh._count_direct_sets(%s)", name)[0][0]
    ):
        raise InvalidInput(
            f"collection {quoted(name)} already has {count} sets of its own, which rows with the "
            "same keys would replace. Give the column another collection's name, drop that "
            "collection, or call slosh.attach yourself to share it"
        )


def _stored(row: dict[str, Any]) -> Stored:
    recipe = row["declared"] or {
        "dim": row["dim"],
        "preset": row["preset"],
        "embedding": None if row["preset"] else repr(from_settings(row["embedding"])),
        "hashing": repr(definition.restored_family(json.dumps(row["hashing"]))),
        "normalize": row["normalize"],
    }
    source = None
    if columns := row["columns"]:
        source = Source(
            sql_name(row["schema"], row["table"]),
            *(columns["key"], columns["points"], columns["weights"], tuple(columns["metadata"])),
        )
    spec = CollectionSpec(row["name"], **recipe)
    return Stored(
        spec, bool(row["declared"]), row["refitted"], source, row["source"], row["schema"]
    )
