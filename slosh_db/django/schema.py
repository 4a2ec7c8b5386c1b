"""Create and drop collections as Django's schema editor changes their tables.

Django gives a field no say in that, so five of the editor's methods get a wrapper. Each compares
the model's set fields before and after, in the migration's own transaction.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, NamedTuple

from django.db import DatabaseError, transaction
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
    key_type: str  # another type may give the keys other texts


def _followed(editor: Any, model: Any, fields: _Fields) -> list[_Followed]:
    columns = {field.name: field.column for field in fields}
    key = next((field for field in fields if field.primary_key), None)
    # Between two operations of a migration, a field that a set field names may be missing.
    return [
        _Followed(
            field.spec,
            Source(
                editor.quote_name(model._meta.db_table),
                key.column,
                field.column,
                columns.get(field.weights_field),
                tuple(columns[name] for name in field.metadata_fields if name in columns),
            ),
            key.db_type(editor.connection),
        )
        for field in fields
        if isinstance(field, SetField) and key is not None
    ]


@contextmanager
def _changing(editor: Any, model: Any, old: _Fields, new: _Fields) -> Iterator[None]:
    before, after = _followed(editor, model, old), _followed(editor, model, new)
    staying = {one.spec for one in after}
    for one in before:
        if one.spec not in staying:
            _do(
                editor,
                "Drop",
                ddl.drop_follower,
                one,
                one.source.table,
                one.spec.collection,
            )
    yield
    for one in after:
        if one not in before:
            _do(editor, "Attach", ddl.attach, one, one.spec, one.source, False, True)


def _do(editor: Any, verb: str, work: Callable[..., None], one: _Followed, *args: Any) -> None:
    if editor.collect_sql:
        editor.collected_sql.append(f"-- {verb} collection {one.spec.collection!r}, from Python")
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
        with _changing(editor, model, *fields(model._meta.local_concrete_fields, *given)):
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
