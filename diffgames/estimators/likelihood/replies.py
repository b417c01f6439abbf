"""A static game's pseudo-likelihood: first beliefs from the data, and one round of best replies."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from diffgames.data import Market, Markets
from diffgames.estimators.likelihood.indexed import likelihood
from diffgames.estimators.unknowns import Unknowns
from diffgames.games import AbstractGame
from diffgames.games.pools import Gains
from diffgames.numerics import Optimum, blocks, minimise
from diffgames.numerics.objectives import Params
from diffgames.smoothing import polynomials
from diffgames.smoothing.series_logit import series_logit

Beliefs = Float[Array, "markets unknowns"]  # each player's probability of each action but 0


def first_beliefs(
    markets: Markets,
    state: Float[Array, "markets variables"],
    mass: Float[Array, " markets"],
    degree: int | None,
) -> tuple[Beliefs, Bool[Array, ""]]:
    """Each player's logit on a polynomial in the state, and whether all converged."""

    def choose(n: int) -> polynomials.Monomials:
        if degree is not None:
            return polynomials.monomials(state.shape[1], degree)
        # Cubic terms come in only when there are many markets for each.
        most = min(max(min(70, n / 5), n / 200), 250)
        cubic = len(polynomials.monomials(min(state.shape[1], 12), 3)) <= max(10, n / 200)
        return polynomials.richest_monomials(state.shape[1], most, 3 if cubic else 2)

    terms, earned = polynomials.for_rows(choose, markets.weights > 0)
    basis = polynomials.polynomial_basis(state, markets.mass, terms) * earned[None]

    def one_player(own: tuple[Array, Array]) -> tuple[Array, Array]:
        actions, available = own
        fitted, solved = series_logit(
            basis, actions, mass * available, markets.n_actions, 1 + state.shape[1], earned
        )
        return available[:, None] * fitted[:, 1:], solved

    beliefs, solved = blocks.map_tasks(one_player, (markets.actions.T, markets.available.T))
    return jnp.swapaxes(beliefs, 0, 1).reshape(markets.n_markets, -1), solved.all()


def one_round(
    unknowns: Unknowns, rows: Market, mass: Array, params: Params, beliefs: Beliefs, max_steps: int
) -> tuple[Optimum, Beliefs]:
    """The best parameters given the beliefs, and the replies at those parameters."""
    objective = likelihood(unknowns, _replying, rows, mass, beliefs).objective
    optimum = minimise(objective, params, max_steps, box=unknowns.box)
    game = unknowns.game_at(optimum.params)
    return optimum, jax.vmap(lambda row, x: game.belief_problem(row).best_reply(x))(rows, beliefs)


def gains_at(game: AbstractGame, rows: Market, beliefs: Beliefs) -> Gains:
    """The gains from which players reply to these beliefs, with each row as a kind."""
    return jax.vmap(lambda row, x: game.belief_problem(row).gains_at(x))(rows, beliefs)[:, None]


def log_likelihood(game: AbstractGame, market: Market, beliefs: Array) -> Float[Array, ""]:
    """The log probability that the replies to these beliefs are what happened."""
    return game.belief_problem(market).log_likelihood(beliefs, market.actions)


def _replying(game: AbstractGame, rows: Market, beliefs: Beliefs) -> tuple[Array, None]:
    return jax.vmap(lambda *row: log_likelihood(game, *row))(rows, beliefs), None
