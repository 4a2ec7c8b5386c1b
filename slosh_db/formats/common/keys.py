"""Keys that are made of several columns."""

from collections.abc import Callable, Iterable


def key_columns(key: str, is_column: Callable[[str], object] = lambda name: False) -> list[str]:
    """The columns that the option names. A comma separates them, unless it is in a name."""
    return [key] if is_column(key) else [name.strip() for name in key.split(",")]


def joined_key(parts: Iterable[str]) -> str:
    """Empty if a part is. Slashes in a part are escaped, so that other parts give another key."""
    first, *others = parts
    if not others:
        return first
    escaped = [part.replace("\\", "\\\\").replace("/", "\\/") for part in (first, *others)]
    return "/".join(escaped) if all(escaped) else ""
