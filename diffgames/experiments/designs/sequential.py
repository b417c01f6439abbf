"""The experiments of Yoon (2020, section 5.1), and one whose order varies smoothly."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.data import Markets
from diffgames.estimators.moments.minimum_distance import SieveMinimumDistance
from diffgames.experiments.designs.design import Design, Sampler, layout, unplayed
from diffgames.games.sequential.game import SequentialGame
from diffgames.payoffs import LinearPayoff
from diffgames.selection import LogitSelection
from diffgames.sieves import Cells, Spline

PAYOFFS = {"A.x": 3.0, "B.x": 2.0, "A.rivals": -6.0, "B.rivals": -4.0}
ORDERS = ("A > B", "B > A", "A = B")
WHOLE = (1.0, 2.0, 3.0, 4.0)


def _markets(x: Float[Array | np.ndarray, "markets 2"]) -> Markets:
    return unplayed(("A", "B"), x=x)


@functools.cache
def _on_a_grid(levels: tuple[float, ...]) -> Sampler:
    return lambda key, n: _markets(jax.random.choice(key, jnp.array(levels), (n, 2)))


def _by_cell(levels: tuple[float, ...], shares: Callable[[float, float], list[float]]) -> Design:
    grid = _markets(np.array(list(itertools.product(levels, repeat=2))))
    cells, orders = Cells(grid, ["A.x", "B.x"]), ORDERS[: len(shares(1.0, 1.0))]
    blank = SequentialGame(LinearPayoff(grid), orders, cells, selection=LogitSelection())
    truth = dict(PAYOFFS)
    for name, cell in zip(cells.names, cells.cells, strict=True):
        *others, base = shares(*cell)
        truth |= {
            f"order[{o}].{name}": np.log(s / base) for o, s in zip(orders, others, strict=False)
        }
    return Design(
        _on_a_grid(levels), blank.with_params(truth), estimator=SieveMinimumDistance(blank)
    )


def sequential_1() -> Design:
    """Experiment 1: either player leads, A with probability (x of A + x of B) / 10.

    >>> len(dg.designs.sequential_1().params)
    20
    """
    return _by_cell((0.5, 1.0, 1.5, 2.0), lambda a, b: [(a + b) / 10, 1 - (a + b) / 10])


def sequential_2() -> Design:
    """Experiment 2: each leads with probability x / 10, and otherwise they move together.

    >>> dg.designs.sequential_2().game.orders
    ('A > B', 'B > A', 'A = B')
    """
    return _by_cell(WHOLE, lambda a, b: [a / 10, b / 10, 1 - (a + b) / 10])


def sequential_wrong_order(true: str = "A > B", assumed: str = "A = B") -> Design:
    """Experiment 2's payoffs with one order everywhere, and an estimator that assumes another.

    >>> dg.designs.sequential_wrong_order("A = B", "A > B").estimator.game.orders
    ('A > B',)
    """
    payoff = LinearPayoff(layout(_on_a_grid(WHOLE)))
    game, believed = (
        SequentialGame(payoff, [o], selection=LogitSelection()) for o in (true, assumed)
    )
    return Design(
        _on_a_grid(WHOLE), game.with_params(PAYOFFS), estimator=SieveMinimumDistance(believed)
    )


def smooth_share(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """The probability that A leads in `sequential_smooth`."""
    return 0.5 + 0.35 * jnp.sin(5 * z)


def _smooth_sampler(key: PRNGKeyArray, n: int) -> Markets:
    for_states, for_orders, for_actions = jax.random.split(key, 3)
    draws = jax.random.uniform(for_states, (n, 3))
    markets = _markets(0.5 + 1.5 * draws[:, :2]).with_column("z", draws[:, 2])
    follows = jax.random.uniform(for_orders, (n,)) > smooth_share(draws[:, 2])
    game = SequentialGame(LinearPayoff(markets), ORDERS[:2], known="order").with_params(PAYOFFS)
    played = game.simulate(markets.with_column("order", follows), for_actions)
    return markets.with_actions(played.actions)


def sequential_smooth() -> Design:
    """Experiment 1's payoffs, where A leads with probability 0.5 + 0.35 sin(5 z), z uniform.

    >>> "z" in dg.designs.sequential_smooth().draw(0, 10).columns
    True
    """
    grid = _markets(np.ones((101, 2))).with_column("z", np.linspace(0, 1, 101))
    blank = SequentialGame(LinearPayoff(grid), ORDERS[:2], Spline(grid, ["z"], size=5))
    return Design(_smooth_sampler, params=PAYOFFS, estimator=SieveMinimumDistance(blank))
