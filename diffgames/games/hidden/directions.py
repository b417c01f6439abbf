"""The ways in which types differ, as directions among a game's parameters."""

import re
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from diffgames.data import Market
from diffgames.equilibria.profiles import Gains
from diffgames.games.game import AbstractGame
from diffgames.inputs import DataError, require_known
from diffgames.parameters import replaced
from diffgames.payoffs import AbstractPayoff

Each = Float[Array, " players"]
Values = Float[Array, "players actions"]
Members = tuple[tuple[str, ...], ...]  # the parameters that each direction moves

SHIFT = "shift"


class Shifted(AbstractPayoff):
    """A payoff with no known intercept, and a `shift` of every action but 0."""

    payoff: AbstractPayoff
    shift: Float[Array, ""]

    def realised(self, market: Market, actions: Int[Array, " players"]) -> Each:
        return self.payoff.realised(market, actions) + self.shift * (actions > 0)

    def expected(self, market: Market, beliefs: Values) -> Values:
        acting = np.arange(market.n_actions) > 0
        return self.payoff.expected(market, beliefs) + self.shift * acting[None]

    def action_gains(self, market: Market, acting: Gains) -> Gains:
        return self.payoff.action_gains(market, acting) + self.shift

    def gains_by_count(self, market: Market) -> Float[Array, "players rivals"] | None:
        gains = self.payoff.gains_by_count(market)
        return None if gains is None else gains + self.shift

    def cross_effect_bounds(self, market: Market) -> Float[Array, "players players"]:
        return self.payoff.cross_effect_bounds(market)

    def action_counts(self) -> tuple[int, ...] | None:
        return self.payoff.action_counts()

    def is_multilinear(self) -> bool:
        return self.payoff.is_multilinear()

    def is_aggregative(self) -> bool:
        return self.payoff.is_aggregative()

    def has_one_effect(self) -> bool:
        return self.payoff.has_one_effect()


def of(game: AbstractGame, varying: Sequence[str], apart: bool) -> dict[str, tuple[str, ...]]:
    """Each direction's parameters. A term stands for all its coefficients, which move `apart` or
    together."""
    if not varying:
        return {"": _shifted_names(game)}
    names = [name for name in game.param_names() if name not in game.staged_names()]
    found: dict[str, tuple[str, ...]] = {}
    for asked in varying:
        pattern = re.compile(rf"(.*\.)?{re.escape(asked)}(\[.*\])?")
        own = [asked] if asked in names else list(filter(pattern.fullmatch, names))
        require_known("parameter", own or [asked], names)
        found |= {name: (name,) for name in own} if apart else {asked: tuple(own)}
    return found


def _shifted_names(game: AbstractGame) -> tuple[str, ...]:
    if names := game.intercept_names():
        return names
    if not isinstance(getattr(game, "payoff", None), AbstractPayoff):
        raise DataError(
            f"{type(game).__name__} has no payoff, and no parameter named intercept, for a type to "
            f"shift. Name those in which types differ, as in varying=[{game.param_names()[0]!r}]."
        )
    return (SHIFT,)


def ready(game: AbstractGame, members: Members) -> AbstractGame:
    """The game, with the parameter `SHIFT` if its types need one."""
    if members != ((SHIFT,),) or SHIFT in game.param_names():
        return game
    return replaced(game, payoff=Shifted(vars(game)["payoff"], jnp.asarray(np.float64(0.0))))


def matrix(names: Sequence[str], members: Members) -> Float[np.ndarray, "directions params"]:
    """How each direction moves the parameters with these names."""
    return np.array([[name in own for name in names] for own in members], float)


def moved(
    game: AbstractGame, members: Members, values: Float[Array, "types directions"]
) -> Float[Array, "types params"]:
    """The game's parameters in types that add these values."""
    return game.param_vector()[None] + values @ matrix(game.param_names(), members)
