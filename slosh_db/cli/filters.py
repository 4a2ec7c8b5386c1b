"""Say why a filter matches nothing, where that can be seen."""

import difflib
import json
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from typing import TYPE_CHECKING, Any

from slosh_db.cli.output import tell
from slosh_db.errors import quoted

if TYPE_CHECKING:
    from slosh_db import Collection

_OPERATORS = ("eq", "ne", "in", "nin", "gt", "gte", "lt", "lte", "exists", "contains", "not")
_KINDS = {str: "text", bool: "true or false", list: "a list", dict: "an object"}
_SAMPLE = 50


def explain_no_match(collection: "Collection", where: dict[str, Any] | None) -> None:
    if not where or collection.count(where=where) or not collection.count():
        return
    tell("No set matches the filter.")
    for reason in dict.fromkeys(_reasons(collection, where)):
        tell(reason)


def _reasons(collection: "Collection", where: dict[str, Any]) -> Iterator[str]:
    for field, test in where.items():
        if field in ("$and", "$or"):
            for part in test:
                yield from _reasons(collection, part)
        elif field != "$not" and not collection.count(where={field: test}):
            yield from _field_reasons(collection, field, test)


def _field_reasons(collection: "Collection", field: str, test: Any) -> Iterator[str]:
    stored = [one[field] for one in _some_metadata(collection, {field: {"$exists": True}})]
    if not stored and field in ("and", "or", "not"):
        yield f"Did you mean {quoted('$' + field)}, with its $?"
    elif not stored:
        known = sorted({name for one in _some_metadata(collection, None) for name in one})
        close = difflib.get_close_matches(field, known, 1)
        others = f" Sets have {', '.join(map(quoted, known[:12]))}." if known else ""
        yield f"No set has the field {quoted(field)}." + (
            f" Did you mean {quoted(close[0])}?" if close else others
        )
    elif isinstance(test, dict) and (bare := [name for name in test if name in _OPERATORS]):
        yield f"Did you mean {quoted('$' + bare[0])}, with its $?"
    else:
        for value in _compared_values(test):
            if _kind(value) not in map(_kind, stored):
                advice = " $contains looks inside a list." if isinstance(stored[0], list) else ""
                yield (
                    f"{_shown(value)} is {_kind(value)}, but {quoted(field)} holds "
                    f"{_kind(stored[0])}, such as {_shown(stored[0])}.{advice}"
                )


def _compared_values(test: Any) -> Iterator[Any]:
    if not (isinstance(test, dict) and any(name.startswith("$") for name in test)):
        yield test
        return
    for operator, value in test.items():
        if operator == "$in":
            yield from value[:1]
        elif operator in ("$eq", "$gt", "$gte", "$lt", "$lte"):
            yield value


def _some_metadata(collection: "Collection", where: dict[str, Any] | None) -> list[Any]:
    records: Any = collection.records(where=where)
    with closing(records):
        return [record.metadata for record in islice(records, _SAMPLE)]


def _kind(value: Any) -> str:
    return "null" if value is None else _KINDS.get(type(value), "a number")


def _shown(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)[:60]
