"""What the layers for SQLAlchemy and Django have in common. Nothing here is public."""

from collections.abc import Sequence
from typing import Any, Protocol


class Run(Protocol):
    """Runs a statement in the application's own transaction. %s stands for each parameter."""

    def __call__(self, statement: str, /, *params: Any) -> Sequence[Sequence[Any]]: ...
