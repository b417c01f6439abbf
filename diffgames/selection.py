"""Rules that say which equilibrium is played where there are several."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.data import Market, Markets
from diffgames.inputs import DataError, as_names, quoted, require_known
from diffgames.parameters import Parametric
from diffgames.sieves import Linear, Sieve

TIE = 1e-9


class Candidates(NamedTuple):
    """One market's equilibria, with what each player expects in each. `stable` is None unless
    shocks are private."""

    strategies: Float[Array, "slots players actions"]
    found: Bool[Array, " slots"]
    payoffs: Float[Array, "slots players"]
    stable: Bool[Array, " slots"] | None = None

    @property
    def acting(self) -> Float[Array, "slots players"]:
        """Each player's probability of an action other than 0."""
        return 1 - self.strategies[:, :, 0]

    @property
    def pure(self) -> Bool[Array, " slots"]:
        """Where no one mixes. With private shocks everyone does, even if it rounds to pure."""
        return jnp.all(self.strategies.max(-1) > 1 - TIE, axis=-1) & (self.stable is None)


Feature = Callable[[Candidates, Market], Array]


def _best(scores: Float[Array, " slots"], among: Bool[Array, " slots"]) -> Bool[Array, " slots"]:
    """Those among the marked slots that tie for the highest score."""
    top = jnp.max(jnp.where(among, scores, -jnp.inf))
    return among & (scores >= top - TIE * jnp.max(jnp.where(among, jnp.abs(scores), 0.0)))


def _pure_if_any(candidates: Candidates) -> Bool[Array, " slots"]:
    pure = candidates.found & candidates.pure
    return jnp.where(pure.any(), pure, candidates.found)


def _evenly(chosen: Bool[Array, " slots"]) -> Float[Array, " slots"]:
    return chosen / chosen.sum()


def _dominated(candidates: Candidates, market: Market) -> Bool[Array, " slots"]:
    gains = candidates.payoffs[None] - candidates.payoffs[:, None]
    tie = TIE * jnp.max(jnp.where(candidates.found[:, None], jnp.abs(candidates.payoffs), 0.0))
    better = jnp.all(gains >= -tie, axis=-1) & jnp.any(gains > tie, axis=-1)
    return jnp.any(better & candidates.found[None], axis=1)


def _nash_product(candidates: Candidates, market: Market) -> Bool[Array, " slots"]:
    products = jnp.prod(jnp.where(candidates.acting > 0.5, candidates.payoffs, 1.0), axis=1)
    return _best(products, candidates.found & candidates.pure)


def _stable(candidates: Candidates, market: Market) -> Bool[Array, " slots"]:
    if candidates.stable is None:
        raise DataError("The feature 'stable' needs private shocks. Use 'pure' in this game.")
    return candidates.stable


FEATURES: dict[str, Feature] = {
    "pure": lambda candidates, market: candidates.pure,
    "dominated": _dominated,
    "joint_profit": lambda candidates, market: _best(candidates.payoffs.sum(1), candidates.found),
    "nash_product": _nash_product,
    "stable": _stable,
}


class AbstractSelection(Parametric):
    """A rule that gives the probability with which each of a market's equilibria is played.

    >>> class Busiest(dg.AbstractSelection):
    ...     def probabilities(self, candidates, market):
    ...         entry = jnp.where(candidates.found, candidates.acting.sum(1), -1.0)
    ...         return jax.nn.one_hot(entry.argmax(), len(entry))
    >>> dg.BayesianGame(payoff, selection=Busiest()).probabilities(markets).shape
    (400, 2, 2)
    """

    def describe(self) -> str:
        """The rule in a few words, for a table."""
        return type(self).__name__

    @abc.abstractmethod
    def probabilities(self, candidates: Candidates, market: Market) -> Float[Array, " slots"]:
        """The probability of each slot, which is 0 where none was found."""


