"""The named statements of sql/queries."""

import re
from functools import cache
from pathlib import Path

SQL_FOLDER = Path(__file__).parent / "sql"

_NAMED = re.compile(r"^-- name: (\w+)\n(?:--.*\n)*((?s:.*?));$", re.MULTILINE)


@cache
def named(vector_schema: str) -> dict[str, str]:
    text = "\n".join(path.read_text("utf-8") for path in sorted(SQL_FOLDER.glob("queries/*.sql")))
    return dict(_NAMED.findall(text.replace("{vector}", vector_schema.replace("%", "%%"))))
