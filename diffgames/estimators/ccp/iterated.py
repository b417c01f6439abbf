"""Pseudo-likelihoods on counts: a fixed number of steps, NPL and EPL."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.arrays import put, xp
from diffgames.estimators.ccp import equations, rounds
from diffgames.estimators.ccp.beliefs import Variables, first_gains
from diffgames.estimators.ccp.cells import Cells, Expansion
from diffgames.estimators.unique import Solution
from diffgames.games.notes import Note
from diffgames.games.pools import Gains
from diffgames.numerics import (
    Optimum,
    Status,
    driver,
    fail_if,
    first_failure,
    linear,
    only_if,
    sandwich,
    without_derivatives,
)
from diffgames.numerics.objectives import Params
from diffgames.numerics.statistics import chi_squared_critical_value
from diffgames.numerics.status import unsolved

WORSE = 2.0  # a loss of log-likelihood that makes it worth asking whether NPL was driven off
DRIFTED = Note(
    "NPL's rounds lost {likelihood_lost} of the two-step estimate's log-likelihood, and a step of "
    "EPL from there beats them by {epl_gain}. So they left the equilibrium in the data, or the "
    "model fits poorly, and there are no standard errors. Use EfficientPseudoLikelihood.",
    when="drifted",
    fails=Status.UNSTABLE,
)
# A move of so many of its own standard errors, and of the estimate's, shows that beliefs were poor.
SIGNIFICANT, MATERIAL = 3.0, 1.0
POOR_BELIEFS = Note(
    "Further rounds move this estimate by {beliefs_error} standard errors. So the first beliefs "
    "are too noisy or too coarse, as with many actions or a network, or the model fits poorly, and "
    "there are no standard errors. Use EfficientPseudoLikelihood or MaximumLikelihood.",
    when="poor_beliefs",
    fails=Status.TOO_COARSE,
)
UNCHECKED_BELIEFS = Note(
    "Further rounds from this estimate failed, so nothing shows that the first beliefs are good "
    "enough, and there are no standard errors. Use EfficientPseudoLikelihood or MaximumLikelihood.",
    when="unchecked_beliefs",
    fails=Status.TOO_COARSE,
)


class Options(NamedTuple):
    """The variables and degree of the first beliefs' polynomial, and each optimiser's steps."""

    variables: Variables
    degree: int | None
    max_steps: int


class Start(NamedTuple):
    """The two-step estimate, the replies there, and the beliefs to which they reply."""

    optimum: Optimum
    line: Expansion
    beliefs: Gains


def two_step(cells: Cells, options: Options) -> Start:
    """The start of every search. It has no derivatives."""
    cells, degree = without_derivatives(cells), options.degree
    if cells.whole.game.is_dynamic:  # whose beliefs converge to the data's whatever the logit
        degree = degree or 1
    start = cells.unknowns.starts(cells.markets, 1)[0]
    if (given := driver.run(cells.whole.game.given_gains, cells.pools)) is None:
        gains, _ = driver.run(first_gains, cells, options.variables, degree)
        return Start(*rounds.replying(cells, start, gains, options.max_steps), gains)
    seen = driver.as_tree(first_gains, cells, options.variables, degree)
    gains, _ = only_if(xp.isnan(given).any(), seen, (given, xp.bool_(True)))
    return _from_given(cells, start, xp.where(xp.isnan(given), gains, given), options.max_steps)


def _from_given(cells: Cells, start: Params, gains: Gains, max_steps: int) -> Start:
    """The same from given beliefs. The user's starting values go with those, and so are held."""
    unknowns = cells.unknowns
    held = cells._replace(whole=cells.whole._replace(fixed=unknowns.start | unknowns.fixed))
    if len(rest := np.flatnonzero([name not in unknowns.start for name in unknowns.names])):
        start = put(start, rest, rounds.replying(held, start[rest], gains, max_steps)[0].params)
    return Start(*rounds.replying(cells, start, gains, 1), gains)


def following(cells: Cells, options: Options) -> tuple[Cells, Params]:
    """The cells with a game that follows the equilibrium in the data, and the two-step estimate."""
    first, line, _ = two_step(cells, options)
    return cells.anchored(first.params, line.gains), first.params


def in_steps(cells: Cells, options: Options, steps: int) -> Solution:
    """So many of NPL's rounds."""
    start = cells.unknowns.starts(cells.markets, 1)[0]
    optimum, influence, gains = driver.run(_differentiated, cells, options, start, steps)
    found, markets = {"rounds": xp.int32(steps)}, cells.markets
    # A polynomial for each action, or one that sees no further than a player's peers, may be poor.
    if len(start) and not cells.whole.game.is_dynamic and (markets.n_actions > 2 or markets.peers):
        found |= _belief_check(cells, optimum, influence, gains, options.max_steps)
    return cells.joined(Solution(optimum, influence, found), gains, exact=False)


