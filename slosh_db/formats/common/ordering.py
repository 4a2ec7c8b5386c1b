"""Numbers and times as ranks that sort exactly.

A float cannot tell nanoseconds apart, so a rank is a complex number, which NumPy sorts by its real
part first. That part is the nearest float, or a time's whole seconds. The other holds the rest.
"""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common import scalars
from slosh_db.formats.common.messages import excerpt

Ranks = NDArray[np.complex128]

MISSING = complex(math.nan)

_TIME_MARK = 1e12  # added to a time's nanoseconds, to tell times from numbers
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_PLAIN_TIME = re.compile(r"(19|20)\d\d-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?Z?", re.ASCII)
_FINE_DIGITS = re.compile(r"[.,]\d{6}(\d{1,3})")


def are_times(ranks: Ranks) -> NDArray[np.bool_]:
    return ranks.imag >= _TIME_MARK


def of_array(values: NDArray[Any]) -> Ranks:
    """Of numbers, times or durations in NumPy's own types."""
    ranks = np.zeros(len(values), np.complex128)
    if values.dtype.kind in "mM":
        seconds = values.astype(f"{values.dtype.kind}8[s]")
        ranks.real = np.where(np.isnat(values), math.nan, seconds.view(np.int64))
        ranks.imag = (values - seconds).astype("m8[ns]").view(np.int64) + _TIME_MARK
    elif values.dtype.kind in "iu" and values.dtype.itemsize == 8:
        high, low = (values >> 32) * 2.0**32, (values & 0xFFFFFFFF).astype(np.float64)
        ranks.real = high + low
        ranks.imag = high - ranks.real + low
    else:
        ranks.real = values
    return ranks


def of_values(
    values: Sequence[Any], time_format: str | None, decimal: str | None = None
) -> tuple[Ranks, dict[int, str]]:
    """The ranks, and for each row that has none although it is not empty, the cause."""
    if time_format is None and all(isinstance(v, str) and _PLAIN_TIME.fullmatch(v) for v in values):
        with suppress(ValueError):
            return of_array(np.array([value.rstrip("Z") for value in values], "M8[ns]")), {}
    ranks, causes = np.full(len(values), MISSING), {}
    for row, value in enumerate(values):
        try:
            ranks[row] = of_value(value, time_format, decimal)
        except InvalidInput as error:
            causes[row] = str(error)
    return ranks, causes


def of_value(value: Any, time_format: str | None, decimal: str | None = None) -> complex:
    """MISSING for an empty value. The error's words follow the name of the column."""
    if scalars.is_missing(value):
        return MISSING
    if isinstance(value, date | time | timedelta):
        if time_format is not None:
            raise InvalidInput("holds times already, so --time-format does not apply")
        return _of_time(value)
    text = scalars.key_text(value).strip()
    if time_format is not None:
        try:
            return _of_time(datetime.strptime(text, time_format))
        except (ValueError, re.error):
            raise InvalidInput(
                f"has {excerpt(text)}, which is no time of the form {quoted(time_format)}"
            ) from None
    if isinstance(value, Real | Decimal | str):
        plain = scalars.with_point(text, decimal)
        if math.isfinite(number := scalars.number(plain)):
            rest = float(Decimal(plain) - Decimal(repr(number) if "." in plain else number))
            return complex(number, min(rest, _TIME_MARK / 2))
    try:
        moment = datetime.fromisoformat(text.upper().removesuffix(" UTC"))
    except ValueError:
        raise InvalidInput(
            f"has {excerpt(text)}, which is neither a number nor an ISO 8601 time such as "
            "2024-01-31 08:00. Give its form with --time-format, such as '%d/%m/%Y %H:%M'"
        ) from None
    fine = _FINE_DIGITS.search(text)  # Python stops at microseconds
    return _of_time(moment) + (1j * int(fine[1].ljust(3, "0")) if fine else 0)


def _of_time(value: date | time | timedelta) -> complex:
    if isinstance(value, time):
        value = datetime.combine(_EPOCH, value)
    elif isinstance(value, date) and not isinstance(value, datetime):
        value = datetime.combine(value, time())
    if isinstance(value, datetime):
        value = (value if value.tzinfo else value.replace(tzinfo=UTC)) - _EPOCH
    nanoseconds = 1000 * value.microseconds + getattr(value, "nanoseconds", 0)  # pandas has these
    return complex(86_400 * value.days + value.seconds, _TIME_MARK + nanoseconds)
