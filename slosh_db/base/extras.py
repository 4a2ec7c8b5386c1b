"""Optional dependencies, imported when they are used."""

import json
import shlex
from importlib import import_module, metadata
from typing import Any

from slosh_db.errors import MissingExtra


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtra(
            f"this needs the {extra} extra ({error}). Install it with: {_install_command(extra)}"
        ) from error


def _install_command(extra: str) -> str:
    """Name the place that this copy came from, since that may not be a package index."""
    try:
        source = json.loads(metadata.distribution("slosh-db").read_text("direct_url.json") or "{}")
    except metadata.PackageNotFoundError:
        source = {}
    requirement = f"slosh-db[{extra}]"
    if "url" in source:
        requirement += f" @ {'git+' if 'vcs_info' in source else ''}{source['url']}"
    editable = "-e " if source.get("dir_info", {}).get("editable") else ""
    return f"pip install {editable}{shlex.quote(requirement)}"
