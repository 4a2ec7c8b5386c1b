"""A set as nested lists in Django REST framework."""

from typing import Any

from rest_framework import serializers

from slosh_db.django.points import listed


class _PointsField(serializers.ModelField):  # type: ignore[misc]
    """The model's field checks what comes in."""

    get_attribute = serializers.Field.get_attribute

    def to_representation(self, value: Any) -> Any:
        return listed(value)


def register(model_field: type) -> None:
    serializers.ModelSerializer.serializer_field_mapping.setdefault(model_field, _PointsField)
