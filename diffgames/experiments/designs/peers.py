"""Designs with players who have no names: peers, product types and locations."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from diffgames.data import INTERCEPT, Markets
from diffgames.estimators.likelihood.maximum import MaximumLikelihood
from diffgames.experiments.designs.design import Design, Sampler, layout
from diffgames.games.bayesian.game import BayesianGame
from diffgames.inputs import limits, require_count
from diffgames.payoffs import LinearPayoff


def _players(market: ArrayLike, terms: dict[str, Array], **options: object) -> Markets:
    columns = jnp.stack([jnp.ones(np.shape(market)), *terms.values()], axis=1)
    return Markets.from_arrays(
        jnp.zeros((len(columns), 1), int),
        columns[:, None],
        players=["acts"],
        terms=[INTERCEPT, *terms],
        alike=True,
        market=market,
        **options,  # type: ignore[arg-type]
    )


def _design(sampler: Sampler, truth: dict[str, float], **form: object) -> Design:
    game = BayesianGame(LinearPayoff(layout(sampler), **form))  # type: ignore[arg-type]
    return Design(sampler, game.with_params(truth), estimator=MaximumLikelihood(game))


@functools.cache
def peer_network(size: int = 50, links: int = 6) -> Design:
    """Villages of `size` players, each of whom responds to the share who act among about so many
    `links` (Lee, Li and Lin, 2014). The links run both ways, and are the same in every sample.

    >>> dg.designs.peer_network().params
    {'Intercept': -1.0, 'x': 1.0, 'peers.x': 0.3, 'rivals': 1.5}
    """
    require_count("size", size, 2, most=limits.MARKETS)
    require_count("links", links, 2, most=limits.COPIES)

    def sampler(key: PRNGKeyArray, n_markets: int) -> Markets:
        market, own = np.divmod(np.arange(n := n_markets * size).repeat(links // 2), size)
        other = (own + np.random.default_rng(0).integers(1, size, len(own))) % size
        pairs = market[:, None] * size + np.column_stack([own, other])
        x = 2 * jax.random.normal(key, (n,))
        return _players(np.arange(n) // size, {"x": x}, links=pairs, common=[INTERCEPT])

    truth = {INTERCEPT: -1.0, "x": 1.0, "peers.x": 0.3, "rivals": 1.5}
    return _design(sampler, truth, rivals="share", peer_means=["x"])


@functools.cache
def product_types() -> Design:
    """Towns of 2 to 7 firms, which stay out or offer a low or a high quality (after Mazzeo, 2002).
    The share of rivals with a firm's own type hurts it more than the share with the other.

    >>> dg.designs.product_types().params["rivals[2,1]"]
    -0.5
    """

    def sampler(key: PRNGKeyArray, n_markets: int) -> Markets:
        market = np.arange(n_markets).repeat(2 + np.arange(n_markets) % 6)
        income, low, high = jax.random.normal(key, (3, len(market)))
        terms = {"income": income[market], "cost_low": low, "cost_high": high}
        by_action = {"cost": ["cost_low", "cost_high"]}
        return _players(
            market, terms, n_actions=3, by_action=by_action, common=[INTERCEPT, "income"]
        )

    truth = {"Intercept[1]": 0.8, "Intercept[2]": 0.3, "income[1]": 0.3, "income[2]": 1.0}
    truth |= {"cost": -1.2, "rivals[1]": -1.5, "rivals[1,2]": -0.4}
    return _design(sampler, truth | {"rivals[2,1]": -0.5, "rivals[2]": -1.5}, rivals="share")


@functools.cache
def locations() -> Design:
    """Six firms stay out or choose a cell of a 3 by 3 grid, numbered by rows (after Seim, 2006).
    Rivals hurt in the same cell, and less in one that shares an edge with it.

    >>> dg.designs.locations().params
    {'Intercept': -2.0, 'population': 1.0, 'rivals[same]': -1.0, 'rivals[near]': -0.3}
    """
    cells = [f"population_{k}" for k in range(1, 10)]

    def sampler(key: PRNGKeyArray, n_markets: int) -> Markets:
        people = jax.random.uniform(key, (9, n_markets), maxval=3.0).repeat(6, axis=1)
        options = dict(n_actions=10, by_action={"population": cells}, common=[INTERCEPT, *cells])
        return _players(
            np.arange(6 * n_markets) // 6, dict(zip(cells, people, strict=True)), **options
        )

    places = np.array(np.divmod(np.arange(9), 3))
    distance = np.abs(places[:, :, None] - places[:, None]).sum(0)
    truth = {INTERCEPT: -2.0, "population": 1.0, "rivals[same]": -1.0, "rivals[near]": -0.3}
    across = {"same": distance == 0, "near": distance == 1}
    return _design(sampler, truth, across=across, generic=[INTERCEPT])
