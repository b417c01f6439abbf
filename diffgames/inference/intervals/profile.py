"""Intervals from an estimator's own criterion, which hold when it identifies little."""

from __future__ import annotations

import functools
import warnings
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from diffgames.data import Markets, repeats
from diffgames.estimators.ccp import branches
from diffgames.estimators.estimator import settled
from diffgames.estimators.inversion import Inverts
from diffgames.estimators.likelihood.efficient import EfficientPseudoLikelihood
from diffgames.estimators.likelihood.maximum import MaximumLikelihood
from diffgames.estimators.unknowns import Unknowns
from diffgames.games import lagged
from diffgames.games.notes import EQUAL_ODDS
from diffgames.inference.functions import require_enough_clusters
from diffgames.inference.intervals import inverting
from diffgames.inference.intervals.held import Names, Point, Problem, quantities_of
from diffgames.inference.intervals.line import Cutoff
from diffgames.inputs.errors import DataError, DiffgamesWarning
from diffgames.numerics import Status, sandwich
from diffgames.numerics.statistics import chi_squared_p_value, wald_critical_value
from diffgames.parameters import free_places, replaced
from diffgames.results import Fit, summary, text
from diffgames.results.intervals import Intervals

if TYPE_CHECKING:
    from diffgames.estimators.structural import StructuralEstimator

DISTINCT = (8, 32, 128, 512)  # the sizes to which a likelihood's distinct markets are padded
FLAT = 1e-7  # an eigenvalue of the scaled information that counts as none


def profile_intervals(
    estimator: StructuralEstimator,
    markets: Markets,
    names: Names = None,
    level: float = 0.95,
    *,
    starts: int = 3,
    joint: bool = False,
    progress: bool | None = None,
) -> Intervals:
    """The values of each parameter, or function of them, that the estimator's test does not reject.

    A likelihood's is the profile likelihood ratio, scaled as its standard errors are robust or
    clustered. It holds on a ridge and at a bound too (Chen, Christensen and Tamer, 2018, procedure
    3). That of `GMM` and `SieveMinimumDistance` is the continuously updated criterion (Stock and
    Wright, 2000). In a dynamic game the likelihood, which is EPL's too, is that of the equilibrium
    that fits best.

    Args:
        names: Parameters, or a dict from each label to a `function(params)`. By default, all.
        starts: How many other starting points each end is tried from.
        joint: With two names, find their joint region too, for `plot.region`.
        progress: Whether to show a bar. By default, only on a terminal.

    >>> ratio = {"ratio": lambda params: params["rivals"] / params["size"]}
    >>> low, high = dg.profile_intervals(dg.MaximumLikelihood(game), markets, ratio).conf_int()
    >>> bool(low < fit["rivals"] / fit["size"] < high)
    True
    """
    if not isinstance(estimator, Inverts | EfficientPseudoLikelihood):
        raise DataError(
            "profile_intervals needs the estimator itself: MaximumLikelihood(game), GMM(game), "
            "EfficientPseudoLikelihood(game) or SieveMinimumDistance(game), not "
            f"{type(estimator).__name__}. Or use dg.bootstrap."
        )
    if hasattr(markets, "staged"):
        raise DataError(
            "These profits were estimated from bids, which a profile would ignore. Use the fit's "
            "own standard errors, or dg.bootstrap."
        )
    owner: Any = _with_criterion(estimator)
    unknowns, options = Unknowns.of(owner), inverting.Options(level, starts, joint, progress)
    likelihood = isinstance(owner, MaximumLikelihood | EfficientPseudoLikelihood)
    if has_types := owner.game.offers("hidden_types"):
        unknowns = unknowns.holding(np.zeros(len(owner.game.staged_names())))
    if follows := likelihood and owner.game.is_dynamic and not has_types:
        unknowns = branches.searched(unknowns, owner.game)
    labels, quantities = quantities_of(names, unknowns)
    options.check(markets, labels)
    with warnings.catch_warnings():  # the fit may well fail, and is only a start
        warnings.simplefilter("ignore", DiffgamesWarning)
        owner, fit = settled(owner, fewer := _shortened(owner, markets))
    unknowns = unknowns._replace(game=unknowns.game if follows else owner.game)
    if int(fit.status) in (
        Status.BAD_DATA,
        Status.FEW_UNIQUE,
        Status.TOO_COARSE,
        Status.SEVERAL_EQUILIBRIA,
    ):
        raise DataError(fit.message)
    if fit.degrees_of_freedom == 0:
        raise DataError("One cluster gives no intervals. Add data from other clusters.")
    bare = lagged.counted(owner.game, fewer)._replace(recipe=None)
    fitted = np.asarray(fit.estimates)[unknowns.places]
    if follows:
        unknowns = branches.searched(Unknowns.of(owner), fit.game)
        owner = branches.explored(owner, fit, bare)
        fitted = owner.points[: owner.number]
    if has_types:  # whose equilibria continue the fit's
        owner = replaced(owner, game=fit.game)
        staged = [fit[name] for name in fit.game.staged_names()]
        unknowns = Unknowns.of(owner).holding(np.array(staged))
    problem = Problem(owner, unknowns, bare, fit.used, quantities)
    test = functools.partial(_of_moments, level, fit)
    if fit.log_likelihood is not None:
        require_enough_clusters(fit, len(labels) if joint else 1, "a joint region")
        test = functools.partial(_of_likelihood, level, fit, bare)
    found = inverting.invert(problem, test, fitted, options)
    empty = not any(walker.pieces for walker in found.walkers)
    method = (
        "Continuously updated criterion" if fit.log_likelihood is None else "Profile likelihood"
    )
    notes = (
        _on_moments(found.best, empty) if fit.log_likelihood is None else _on_likelihood(found, fit)
    )
    # What the fit assumes, these assume too.
    assumed = [line for line in summary.notes(fit, True) if "profile_intervals" not in line]
    assumed += [EQUAL_ODDS.text] * (EQUAL_ODDS in fit.notes)
    return inverting.report(
        found,
        labels,
        () if empty else notes,
        [*notes * empty, *assumed],
        title=f"{method}: {unknowns.game.describe()}",
        level=float(level),
        n_markets=round(float(fit.diagnostics.get("peer_markets", summary.used_sizes(fit)[1]))),
        empty=empty,
        best_fit=False,
    )


