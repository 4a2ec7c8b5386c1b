"""The migration operation for a field of the user's own type."""

from collections.abc import Sequence
from typing import Any

from django.db.migrations.operations.base import Operation

from slosh_db.django import schema
from slosh_db.embedding import Embedding
from slosh_db.hashing import HashFamily
from slosh_db.orm_shared import ddl
from slosh_db.orm_shared.spec import CollectionSpec, Source, names


class AttachField(Operation):  # type: ignore[misc]
    """Has a collection follow a field that is no `SetField`, stores its rows, and builds the index.

    The field may be one of GeoDjango's, an `ArrayField` of pgvector's fields, or a `JSONField`.
    Reversing the operation drops the collection.

    Args:
        model_name: The model, in the migration's app.
        name: The field.
        collection: The collection's name.
        dim: As for `SetField`, like `preset`, `embedding`, `hashing`, `normalize`, `weights_field`
            and `metadata_fields`.

    Raises:
        InvalidInput: If an option cannot be used, or when it is applied, the field or a row cannot.
    """

    reduces_to_sql = False

    def __init__(
        self,
        model_name: str,
        name: str,
        collection: str,
        dim: int,
        *,
        preset: str | None = None,
        embedding: Embedding | str | None = None,
        hashing: HashFamily | str | None = None,
        normalize: str | None = None,
        weights_field: str | None = None,
        metadata_fields: Sequence[str] = (),
    ) -> None:
        self.model_name, self.name, self._weights_field = model_name, name, weights_field
        self._spec = CollectionSpec.define(collection, dim, preset, embedding, hashing, normalize)
        self._metadata_fields = names("metadata_fields", metadata_fields)

    def describe(self) -> str:
        return f"Attach collection {self._spec.collection} to {self.model_name}.{self.name}"

    def state_forwards(self, app_label: str, state: Any) -> None:
        pass

    def database_forwards(self, app_label: str, editor: Any, before: Any, after: Any) -> None:
        if source := self._source(app_label, editor, after):
            schema.do(editor, "Attach", self._spec, ddl.attach, self._spec, source)

    def database_backwards(self, app_label: str, editor: Any, before: Any, after: Any) -> None:
        if source := self._source(app_label, editor, before):
            name = self._spec.collection
            schema.do(editor, "Drop", self._spec, ddl.drop_follower, source.table, name)

    def _source(self, app_label: str, editor: Any, state: Any) -> Source | None:
        model = state.apps.get_model(app_label, self.model_name)
        if not self.allow_migrate_model(editor.connection.alias, model):
            return None
        meta = model._meta.get_field(self.name).model._meta

        def column(name: str) -> str:
            return str(meta.get_field(name).column)

        return Source(
            editor.quote_name(meta.db_table),
            meta.pk.column,
            column(self.name),
            self._weights_field and column(self._weights_field),
            tuple(map(column, self._metadata_fields)),
        )
