"""`Design`: true parameters, and a way to draw markets from them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from diffgames.data import Markets
from diffgames.games import AbstractGame
from diffgames.inputs import DataError, as_key, limits, require_count

if TYPE_CHECKING:
    from diffgames.estimators.estimator import AbstractEstimator

Sampler = Callable[[PRNGKeyArray, int], Markets]


class Design(eqx.Module):
    """What a Monte Carlo study draws from.

    Args:
        sampler: A `function(key, n_markets)` that returns `Markets` and works under a trace.
        game: The true game. It draws the actions, so the sampler's own are placeholders.
        params: The truth by name, where there is no game or an estimator names it otherwise.
        estimator: The estimator that `diffgames monte-carlo` studies.

    >>> def sampler(key, n):
    ...     size = jax.random.normal(key, (n, 1, 1))
    ...     return dg.Markets.from_arrays(jnp.zeros((n, 1)), size, players=["A"], terms=["size"])
    >>> blank = dg.BayesianGame(dg.LinearPayoff(sampler(jax.random.key(0), 5)))
    >>> design = dg.designs.Design(sampler, blank.with_params({"A.size": 2.0}))
    >>> design.params, design.draw(jax.random.key(1), 100).n_markets
    ({'A.size': 2.0}, 100)
    """

    sampler: Sampler = eqx.field(static=True)
    game: AbstractGame | None
    estimator: Any
    stated: tuple[tuple[str, float], ...] = eqx.field(static=True)

    def __init__(
        self,
        sampler: Sampler,
        game: AbstractGame | None = None,
        *,
        params: Mapping[str, float] | None = None,
        estimator: AbstractEstimator | None = None,
    ) -> None:
        if not callable(sampler) or (game is None and params is None):
            raise DataError(
                "A design needs a function(key, n_markets) that returns Markets, and the truth: "
                "a game, or params={name: value}."
            )
        self.sampler, self.game, self.estimator = sampler, game, estimator
        self.stated = tuple((name, float(value)) for name, value in (params or {}).items())

    @property
    def params(self) -> dict[str, float]:
        """The true parameters."""
        return ({} if self.game is None else self.game.params) | dict(self.stated)

    def draw(self, key: PRNGKeyArray | int, n_markets: int) -> Markets:
        """One sample."""
        require_count("n_markets", n_markets, most=limits.MARKETS)
        for_markets, for_actions = jax.random.split(as_key(key, "A design"))
        markets = self.sampler(for_markets, n_markets)
        if not isinstance(markets, Markets):
            raise DataError("A design's sampler must return Markets. Use Markets.from_arrays.")
        return markets if self.game is None else self.game.simulate(markets, for_actions)


def unplayed(players: Sequence[str], common: Sequence[str] = (), **terms: ArrayLike) -> Markets:
    """Markets with these terms, each broadcast to `[markets, players]`, in which nobody acts."""
    covariates = jnp.stack(jnp.broadcast_arrays(*terms.values()), axis=-1)
    nobody = jnp.zeros(covariates.shape[:2], int)
    return Markets.from_arrays(nobody, covariates, players=players, terms=[*terms], common=common)


def layout(sampler: Sampler) -> Markets:
    """Markets with the sampler's players and terms but no data, from which to build a payoff."""
    return jax.eval_shape(lambda: sampler(jax.random.key(0), 2))
