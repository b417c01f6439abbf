"""Starting values of a linear payoff, by Fisher's scoring with each player ignoring its rivals."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.arrays import xp
from diffgames.data import Market, Markets
from diffgames.numerics import blocks, driver, linear
from diffgames.numerics.levels import NO_LEVELS, Levels
from diffgames.payoffs.payoff import Cdf

ROUNDS = 3

ByIndex = Float[Array, "indices markets"]  # an index for each player's each action but 0


# From each index, the response and the weight of a scoring step.
Response = Callable[[ByIndex], tuple[ByIndex, ByIndex]]
Vector = Float[Array, " params"]
# From rows, their `Response` and the parameters: the two sides of the next normal equations.
Regression = Callable[[Market, Response, Vector], tuple[Vector, Float[Array, "params params"]]]


def scored(
    markets: Markets, regression: Regression, cdf: Cdf, size: int, levels: Levels = NO_LEVELS
) -> Vector:
    """So many parameters after a few rounds. The `regression` must come from `driver.as_tree`."""
    if blocks.need_compiling(markets.n_markets, levels.number > 0):
        return driver.run(scored, markets, regression, cdf, size)

    def refit(params: Vector, rounds: Array) -> tuple[Vector, None]:
        def on_block(rows: Market, mass: Array) -> tuple[tuple[Array, Array], None]:
            def response(index: ByIndex) -> tuple[ByIndex, ByIndex]:
                # The first round works at an index of 0, however far the given values put it.
                target, weight = _working_response(rows, cdf, xp.where(rounds > 0, index, 0.0))
                return target, weight * mass[None]

            return regression(rows, response, params), None

        (products, gram), _ = blocks.sum_blocks(
            on_block, markets.rows(), markets.mass, levels.block
        )
        solved = linear.inverse(gram + 1e-12 * xp.diag(linear.diagonal_scale(gram) ** 2)) @ products
        return xp.where(xp.isfinite(solved), solved, 0.0), None

    return driver.scan(refit, xp.zeros(size), xp.arange(ROUNDS))[0]


def on_terms(
    design: Callable[[Market], Float[Array, "markets players terms"]],
    known: Float[Array, "indices terms"],
    loads: Float[np.ndarray, "indices terms params"],
    rows: Market,
    response: Response,
    params: Vector,
) -> tuple[Vector, Float[Array, "params params"]]:
    """The `Regression` in which each index's coefficients are `known + loads @ params`."""
    terms = xp.repeat(design(rows).transpose(1, 2, 0), rows.n_actions - 1, 0)
    index, offset = ((x[:, None] @ terms)[:, 0] for x in (known + loads @ params, known))
    target, weight = response(index)
    weighted = terms * weight[:, None]
    products = loads.mT @ (weighted @ (target - offset)[..., None])
    return products.sum(0)[:, 0], xp.sum(loads.mT @ (weighted @ terms.mT) @ loads, axis=0)


def _working_response(rows: Market, cdf: Cdf, index: ByIndex) -> tuple[ByIndex, ByIndex]:
    """The response and weight of a scoring step, for each action against action 0."""
    actions, available = rows.actions.T[:, None], rows.available.T[:, None]
    chosen = actions == xp.arange(1, rows.n_actions)[None, :, None]
    relevant = available & (chosen | (actions == 0))
    fitted, density = driver.run(_with_density, cdf, index.reshape(len(actions), -1))
    chosen, relevant, fitted, density = (
        x.reshape(index.shape) for x in (chosen, relevant, fitted, density)
    )
    # The floors keep a surprise far in a tail from throwing the next round.
    density = xp.maximum(density, 0.01)
    weight = density**2 / xp.maximum(fitted * (1 - fitted), 0.005)
    return index + (chosen - fitted) / density, xp.where(relevant, weight, 0.0)


def _with_density(cdf: Cdf, costs: Float[Array, "players values"]) -> tuple[Array, Array]:
    return jax.jvp(jax.vmap(cdf, 1, 1), (costs,), (jnp.ones_like(costs),))
