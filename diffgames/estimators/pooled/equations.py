"""From a root of an estimator's equations to its derivatives in the data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from diffgames.equilibria import layer
from diffgames.equilibria.markov.paths import attached
from diffgames.estimators.pooled.cells import Cells
from diffgames.estimators.unique import Solution
from diffgames.games.pools import Gains
from diffgames.numerics import Optimum, Status, boxes, fail_if, first_failure, linear
from diffgames.numerics.objectives import Params

# From the cells, the parameters and an equilibrium at them: minus a log-likelihood, and its slope.
Equations = Callable[[Cells, Params, Gains], tuple[Float[Array, ""], Params]]


def likelihood(cells: Cells, params: Params, gains: Gains) -> tuple[Float[Array, ""], Params]:
    """The likelihood equations, in which the equilibrium moves with the parameters."""

    def of_kind(problem_at: Any, gains: Gains, counts: Array) -> tuple[Array, Params]:
        def loss(params: Params) -> Float[Array, ""]:
            problem = problem_at(params)
            root = attached(problem, gains, problem.inverse(gains))
            return -jnp.sum(counts * problem.log_probabilities(root))

        return jax.value_and_grad(loss)(params)

    values, slopes = cells.map(of_kind, gains, cells.counts)
    return values.sum(), slopes.sum(0)


def pseudo_likelihood(
    cells: Cells, params: Params, gains: Gains
) -> tuple[Float[Array, ""], Params]:
    """NPL's equations: the score at given beliefs, which in the limit are an equilibrium."""

    def of_kind(problem_at: Any, gains: Gains, counts: Array) -> tuple[Array, Params]:
        inverse = problem_at(params).inverse(gains)
        root = attached(problem_at(params), gains, inverse)

        def loss(params: Params) -> Float[Array, ""]:
            problem = problem_at(params)
            return -jnp.sum(counts * problem.log_probabilities(problem.reply(root, inverse)))

        return jax.value_and_grad(loss)(params)

    values, slopes = cells.map(of_kind, gains, cells.counts)
    return values.sum(), slopes.sum(0)


def concluded(
    cells: Cells, equations: Equations, optimum: Optimum, gains: Gains, found: dict[str, Array]
) -> Solution:
    """The solution at this root, which was reached without derivatives."""

    def slope(params: Params, *data: Array) -> tuple[Params, Array]:
        value, slope = equations(cells.varied(*data), params, gains)
        return slope, value

    def newton(params: Params) -> Params:
        moved = params - unit @ slope(params, *data)[0]
        return moved if held is None else jnp.where(held, optimum.params, moved)

    params, held, data = optimum.params, optimum.held, (cells.stage.values, cells.counts)
    if not params.size:
        local = optimum.local._replace(value=slope(params, *data)[1])
        none = jnp.zeros((cells.markets.n_markets, 0))
        return cells.joined(Solution(optimum._replace(local=local), none, found), gains)
    unit = linear.inverse(optimum.local.hessian)
    params = layer.implicit(newton, params)
    (jacobian, *shifts), value = jax.jacrev(slope, (0, 1, 2), has_aux=True)(params, *data)
    status, information = optimum.status, None
    if equations is likelihood:  # a root of these may be a saddle
        saddle = ~boxes.is_positive(boxes.pinned(jacobian, held))
        status = first_failure(status, fail_if(saddle, Status.STALLED))
        information = optimum.local.free.metric
    jacobian = boxes.freed(jacobian, held, information)
    influence = -cells.influence(*shifts) @ linear.inverse(jacobian).T
    local = optimum.local.free._replace(value=value, hessian=jacobian)
    optimum = optimum._replace(params=params, local=local, status=status)
    return cells.joined(Solution(optimum, influence, found), gains)
