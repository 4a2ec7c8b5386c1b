"""The fields of a JSON object, by name in any letter case."""

from typing import Any

from slosh_db.errors import quoted


class Fields:
    def __init__(self, value: dict[str, Any]) -> None:
        self._value = value
        self._taken: set[str] = set()

    def __contains__(self, name: str) -> bool:
        return self._spelled(name) in self._value

    def take(self, name: str) -> Any:
        self._taken.add(spelled := self._spelled(name))
        return self._value.get(spelled)

    def key(self, name: str) -> Any:
        key = self.take(name)
        return int(key) if isinstance(key, float) and key.is_integer() else key

    def rest(self) -> list[str]:
        return [name for name in self._value if name not in self._taken]

    def lacks(self, name: str, opening: str) -> str:
        known = ", ".join(map(quoted, self._value)) or "none"
        return f"{opening} {quoted(name)}; its fields are {known}"

    def _spelled(self, name: str) -> str:
        if name in self._value:
            return name
        return next((one for one in self._value if one.strip().casefold() == name.casefold()), name)
