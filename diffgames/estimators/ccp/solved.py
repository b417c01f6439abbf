"""Maximum likelihood on counts, with the equilibrium in the data followed from step to step."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffgames.arrays import xp
from diffgames.estimators import search
from diffgames.estimators.ccp import equations, iterated, rounds
from diffgames.estimators.ccp.cells import Cells, Expansion
from diffgames.estimators.unique import Solution
from diffgames.games.pools import Gains
from diffgames.numerics import (
    Local,
    Optimum,
    Status,
    driver,
    minimise,
    objectives,
    only_if,
    without_derivatives,
)
from diffgames.numerics.objectives import Params, Secants
from diffgames.numerics.status import unsolved
from diffgames.parameters import rival_names

SHORT = 0.3  # a change of the gains for which their slopes say where the equilibrium has gone


class _Guess(NamedTuple):
    """The best point so far: its parameters are in the `secants`."""

    line: Expansion
    secants: Secants


def starts_near(cells: Cells, estimate: Params, number: int) -> Float[Array, "starts params"]:
    """A first estimate with the user's own starting values, and then other effects of rivals."""
    unknowns = cells.unknowns
    given = np.array([name in unknowns.start for name in unknowns.names], bool)
    first = xp.where(given, unknowns.starts(cells.markets, 1)[0], estimate)
    rivals = rival_names(unknowns.game)
    return xp.vstack([first, search.spread_starts(first, unknowns.names, rivals, number - 1, 1.0)])


def maximum(cells: Cells, options: iterated.Options, n_starts: int) -> Solution:
    """Fisher's scoring from the two-step estimate, corrected by secants."""
    frozen = without_derivatives(cells)
    first, line, _ = begun = iterated.two_step(frozen, options)
    objective, box = functools.partial(driver.run, _followed, frozen), frozen.unknowns.box

    def descend(start: Params, origin: Params, gains: Gains) -> Optimum:
        guess = _Guess(rounds.unmoving(frozen, gains, origin), objectives.no_secants(origin))
        return minimise(objective, start, options.max_steps, False, guess, box)

    def from_start(start: Params) -> Optimum:
        # A poor first estimate may have no equilibrium near the data. Then it takes the default.
        def attempt(state: tuple[Int[Array, ""], Optimum]) -> tuple[Array, Optimum]:
            again = state[0] > 0
            default = only_if(again, driver.as_tree(_default, frozen, start), line.gains)
            origin = driver.choose(again, (start, default), (first.params, line.gains))
            return state[0] + 1, descend(start, *origin)

        def unfinished(state: tuple[Array, Optimum]) -> Array:
            return (state[0] == 0) | (state[0] == 1) & (state[1].status == Status.NOT_FINITE)

        blank = driver.blank(descend, start, start, line.gains) or first
        return driver.loop(unfinished, attempt, (xp.int32(0), blank))[1]

    tried = driver.each(from_start, starts_near(frozen, first.params, n_starts))
    best = search.lowest(tried, search.rank(tried))
    found = search.agreement(search.rank(tried), tried) if n_starts > 1 else {}
    # The optimiser's last, tiny step is taken unseen.
    gains = best.local.guess.line.moved(best.params - best.local.guess.secants.params).gains
    end = best._replace(status=unsolved(best.status)), gains
    return iterated.concluded(cells, equations.likelihood, begun, end, found)


def _followed(cells: Cells, params: Params, guess: _Guess) -> Local:
    """The likelihood in the equilibrium that continues the best point's."""
    last = guess.secants.params
    ahead = guess.line.moved(params - last).gains
    short = jnp.any(guess.line.slopes != 0) & (jnp.abs(ahead - guess.line.gains).max() < SHORT)
    origin = driver.choose(short, (params, ahead), (last, guess.line.gains))
    gains = cells.anchored(*origin).played(params)
    line = rounds.newton_step(cells, params, guess.line._replace(gains=gains))
    local = objectives.with_secants(cells.local(params, line), params, guess.secants)
    return local._replace(guess=_Guess(line, local.guess))


def _default(cells: Cells, params: Params) -> Gains:
    return cells.anchored(params, None).played(params)
