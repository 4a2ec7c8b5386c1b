"""Reading the SQL files, and the named statements of sql/queries."""

import re
from functools import cache
from pathlib import Path

from slosh_db.base import constants, limits

SQL_FOLDER = Path(__file__).parent / "sql"

_NAMED = re.compile(r"^-- name: (\w+)\n(?:--.*\n)*((?s:.*?));$", re.MULTILINE)


def read(path: Path) -> str:
    """A name in capitals and braces stands for that value in base/limits.py or constants.py."""

    def value(match: re.Match[str]) -> str:
        found = (vars(limits) | vars(constants))[match[1]]
        return str(found).strip("()").replace("e+", "e")

    return re.sub(r"\{([A-Z][A-Z0-9_]*)\}", value, path.read_text("utf-8"))


@cache
def named(vector_schema: str) -> dict[str, str]:
    text = "\n".join(map(read, sorted(SQL_FOLDER.glob("queries/*.sql"))))
    return dict(_NAMED.findall(text.replace("{vector}", vector_schema.replace("%", "%%"))))
