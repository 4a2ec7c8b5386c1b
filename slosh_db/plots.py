"""Pictures of search results and of evaluations, as matplotlib figures. Needs the `plot` extra."""

import io
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from slosh_db.base.display import printable
from slosh_db.base.extras import require
from slosh_db.base.points import Floats, PointSet, check_set
from slosh_db.collection import Collection
from slosh_db.embedding.normalize import normalized
from slosh_db.errors import InvalidInput
from slosh_db.evaluation import Measurement
from slosh_db.records import Hit, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["neighbors", "neighbors_of_many", "recall_against_time"]

_ACROSS = 6
_MOST_POINTS = 4000
_QUERY, _HIT, _FAINT = "#d1495b", "#00798c", "#c9c9c9"


def neighbors(collection: Collection, query: ArrayLike | Record, hits: Sequence[Hit]) -> "Figure":
    """Draw a query, and each of its first 23 hits in a panel with the query in grey behind it.

    Sets are shown as the search compared them. Above three dimensions, they are projected on their
    two principal axes.

    Args:
        collection: The collection that was searched.
        query: The query's points, or its `Record`.
        hits: What the search returned.

    Returns:
        A figure. A notebook shows it, and its `savefig` writes it.

    Raises:
        MissingExtra: If matplotlib is not installed.
    """
    return neighbors_of_many(collection, [(query, hits)])


def neighbors_of_many(
    collection: Collection, results: Sequence[tuple[ArrayLike | Record, Sequence[Hit]]]
) -> "Figure":
    """As `neighbors`, with a row for each (query, hits) of `results`, and five hits in a row.

    Returns:
        A figure.

    Raises:
        InvalidInput: If there are no results.
    """
    if not results:
        raise InvalidInput("there is no query to draw")
    shown = _ACROSS - 1 if len(results) > 1 else 4 * _ACROSS - 1
    across = min(_ACROSS, 1 + max(len(hits) for _, hits in results))
    down = max(len(results), math.ceil((1 + len(results[0][1][:shown])) / across))
    figure = _figure(2.6 * across, 3.1 * down)
    marks = ".-" if collection.embedding.ordered else "."
    for row, (given, hits) in enumerate(results):
        query = given if isinstance(given, Record) else Record("", given)
        records = [query, *(collection.get(hit.key) for hit in hits[:shown])]
        sets = _drawable(records, collection)
        titles = [f"query {query.key}", *(f"{h.key}\n{h.distance:.4g}" for h in hits[:shown])]
        for column, (points, title) in enumerate(zip(sets, titles, strict=True)):
            kind = "3d" if points.shape[1] == 3 else None
            axes = figure.add_subplot(down, across, row * across + column + 1, projection=kind)
            if column:
                axes.plot(*sets[0].T, marks, color=_FAINT, markersize=2)
            axes.plot(*points.T, marks, color=_HIT if column else _QUERY, markersize=3)
            if collection.embedding.ordered:  # a ring marks where the path starts
                axes.plot(*points[:1].T, "o", color="black", fillstyle="none")
            _frame(axes, np.concatenate(sets), collection)
            lines = (printable(line)[-32:] for line in title.rsplit("\n", column and 1))
            axes.set_title("\n".join(lines), fontsize=9, parse_math=False)
    if collection.dim > 3:
        figure.supxlabel("projected on the two principal axes of each query and its hits", size=9)
    return figure


def recall_against_time(measured: Sequence[Measurement], k: int = 10) -> "Figure":
    """Draw what `evaluation.evaluate` has `measured` for searches of `k` hits.

    Returns:
        A figure.

    Raises:
        MissingExtra: If matplotlib is not installed.
    """
    figure = _figure(6, 4)
    axes = figure.add_subplot(xlabel="median milliseconds", ylabel=f"measured recall@{k}")
    for one in measured:
        axes.plot(one.median_ms, one.recall, "o", label=f"asked for {one.asked:g}")
    figure.legend(loc="outside right upper")
    axes.set_xlim(0, 1.25 * max(one.median_ms for one in measured))
    axes.grid(alpha=0.3)
    return figure


def _figure(width: float, height: float) -> "Figure":
    figure: Figure = require("matplotlib.figure", "plot").Figure(
        figsize=(width, height), layout="constrained"
    )
    # Without pyplot, a notebook would print only the figure's name.
    figure._repr_png_ = lambda: _png(figure)  # type: ignore[attr-defined]
    return figure


def _png(figure: "Figure") -> bytes:
    figure.savefig(buffer := io.BytesIO(), format="png")
    return buffer.getvalue()


def _drawable(records: list[Record], collection: Collection) -> list[Floats]:
    """The sets as the search compared them, in two or three dimensions."""
    checked: list[PointSet] = [
        check_set(one.points, one.weights, collection.dim, "the query") for one in records
    ]
    if collection.normalize != "lonlat":
        checked = [normalized(one, collection.normalize) for one in checked]
        checked = collection.embedding.aligned(checked)
    sets = [one.points for one in checked]
    sets = [points[:: len(points) // _MOST_POINTS + 1] for points in sets]
    dim = sets[0].shape[1]
    if dim == 1:
        return [np.column_stack([np.sort(s[:, 0]), np.linspace(0, 1, len(s))]) for s in sets]
    if dim <= 3:
        return sets
    pooled = np.concatenate(sets)
    axes = np.linalg.eigh(np.cov(pooled.T, bias=True))[1][:, :-3:-1]
    return [(points - pooled.mean(axis=0)) @ axes for points in sets]


def _frame(axes: Any, points: Floats, collection: Collection) -> None:
    """Fit a square or a cube around the points, with so few ticks that long labels stay apart."""
    middle, spans = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0)
    units = np.ones(len(middle))  # how long a step of 1 is drawn on each axis
    if collection.normalize == "lonlat":  # a degree of longitude shrinks towards the poles
        units[0] = max(math.cos(math.radians(middle[1])), 0.1)
    elif collection.dim == 1:  # the second axis is a share from 0 to 1, and fills the height
        units[1] = spans[0] or 1
    halves = 0.53 * ((spans * units).max() or 1) / units
    for name, center, half in zip("xyz", middle, halves, strict=False):
        getattr(axes, f"set_{name}lim")(center - half, center + half)
        getattr(axes, f"{name}axis").get_offset_text().set_fontsize(6)
    axes.set_box_aspect(1 if len(middle) == 2 else (1, 1, 1))
    axes.locator_params(nbins=3, steps=[1, 2, 3, 4, 5, 10])
    axes.ticklabel_format(useOffset=False, scilimits=(-5, 9))
    axes.tick_params(labelsize=6)