class LogitSelection(AbstractSelection, plain=True):
    """Play each equilibrium with logit odds on its features; with none, each equally often.

    Args:
        features: Any of "pure", "dominated", "joint_profit", "nash_product", "stable" and
            "favours[player]"; or your own, as `{name: function(candidates, market)}`, which may
            also be an item of the list.
        by: Terms or kept columns with which each weight varies, named `selection.feature:column`;
            or a sieve from `dg.sieves`, for weights that are any smooth function of its columns.

    >>> dg.LogitSelection(["joint_profit"], by=["size"]).params
    {'selection.joint_profit': 0.0, 'selection.joint_profit:size': 0.0}
    """

    weights: Float[Array, "features columns"]
    features: tuple[str, ...] = eqx.field(static=True)
    by: tuple[str, ...] = eqx.field(static=True)
    own: tuple[tuple[str, Feature], ...] = eqx.field(static=True)
    sieve: Sieve | None

    def __init__(
        self,
        features: Sequence[str | Mapping[str, Feature]] | Mapping[str, Feature] = (),
        by: Sequence[str] | Sieve = (),
    ) -> None:
        items = [features] if isinstance(features, str | Mapping) else list(features)
        own = {name: f for item in items if isinstance(item, Mapping) for name, f in item.items()}
        names = [name for item in items for name in as_names(item)]
        listed = [name for name in names if name not in own and not name.startswith("favours[")]
        require_known("selection feature", listed, [*FEATURES, "favours[player]"])
        self.features, self.own = tuple(dict.fromkeys(names)), tuple(own.items())
        self.sieve, self.by = (by, by.columns) if isinstance(by, Sieve) else (None, as_names(by))
        self.weights = jnp.asarray(np.zeros((len(self.features), len(self._endings()))))

    def describe(self) -> str:
        return "logit" if self.features else "equal odds"

    def probabilities(self, candidates: Candidates, market: Market) -> Float[Array, " slots"]:
        index = jnp.zeros(len(candidates.found))
        for weight, name in zip(self.feature_weights(market), self.features, strict=True):
            index = index + weight * self.feature(name, candidates, market)
        return jax.nn.softmax(jnp.where(candidates.found, index, -jnp.inf))

    def feature_weights(self, market: Market) -> Float[Array, " features"]:
        """The weight of each feature in this market."""
        return self.weights @ (self.sieve or Linear(self.by))(market)

    def feature(self, name: str, candidates: Candidates, market: Market) -> Array:
        """One feature's value in each slot."""
        if function := (FEATURES | dict(self.own)).get(name):
            return function(candidates, market)
        player = name.removeprefix("favours[").removesuffix("]")
        require_known("player", [player], market.players)
        return _best(candidates.acting[:, market.players.index(player)], candidates.found)

    def param_names(self) -> tuple[str, ...]:
        return tuple(f"selection.{name}{end}" for name in self.features for end in self._endings())

    def _endings(self) -> list[str]:
        if self.sieve is not None:
            return [f":{name}" for name in self.sieve.names]
        return ["", *(f":{column}" for column in self.by)]


class BestFor(AbstractSelection, plain=True):
    """Play the equilibrium that pays this player most: a pure one, if there is any.

    >>> dg.BayesianGame(payoff, selection=dg.BestFor("A")).probabilities(markets).shape
    (400, 2, 2)
    """

    player: str = eqx.field(static=True)

    def describe(self) -> str:
        return f"best for {self.player}"

    def probabilities(self, candidates: Candidates, market: Market) -> Float[Array, " slots"]:
        among = _pure_if_any(candidates)
        return _evenly(_best(candidates.payoffs[:, market.players.index(self.player)], among))

    def check_markets(self, markets: Markets) -> None:
        """Refuse markets that lack the player."""
        require_known("player", [self.player], markets.players)


class Priority(AbstractSelection, plain=True):
    """Play the equilibria in which the first of these players acts, if any; among those, the ones
    in which the second does; and so on. If none is pure, the likelier action counts.

    >>> rule = dg.Priority(["B", "A"])
    >>> game = dg.CompleteInformationGame(payoff, "action", rule, pure=True)
    >>> print(game.with_params({"rivals": -1.0}).probabilities(markets)[0].ravel().round(3))
    [0.25  0.421 0.304 0.025]
    """

    players: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, players: Sequence[str]) -> None:
        self.players = as_names(players)
        if repeated := {name: None for name in self.players if self.players.count(name) > 1}:
            raise DataError(f"The priority repeats {quoted(repeated)}. Name each player once.")

    def ranks(self, players: Sequence[str]) -> tuple[int, ...]:
        """The place of each of the markets' players, from 0."""
        require_known("player", self.players, players)
        if omitted := [name for name in players if name not in self.players]:
            raise DataError(f"The priority omits {quoted(omitted)}. Name every player, in order.")
        return tuple(self.players.index(name) for name in players)

    def describe(self) -> str:
        return ", then ".join(self.players)

    def probabilities(self, candidates: Candidates, market: Market) -> Float[Array, " slots"]:
        among = _pure_if_any(candidates)
        for player in np.argsort(self.ranks(market.players)):
            among = _best(candidates.acting[:, player], among)
        return _evenly(among)

    def check_markets(self, markets: Markets) -> None:
        """Refuse markets with other players."""
        self.ranks(markets.players)


