"""Confidence sets that assume no rule for selecting among equilibria."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from diffgames.data import Markets, subsets
from diffgames.estimators import bounds as bounding
from diffgames.estimators.unknowns import Unknowns, Values, checked_values
from diffgames.games import AbstractGame, events, quadrature, validity
from diffgames.games.game import require_game
from diffgames.inference.intervals import inequalities, inverting
from diffgames.inference.intervals.cells import Given, cells_of
from diffgames.inference.intervals.held import Names, Point, Problem, quantities_of
from diffgames.inference.intervals.line import CLOSE, Cutoff
from diffgames.inputs import DataError, limits, require_known, warn
from diffgames.numerics import Status, sandwich
from diffgames.numerics.status import MESSAGES
from diffgames.parameters import replaced, rival_names, with_parts
from diffgames.results.intervals import Intervals, Profile

FEWEST_CLUSTERS = 10
HOPELESS = 4.0  # times the best point's critical value, past which no other is simulated
EFFECT = "market_effect"
NODES_PER_UNIT = 8  # of its deviation; past that, a search would fit the quadrature's errors
MOST_NODES = 128  # that a default grows to, as each size costs a whole search
COARSE = 0.05  # the share of the critical value by which finer nodes may move the statistic
NAMED = 3  # of the inequalities that fail most


def confidence_set(
    game: AbstractGame,
    markets: Markets,
    names: Names = None,
    level: float = 0.95,
    *,
    cells: Given = None,
    best_fit: bool = False,
    statistic: str = "max",
    select: bool = True,
    start: Values = None,
    fixed: Values = None,
    bounds: bounding.Bounds = None,
    starts: int = 2,
    joint: bool = False,
    progress: bool | None = None,
) -> Intervals:
    """The values of each parameter, or function of them, that some selection rule could explain.

    The game is a `CompleteInformationGame` with `pure=True`, or a `BayesianGame` of two players.
    Its own rule is ignored. For an `IncumbentGame`, see `dg.incumbent.confidence_set`.

    Args:
        names, level, starts, joint, progress: As in `profile_intervals`.
        cells: A kept column or a number for each market, whose values are the cells; instruments of
            shape `[markets, columns]`, none negative; or a `function(markets)` that gives either.
            They must not depend on the actions. By default they come from the terms.
        best_fit: Measure the statistic from its least value, as Ciliberto and Tamer (2009) do. The
            result is then never without values, and is no confidence set if `empty` is true.
        statistic: A smooth "max" of the squared violations, or their "sum".
        select: Leave clearly slack inequalities out of the critical value.
        start, fixed, bounds: As in an estimator.

    >>> found = dg.confidence_set(game, markets, ["size"], bounds={"rivals": (-3.9, 3.9)})
    >>> found.conf_int("size")[0] < 1 < found.conf_int("size")[1]
    True
    """
    free = _unknowns(game, start, fixed, bounds)
    labels, quantities = quantities_of(names, free)
    options = inverting.Options(level, starts, joint, progress)
    options.check(markets, labels)
    require_known("statistic", [statistic], inequalities.POWERS)
    markets = subsets.weighed(markets)
    _check(free, markets)
    groups, capped = cells_of(markets, cells), EFFECT not in (*(bounds or ()), *free.fixed)
    weights, power = jnp.asarray(groups.weights), inequalities.POWERS[statistic]

    def critical(point: Point, enough: float | None = None) -> float:
        if "critical" not in (reports := point.reports):
            given = test, markets, reports, level, select
            reports["critical"] = inequalities.critical_value(*given) if enough is None else enough
            del reports["gaps"]  # as large as the data
        return reports["critical"]

    def cutoff(best: Point, slopes: np.ndarray) -> Cutoff:
        base, usual = best.criterion * best_fit, critical(best)
        far = base + HOPELESS * usual + 10
        # To within 0.4% of the critical value, which is well inside its simulation error.
        close = CLOSE * math.sqrt(usual)
        return Cutoff(base, 1.0, lambda x: critical(x, usual if x.criterion > far else None), close)

    first = getattr(free.game, "nodes", None)
    while True:
        finer, own = free.game.with_finer_nodes(markets), free
        if finer is not None and capped:
            own = free._replace(
                limits=(*free.limits, (EFFECT, 0.0, free.game.nodes / NODES_PER_UNIT))
            )
        test = inequalities.Inequalities(own, weights, power)
        problem = Problem(test, own, markets._replace(recipe=None), None, quantities)
        found = inverting.invert(problem, cutoff, None, options)
        usual = critical(found.best)
        coarse = None if finer is None else _too_coarse(found, problem, finer, capped, usual)
        if not (coarse and (nodes := quadrature.more_nodes(free.game, MOST_NODES))):
            break
        free = free._replace(game=replaced(free.game, nodes=nodes))

    best, size = found.best, len(groups.names)
    empty = best.criterion > critical(best) and (best_fit or not found.walkers[0].pieces)
    notes = [
        f"{best.reports['slack'].size} inequalities in {size} cells. Least statistic: "
        f"{best.criterion:.1f}, against a critical value of {critical(best):.1f}."
    ]
    if getattr(free.game, "nodes", None) != first:
        notes.append(
            f"The default was too coarse here, so the search took nodes={free.game.nodes}."
        )
    about: dict[str, Any] = dict(
        title=f"No selection rule: {free.game.describe()}",
        level=float(level),
        n_markets=round(float(markets.occurrences.sum())),
        best_fit=bool(best_fit),
    )
    if coarse:
        warn(coarse)
        blank = Profile(math.nan, np.full((1, 2), np.nan), np.zeros((0, 3)), False)
        profiles = (blank,) * len(labels)
        return Intervals(notes=(coarse,), names=labels, profiles=profiles, empty=False, **about)
    warnings = [_rejection(best, groups.names, markets.players, best_fit)] * empty
    return inverting.report(found, labels, notes, warnings, empty=bool(empty), **about)


def _unknowns(game: Any, start: Values, fixed: Values, bounds: bounding.Bounds) -> Unknowns:
    require_game(game, "confidence_set")
    if not game.offers("event_bounds"):
        raise DataError(
            "confidence_set needs a CompleteInformationGame with pure=True, or a BayesianGame of "
            "two players. An IncumbentGame has dg.incumbent.confidence_set. "
            + game.withheld().get("event_bounds", "")
        )
    game = game.without_selection()
    start, fixed = checked_values("start", start, game), checked_values("fixed", fixed, game)
    box = bounding.checked(bounds, start, fixed)
    bounding.require_named(bounds, game.param_names())
    return Unknowns(game, start, fixed, box)


def _check(free: Unknowns, markets: Markets) -> None:
    if markets.n_actions != 2:
        raise DataError("confidence_set needs two actions. Recode them as I(action > 0) does.")
    if not subsets.is_usable(markets):
        raise DataError(MESSAGES[Status.BAD_DATA])
    if hasattr(markets, "staged"):
        raise DataError(
            "These markets' profits were estimated from bids, and confidence_set cannot allow for "
            "that noise. Fit with an estimator, which does, and name or estimate a selection rule."
        )
    if markets.clusters is not None:
        number = int(sandwich.count_clusters(markets.occurrences, markets.clusters))
        if number < FEWEST_CLUSTERS:
            raise DataError(
                f"confidence_set needs at least {FEWEST_CLUSTERS} clusters to tell how its "
                f"inequalities vary, and has {number}. Add data from other clusters."
            )
    validity.check(free.game, markets)
    for part in with_parts(free.game):
        part.check_estimable(markets, free.names)
    highest = {name: high for name, _, high in free.limits} | free.fixed
    effects = [highest.get(name, math.inf) for name in rival_names(free.game)]
    free.game.require_bounds(markets, bool(effects) and max(effects) <= 0)


def _too_coarse(
    found: inverting.Found,
    problem: Problem,
    finer: AbstractGame | None,
    capped: bool,
    critical: float,
) -> str | None:
    """Why the nodes are too few, if they are at the kept point with the largest market effect."""
    test: Any = problem.owner
    line, free = found.walkers[0].line, test.free
    kept = [found.best, *(point for point in line.known if not line.rejects(point))]
    point = max(kept, key=lambda point: abs(free.game_at(point.params).params[EFFECT]))
    largest, nodes = abs(free.game_at(point.params).params[EFFECT]), free.game.nodes
    if capped and largest > 0.999 * nodes / NODES_PER_UNIT:
        return (
            f"The data allow {EFFECT!r} to reach {largest:.3g}, the most that {nodes} nodes can "
            "integrate, so the sets may go on and are NaN. State the largest that you would "
            f"believe, with bounds={{{EFFECT!r}: (0.0, {largest:.3g})}}, or raise nodes=."
        )
    test = replaced(test, free=free._replace(game=finer))
    if abs(test.criterion(problem.markets, point.params) - point.criterion) > COARSE * critical:
        return (
            f"The quadrature on {nodes} nodes is too coarse for these sets, so they are NaN. Raise "
            f"the game's nodes=, up to {limits.NODES}, or bound {EFFECT!r} more tightly."
        )
    return None


def _rejection(best: Point, cells: Sequence[str], players: Sequence[str], best_fit: bool) -> str:
    slack, names = best.reports["slack"], events.names(players)
    worst = np.column_stack(np.unravel_index(np.argsort(slack, axis=None)[:NAMED], slack.shape))
    failures = "; ".join(
        f"{names[k % len(names)]} is too {('rare', 'common')[k // len(names)]} in {cells[cell]}, "
        f"by {-slack[cell, k]:.1f} standard errors"
        for cell, k in worst.tolist()
        if slack[cell, k] < 0
    )
    advice = (
        "So these values only fit best, and are no confidence sets."
        if best_fit
        else "Enrich the payoff, or pass best_fit=True for the values that fit best."
    )
    return f"The data reject every value of the parameters. At the best one, {failures}. {advice}"
