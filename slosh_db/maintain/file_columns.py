"""What a collection knows of its files' columns, so that later files can mean the same."""

import json

from slosh_db.catalog.state import CollectionState


def coordinates(state: CollectionState) -> tuple[list[str] | None, float | None]:
    """Their names, and the cofactor of their arcsinh scaling."""
    found = json.loads(state.pool.value("columns", collection=state.id) or "{}")
    return found.get("coords"), found.get("arcsinh")


def remember_coordinates(state: CollectionState, names: list[str], arcsinh: float | None) -> None:
    """The first names stay. A role that may write sets, but not the collection, changes nothing."""
    columns = json.dumps({"coords": names, "arcsinh": arcsinh})
    if state.pool.value("may_remember_columns"):
        state.pool.change("remember_columns", collection=state.id, columns=columns)


def metadata_type(state: CollectionState, field: str) -> str | None:
    """The JSON type of a field, if a sample of the sets that have it agree.

    The sets are asked, and no type is stored, since any client may write or delete them.
    """
    kind = state.pool.value("metadata_type", collection=state.id, field=field)
    return kind if kind in ("number", "boolean", "string") else None
