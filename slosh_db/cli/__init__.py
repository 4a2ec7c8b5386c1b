"""The `slosh` command. Commands import the library only when they run, so --help is quick."""

from slosh_db.cli import containing, demo, evaluate, ingest, manage, search, server, upkeep
from slosh_db.cli.app import main

__all__ = [
    "containing",
    "demo",
    "evaluate",
    "ingest",
    "main",
    "manage",
    "search",
    "server",
    "upkeep",
]
