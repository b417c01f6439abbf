"""The base class of payoffs."""

import itertools
from collections.abc import Callable, Mapping
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from diffgames.data import Market, Markets
from diffgames.equilibria import profiles
from diffgames.equilibria.profiles import Gains, with_action_zero
from diffgames.inputs import DataError
from diffgames.parameters import Parametric

Each = Float[Array, " players"]
Cdf = Callable[[Each], Each]  # of the shock


class AbstractPayoff(Parametric):
    """What each player earns, before shocks. Float fields are parameters, and their values are
    where an estimator starts.

    A subclass defines `realised` or `expected`, and gets the other. `realised` is the simpler;
    `expected` avoids a sum over all profiles, which matters with many players.

    >>> class Congestion(dg.AbstractPayoff):
    ...     slope: float = 0.0
    ...     crowding: float = 0.0
    ...     def realised(self, market, actions):
    ...         entrants = jnp.maximum(actions.sum(), 1)
    ...         return actions * (self.slope * market["size"] + self.crowding * jnp.log(entrants))
    >>> dg.BayesianGame(Congestion()).params
    {'slope': 0.0, 'crowding': 0.0}
    """

    def __check_init__(self) -> None:
        kind = type(self)
        if kind.realised is AbstractPayoff.realised and kind.expected is AbstractPayoff.expected:
            raise DataError(
                f"{kind.__name__} must define realised(market, actions) or "
                "expected(market, beliefs)."
            )

    def realised(self, market: Market, actions: Int[Array, " players"]) -> Float[Array, " players"]:
        """Each player's payoff when this profile is played. Action 0 should pay nothing."""
        chosen = jax.nn.one_hot(actions, market.n_actions, dtype=market.covariates.dtype)
        return jnp.sum(self.expected(market, chosen) * chosen, axis=1)

    def expected(
        self, market: Market, beliefs: Float[Array, "players actions"]
    ) -> Float[Array, "players actions"]:
        """Each action's expected payoff when the others act independently, as `beliefs` says."""
        return profiles.action_values(self.table(market), beliefs)

    def table(self, market: Market) -> Float[Array, "*profiles players"]:
        """The normal form: every player's payoff at every profile."""
        n_players = len(market.players)
        everything = profiles.all_profiles(n_players, market.n_actions)
        payoffs = jax.vmap(lambda actions: self.realised(market, actions))(jnp.asarray(everything))
        if payoffs.shape != everything.shape:
            raise DataError(
                f"{type(self).__name__}.realised must return one payoff per player, of shape "
                f"[{n_players}], not {list(payoffs.shape[1:])}."
            )
        return payoffs.reshape((market.n_actions,) * n_players + (n_players,))

    def action_gains(self, market: Market, acting: Gains) -> Gains:
        """`expected` without action 0: what each other action gains over it."""
        values = self.expected(market, with_action_zero(acting))
        if values.shape != (len(acting), market.n_actions):
            raise DataError(
                f"{type(self).__name__}.expected must return shape [players, actions] = "
                f"{[len(acting), market.n_actions]}, not {list(values.shape)}."
            )
        return values[:, 1:] - values[:, :1]

    def with_start(self, markets: Markets, cdf: Cdf, given: Mapping[str, Array]) -> Self:
        """Starting values from the data, around the `given` ones that the payoff holds already."""
        return self

    def intercept_names(self) -> tuple[str, ...]:
        """The parameters that together shift every player's payoff from acting, if known."""
        return ()

    def padding(self) -> Bool[Array, " params"] | None:
        """Which parameters only fill a shape, and multiply columns of zeros."""
        return None

    def action_counts(self) -> tuple[int, ...] | None:
        """Each player's number of actions, if the payoff makes sure that some are never played."""
        return None

    def is_multilinear(self) -> bool:
        """Whether `expected` is known to be linear in each rival's beliefs, as a true expectation
        is. Otherwise no shortcut or proof relies on it."""
        return type(self).expected is AbstractPayoff.expected

    def is_of_peers(self) -> bool:
        """Whether its one player is any in a market, and responds to a sum over its peers."""
        return False

    def is_linear(self) -> bool:
        """Whether it is known to be linear in its parameters, and to read only the terms."""
        return False

    def is_aggregative(self) -> bool:
        """Whether, with two actions, a payoff is linear in the number of rivals who act."""
        return False

    def cross_effect_bounds(self, market: Market) -> Float[Array, "players players"]:
        """The most that the column player's choice moves a gap between two of the row's payoffs."""
        table, n_players = self.table(market), len(market.players)
        effects = jnp.zeros((n_players, n_players))
        for own, other in itertools.permutations(range(n_players), 2):
            pair = jnp.moveaxis(table[..., own], (own, other), (0, 1))
            gaps = pair[:, None] - pair[None]
            effects = effects.at[own, other].set(jnp.max(gaps.max(2) - gaps.min(2)))
        return effects

    def counted_gains(self, market: Market) -> tuple[Each, Each]:
        """The gain from acting alone, and what one more rival adds to it. They describe any binary
        game that is aggregative or has two players."""
        everybody = jnp.ones((len(market.players), 1))
        alone, crowded = (
            self.action_gains(market, share * everybody)[:, 0] for share in (0.0, 1.0)
        )
        return alone, (crowded - alone) / max(len(everybody) - 1, 1)

    def gains_by_count(self, market: Market) -> Float[Array, "players rivals"] | None:
        """With two actions, the gain from acting when 0, 1, ... rivals do, if it does not matter
        which. A game with `pure=True` then takes many more players."""
        size = len(market.players)
        if size > 2 and not self.is_aggregative():
            return None
        alone, effects = self.counted_gains(market)
        return alone[:, None] + effects[:, None] * jnp.arange(size)[None]

    def has_one_effect(self) -> bool:
        """Whether one monotone effect of the number of rivals serves all players and markets."""
        return False
