"""Panels whose markets have hidden types. A sample of so many markets has a row for each period."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from diffgames.data import Markets
from diffgames.estimators.likelihood.maximum import MaximumLikelihood
from diffgames.experiments.designs.design import Design, Sampler, layout
from diffgames.experiments.designs.dynamic import dynamic_entry, unentered
from diffgames.games.bayesian.game import BayesianGame
from diffgames.games.dynamic.game import DynamicGame
from diffgames.games.dynamic.states import States
from diffgames.games.hidden.game import Mixture
from diffgames.inputs import limits, require_count
from diffgames.payoffs import LinearPayoff


def _in_the_long_run(game: Mixture, like: Markets, periods: int) -> Sampler:
    require_count("periods", periods, most=limits.COPIES)

    def sampler(key: PRNGKeyArray, n_markets: int) -> Markets:
        for_kinds, for_rest = jax.random.split(key)
        drawn = jax.random.randint(for_kinds, (n_markets,), 0, like.n_markets)
        rows = jax.tree.map(lambda leaf: jnp.asarray(leaf)[drawn] if leaf.ndim else leaf, like)
        return game.simulate_panel(rows, for_rest, periods, stationary=True)

    return sampler


@functools.cache
def hidden_demand(periods: int = 10) -> Design:
    """`dynamic_like_firms`, with demand hidden, as in Arcidiacono and Miller (2011).

    >>> {name: dg.designs.hidden_demand().params[name] for name in ("shift", "stay")}
    {'shift': 0.25, 'stay': 0.7}
    """
    like = unentered(6, alike=True, Intercept=1.0, x=np.arange(10.0))
    game = DynamicGame(LinearPayoff(like), States(like), 0.9, exit="final")
    blank = Mixture(game, range(5), stay=0.5)
    true = blank.with_vector(np.array([0.9 * np.euler_gamma, -0.05, -0.2, -1.5, 0.25, 0.7]))
    return Design(_in_the_long_run(true, like, periods), true, estimator=MaximumLikelihood(blank))


@functools.cache
def dynamic_types(periods: int = 8) -> Design:
    """Two firms of `dynamic_entry`, in markets of two lasting types, which start in their long run.

    The estimator has the default, logit, odds. Those are not the truth's parameters.

    >>> dg.designs.dynamic_types().params["shift"]
    1.5
    """
    two = dynamic_entry(firms=2)
    assert two.game is not None
    low = two.game.with_params({"1.Intercept": -2.9, "2.Intercept": -2.8, "rivals": -1.5})
    true = Mixture(low, initial="stationary").with_params({"shift": 1.5})
    like = unentered(2, Intercept=1.0, size=np.arange(1.0, 6.0))
    estimator = MaximumLikelihood(Mixture(two.estimator.game))
    sampler, stated = _in_the_long_run(true, like, periods), low.params | {"shift": 1.5}
    return Design(sampler, params=stated, estimator=estimator)


@functools.cache
def random_coefficient(periods: int = 5) -> Design:
    """Two firms in a static panel. The effect of `size` is normal over the markets, and lasts.

    >>> dg.designs.random_coefficient().params["sd.size"]
    0.8
    """
    require_count("periods", periods, most=limits.COPIES)

    def sampler(key: PRNGKeyArray, n_markets: int) -> Markets:
        market, period = jnp.divmod(jnp.arange(n := n_markets * periods), periods)
        draws = jax.random.normal(key, (n, 3))
        terms = jnp.broadcast_arrays(jnp.ones((n, 2)), draws[:, :1], draws[:, 1:])
        return Markets.from_arrays(
            jnp.zeros((n, 2), int),
            jnp.stack(terms, axis=2),
            players=["A", "B"],
            terms=["Intercept", "size", "cost"],
            common=["Intercept", "size"],
            market=market,
            period=period,
        )

    game = BayesianGame(LinearPayoff(layout(sampler), ["size", "cost", "rivals"]))
    blank = Mixture(game, "normal", varying=["size"])
    true = blank.with_vector(np.array([0.5, 0.2, 1.0, -1.0, -1.0, 0.8]))
    return Design(sampler, true, estimator=MaximumLikelihood(blank))