def _belief_check(
    cells: Cells, optimum: Optimum, influence: Array, gains: Gains, max_steps: int
) -> dict[str, Array]:
    """Hausman's (1978) comparison with the limit of further rounds, which has forgotten the first
    beliefs. One step of either kind can stay near a bad estimate. Failed rounds prove nothing."""
    cells, optimum, influence, gains = without_derivatives((cells, optimum, influence, gains))
    params, markets = optimum.params, cells.markets
    limit = rounds.settle(cells, False, optimum, gains, max_steps).optimum
    weighted = markets.scaled_weights[:, None] * influence
    variances = sandwich.covariance(weighted, markets.counts, None).diagonal()
    excess = 1 - linear.inverse(limit.local.free.hessian).diagonal() / variances
    moves = xp.abs(limit.params - params) / xp.sqrt(variances)
    poor = (moves > MATERIAL) & ~(moves**2 <= SIGNIFICANT**2 * excess)
    failed = (limit.status != Status.CONVERGED) & (optimum.status == Status.CONVERGED)
    return {"beliefs_error": moves.max(), "poor_beliefs": poor.any(), "unchecked_beliefs": failed}


def _differentiated(
    cells: Cells, options: Options, start: Params, steps: int
) -> tuple[Optimum, Float[Array, "markets params"], Gains]:
    """The errors follow the counts through the beliefs and each round."""

    def estimate(*data: Array) -> tuple[Params, tuple[Optimum, Gains]]:
        def step(carry: tuple[Params, Gains], _: None) -> tuple[tuple[Params, Gains], Optimum]:
            optimum, line = rounds.replying(own, *carry, options.max_steps)
            return (optimum.params, line.gains), optimum

        own = cells.varied(*data)
        gains, solved = first_gains(own, options.variables, options.degree)
        (_, gains), path = jax.lax.scan(step, (start, gains), length=steps)
        status = first_failure(path.status, fail_if(~solved, Status.TOO_MANY_STEPS))
        last = jax.tree.map(lambda leaf: leaf[-1], path)
        return last.released, (last._replace(status=status, suspects=path.suspects.any(0)), gains)

    shifts, (optimum, gains) = jax.jacrev(estimate, (0, 1), has_aux=True)(
        cells.stage.values, cells.counts
    )
    return optimum, cells.influence(*shifts), gains


def nested(cells: Cells, options: Options) -> Solution:
    """NPL. It fails as unstable if its rounds cycle, or if they leave the data's equilibrium.

    Rounds that were driven off may settle elsewhere, at an estimate that is not consistent. A step
    of EPL from the two-step estimate is, so it should gain little on them.
    """
    frozen = without_derivatives(cells)
    first, line, _ = start = two_step(frozen, options)
    end = rounds.settle(frozen, False, first, line.gains, options.max_steps)
    size, loss = len(first.params), end.optimum.local.value - first.local.value
    repelled, gain = xp.bool_(False), xp.zeros(())
    if size:
        doubts = driver.as_tree(_doubts, frozen, start, end.optimum)
        repelled, gain = only_if(loss > WORSE, doubts, (repelled, gain))
    drifted = 2 * gain > chi_squared_critical_value(0.99, max(size, 1))
    found = {
        "rounds": end.rounds + 1,
        "likelihood_lost": loss,
        "epl_gain": gain,
        "drifted": drifted,
    }
    unstable = fail_if(repelled | ~end.is_still, Status.UNSTABLE)
    optimum = end.optimum._replace(status=first_failure(end.optimum.status, unstable))
    return concluded(cells, equations.pseudo_likelihood, start, (optimum, end.line.gains), found)


def _doubts(cells: Cells, start: Start, last: Optimum) -> tuple[Bool[Array, ""], Float[Array, ""]]:
    """Whether NPL's rounds lead away from the start, and what a step of EPL gains on their end."""
    box, first = cells.unknowns.box, start.optimum.params
    line = rounds.newton_step(cells, first, rounds.unmoving(cells, start.line.gains, first))

    def improve(_: Array, params: Params) -> Params:
        local = cells.local(params, line.moved(params - first))
        params = params - linear.generalised_inverse(local.hessian)[0] @ local.gradient
        return params if box is None else box.clip(params)

    params = jax.lax.fori_loop(0, 3, improve, first)
    gain = last.local.value - cells.bent(params, line.moved(params - first).gains)[0]
    return rounds.repels(cells, *start), gain


def efficient(cells: Cells, options: Options) -> Solution:
    """EPL."""
    frozen = without_derivatives(cells)
    first, line, _ = start = two_step(frozen, options)
    end = rounds.settle(frozen, True, first, line.gains, options.max_steps)
    status = first_failure(unsolved(end.optimum.status), fail_if(~end.is_still, Status.UNSETTLED))
    last = end.optimum._replace(status=status), end.line.gains
    return concluded(cells, equations.likelihood, start, last, {"rounds": end.rounds})


def concluded(
    cells: Cells,
    solved: equations.Equations,
    start: Start,
    end: tuple[Optimum, Gains],
    found: dict[str, Array],
) -> Solution:
    """The solution at the `end`, unless the start had shown that no search could begin."""
    first = start.optimum
    hopeless = xp.isin(first.status, np.array([Status.NOT_FINITE, Status.SEPARATION]))
    own = (first.params, first.status, first.suspects, start.line.gains)
    last = (end[0].params, end[0].status, end[0].suspects, end[1])
    params, status, suspects, gains = driver.choose(hopeless, own, last)
    optimum = end[0]._replace(params=params, status=status, suspects=suspects)
    found = found | {"start_separated": first.status == Status.SEPARATION}
    return equations.concluded(cells, solved, optimum, gains, found)
