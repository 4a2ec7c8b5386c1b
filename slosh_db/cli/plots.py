"""Write the library's figures to files."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from slosh_db import InvalidInput, plots
from slosh_db.evaluation import Measurement


def recall_against_time(measured: Sequence[Measurement], k: int, path: Path) -> None:
    save(plots.recall_against_time(measured, k), path)


def save(figure: Any, path: Path) -> None:
    if path.suffix.lower()[1:] not in figure.canvas.get_supported_filetypes():
        raise InvalidInput(f"{path}: a plot's name must end in .png, .svg or .pdf")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # such letters are drawn as boxes
        try:
            figure.savefig(path, dpi=110)
        except OSError as error:
            raise InvalidInput(f"cannot write {path}: {error.strerror}") from error
