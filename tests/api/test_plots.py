"""Whether a plot can be read: its labels stay apart, and its proportions are true."""

from itertools import combinations

import numpy as np
import pytest

from slosh_db import Record, plots
from slosh_db.evaluation import Measurement


def drawn(db, name, center, size, **options):
    """The axes of a search among random sets that fill a box of this `size` around `center`."""
    sets = center + size * np.random.default_rng(0).uniform(-0.5, 0.5, (3, 40, len(center)))
    collection = db.create_collection(name, len(center), **options)
    collection.upsert([Record(i, points) for i, points in enumerate(sets)])
    figure = plots.neighbors(collection, sets[0], collection.neighbors(0, k=2))
    figure.draw_without_rendering()
    return figure.axes


def tick_labels(axis):
    """Matplotlib also makes labels for ticks beyond the limits, and does not draw those."""
    low, high = axis.get_view_interval()
    ticks = zip(axis.majorTicks, axis.get_majorticklocs(), strict=False)
    return [tick.label1 for tick, place in ticks if low <= place <= high]


def overlapping(texts):
    return [
        (first.get_text(), second.get_text())
        for first, second in combinations(texts, 2)
        if first.get_window_extent().overlaps(second.get_window_extent())
    ]


@pytest.mark.parametrize(
    ("center", "size", "normalize"),
    [
        pytest.param([-73.92, 40.75], 0.15, "lonlat", id="a harbour"),
        pytest.param([-122.4115, 37.8087], 0.0015, "lonlat", id="a berth"),
        pytest.param([-122.4115, 37.8087], 0.00007, "lonlat", id="a moored ship"),
        pytest.param([583_000, 4_500_000], 3, None, id="map coordinates"),
        pytest.param([0, 0, 0], 3.5, None, id="a shape"),
        pytest.param([583_000, 4_500_000, 20], 50, None, id="a scan"),
        pytest.param([-1000], 0.01, None, id="one dimension"),
    ],
)
def test_tick_labels_stay_apart_and_need_no_offset(db, name, center, size, normalize):
    panels = drawn(db, name, center, size, normalize=normalize)
    names = "xyz"[: max(len(center), 2)]
    every_axis = [getattr(axes, f"{name}axis") for axes in panels for name in names]
    assert min(len(tick_labels(axis)) for axis in every_axis) >= 2
    assert overlapping([label for axis in every_axis for label in tick_labels(axis)]) == []
    assert {axis.get_offset_text().get_text() for axis in every_axis} == {""}


def test_a_kilometre_east_is_as_long_as_a_kilometre_north(db, name):
    axes = drawn(db, name, [10, 60], 0.1, normalize="lonlat")[0]
    assert np.ptp(axes.get_xlim()) == pytest.approx(2 * np.ptp(axes.get_ylim()), rel=0.01)


def test_a_distribution_in_one_dimension_fills_the_height(db, name):
    assert drawn(db, name, [70], 150)[0].get_ylim() == pytest.approx((0, 1), abs=0.05)


def test_equal_measurements_keep_their_labels_apart():
    measured = [Measurement(asked, 1, 0.5, 0.6, None, None) for asked in (0.9, 0.99, 1)]
    figure = plots.recall_against_time(measured)
    figure.draw_without_rendering()
    labels = figure.legends[0].get_texts()
    assert (len(labels), overlapping(labels)) == (3, [])
