"""A cytometer's channels: which of them measure the cell, and the names that files share."""

import re
from collections.abc import Sequence

# Matched without punctuation. Miltenyi's HDR channels hold the time, counts and the volume.
_BOOKKEEPING = re.compile(
    r"(event|acq|acquisition|elapsed)?(time|clock)(stamp)?([lm]sw|hi|lo|high|low|\d|[mu]?s|sec)?"
    r"|t[lm]sw|hdr(t|ce|se|v)|events?|index|counter|eventinfo"
    r"|(event|cell|file|sample|(orig)?row)(#|no|nr|num|number|count|counter|id|index|length)"
)
_PULSE = re.compile(r"[-_ ](a|h|w|area|height|width|lin|log)$", re.I)


def is_clock_or_counter(name: str) -> bool:
    return _BOOKKEEPING.fullmatch(re.sub(r"[^a-z\d#]", "", name.casefold())) is not None


def shared_names(markers: Sequence[str], detectors: Sequence[str]) -> list[str]:
    """Panels move a marker between detectors, so a channel goes by its marker if it has one.

    A marker on several channels gets the ending of each, as in CD3-A and CD3-H.
    """
    names = []
    for marker, detector in zip(markers, detectors, strict=True):
        if markers.count(marker) > 1 and marker and (pulse := _PULSE.search(detector)):
            marker += f"-{pulse[1] if pulse[1].lower() in ('lin', 'log') else pulse[1][0].upper()}"
        names.append(marker or detector)
    return [
        name
        if name == detector or [*names, *detectors].count(name) == 1
        else f"{marker} ({detector})"
        for name, marker, detector in zip(names, markers, detectors, strict=True)
    ]
