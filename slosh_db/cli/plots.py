"""Pictures of search results and of evaluations."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from slosh_db import Collection, Hit, InvalidInput, Record
from slosh_db.base.extras import require
from slosh_db.base.points import Floats, PointSet
from slosh_db.cli.output import printable
from slosh_db.evaluation import Measurement

Figure = require("matplotlib.figure", "plot").Figure

_ACROSS = 6
_MOST_POINTS = 4000
_QUERY, _HIT, _FAINT = "#d1495b", "#00798c", "#c9c9c9"


def neighbors(
    collection: Collection, results: Sequence[tuple[Record, list[Hit]]], path: Path
) -> None:
    """One query gets a grid of up to 23 hits, and several get a row each."""
    shown = _ACROSS - 1 if len(results) > 1 else 4 * _ACROSS - 1
    across = min(_ACROSS, 1 + max(len(hits) for _, hits in results))
    down = (
        len(results) if len(results) > 1 else math.ceil((1 + len(results[0][1][:shown])) / across)
    )
    figure = Figure(figsize=(2.6 * across, 3.1 * down), layout="constrained")
    marks = ".-" if getattr(collection.embedding, "polyline", False) else "."
    for row, (query, hits) in enumerate(results):
        records = [query, *(collection.get(hit.key) for hit in hits[:shown])]
        sets = _drawable(records, collection.normalize)
        titles = [f"query {query.key}", *(f"{h.key}\n{h.distance:.4g}" for h in hits[:shown])]
        box = np.concatenate(sets).min(axis=0), np.concatenate(sets).max(axis=0)
        for column, (points, title) in enumerate(zip(sets, titles, strict=True)):
            projection = "3d" if points.shape[1] == 3 else None
            axes = figure.add_subplot(
                down, across, row * across + column + 1, projection=projection
            )
            if column:
                axes.plot(*sets[0].T, marks, color=_FAINT, markersize=2)
            axes.plot(*points.T, marks, color=_HIT if column else _QUERY, markersize=3)
            _frame(axes, *box)
            lines = (printable(line)[-32:] for line in title.rsplit("\n", column and 1))
            axes.set_title("\n".join(lines), fontsize=9, parse_math=False)
    if collection.dim > 3:
        figure.supxlabel(
            "projected on the two principal axes of each query and its hits", fontsize=9
        )
    _save(figure, path)


def recall_against_time(measured: Sequence[Measurement], k: int, path: Path) -> None:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.add_subplot(xlabel="median milliseconds", ylabel=f"measured recall@{k}")
    axes.plot(
        [one.median_ms for one in measured], [one.recall for one in measured], "o", color=_HIT
    )
    for one in measured:
        at = one.median_ms, one.recall
        axes.annotate(f"asked {one.asked:g}", at, (4, -11), textcoords="offset points", fontsize=8)
    axes.set_xlim(0, 1.25 * max(one.median_ms for one in measured))
    axes.grid(alpha=0.3)
    _save(figure, path)


def _drawable(records: list[Record], normalize: str | None) -> list[Floats]:
    """The sets as the search compared them, in two or three dimensions."""
    from slosh_db.embedding.normalize import normalized

    mode = None if normalize == "lonlat" else normalize
    sets = [normalized(PointSet(one.points, one.weights), mode).points for one in records]
    sets = [points[:: len(points) // _MOST_POINTS + 1] for points in sets]
    dim = sets[0].shape[1]
    if dim == 1:
        return [np.column_stack([np.sort(s[:, 0]), np.linspace(0, 1, len(s))]) for s in sets]
    if dim <= 3:
        return sets
    pooled = np.concatenate(sets)
    axes = np.linalg.eigh(np.cov(pooled.T, bias=True))[1][:, :-3:-1]
    return [(points - pooled.mean(axis=0)) @ axes for points in sets]


def _frame(axes: Any, low: Floats, high: Floats) -> None:
    middle, half = (low + high) / 2, 0.53 * ((high - low).max() or 1)
    for name, center in zip("xyz", middle, strict=False):
        getattr(axes, f"set_{name}lim")(center - half, center + half)
    axes.set_box_aspect(1 if len(middle) == 2 else (1, 1, 1))
    axes.tick_params(labelsize=6)


def _save(figure: Any, path: Path) -> None:
    if path.suffix.lower()[1:] not in figure.canvas.get_supported_filetypes():
        raise InvalidInput(f"{path}: a plot's name must end in .png, .svg or .pdf")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # such letters are drawn as boxes
        try:
            figure.savefig(path, dpi=110)
        except OSError as error:
            raise InvalidInput(f"cannot write {path}: {error.strerror}") from error
