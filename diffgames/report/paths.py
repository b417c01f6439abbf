"""The plot of a dynamic game's counterfactual."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from diffgames.inputs import DataError
from diffgames.report.figures import GREY, Figure, line, panels

if TYPE_CHECKING:
    from diffgames.inference.counterfactual import Counterfactual


def paths(result: Counterfactual, *, level: float = 0.95) -> Figure:
    """The expected number of firms in each period, as fitted and as changed, and their difference.

    With several positions it draws the units that they hold.

    >>> duopoly = dg.designs.dynamic_entry(firms=2)
    >>> panel = duopoly.draw(0, 400)
    >>> estimated = dg.PseudoLikelihood(duopoly.estimator.game, steps=1).fit(panel)
    >>> free_entry = dg.counterfactual(estimated, panel, params={"entry": 0.0})
    >>> dg.plot.paths(free_entry).axes[0].get_ylabel()
    'Expected number of firms'
    """
    known = getattr(result, "names", ())
    stem, what = ("units[", "units") if "units.mean" in known else ("path[", "firms")
    names = [name for name in known if name.startswith(stem)]
    if not (names and hasattr(result, "before")):
        raise DataError(
            "plot.paths needs what dg.counterfactual returns for a dynamic game. For a static "
            "one, use plot.coefficients."
        )
    result._require_one("A plot")
    places, periods = [result.names.index(name) for name in names], np.arange(len(names))
    figure, (left, right) = panels(2)
    for k, (label, levels) in enumerate({"Fitted": result.before, "Changed": result.after}.items()):
        left.plot(periods, np.asarray(levels)[places], label=label, **line(k))
    left.set(xlabel="Periods ahead", ylabel=f"Expected number of {what}")
    left.legend(frameon=False)
    ends = np.transpose([result.conf_int(name, level) for name in names])
    right.axhline(0, color=GREY, linewidth=0.8)
    right.fill_between(periods, *ends, color=line(1)["color"], alpha=0.2, lw=0)
    right.plot(periods, [result[name] for name in names], color=line(1)["color"])
    right.set(xlabel="Periods ahead", ylabel=f"Change, with its {100 * level:g}% band")
    for panel in (left, right):
        panel.xaxis.get_major_locator().set_params(integer=True)
    return figure
