"""What Pydantic and SQLModel need of a set column. Neither is imported unless it is in use."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, get_args, get_origin

import numpy as np
from sqlalchemy.orm import MappedColumn

from slosh_db.base.points import Floats


def core_schema(check: Callable[[Any], Floats], dim: int | None) -> Any:
    from pydantic_core import core_schema as schemas

    point = schemas.list_schema(schemas.float_schema(), min_length=dim, max_length=dim)
    lists = schemas.list_schema(point, min_length=1)
    return schemas.no_info_plain_validator_function(
        check,
        json_schema_input_schema=lists,
        serialization=schemas.plain_serializer_function_ser_schema(
            lambda points: np.asarray(points, np.float64).tolist(), return_schema=lists
        ),
    )


@cache
def accept_set_columns(module: Any) -> None:
    """SQLModel takes only a plain Column as `sa_column`, and has no hook for anything else.

    So its one function that looks at `sa_column` gets a wrapper, which unwraps ours.
    """
    if module is None:
        return
    original = module.get_column_from_field

    @wraps(original)
    def get_column_from_field(field: Any) -> Any:
        for holder in (field, *field.metadata):
            given = getattr(holder, "sa_column", None)
            if isinstance(given, MappedColumn) and "slosh" in given.column.info:
                column: Any = given.column
                column.type.as_lists = _is_list(field.annotation)
                return column
        return original(field)

    module.get_column_from_field = get_column_from_field


def _is_list(annotation: Any) -> bool:
    """Whether it is a list, perhaps an optional one."""
    return any((get_origin(one) or one) is list for one in (annotation, *get_args(annotation)))
