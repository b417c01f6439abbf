"""The probabilities of orders and of equilibria at any market, with errors (Yoon, 2020, 4.2)."""

import dataclasses
from collections.abc import Callable
from functools import partial
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from diffgames.data import Markets
from diffgames.games.sequential.game import SequentialGame, order_probabilities
from diffgames.games.sequential.orders import EXTREME
from diffgames.inference.counterfactual import game_of, with_errors
from diffgames.inputs import DataError, limits
from diffgames.numerics import compiled
from diffgames.parameters import free_places
from diffgames.results import Estimates, Fit

MOST_MARKETS = 1000


class Shares(Estimates):
    """Probabilities, whose intervals stay between 0 and 1."""

    def _within_limits(self, name: str | None, low: Array, high: Array) -> tuple[Array, Array]:
        xp: ModuleType = np if self._is_one() else jnp
        return xp.maximum(low, 0.0), xp.minimum(high, 1.0)


def order_shares(fit: Fit, markets: Markets) -> Estimates:
    """Each order's probability in each of these markets, named like "A > B[0]" for market 0.

    A share at its boundary, or one that the data leave undetermined, has an error of NaN.

    >>> ordered = dg.SequentialGame(payoff, ["A > B", "B > A"])
    >>> estimated = dg.MaximumLikelihood(ordered, starts=1).fit(markets)
    >>> shares = dg.order_shares(estimated, markets)
    >>> round(float(shares["A > B[0]"] + shares["B > A[0]"]), 6)
    1.0
    """
    game = game_of(fit, markets)
    if not isinstance(game, SequentialGame):
        raise DataError("order_shares needs the fit of a SequentialGame.")
    names = tuple(f"{order}[{m}]" for m in _numbers(markets) for order in game.orders)
    values, covariance = _shares(fit, markets, order_probabilities)
    return Shares(names, values, covariance, degrees_of_freedom=fit.degrees_of_freedom)


def selection_shares(fit: Fit, markets: Markets) -> Estimates:
    """The probability of each slot of `game.equilibria(markets)`, named like "equilibrium[0,2]"
    for market 0 and slot 2. In a sequential game it is conditional on the slot's order.

    >>> mixing = dg.BayesianGame(payoff, selection=dg.LogitSelection())
    >>> shares = dg.selection_shares(dg.MaximumLikelihood(mixing).fit(markets), markets)
    >>> float(shares["equilibrium[0,0]"])
    1.0
    """
    if not (game := game_of(fit, markets)).offers("selection_probabilities"):
        raise DataError("This needs a game with private shocks and a rule: pass selection=.")
    numbers = _numbers(markets)
    values, covariance = _shares(fit, markets, type(game).selection_probabilities)
    slots = range(len(values) // len(numbers))
    names = tuple(f"equilibrium[{m},{e}]" for m in numbers for e in slots)
    return Shares(names, values, covariance, degrees_of_freedom=fit.degrees_of_freedom)


def _numbers(markets: Markets) -> range:
    remedy = "Pass only the markets of interest: from_table(rows, like=fit)."
    limits.require_within("markets", markets.n_markets, MOST_MARKETS, remedy)
    return range(markets.n_markets)


@compiled
def _shares(fit: Fit, markets: Markets, method: Callable[..., Array]) -> tuple[Array, Array]:
    if "undetermined" in fit.diagnostics:
        free = free_places(fit)
        marks = jnp.where(fit.diagnostics["undetermined"], jnp.nan, 0.0)
        fit = dataclasses.replace(fit, covariance=fit.covariance.at[free, free].add(marks))
    values, covariance, _ = with_errors(
        fit, lambda game: (jax.vmap(partial(method, game))(markets.rows()).ravel(), None)
    )
    extreme = (jnp.minimum(values, 1 - values) < EXTREME) & (jnp.diagonal(covariance) > 0)
    return values, jnp.where(extreme[:, None] | extreme[None], jnp.nan, covariance)
