"""Figures of `Intervals`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from diffgames.inputs import DataError, as_names, limits
from diffgames.report.figures import COLOURS, GREY, Figure, legend, panels, plain
from diffgames.results.intervals import Intervals, Profile

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 30


def draw_pieces(panel: Axes, pieces: Sequence[tuple[float, tuple[float, float], str]]) -> None:
    """Each piece at its height and in its colour. One that has no end runs to the panel's edge."""
    finite = [(end, row) for row, ends, _ in pieces for end in ends if np.isfinite(end)]
    if not pieces:
        return
    panel.update_datalim(finite)
    panel.autoscale_view()
    edges = panel.set_xlim(panel.get_xlim())
    for row, ends, colour in pieces:
        panel.hlines(row, *np.clip(ends, *edges), color=colour)
        for side in np.flatnonzero(np.isinf(ends)):
            panel.plot(edges[side], row, marker="<>"[side], color=colour, clip_on=False)


def _require(intervals: Intervals) -> None:
    if not isinstance(intervals, Intervals):
        raise DataError("This plot needs the result of profile_intervals or confidence_set.")


def _view(own: Profile) -> tuple[float, float]:
    """The finite ends with room around them, and more where the set goes on."""
    ends = np.append(own.pieces[np.isfinite(own.pieces)], own.best)
    tried = np.abs(own.curve[:, 0] - own.best)
    width = np.ptp(ends) or float(np.median(tried)) or 1.0
    endless = np.isinf(own.pieces[[0, -1], [0, 1]]) if len(own.pieces) else np.zeros(2)
    low, high = (0.25 + 3 * endless) * width
    return ends.min() - low, ends.max() + high


def profile(intervals: Intervals, names: str | Sequence[str] | None = None) -> Figure:
    """The test's statistic at the values that the search tried, with the set shaded.

    >>> found = dg.profile_intervals(dg.MaximumLikelihood(game), markets, ["rivals"])
    >>> dg.plot.profile(found).axes[0].get_xlabel()
    'rivals'
    """
    _require(intervals)
    shown = as_names(names) or intervals.names
    limits.require_within("panels", len(shown), MOST_PANELS, "Name fewer.")
    figure, axes = panels(len(shown))
    for panel, name in zip(axes, shown, strict=True):
        own = intervals.profile(name)
        (values, statistics, critical), view = own.curve.T, _view(own)
        # Between the points, the statistic's root above its least value is nearly straight.
        grid = np.union1d(np.linspace(view[0], view[1], 200).clip(values[0], values[-1]), values)
        curve = (
            statistics.min() + np.interp(grid, values, np.sqrt(statistics - statistics.min())) ** 2
        )
        panel.plot(grid, curve, color=COLOURS[0], label="Statistic")
        panel.plot(values, statistics, ".", color=COLOURS[0])
        panel.plot(values, critical, "--", color=GREY, label="Critical value")
        if len(values) == 1:
            panel.plot(values, critical, "_", color=GREY, markersize=30)
        for piece in own.pieces:
            panel.axvspan(*np.clip(piece, *view), color=COLOURS[0], alpha=0.1, linewidth=0)
        top = max(2 * np.median(critical), 1.2 * statistics.min()) or 1.0
        panel.set(xlabel=plain(name), ylabel="Statistic", xlim=view, ylim=(0, top))
    legend(figure, axes[0])
    return figure


def region(intervals: Intervals) -> Figure:
    """The joint region of two names, from a search with `joint=True`.

    >>> estimator, names = dg.MaximumLikelihood(game), ["size", "rivals"]
    >>> found = dg.profile_intervals(estimator, markets, names, joint=True)
    >>> dg.plot.region(found).axes[0].get_ylabel()
    'rivals'
    """
    _require(intervals)
    if intervals.region is None:
        raise DataError("These sets have no joint region. Unless they are empty, pass joint=True.")
    first, second, excess = intervals.region
    # A cell that the search could not reach is outside.
    excess = np.where(np.isnan(excess), np.nanmax(np.abs(excess)), excess).T
    figure, (panel,) = panels(1, (5.0, 4.4))
    if excess.min() < 0:
        panel.contourf(first, second, excess, [excess.min() - 1, 0], colors=COLOURS[:1], alpha=0.25)
    if excess.min() < 0 < excess.max():
        panel.contour(first, second, excess, [0], colors=COLOURS[:1])
    panel.plot(*(own.best for own in intervals.profiles), "o", color=COLOURS[0])
    kind = "Region of best fit" if intervals.best_fit else "Joint confidence region"
    labels = dict(zip(("xlabel", "ylabel"), map(plain, intervals.names), strict=True))
    panel.set(**labels, title=f"{kind}, {100 * intervals.level:g}%")
    return figure
