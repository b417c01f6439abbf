"""Pseudo-likelihoods on counts: a fixed number of steps, NPL and EPL."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffgames.estimators.pooled import equations, rounds
from diffgames.estimators.pooled.beliefs import Variables, first_gains
from diffgames.estimators.pooled.cells import Cells, Expansion
from diffgames.estimators.unique import Solution
from diffgames.games.notes import Note
from diffgames.games.pools import Gains
from diffgames.numerics import (
    Optimum,
    Status,
    fail_if,
    first_failure,
    linear,
    only_if,
    without_derivatives,
)
from diffgames.numerics.objectives import Params
from diffgames.numerics.statistics import chi_squared_critical_value

WORSE = 2.0  # a loss of log-likelihood that makes it worth asking whether NPL was driven off
DRIFTED = Note(
    "NPL's rounds lost {likelihood_lost} of the two-step estimate's log-likelihood, and a step of "
    "EPL from there beats them by {epl_gain}. So they left the equilibrium in the data, or the "
    "model fits poorly, and there are no standard errors. Use EfficientPseudoLikelihood.",
    when="drifted",
    fails=Status.UNSTABLE,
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
    """The start of every search. It has no derivatives.

    Its beliefs converge to the data's whatever the logit, so by default that is linear.
    """
    cells = without_derivatives(cells)
    gains, _ = first_gains(cells, options.variables, options.degree or 1)
    start = cells.unknowns.starts(cells.markets, 1)[0]
    return Start(*rounds.replying(cells, start, gains, options.max_steps), gains)


def following(cells: Cells, options: Options) -> tuple[Cells, Params]:
    """The cells with a game that follows the equilibrium in the data, and the two-step estimate."""
    first, line, _ = two_step(cells, options)
    return cells.anchored(first.params, line.gains), first.params


def in_steps(cells: Cells, options: Options, steps: int) -> Solution:
    """So many of NPL's rounds. The errors follow the counts through the beliefs and each round."""

    def estimate(*data: Array) -> tuple[Params, tuple[Optimum, Gains]]:
        def step(carry: tuple[Params, Gains], _: None) -> tuple[Any, Optimum]:
            optimum, line = rounds.replying(own, *carry, options.max_steps)
            return (optimum.params, line.gains), optimum

        own = cells.varied(*data)
        gains, solved = first_gains(own, options.variables, options.degree)
        (_, gains), path = jax.lax.scan(step, (start, gains), length=steps)
        status = first_failure(path.status, fail_if(~solved, Status.TOO_MANY_STEPS))
        last = jax.tree.map(lambda leaf: leaf[-1], path)
        return last.released, (last._replace(status=status, suspects=path.suspects.any(0)), gains)

    start = cells.unknowns.starts(cells.markets, 1)[0]
    shifts, (optimum, gains) = jax.jacrev(estimate, (0, 1), has_aux=True)(
        cells.stage.values, cells.counts
    )
    solution = Solution(optimum, cells.influence(*shifts), {"rounds": jnp.int32(steps)})
    return cells.joined(solution, gains)


def nested(cells: Cells, options: Options) -> Solution:
    """NPL. It fails as unstable if its rounds cycle, or if they leave the data's equilibrium."""
    frozen = without_derivatives(cells)
    first, line, beliefs = two_step(frozen, options)
    end = rounds.settle(frozen, rounds.best_reply, first.params, line.gains, options.max_steps)
    # Rounds that were driven off may settle elsewhere, at an estimate that is not consistent.
    loss = end.optimum.local.value - first.local.value
    repelled = only_if(loss > WORSE, lambda: rounds.repels(frozen, first, line, beliefs))
    unstable = fail_if(repelled | ~end.is_still, Status.UNSTABLE)
    optimum = after(first, end.optimum, first_failure(end.optimum.status, unstable))
    found = {"rounds": end.rounds + 1} | drift(frozen, first, lambda: line.gains, end.optimum)
    return equations.concluded(cells, equations.pseudo_likelihood, optimum, end.line.gains, found)


def drift(
    cells: Cells, first: Optimum, replies: Callable[[], Gains], last: Optimum
) -> dict[str, Array]:
    """The diagnostics behind `DRIFTED`: NPL's limit against a step of EPL from the `first` round.

    Both are consistent unless the rounds were driven off, so the step should gain little.
    """
    box, loss = cells.unknowns.box, last.local.value - first.local.value

    def stepped() -> Array:
        def improve(_: Array, params: Params) -> Params:
            local = cells.local(params, line.moved(params - first.params))
            params = params - linear.generalised_inverse(local.hessian)[0] @ local.gradient
            return params if box is None else box.clip(params)

        line = rounds.newton_step(cells, first.params, rounds.unmoving(replies(), first.params))
        params = jax.lax.fori_loop(0, 3, improve, first.params)
        return last.local.value - cells.bent(params, line.moved(params - first.params).gains)[0]

    gain = only_if(loss > WORSE, stepped) if len(first.params) else jnp.zeros(())
    drifted = 2 * gain > chi_squared_critical_value(0.99, max(len(first.params), 1))
    return {"likelihood_lost": loss, "epl_gain": gain, "drifted": drifted}


def efficient(cells: Cells, first: Optimum, gains: Gains, max_steps: int) -> Solution:
    """EPL, from a consistent estimate and the gains there."""
    frozen, first, gains = without_derivatives((cells, first, gains))
    end = rounds.settle(frozen, rounds.newton_step, first.params, gains, max_steps)
    status = end.optimum.status
    status = jnp.where(status == Status.NOT_FINITE, jnp.int32(Status.UNSOLVED), status)
    optimum = after(
        first, end.optimum, first_failure(status, fail_if(~end.is_still, Status.UNSETTLED))
    )
    found = {"rounds": end.rounds}
    return equations.concluded(cells, equations.likelihood, optimum, end.line.gains, found)


def after(first: Optimum, last: Optimum, status: Array) -> Optimum:
    """The last optimum, unless the `first` had shown that no estimate can be had."""
    hopeless = jnp.isin(first.status, np.array([Status.NOT_FINITE, Status.SEPARATION]))
    return last._replace(
        params=jnp.where(hopeless, first.params, last.params),
        status=jnp.where(hopeless, first.status, status),
        suspects=jnp.where(hopeless, first.suspects, last.suspects),
    )
