"""The rows below a table's estimates: each fit's sample, assumptions and statistics."""

import re
from collections.abc import Callable
from typing import Any, SupportsFloat

from diffgames.games.notes import ONE_EQUILIBRIUM
from diffgames.parameters import parts
from diffgames.results import Fit, criteria, summary
from diffgames.results.intervals import Intervals
from diffgames.selection import AbstractSelection

ORDER = (
    *("Markets", "Periods", "Observations", "Players", "With their counts", "Clusters"),
    *("Selection rule", "Standard errors", "Sets"),
    *(*criteria.NAMES, "AIC", "BIC", "J statistic", "J p-value", "Converged"),
)


def of(shown: Any, number: Callable[[SupportsFloat], str], with_criteria: bool) -> dict[str, str]:
    """Those of a fit, a bootstrap or intervals."""
    fit = getattr(shown, "fit", shown)
    if isinstance(fit, Intervals):
        sets = f"{100 * fit.level:g}%" + " best fit" * fit.best_fit + ", all rejected" * fit.empty
        return {"Markets": str(fit.n_markets), "Sets": sets, "Converged": _yes(fit.converged)}
    if not hasattr(fit, "diagnostics"):
        return {}
    kind = summary.kind_of_errors(fit)
    clusters = re.search(r", (\d+( by \d+)?) clusters", kind)
    kind = kind.replace(clusters[0], "") if clusters else kind
    found = _sizes(fit) | {
        "Clusters": clusters[1] if clusters else "",
        "Selection rule": _rule(fit),
        "Standard errors": kind if fit is shown else "bootstrap",
        "Converged": _yes(fit.converged),
    }
    if fit.log_likelihood is not None:
        found[criteria.name_of_likelihood(fit)] = number(fit.log_likelihood)
    if with_criteria and fit.aic is not None:
        found |= {"AIC": number(fit.aic), "BIC": number(fit.bic)}
    if fit.diagnostics.get("j_tested", fit.diagnostics.get("j_degrees", 0)) > 0:
        found["J statistic"] = number(fit.diagnostics["j_statistic"])
        found["J p-value"] = f"{float(fit.diagnostics['j_p_value']):.3f}"
    return found


def _yes(converged: object) -> str:
    return "yes" if converged else "NO"


def _sizes(fit: Fit) -> dict[str, str]:
    """What the estimate rests on, and so without the markets that were set aside."""
    (rows, total), known = summary.used_sizes(fit), fit.diagnostics
    found = {"With their counts": f"{total:,.12g}" * (total != rows)}
    if "used_markets" not in known:
        return found | {"Players" if summary.are_players(fit) else "Markets": str(rows)}
    found["Markets"] = str(int(known["used_markets"]))
    if summary.are_players(fit):
        return found | {"Players": str(rows)}
    return found | {"Periods": str(int(known["used_periods"])), "Observations": str(rows)}


def _rule(fit: Fit) -> str:
    """What the fit assumes where there are several equilibria."""
    if fit.game is None:
        return ""
    if ONE_EQUILIBRIUM in fit.notes:
        return "from the data"
    if "margin" in fit.diagnostics or " of the count" in fit.title:
        return "none"
    if rules := parts(fit.game, AbstractSelection):
        return rules[0].describe()
    return "best replies" if fit.game.assumed_rule() else ""
