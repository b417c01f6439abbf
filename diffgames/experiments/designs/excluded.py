"""The designs of Lewbel and Tang (2012, section 7), and variations on them.

A firm enters when `Intercept + slope * size - cost + rivals * entrants` exceeds its shock. `size`
is 0.5 or 1, each firm's `cost` lies in [0, 5], and shocks lie in [-2, 2].
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.data import Market, Markets
from diffgames.estimators.semiparametric.excluded import ExcludedRegressors
from diffgames.experiments.designs.design import Design, Sampler, layout, unplayed
from diffgames.games.bayesian.game import BayesianGame
from diffgames.payoffs import AbstractPayoff, LinearPayoff
from diffgames.shocks import AbstractShock

COEFFICIENTS = {"A": (1.8, 0.5), "B": (1.6, 0.8), "C": (1.7, 0.6)}
PAIR = ("A", "B")
RIVALS = -1.3  # the paper omits it, and its tables imply it


class Uniform(AbstractShock):
    """Shocks that are uniform on [-2, 2]."""

    def cdf(self, cost: Float[Array, " players"]) -> Float[Array, " players"]:
        return jnp.clip((cost + 2) / 4, 0.0, 1.0)


class Biweight(AbstractShock):
    """Shocks on [-2, 2] with the bell-shaped density of the biweight kernel."""

    def cdf(self, cost: Float[Array, " players"]) -> Float[Array, " players"]:
        half = jnp.clip(cost / 2, -1.0, 1.0)
        return (8 + 15 * half - 10 * half**3 + 3 * half**5) / 16


class InUnitsOfSpread(AbstractPayoff):
    """A payoff divided by `size`, which is the same as shocks multiplied by it."""

    payoff: LinearPayoff

    def expected(
        self, market: Market, beliefs: Float[Array, "players actions"]
    ) -> Float[Array, "players actions"]:
        return self.payoff.expected(market, beliefs) / market["size"][:, None]


@functools.cache
def _markets(players: tuple[str, ...], bell: bool) -> Sampler:
    def sampler(key: PRNGKeyArray, n_markets: int) -> Markets:
        for_size, for_cost = jax.random.split(key)
        # The median of five uniform draws has the biweight density.
        draws = jax.random.uniform(for_cost, (n_markets, len(players), 5 if bell else 1))
        cost = 5 * jnp.median(draws, axis=2)
        size = jnp.where(jax.random.bernoulli(for_size, shape=(n_markets, 1)), 1.0, 0.5)
        return unplayed(players, ("Intercept", "size"), Intercept=1.0, size=size, cost=cost)

    return sampler


def _payoff(sampler: Sampler, changes: dict[str, float]) -> LinearPayoff:
    markets = layout(sampler)
    truth: dict[str, float] = {}
    for player in markets.players:
        intercept, slope = COEFFICIENTS[player]
        own = {"Intercept": intercept, "size": slope, "cost": -1.0, "rivals": RIVALS} | changes
        truth |= {f"{player}.{term}": value for term, value in own.items()}
    rivals_by = ["size"] if "rivals:size" in changes else []
    return LinearPayoff(markets, rivals_by=rivals_by).with_params(truth)


def _design(bell: bool, players: tuple[str, ...] = PAIR, **changes: float) -> Design:
    sampler = _markets(players, bell)
    payoff = _payoff(sampler, changes)
    game = BayesianGame(payoff, Biweight() if bell else Uniform())
    return Design(sampler, game, estimator=ExcludedRegressors("cost", rivals_by=payoff.rivals_by))


def excluded_uniform() -> Design:
    """The paper's design with uniform costs and shocks.

    >>> excluded_uniform().params["A.rivals"]
    -1.3
    """
    return _design(bell=False)


def excluded_biweight() -> Design:
    """The paper's design with bell-shaped costs and shocks.

    >>> excluded_biweight().params["B.size"]
    0.8
    """
    return _design(bell=True)


def excluded_three_players() -> Design:
    """The uniform design with a third firm, and -0.8 for each rival that enters.

    >>> excluded_three_players().params["C.rivals"]
    -0.8
    """
    return _design(False, ("A", "B", "C"), rivals=-0.8)


def excluded_varying_effect() -> Design:
    """The uniform design with an effect of rivals of `-0.4 - 1.2 * size`.

    >>> excluded_varying_effect().params["A.rivals:size"]
    -1.2
    """
    return _design(False, PAIR, **{"rivals": -0.4, "rivals:size": -1.2})


def excluded_heteroskedastic() -> Design:
    """The uniform design with shocks that are multiplied by `size`.

    >>> excluded_heteroskedastic().params["A.Intercept"]
    1.8
    """
    sampler = _markets(PAIR, False)
    game = BayesianGame(InUnitsOfSpread(_payoff(sampler, {})), Uniform())
    return Design(sampler, game, estimator=ExcludedRegressors("cost"))


def excluded_two_equilibria(share: float = 0.5) -> Design:
    """A game with two stable equilibria in every market, each of which favours one firm.

    Shocks are logistic with a scale of 10, and `rivals` is -60, so the favoured firm enters about
    nine times in ten. This `share` of markets favour A.

    >>> excluded_two_equilibria().params["A.rivals"]
    -60.0
    """
    changes = {"Intercept": 31.75, "size": 1.0, "rivals": -60.0}
    return _mixture(changes, lambda cost: jax.nn.sigmoid(cost / 10), share)


def _mixture(changes: dict[str, float], cdf: Callable[[Array], Array], share: float) -> Design:
    blank = _markets(PAIR, True)
    payoff = _payoff(blank, changes)

    def play(market: Market, draws: Float[Array, " 3"]) -> Array:
        def reply(_: Array, acting: Array) -> Array:
            return cdf(payoff.action_gains(market, acting[:, None])[:, 0])

        # From a corner, best replies move steadily to the equilibrium nearest it.
        corner = jnp.where(draws[2] < share, jnp.array([1.0, 0.0]), jnp.array([0.0, 1.0]))
        return draws[:2] < jax.lax.fori_loop(0, 200, reply, corner)

    def sampler(key: PRNGKeyArray, n_markets: int) -> Markets:
        for_markets, for_actions = jax.random.split(key)
        markets = blank(for_markets, n_markets)
        draws = jax.random.uniform(for_actions, (n_markets, 3))
        return markets.with_actions(jax.vmap(play)(markets.rows(), draws).astype(int))

    return Design(sampler, params=payoff.params, estimator=ExcludedRegressors("cost"))
