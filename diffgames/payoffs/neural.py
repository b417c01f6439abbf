"""A payoff whose baseline is a small network of each player's own terms."""

import itertools
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.data import INTERCEPT, Market, Markets
from diffgames.equilibria.profiles import Gains, Values, as_values
from diffgames.inputs import DataError, as_key, is_concrete, limits, require_count
from diffgames.payoffs.linear import LinearPayoff
from diffgames.payoffs.payoff import AbstractPayoff, Each


class Network(eqx.Module):
    """Tanh layers. The output also sees the inputs, and starts at 0, so a line is learnt first."""

    hidden: tuple[eqx.nn.Linear, ...]
    output: eqx.nn.Linear
    inputs: tuple[int, ...] = eqx.field(static=True)  # places among the terms

    def __init__(self, inputs: tuple[int, ...], widths: tuple[int, ...], key: PRNGKeyArray) -> None:
        sizes, keys = itertools.pairwise((len(inputs), *widths)), jax.random.split(key, len(widths))
        layers = tuple(eqx.nn.Linear(*size, key=own) for size, own in zip(sizes, keys, strict=True))
        # Wider than Equinox's default, so that the units bend within the data from the start.
        self.hidden, self.inputs = jax.tree.map(lambda weights: 2 * weights, layers), inputs
        self.output = jax.tree.map(
            jnp.zeros_like, eqx.nn.Linear(len(inputs) + widths[-1], 1, key=key)
        )

    def features(self, terms: Float[Array, " terms"]) -> Float[Array, " features"]:
        """What the output is linear in: the inputs, then the last layer."""
        own = units = terms[np.array(self.inputs)]
        for layer in self.hidden:
            units = jnp.tanh(layer(units))
        return jnp.concatenate([own, units])

    def __call__(self, terms: Float[Array, " terms"]) -> Float[Array, ""]:
        return self.output(self.features(terms))[0]


class NeuralPayoff(AbstractPayoff, plain=True):
    """An unknown function of each player's own terms, plus a linear effect of its rivals.

    Estimate it with `CrossFitted`. The effect of rivals is identified only by a term that moves
    some rival and is not among the player's own.

    Args:
        shared: `["rivals"]` for one effect for all players.
        rivals: As in `LinearPayoff`.
        widths: The sizes of the hidden layers.
        key: For the first weights. `CrossFitted` draws its own.

    >>> list(dg.NeuralPayoff(markets, shared=["rivals"]).params)[0]
    'rivals'
    """

    interaction: LinearPayoff
    networks: tuple[Network, ...]
    has_networks: ClassVar[bool] = True

    def __init__(
        self,
        markets: Markets,
        shared: Sequence[str] = (),
        rivals: str = "count",
        *,
        widths: Sequence[int] = (16,),
        key: PRNGKeyArray | int = 0,
    ) -> None:
        if not isinstance(markets, Markets) or markets.n_players < 2 or markets.n_actions > 2:
            raise DataError("NeuralPayoff needs Markets with two or more players and two actions.")
        for width in tuple(widths) or (0,):
            require_count("Each of widths", width, most=limits.WIDTH)
        blank = markets._replace(uses=((False,) * len(markets.terms),) * markets.n_players)
        self.interaction = LinearPayoff(blank, shared, rivals, across=False)
        if set(shared) & set(markets.terms):
            raise DataError("Each player has its own network, so only 'rivals' can be shared.")
        inputs = [
            tuple(k for k, term in enumerate(markets.terms) if own[k] and term != INTERCEPT)
            for own in markets.uses
        ]
        _require_exclusion(markets, inputs)
        keys = jax.random.split(as_key(key, "NeuralPayoff"), len(inputs))
        self.networks = tuple(
            Network(own, tuple(widths), k) for own, k in zip(inputs, keys, strict=True)
        )

    @property
    def players(self) -> tuple[str, ...]:
        """The players' names."""
        return self.interaction.players

    def baseline(self, market: Market) -> Float[Array, " players"]:
        """Each player's payoff from acting when no rival does."""
        pairs = zip(self.networks, market.covariates, strict=True)
        return jnp.stack([network(terms) for network, terms in pairs])

    def expected(self, market: Market, beliefs: Values) -> Values:
        return as_values(self.action_gains(market, beliefs[:, 1:]))

    def action_gains(self, market: Market, acting: Gains) -> Gains:
        return self.baseline(market)[:, None] + self.interaction.action_gains(market, acting)

    def counted_gains(self, market: Market) -> tuple[Each, Each]:
        return self.baseline(market), self.interaction.counted_gains(market)[1]

    def is_multilinear(self) -> bool:
        return type(self).expected is NeuralPayoff.expected

    def is_aggregative(self) -> bool:
        return self.interaction.is_aggregative()

    def cross_effect_bounds(self, market: Market) -> Float[Array, "players players"]:
        return self.interaction.cross_effect_bounds(market)

    def check_markets(self, markets: Markets) -> None:
        self.interaction.check_markets(markets)

    def param_names(self) -> tuple[str, ...]:
        sizes = (sum(leaf.size for leaf in jax.tree.leaves(network)) for network in self.networks)
        pairs = zip(self.players, sizes, strict=True)
        weights = (f"{p}.network[{k}]" for p, size in pairs for k in range(size))
        return (*self.interaction.names, *weights)


def _require_exclusion(markets: Markets, inputs: list[tuple[int, ...]]) -> None:
    def repeats(i: int, k: int, j: int, own: int) -> bool:
        """Whether player j's term k is player i's own term."""
        if not is_concrete(markets.covariates, markets.available):
            return k == own and markets.terms[k] in markets.common
        values = np.asarray(markets.covariates)
        both = np.asarray(markets.available)[:, [i, j]].all(1)
        return bool(np.ptp(values[both, j, k] - values[both, i, own]) == 0) if both.any() else True

    for i, player in enumerate(markets.players):
        others = ((j, k) for j in range(len(inputs)) if j != i for k in inputs[j])
        if not any(not any(repeats(i, k, j, own) for own in inputs[i]) for j, k in others):
            raise DataError(
                f"{player}'s rivals have no term that is excluded from {player}'s own payoff, so a "
                "network could mimic their effect and it is not identified. Give a rival a term of "
                "its own, such as its cost or its distance."
            )
        if not inputs[i]:
            raise DataError(f"{player} has no term for its network. Add one, or use LinearPayoff.")