class MostProfitable(AbstractSelection, plain=True):
    """A `Priority` by each player's profit from acting alone in that market, its shock included.

    >>> game = dg.CompleteInformationGame(payoff, "action", dg.MostProfitable(), pure=True)
    >>> print(game.with_params({"rivals": -1.0}).probabilities(markets)[0].ravel().round(3))
    [0.25  0.362 0.362 0.025]
    """

    def describe(self) -> str:
        return "most profitable"

    def probabilities(self, candidates: Candidates, market: Market) -> Float[Array, " slots"]:
        raise DataError(
            "MostProfitable ranks players by their shocks, so it needs "
            "CompleteInformationGame(payoff, 'action', pure=True). In other games use Priority, or "
            "LogitSelection(['joint_profit'])."
        )


class NearestTo(AbstractSelection, plain=True):
    """Play the equilibrium whose probabilities of acting are nearest these, one per player.

    >>> dg.BayesianGame(payoff, selection=dg.NearestTo([1.0, 0.0])).probabilities(markets).shape
    (400, 2, 2)
    """

    target: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, target: Sequence[float]) -> None:
        self.target = tuple(np.ravel(np.asarray(target, float)).tolist())
        if not all(0 <= probability <= 1 for probability in self.target):
            raise DataError(f"NearestTo needs probabilities between 0 and 1, not {self.target}.")

    def describe(self) -> str:
        return "nearest a target"

    def probabilities(self, candidates: Candidates, market: Market) -> Float[Array, " slots"]:
        distances = jnp.sum((candidates.acting - jnp.array([self.target])) ** 2, axis=1)
        return _evenly(_best(-distances, candidates.found))

    def check_markets(self, markets: Markets) -> None:
        """Refuse markets with another number of players."""
        if len(self.target) != markets.n_players:
            raise DataError(
                f"NearestTo has {len(self.target)} probabilities for {markets.n_players} players. "
                "Give one for each."
            )


class LeastEquilibrium(AbstractSelection, plain=True):
    """Play the equilibrium in which the fewest act. Where actions are complements, every player is
    then least likely to.

    >>> dg.BayesianGame(payoff, selection=dg.LeastEquilibrium()).probabilities(markets).shape
    (400, 2, 2)
    """

    def describe(self) -> str:
        return "least"

    def probabilities(self, candidates: Candidates, market: Market) -> Float[Array, " slots"]:
        return _evenly(_best(-candidates.acting.sum(1), candidates.found))


class GreatestEquilibrium(AbstractSelection, plain=True):
    """Play the equilibrium in which the most act.

    >>> dg.BayesianGame(payoff, selection=dg.GreatestEquilibrium()).probabilities(markets).shape
    (400, 2, 2)
    """

    def describe(self) -> str:
        return "greatest"

    def probabilities(self, candidates: Candidates, market: Market) -> Float[Array, " slots"]:
        return _evenly(_best(candidates.acting.sum(1), candidates.found))


class BestReplyPath(AbstractSelection, plain=True):
    """Play the equilibrium to which slow best replies lead from even odds. It needs private shocks.

    It is stable, unless the game is so symmetric that they never leave an unstable one. A game
    with no rule simulates by this one, but a fit assumes it only if it is named.

    >>> dg.BayesianGame(payoff, selection=dg.BestReplyPath()).probabilities(markets).shape
    (400, 2, 2)
    """

    def describe(self) -> str:
        return "best replies"

    def probabilities(self, candidates: Candidates, market: Market) -> Float[Array, " slots"]:
        raise DataError(
            "BestReplyPath follows best replies under private shocks, and chooses from no list of "
            "equilibria. Here use BestFor, Priority, NearestTo or LogitSelection."
        )


def choosing(selection: AbstractSelection | None) -> AbstractSelection | None:
    """The rule, if it chooses from a list of equilibria; None where best replies are followed."""
    return None if isinstance(selection, BestReplyPath) else selection
