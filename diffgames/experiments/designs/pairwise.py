"""Designs 1A, 1B and 1C of Aradillas-Lopez (2012, section 6)."""

import jax
import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.data import Markets
from diffgames.estimators.semiparametric.pairwise import PairwiseDifference
from diffgames.experiments.designs.design import Design, layout, unplayed
from diffgames.games.bayesian.game import BayesianGame
from diffgames.payoffs import LinearPayoff
from diffgames.selection import AbstractSelection, NearestTo
from diffgames.shocks import AbstractShock, Logistic, Normal

PLAYERS = ("A", "B")


class NormalPlusUniform(AbstractShock):
    """The sum of a standard normal shock and one that is uniform on [0, 1]."""

    def cdf(self, cost: Float[Array, " players"]) -> Float[Array, " players"]:
        def integral(x: Array) -> Array:
            return x * Normal().cdf(x) + stats.norm.pdf(x)

        return jnp.clip(integral(cost) - integral(cost - 1), 0.0, 1.0)

    def peaked_log_density(self, cost: Float[Array, " players"]) -> Float[Array, " players"]:
        # The distribution is symmetric about 0.5, and the lower tail has no cancellation.
        lower = 0.5 - jnp.abs(cost - 0.5)
        return jnp.log(Normal().cdf(lower) - Normal().cdf(lower - 1))


def _sampler(key: PRNGKeyArray, n_markets: int) -> Markets:
    draws = jax.random.normal(key, (n_markets, 2, 2))
    return unplayed(PLAYERS, ["Intercept"], Intercept=1.0, w=draws[..., 0], v=draws[..., 1])


def _design(
    shock: AbstractShock, rivals: float, selection: AbstractSelection | None = None
) -> Design:
    own = {"w": 1.0, "v": -0.5, "rivals": rivals}
    truth = {f"{player}.{term}": value for player in PLAYERS for term, value in own.items()}
    game = BayesianGame(LinearPayoff(layout(_sampler)), shock, selection).with_params(truth)
    return Design(_sampler, game, estimator=PairwiseDifference("w"))


def pairwise_1a() -> Design:
    """Payoffs `w - 0.5 v - rival`, with standard normal terms and logistic shocks.

    >>> pairwise_1a().params["A.v"]
    -0.5
    """
    return _design(Logistic(), -1.0)


def pairwise_1b() -> Design:
    """Design 1A with shocks that are normal plus uniform.

    >>> pairwise_1b().params["A.rivals"]
    -1.0
    """
    return _design(NormalPlusUniform(), -1.0)


def pairwise_1c() -> Design:
    """Design 1B with `rivals` of -3. Of several equilibria, the one nearest (0, 0) is played.

    >>> pairwise_1c().params["A.rivals"]
    -3.0
    """
    return _design(NormalPlusUniform(), -3.0, NearestTo([0.0, 0.0]))
