"""The fields of a JSON object, by name in any letter case."""

from collections.abc import Iterable
from typing import Any

from slosh_db.errors import InvalidInput, quoted
from slosh_db.formats.common.keys import joined_key, key_columns
from slosh_db.formats.common.scalars import key_text


class Fields:
    def __init__(self, value: dict[str, Any]) -> None:
        self._value = value
        self._taken: set[str] = set()

    def __contains__(self, name: str) -> bool:
        return self._spelled(name) in self._value

    def take(self, name: str) -> Any:
        self._taken.add(spelled := self._spelled(name))
        return self._value.get(spelled)

    def take_present(self, names: Iterable[str]) -> dict[str, Any]:
        return {name: self.take(name) for name in names if name in self}

    def require(self, names: Iterable[str | None], opening: str) -> None:
        for name in names:
            if name is not None and name not in self:
                raise InvalidInput(self.lacks(name, opening))

    def key(self, name: str) -> Any:
        if len(names := key_columns(name, self.__contains__)) > 1:
            return joined_key(key_text(self.take(one)) for one in names) or None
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
