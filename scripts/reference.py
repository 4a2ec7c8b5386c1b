"""Prints docs/reference.md, from the docstrings of the public modules."""

import inspect
import re
from collections.abc import Iterator
from importlib import import_module

MODULES = ("", "embedding", "hashing", "formats", "evaluation", "plots", "orm", "django", "sklearn")

_OPENING = """# Reference

Every public Python name. `python scripts/reference.py > docs/reference.md` writes this page from
the docstrings. The SQL functions are [listed with the SQL](sql.md#the-functions), and
`slosh --help` lists the commands."""
_SECTION = re.compile(r"^(Args|Returns|Yields|Raises|Attributes):$")


def page() -> str:
    return "\n\n".join([_OPENING, *(part for name in MODULES for part in _module(name))]) + "\n"


def public_objects() -> Iterator[tuple[str, object]]:
    for name in MODULES:
        yield from _exported(name)


def _exported(name: str) -> Iterator[tuple[str, object]]:
    module = import_module(f"slosh_db.{name}".rstrip("."))
    for exported in module.__all__:
        yield exported, (value := getattr(module, exported))
        for member, item in vars(value).items() if inspect.isclass(value) else ():
            own = inspect.isfunction(item) or isinstance(item, property)
            # An override of another library's hook has that library's docs.
            if own and item.__doc__ and not member.startswith("_"):
                yield f"{exported}.{member}", item


def _module(name: str) -> Iterator[str]:
    module = import_module(f"slosh_db.{name}".rstrip("."))
    yield f"## {module.__name__}\n\n{inspect.getdoc(module)}"
    for title, value in _exported(name):
        heading = "####" if "." in title else "###"
        yield f"{heading} {title}\n\n{_signature(title, value)}{_markdown(value.__doc__ or '')}"


def _signature(title: str, value: object) -> str:
    made_elsewhere = title in ("Collection", "Database", "Hits") or hasattr(value, "__table__")
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    if not callable(value) or made_elsewhere or is_error:
        return ""
    parameters = [
        one.replace(annotation=one.empty, default=_shown(one.default))
        for one in inspect.signature(value).parameters.values()
        if one.name != "self"
    ]
    return f"`{title}{inspect.Signature(parameters)}`\n\n".replace("=Ellipsis", "=...")


def _shown(default: object) -> object:
    plain = isinstance(default, str | int | float | tuple | None)
    return default if plain or default is inspect.Parameter.empty else ...


def _markdown(docstring: str) -> str:
    lines, section = [], None
    for line in inspect.cleandoc(docstring).splitlines():
        if match := _SECTION.match(line):
            section = match[1]
            lines.append(f"**{section}**\n")
        elif section and (item := re.match(r"    ([\w*, ]+): (.*)", line)) and section != "Returns":
            lines.append(f"- `{item[1]}`: {item[2]}")
        elif section and line.startswith(" "):
            lines.append(("  " if line.startswith(" " * 8) else "") + line.strip())
        else:
            section = None if line else section
            lines.append(line)
    return "\n".join(lines)


if __name__ == "__main__":
    print(page(), end="")