def _with_criterion(estimator: StructuralEstimator) -> StructuralEstimator:
    """The estimator; for EPL in a static game, the likelihood whose maximum it reaches."""
    if isinstance(estimator, Inverts) or estimator.game.is_dynamic:
        return estimator
    given = {option: getattr(estimator, option) for option in ("start", "fixed", "max_steps")}
    limits = {name: (low, high) for name, low, high in estimator.bounds}
    return MaximumLikelihood(estimator.game, bounds=limits, **given)


def _shortened(estimator: StructuralEstimator, markets: Markets) -> Markets:
    """A likelihood's markets with their repeats merged, unless `where=` could tell those apart."""
    if not isinstance(estimator, MaximumLikelihood) or not estimator.where.is_all():
        return markets
    return (repeats.merged(markets, DISTINCT) or [markets])[0]


def _of_moments(
    level: float, fit: Fit, best: Point, slopes: Float[np.ndarray, "held params"]
) -> Cutoff:
    rank = round(float(best.reports["rank"]))
    degrees = max(rank - len(best.params), 0) + len(slopes)
    critical = float(wald_critical_value(level, degrees, fit.degrees_of_freedom))
    if fit.degrees_of_freedom is not None:
        if rank >= (clusters := int(fit.degrees_of_freedom) + 1):
            raise DataError(
                f"A profile of moments needs more clusters than moments, and there are {clusters}. "
                "Use fewer moments, or MaximumLikelihood."
            )
        # The weight is not centred, so the criterion is G T² / (G - 1 + T²), for Hotelling's T².
        critical = clusters * critical / (clusters - 1 + critical)
    return Cutoff(0.0, 1.0, lambda _: critical)


