"""The likelihood of rows that share an equilibrium, so that none can be evaluated without all."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from diffgames.data import Markets
from diffgames.estimators.unknowns import Unknowns
from diffgames.games.pools import chosen
from diffgames.numerics import Local, Objective, blocks, objectives, without_derivatives
from diffgames.numerics.objectives import Params

AT_ONCE = 2**22  # values in the data, times the directions of a second derivative


def _loss(
    params: Params, unknowns: Unknowns, markets: Markets
) -> tuple[Array, tuple[Array, Markets]]:
    solved = (game := unknowns.game_at(params)).solved_in(markets)
    each = game.block_log_likelihoods(solved.rows())
    return -markets.mass @ each, (each, solved)


def exact(unknowns: Unknowns, markets: Markets) -> Objective:
    """Minus the log-likelihood. Its `aux` is each row's score, by way of the equilibrium."""

    def slope(params: Params) -> tuple[PyTree, Array]:
        found, gradient = jax.value_and_grad(_loss, has_aux=True)(params, unknowns, markets)
        return (gradient, found[1][0]), found[0]

    def objective(params: Params) -> Local:
        (gradient, _), along, value = jax.linearize(slope, params, has_aux=True)
        at_once = max(1, AT_ONCE // max(leaf.size for leaf in jax.tree.leaves(markets.peers)))
        directions = jnp.eye(max(len(params), 1), len(params), dtype=params.dtype)
        hessian, scores = (x[: len(params)] for x in blocks.map_rows(along, directions, at_once))
        return Local(value, gradient, hessian, (scores * markets.mass[None]) @ scores.T, scores.T)

    return objective


def first_order(unknowns: Unknowns, markets: Markets) -> Objective:
    """As `objectives.first_order`. The gradient takes one linear solve, and scores would take one
    for each parameter. So the curvature begins from those with the peers held as they are."""

    def objective(params: Params, guess: objectives.Secants) -> Local:
        found, gradient = jax.value_and_grad(_loss, has_aux=True)(params, unknowns, markets)
        before = without_derivatives(found[1][1])

        def held(params: Params) -> Float[Array, " markets"]:
            rows = (game := unknowns.game_at(params)).solved_in(markets, before).rows()
            chances = jax.vmap(game.direct_probabilities)(rows, rows)
            return jnp.sum(chosen(rows) * jnp.log(chances + 1e-30), axis=(1, 2))

        scores = jax.jacfwd(held)(params)
        metric = scores.T @ (markets.mass[:, None] * scores)
        return objectives.with_secants(Local(found[0], gradient, metric, metric), params, guess)

    return objective
