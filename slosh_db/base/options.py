"""Checks of option values, and the lookup of embeddings and hash families by name."""

import ast
import math
from collections.abc import Collection, Mapping
from dataclasses import fields
from numbers import Integral, Real
from typing import Any, TypeVar

from slosh_db.errors import InvalidInput, quoted

T = TypeVar("T")

# The built-in types come first, because they are far quicker to test for.
_WHOLE, _REAL = (int, Integral), (float, Real)


def whole(name: str, value: object, low: int, high: int) -> int:
    if isinstance(value, bool) or not isinstance(value, _WHOLE) or not low <= int(value) <= high:
        raise InvalidInput(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def real(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, _REAL):
        raise InvalidInput(f"{name} must be a number, not {value!r}")
    try:
        return float(value)
    except OverflowError:
        raise InvalidInput(f"{name} is too large for a float") from None


def positive(name: str, value: object) -> float:
    number = real(name, value)
    if not 0 < number < math.inf:
        raise InvalidInput(f"{name} must be above 0 and finite, not {value!r}")
    return number


def recall(value: object) -> float:
    number = real("recall", value)
    if not 0 < number <= 1:
        raise InvalidInput("recall must be above 0 and at most 1")
    return number


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InvalidInput(f"{name} must be True or False, not {value!r}")
    return value


def choice(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InvalidInput(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def from_text(text: str, registry: Mapping[str, type[T]], **defaults: Any) -> T:
    """Build from a name such as `pstable`, or a call such as `PStable(tables=4)`."""
    name, bracket, arguments = text.partition("(")
    by_name = {kind.lower(): cls for kind, cls in registry.items()}
    cls: Any = by_name.get(name.strip().lower().replace("-", "").replace("_", ""))
    if cls is None:
        raise InvalidInput(f"{quoted(name)} is not one of {', '.join(registry)}")
    given = _keywords(arguments) if bracket else {}
    known = [field.name for field in fields(cls)]
    for option in given:
        choice(f"an option of {cls.__name__}", option, known)
    built: T = cls(**defaults | given)
    return built


def _keywords(arguments: str) -> dict[str, Any]:
    try:
        call = ast.parse(f"f({arguments.strip()}", mode="eval").body
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and not call.args:
            return {str(item.arg): ast.literal_eval(item.value) for item in call.keywords}
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        pass
    raise InvalidInput(
        f"cannot read the options {quoted('(' + arguments)}: "
        "write them as in Python, such as (count=64, landmarks='grid')"
    )
