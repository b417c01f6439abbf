"""From a root of an estimator's equations to its derivatives in the data."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from diffgames.arrays import xp
from diffgames.equilibria import layer
from diffgames.estimators.ccp.cells import Cells, ProblemAt
from diffgames.estimators.unique import Solution
from diffgames.games.pools import Gains
from diffgames.numerics import (
    Optimum,
    Status,
    blocks,
    boxes,
    driver,
    fail_if,
    first_failure,
    linear,
)
from diffgames.numerics.objectives import Params

# From the cells, the parameters and an equilibrium at them: minus a log-likelihood, and its slope.
Equations = Callable[[Cells, Params, Gains], tuple[Float[Array, ""], Params]]

MANY_GAINS = 10_000  # in one kind, past which parameters take turns, to save memory


def likelihood(cells: Cells, params: Params, gains: Gains) -> tuple[Float[Array, ""], Params]:
    """The likelihood equations, in which the equilibrium moves with the parameters."""

    def of_kind(problem_at: ProblemAt, gains: Gains, counts: Array) -> tuple[Array, Params]:
        return jax.value_and_grad(_loss)(params, problem_at, gains, counts)

    values, slopes = cells.map(of_kind, gains, cells.counts)
    return values.sum(), slopes.sum(0)


def _loss(params: Params, problem_at: ProblemAt, gains: Gains, counts: Array) -> Float[Array, ""]:
    problem = problem_at(params)
    return -problem.log_likelihood(problem.attached(gains, problem.inverse(gains)), counts)


def pseudo_likelihood(
    cells: Cells, params: Params, gains: Gains
) -> tuple[Float[Array, ""], Params]:
    """NPL's equations: the score at given beliefs, which in the limit are an equilibrium."""

    def of_kind(problem_at: ProblemAt, gains: Gains, counts: Array) -> tuple[Array, Params]:
        inverse = problem_at(params).inverse(gains)
        root = problem_at(params).attached(gains, inverse)

        def loss(params: Params) -> Float[Array, ""]:
            problem = problem_at(params)
            return -problem.log_likelihood(problem.reply(root, inverse), counts)

        return jax.value_and_grad(loss)(params)

    values, slopes = cells.map(of_kind, gains, cells.counts)
    return values.sum(), slopes.sum(0)


def concluded(
    cells: Cells, equations: Equations, optimum: Optimum, gains: Gains, found: dict[str, Array]
) -> Solution:
    """The solution at this root, which was reached without derivatives."""

    def newton(params: Params) -> Params:
        moved = params - unit @ equations(cells, params, gains)[1]
        return moved if held is None else jnp.where(held, optimum.params, moved)

    params, held = optimum.params, optimum.held
    if not params.size:
        local = optimum.local._replace(value=driver.run(equations, cells, params, gains)[0])
        none = xp.zeros((cells.markets.n_markets, 0))
        return cells.joined(Solution(optimum._replace(local=local), none, found), gains)
    unit = linear.inverse(optimum.local.hessian)
    params = layer.implicit(newton, params)
    value, jacobian, scores = driver.run(linearised, cells, equations, params, gains)
    status, information = optimum.status, None
    if equations is likelihood:  # a root of these may be a saddle
        saddle = ~boxes.is_positive(boxes.pinned(jacobian, held))
        status = first_failure(status, fail_if(saddle, Status.STALLED))
        information = optimum.local.free.metric
    jacobian = boxes.freed(jacobian, held, information)
    local = optimum.local.free._replace(value=value, hessian=jacobian)
    optimum = optimum._replace(params=params, local=local, status=status)
    return cells.joined(Solution(optimum, -scores @ linear.inverse(jacobian).T, found), gains)


def linearised(
    cells: Cells, equations: Equations, params: Params, gains: Gains
) -> tuple[Float[Array, ""], Float[Array, "params params"], Float[Array, "markets params"]]:
    """The criterion, and its equations' derivatives in the parameters and in each market's mass."""

    def slope(params: Params, *data: Array) -> tuple[Params, Array]:
        return equations(cells.varied(*data), params, gains)[::-1]

    def loss(params: Params, *data: Array) -> Float[Array, ""]:
        own = cells.varied(*data)
        return own.map(functools.partial(_loss, params), gains, own.counts).sum()

    def slopes(params: Params) -> tuple[PyTree, Array]:
        return jax.value_and_grad(loss, (0, 1, 2))(params, *data)[::-1]

    data = cells.stage.values, cells.counts
    if equations is likelihood:  # which are a gradient, so forward mode can take the second step
        _, along, value = jax.linearize(slopes, params, has_aux=True)
    else:
        _, along, value = jax.vjp(slope, params, *data, has_aux=True)
    at_once = 1 if gains[0].size > MANY_GAINS else len(params)
    jacobian, *shifts = blocks.map_rows(along, jnp.eye(len(params), dtype=params.dtype), at_once)
    return value, jacobian, cells.influence(*shifts)
