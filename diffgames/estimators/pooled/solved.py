"""Maximum likelihood on counts, with the equilibrium in the data followed from step to step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffgames.estimators import search
from diffgames.estimators.pooled import equations, iterated, rounds
from diffgames.estimators.pooled.cells import Cells, Expansion
from diffgames.estimators.unique import Solution
from diffgames.games.pools import Gains
from diffgames.numerics import (
    Local,
    Optimum,
    Status,
    blank_result,
    blocks,
    minimise,
    objectives,
    only_if,
    without_derivatives,
)
from diffgames.numerics.objectives import Params, Secants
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
    first = jnp.where(given, unknowns.starts(cells.markets, 1)[0], estimate)
    rivals = rival_names(unknowns.game)
    return jnp.vstack([first, search.spread_starts(first, unknowns.names, rivals, number - 1, 1.0)])


def maximum(cells: Cells, options: iterated.Options, n_starts: int) -> Solution:
    """Fisher's scoring from the two-step estimate, corrected by secants."""
    frozen = without_derivatives(cells)
    first, line, _ = iterated.two_step(frozen, options)

    def objective(params: Params, guess: _Guess) -> Local:
        last = guess.secants.params
        ahead = guess.line.moved(params - last).gains
        short = jnp.any(guess.line.slopes != 0) & (jnp.abs(ahead - guess.line.gains).max() < SHORT)
        origin = jnp.where(short, params, last), jnp.where(short, ahead, guess.line.gains)
        gains = frozen.anchored(*origin).played(params)
        line = rounds.newton_step(frozen, params, guess.line._replace(gains=gains))
        local = objectives.with_secants(frozen.local(params, line), params, guess.secants)
        return local._replace(guess=_Guess(line, local.guess))

    def descend(start: Params, origin: Params, gains: Gains) -> Optimum:
        guess = _Guess(Expansion(gains, 0 * line.slopes), objectives.no_secants(origin))
        return minimise(objective, start, options.max_steps, False, guess, frozen.unknowns.box)

    def from_start(start: Params) -> Optimum:
        # A poor first estimate may have no equilibrium near the data. Then it takes the default.
        def attempt(state: tuple[Int[Array, ""], Optimum]) -> tuple[Array, Optimum]:
            again = state[0] > 0
            default = only_if(again, lambda: frozen.anchored(start, None).played(start))
            origin = jnp.where(again, start, first.params)
            return state[0] + 1, descend(start, origin, jnp.where(again, default, line.gains))

        def unfinished(state: tuple[Array, Optimum]) -> Array:
            return (state[0] == 0) | (state[0] == 1) & (state[1].status == Status.NOT_FINITE)

        blank = blank_result(descend, start, start, line.gains)
        return jax.lax.while_loop(unfinished, attempt, (jnp.int32(0), blank))[1]

    tried = blocks.map_tasks(from_start, starts_near(frozen, first.params, n_starts))
    best = search.lowest(tried, search.rank(tried))
    status = jnp.where(best.status == Status.NOT_FINITE, jnp.int32(Status.UNSOLVED), best.status)
    found = search.agreement(search.rank(tried), tried) if n_starts > 1 else {}
    optimum, gains = iterated.after(first, best, status), best.local.guess.line
    # The optimiser's last, tiny step is taken unseen.
    gains = gains.moved(best.params - best.local.guess.secants.params).gains
    return equations.concluded(cells, equations.likelihood, optimum, gains, found)
