"""Designs for the incumbent and its entrants: two normal terms, and 2 to 5 potential entrants."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from diffgames.data import Markets
from diffgames.estimators.moments.gmm import GMM
from diffgames.experiments.designs.design import Design, layout
from diffgames.games.incumbent.game import IncumbentGame

TRUTH = {
    "Intercept": 1.0,
    "x1": 0.5,
    "x2": -0.5,
    "quality": 1.0,
    "share.entrants": -1.0,
    "incumbent_share": -3.0,
    "rivals": -1.0,
}
# Quality draws in so many entrants that it can lower the share, if it stays in a narrow band.
CONTESTED = TRUTH | {"Intercept": -2.5, "quality": 3.0, "incumbent_share": -1.0, "rivals": -0.3}
# The `share.entrants` at which the mean slope that `incumbent_test` tests is 0.
BOUNDARY = -1.0488


def _before_entry(key: PRNGKeyArray, n: int, spread: float = 1.0) -> Markets:
    for_draws, for_sizes = jax.random.split(key)
    x1, x2, quality = jax.random.normal(for_draws, (3, n))
    return Markets.from_arrays(
        jnp.zeros((n, 1), int),
        jnp.stack([jnp.ones(n), x1, x2], axis=1)[:, None],
        players=("entrants",),
        terms=("Intercept", "x1", "x2"),
        n_actions=6,
        columns={
            "share": jax.nn.sigmoid(1 + spread * (0.5 * x1 + 1.5 * quality)),
            "potential": jax.random.randint(for_sizes, (n,), 2, 6),
        },
    )


def _contested(key: PRNGKeyArray, n: int) -> Markets:
    return _before_entry(key, n, spread=0.35)


def _blank() -> IncumbentGame:
    return IncumbentGame(layout(_before_entry), "share", "potential")


def incumbent_entry() -> Design:
    """Quality is 1 + 0.5 x1 plus a normal term with a standard deviation of 1.5.

    >>> dg.designs.incumbent_entry().params["incumbent_share"]
    -3.0
    """
    return Design(_before_entry, _blank().with_params(TRUTH), estimator=GMM(_blank()))


def incumbent_boundary(excess: float = 0.0) -> Design:
    """On the boundary of `incumbent_test`'s null: on average, quality does not move the share.

    With each entrant taking `excess` more from the share's index, the null is false.

    >>> dg.designs.incumbent_boundary().params["quality"]
    3.0
    """
    game = _blank().with_params(CONTESTED | {"share.entrants": BOUNDARY - excess})
    return Design(_contested, game, estimator=GMM(_blank()))


def _optimists(key: PRNGKeyArray, n: int) -> Markets:
    for_markets, for_entry = jax.random.split(key)
    markets, game = _before_entry(for_markets, n), _blank().with_params(TRUTH)
    entry = game.rationalizable_bounds(markets, 2)[:, 1:]
    eligible = jnp.arange(5)[None] < markets.columns["potential"][:, None]
    entrants = jnp.sum(eligible & (jax.random.uniform(for_entry, (n, 5)) < entry), axis=1)
    share = game.link.cdf(game.quality(markets) + TRUTH["share.entrants"] * entrants)
    return markets.with_actions(entrants[:, None]).with_column("share", share)


def incumbent_wrong_beliefs() -> Design:
    """`incumbent_entry`, where entrants hold the rosiest belief that one round of elimination
    leaves. The upper bound of the second round then binds in every market: the hardest case.

    >>> dg.designs.incumbent_wrong_beliefs().draw(0, 500).n_markets
    500
    """
    return Design(_optimists, params=TRUTH, estimator=GMM(_blank()))
