"""The public names and signatures of whichever slosh_db is imported."""

import inspect
import json
from importlib import import_module

from slosh_db.cli import main

MODULES = ["", ".embedding", ".hashing", ".formats", ".orm"]
if hasattr(import_module("slosh_db"), "Hits"):  # from 705079d on
    MODULES += [".django", ".evaluation", ".plots", ".sklearn"]
BY_PATH = [".orm.column:PointsType", ".evaluation:evaluate", ".evaluation:Measurement"]
# What collections use of these classes is no part of the manual.
INTERNAL = {"Embedding", "HashFamily"}
DOCUMENTED = {"embed", "embed_many", "fit", "length", "sketch", "recover"}


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:
        return []
    return [
        [p.name, p.kind.name, None if p.default is p.empty else plain(p.default)] for p in found
    ]


def plain(default):
    return "callable" if callable(default) else repr(default)


def python_names():
    objects = {}
    for path in MODULES:
        module = import_module("slosh_db" + path)
        objects |= {f"{path}:{name}": getattr(module, name) for name in module.__all__}
    for name in BY_PATH:
        path, attribute = name.split(":")
        objects[name] = getattr(import_module("slosh_db" + path), attribute)

    found = {}
    for name, value in objects.items():
        made_by_us = name in (":Collection", ":Database")
        found[name] = [] if made_by_us else parameters(value)
        if not inspect.isclass(value):
            continue
        restricted = INTERNAL & {base.__name__ for base in value.__mro__}
        for base in value.__mro__:
            for member, item in vars(base).items() if "slosh_db" in base.__module__ else ():
                if not member.startswith("_") and (member in DOCUMENTED or not restricted):
                    found.setdefault(
                        f"{name}.{member}", parameters(item) if inspect.isfunction(item) else []
                    )
    return found


def flags():
    return {
        f"{name} {flag}": sorted(getattr(param.type, "choices", ()))
        for name, command in {"": main, **main.commands}.items()
        for param in command.params
        for flag in [*param.opts, *param.secondary_opts]
    } | {name: [] for name in main.commands}


if __name__ == "__main__":
    print(json.dumps({"python": python_names(), "cli": flags()}))
