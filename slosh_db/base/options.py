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


def within(name: str, value: object, low: float, high: float) -> float:
    number = real(name, value)
    if not low <= number <= high:
        raise InvalidInput(f"{name} must be from {low} to {high}, not {value!r}")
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
    """Build from a name such as `pstable`, or a call such as `PStable(tables=4)`.

    An option's value may be such a call too. It takes the defaults from the call around it.
    """
    name, bracket, arguments = text.partition("(")
    cls = _named(name, registry)
    try:
        call = ast.parse(f"f({arguments.strip() if bracket else ')'}", mode="eval").body
        return _built(cls, call, registry, defaults)
    except InvalidInput:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise InvalidInput(
            f"cannot read the options {quoted('(' + arguments)}: "
            "write them as in Python, such as (count=64, landmarks='grid')"
        ) from None


def _named(name: str, registry: Mapping[str, type[T]]) -> type[T]:
    by_name = {kind.lower(): cls for kind, cls in registry.items()}
    cls = by_name.get(name.strip().lower().replace("-", "").replace("_", ""))
    if cls is None:
        raise InvalidInput(f"{quoted(name)} is not one of {', '.join(registry)}")
    return cls


def _built(
    cls: Any, call: ast.expr, registry: Mapping[str, type[T]], defaults: dict[str, Any]
) -> T:
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name) or call.args:
        raise SyntaxError
    known = [field.name for field in fields(cls)]
    given, nested = dict(defaults), {}
    for item in call.keywords:
        option = choice(f"an option of {cls.__name__}", str(item.arg), known)
        if isinstance(item.value, ast.Call) and isinstance(item.value.func, ast.Name):
            nested[option] = _named(item.value.func.id, registry), item.value
        else:
            given[option] = ast.literal_eval(item.value)
    inherited = {option: given[option] for option in defaults}
    for option, (inner, inner_call) in nested.items():
        given[option] = _built(inner, inner_call, registry, inherited)
    built: T = cls(**given)
    return built