def _of_likelihood(
    level: float, fit: Fit, markets: Markets, best: Point, slopes: Float[np.ndarray, "held params"]
) -> Cutoff:
    critical = float(wald_critical_value(level, len(slopes), fit.degrees_of_freedom))
    unit = _inflation(best, slopes) * _for_few_clusters(fit, markets, slopes)
    return Cutoff(best.criterion, unit, lambda _: critical)


def _for_few_clusters(
    fit: Fit, markets: Markets, slopes: Float[np.ndarray, "held params"]
) -> float:
    """The fit's variance of the quantities over the plain sandwich's, or else G / (G - 1)."""
    if fit.degrees_of_freedom is None:
        return 1.0
    free = free_places(fit)[: slopes.shape[1]]  # a first stage comes last
    plain = sandwich.covariance(fit.influence[:, free], markets.counts, markets.clusters)
    own, plain = (
        sandwich.transformed(jnp.asarray(slopes), each).diagonal()
        for each in (fit.covariance[np.ix_(free, free)], plain)
    )
    ratio = float(jnp.mean(own / plain))
    return ratio if 0 < ratio < np.inf else 1 + 1 / max(int(fit.degrees_of_freedom), 1)


def _inflation(best: Point, slopes: Float[np.ndarray, "held params"]) -> float:
    """The sandwich variance of the quantities over the Hessian's.

    On a ridge the scores' outer product stands for the Hessian, so only weights and clusters count.
    A quantity that moves along the ridge, and a pair, take the largest ratio that could apply.
    """
    if "spread" not in best.reports:
        return 1.0
    scale = np.sqrt(np.diag(best.metric))
    scale = np.where(scale > 0, scale, 1.0)
    sizes, axes = np.linalg.eigh(best.metric / np.outer(scale, scale))
    known = sizes > FLAT
    white = axes[:, known] / np.sqrt(sizes[known]) / scale[:, None]
    hessian, spread = (white.T @ each @ white for each in (best.hessian, best.reports["spread"]))
    curvatures = np.linalg.eigvalsh(hessian)
    if not (known.all() and curvatures[0] > 0.02 and curvatures[-1] < 50):
        hessian = np.eye(len(hessian))
    scaled = slopes / scale
    along = np.linalg.norm(scaled @ axes[:, ~known]) >= 1e-3 * np.linalg.norm(scaled)
    paths = np.eye(len(hessian)) if along else np.linalg.solve(hessian, (slopes @ white).T)
    ratios = np.linalg.eigvals(np.linalg.pinv(paths.T @ hessian @ paths) @ paths.T @ spread @ paths)
    return float(ratios.real.max(initial=0.0)) or 1.0


def _on_likelihood(found: inverting.Found, fit: Fit) -> list[str]:
    notes = [f"Highest log-likelihood: {-found.best.criterion / 2:.3f}."]
    if fit.converged and -found.best.criterion / 2 > np.asarray(fit.log_likelihood) + 0.01:
        notes.append("That is above the fit's, which is a local maximum. Give it other starts.")
    if "spread" in found.best.reports:
        units = ", ".join(text.brief(walker.line.cutoff.unit) for walker in found.walkers)
        notes.append(
            f"The ratio is divided by {units}, as errors are {summary.kind_of_errors(fit)}."
        )
    return notes


def _on_moments(best: Point, empty: bool) -> list[str]:
    degrees = round(float(best.reports["rank"])) - len(best.params)
    if degrees <= 0 and not empty:
        return []
    p_value = float(chi_squared_p_value(best.criterion, max(degrees, 1)))
    least = f"Least criterion: {best.criterion:.2f} on {degrees} degrees of freedom, "
    least += f"p-value {p_value:.3g}."
    if empty:
        return [f"The moments reject every value of the parameters. {least} Change the model."]
    return [least + " The sets are short partly because the model fits poorly." * (p_value < 0.1)]
