"""Create and drop collections as Django's schema editor changes their tables.

Django gives a field no say in that, so five of the editor's methods get a wrapper. Each compares
the model's set fields before and after, in the migration's own transaction.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any, NamedTuple

from django.db import DatabaseError, transaction
from django.db.backends.base.schema import _related_non_m2m_objects
from django.db.backends.postgresql.schema import DatabaseSchemaEditor

from slosh_db.django import connections
from slosh_db.django.field import SetField
from slosh_db.orm_shared import ddl
from slosh_db.orm_shared.spec import CollectionSpec, Source
from slosh_db.storage import errors

_Fields = Iterable[Any]


class _Followed(NamedTuple):
    spec: CollectionSpec
    source: Source
    types: str  # a change of type rewrites a column's values, and fires no trigger


def _followed(editor: Any, model: Any, fields: _Fields) -> Iterator[_Followed]:
    named = {field.name: field for field in fields}
    key = next((field for field in fields if field.primary_key), None)
    for field in fields:
        if isinstance(field, SetField) and key is not None:
            # Between two operations of a migration, a field that a set field names may be missing.
            weights = named.get(field.weights_field)
            metadata = [named[name] for name in field.metadata_fields if name in named]
            source = Source(
                editor.quote_name(model._meta.db_table),
                *(key.column, field.column, weights and weights.column),
                tuple(one.column for one in metadata),
            )
            types = (one.db_type(editor.connection) for one in (key, weights, *metadata) if one)
            # Another max_length changes no value, and should stay a quick migration.
            yield _Followed(field.spec, source, re.sub(r"(?<=varchar)\(\d+\)", "", str([*types])))


@contextmanager
def _changing(editor: Any, model: Any, old: _Fields, new: _Fields) -> Iterator[None]:
    before, after = (list(_followed(editor, model, fields)) for fields in (old, new))
    going = [one for one in before if one.spec not in {other.spec for other in after}]
    for one in going:
        do(editor, "Drop", one.spec, ddl.drop_follower, one.source.table, one.spec.collection)
    yield
    for one in after:
        if one not in before:
            do(editor, "Attach", one.spec, ddl.attach_beside, one.spec, one.source)
    for one in going:
        do(editor, "Pass on the name of", one.spec, ddl.pass_name_on, one.spec.collection)


def _referring(editor: Any, old: Any, new: Any) -> Iterator[tuple[Any, _Fields, _Fields]]:
    """The models whose foreign keys change their type with this field, and their fields."""
    connection = editor.connection
    if old.unique and new.unique and old.db_type(connection) != new.db_type(connection):
        for relations in _related_non_m2m_objects(old, new):
            was, now = (one.related_model._meta for one in relations)
            if now.managed:
                yield now.model, was.local_concrete_fields, now.local_concrete_fields


def do(editor: Any, verb: str, spec: CollectionSpec, work: Callable[..., None], *args: Any) -> None:
    if editor.collect_sql:
        editor.collected_sql.append(f"-- {verb} collection {spec.collection!r}, from Python")
        return
    try:
        with transaction.atomic(editor.connection.alias):
            work(connections.runner(editor.connection), *args)
    except DatabaseError as error:
        raise errors.ours(error.__cause__ or error) from error


def _wrap(name: str, fields: Callable[..., tuple[_Fields, _Fields]]) -> None:
    """`fields` takes the model's fields and the method's, and gives those before and after."""
    original = getattr(DatabaseSchemaEditor, name)

    @wraps(original)
    def method(editor: Any, model: Any, *args: Any, **kwargs: Any) -> Any:
        given = (*args, *(kwargs[one] for one in _FIELD_ARGUMENTS if one in kwargs))
        changes = [(model, *fields(model._meta.local_concrete_fields, *given))]
        if name == "alter_field":
            changes += _referring(editor, *given[:2])
        with ExitStack() as stack:
            for change in changes:
                stack.enter_context(_changing(editor, *change))
            return original(editor, model, *args, **kwargs)

    setattr(DatabaseSchemaEditor, name, method)


def _without(fields: _Fields, *going: Any) -> list[Any]:
    return [field for field in fields if field.name not in {one.name for one in going}]


_FIELD_ARGUMENTS = ("field", "old_field", "new_field")

_wrap("create_model", lambda own: ((), own))
_wrap("delete_model", lambda own: (own, ()))
_wrap("add_field", lambda own, field: (_without(own, field), [*_without(own, field), field]))
_wrap("remove_field", lambda own, field: ([*_without(own, field), field], _without(own, field)))
_wrap(
    "alter_field",
    lambda own, old, new, *_: ([*_without(own, old, new), old], [*_without(own, old, new), new]),
)
