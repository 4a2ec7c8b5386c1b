"""The model field, and its form field."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

from django import forms
from django.core import checks
from django.core.exceptions import FieldDoesNotExist, ValidationError
from django.db import models

from slosh_db.base import options
from slosh_db.base.points import Floats, check_set
from slosh_db.django import connections
from slosh_db.django.points import Points, PointsAttribute, is_empty, listed
from slosh_db.embedding import Embedding
from slosh_db.hashing import HashFamily
from slosh_db.orm_shared import arrays, client_vectors
from slosh_db.orm_shared.spec import CollectionSpec, names
from slosh_db.records import check_name
from slosh_db.storage import wire


class _Row(NamedTuple):
    """A row's set on its way to being saved."""

    points: Any
    weights: Any = None


class _Text(str):
    row: _Row | None = None


class _Binary(arrays.ArrayParam):
    row: _Row | None = None


class _EmptyValues(list[Any]):
    """Django tests `value in empty_values`, and an array's == has no single answer."""

    def __contains__(self, value: object) -> bool:
        return is_empty(value)


class SetField(models.Field):  # type: ignore[misc]
    """A field of points that a collection follows, keyed by the model's primary key.

    It is float8[] in the database, and an (n, dim) NumPy array in Python. Migrations create and
    drop the collection with the field.

    Args:
        collection: The collection's name. "%(app_label)s" and "%(class)s" in it stand for the
            model's, so that each child of an abstract model can have its own.
        dim: How many coordinates a point has.
        preset: The options for a kind of data, as for `Database.create_collection`.
        embedding: An embedding or its name, in place of a preset. SQL must be able to compute it.
        hashing: A hash family or its name.
        normalize: "center", "unit", "lonlat" or "cosine".
        weights_field: A field of the same model, with an array of one weight for each point.
        metadata_fields: Fields to copy into each set's metadata under their columns' names, for
            searches from SQL, the CLI and the Python client. `nearest` needs none.
        auto_index: Whether a process that writes rows builds the index in the background.
        **field_options: Those of any field, such as `null` and `db_column`.

    Raises:
        InvalidInput: If an option cannot be used. Saving a row raises it for a malformed set, where
            `full_clean` raises a ValidationError.
    """

    description = "A set of points"
    descriptor_class = PointsAttribute
    empty_strings_allowed = False
    empty_values = _EmptyValues(models.Field.empty_values)
    non_db_attrs = (*models.Field.non_db_attrs, "auto_index")

    def __init__(
        self,
        collection: str,
        dim: int,
        *,
        preset: str | None = None,
        embedding: Embedding | str | None = None,
        hashing: HashFamily | str | None = None,
        normalize: str | None = None,
        weights_field: str | None = None,
        metadata_fields: Sequence[str] = (),
        auto_index: bool = True,
        **field_options: Any,
    ) -> None:
        self.spec = CollectionSpec.define(collection, dim, preset, embedding, hashing, normalize)
        self.weights_field = weights_field and names("weights_field", [weights_field])[0]
        self.metadata_fields = names("metadata_fields", metadata_fields)
        self.auto_index = options.flag("auto_index", auto_index)
        super().__init__(**field_options)

    def contribute_to_class(self, cls: Any, name: str, *args: Any, **kwargs: Any) -> None:
        super().contribute_to_class(cls, name, *args, **kwargs)
        if not cls._meta.abstract:
            collection = self.spec.collection.replace("%(class)s", cls._meta.model_name)
            collection = collection.replace("%(app_label)s", cls._meta.app_label.lower())
            self.spec = replace(self.spec, collection=check_name(collection))
        _teach_rest_framework()

    def deconstruct(self) -> tuple[str, str, list[Any], dict[str, Any]]:
        name, path, args, given = super().deconstruct()
        ours = vars(self.spec) | {
            "weights_field": self.weights_field,
            "metadata_fields": list(self.metadata_fields) or None,
            "auto_index": None if self.auto_index else False,
        }
        given |= {option: value for option, value in ours.items() if value is not None}
        return name, path.replace("slosh_db.django.field.", "slosh_db.django."), args, given

    def check(self, **kwargs: Any) -> list[Any]:
        meta, problems = self.model._meta, []
        if meta.pk is not None and meta.pk.column is None:
            problems.append("A SetField needs a primary key of one column.")
        taken = [one.spec.collection for one in meta.local_fields if isinstance(one, SetField)]
        if taken.count(self.spec.collection) > 1:
            problems.append("Each SetField of a model needs a collection of its own.")
        for name in filter(None, (self.weights_field, *self.metadata_fields)):
            try:
                if meta.get_field(name) not in meta.local_concrete_fields:
                    raise FieldDoesNotExist
            except FieldDoesNotExist:
                problems.append(f"{name!r} is not a field in the table of {meta.label}.")
        errors = [checks.Error(problem, obj=self, id="slosh_db.E001") for problem in problems]
        return [*super().check(**kwargs), *errors]

    def db_type(self, connection: Any) -> str:
        return "double precision[]"

    def select_format(self, compiler: Any, sql: str, params: Any) -> tuple[str, Any]:
        return (sql if compiler.query.subquery else f"array_send(({sql})::float8[])"), params

    def from_db_value(self, value: Any, expression: Any, connection: Any) -> Floats | None:
        return None if value is None else arrays.read(value)

    def to_python(self, value: Any) -> Floats | None:
        if value is None:
            return None
        try:
            return self._checked(json.loads(value) if isinstance(value, str) else value)
        except ValueError as error:
            raise ValidationError(str(error), code="invalid_set") from error

    def value_to_string(self, obj: Any) -> str:
        return json.dumps(self._checked(self.value_from_object(obj)).tolist())

    def formfield(self, **kwargs: Any) -> Any:
        return super().formfield(**{"form_class": _FormField, **kwargs})

    def pre_save(self, model_instance: Any, add: bool) -> Any:
        points = super().pre_save(model_instance, add)
        if self.weights_field is None or points is None or hasattr(points, "resolve_expression"):
            return points
        return _Row(points, vars(model_instance).get(self.weights_field))

    def get_prep_value(self, value: Any) -> Any:
        return None if value is None else self._checked(value).view(Points)

    def get_db_prep_value(self, value: Any, connection: Any, prepared: bool = False) -> Any:
        if value is None or hasattr(value, "as_sql"):
            return value
        points = self._checked(value)
        binary = connections.sends_binary(connection)
        return _Binary(points) if binary else _Text(wire.numbers_literal(points))

    def get_db_prep_save(self, value: Any, connection: Any) -> Any:
        row = value if isinstance(value, _Row) else _Row(value)
        param = self.get_db_prep_value(row.points, connection)
        if isinstance(param, _Text | _Binary):
            param.row = row
        return param

    def get_placeholder_sql(self, value: Any, compiler: Any, connection: Any) -> Any:
        """From 6.1 on, Django calls this in place of `get_placeholder`."""
        if hasattr(value, "as_sql"):
            return compiler.compile(value)
        return self.get_placeholder(value, compiler, connection), (value,)

    def get_placeholder(self, value: Any, compiler: Any, connection: Any) -> str:
        """The vector is stashed by the statement itself, which may be a transaction of its own."""
        if hasattr(value, "as_sql"):
            return "%s"
        row = getattr(value, "row", None)
        copy = row and self._copy(compiler, connection)
        # An entry has only digits, letters and the punctuation of numbers.
        if copy and row and (entry := copy.stash_entries([row])):
            return f"CASE WHEN slosh._stash('{entry}') THEN (%s)::float8[] END"
        return "(%s)::float8[]"

    def _copy(self, compiler: Any, connection: Any) -> client_vectors.EncoderCopy | None:
        """The collection's encoder, looked up once for all the rows of a statement."""
        known: dict[SetField, client_vectors.EncoderCopy | None] = vars(compiler).setdefault(
            "slosh_copies", {}
        )
        if self not in known and hasattr(self, "model"):
            place = connections.place_of(connection, self)
            copy = known[self] = client_vectors.copy_of(connections.runner(connection), place)
            if copy is not None and self.auto_index:
                connections.note_write(connection, compiler, copy)
        return known.get(self)

    def _checked(self, value: Any) -> Floats:
        return check_set(value, None, self.spec.dim, "the set").points


class _FormField(forms.JSONField):  # type: ignore[misc]
    """The points as JSON text."""

    def prepare_value(self, value: Any) -> Any:
        return super().prepare_value(listed(value))

    def has_changed(self, initial: Any, data: Any) -> bool:
        return bool(super().has_changed(listed(initial), data))


@cache
def _teach_rest_framework() -> None:
    """It is imported with the first model, since by then there are settings."""
    with suppress(ImportError):
        from slosh_db.django import rest

        rest.register(SetField)
