"""What the games that are composed of a payoff and a selection rule share."""

from typing import Self

from jaxtyping import Array

from diffgames.data import INTERCEPT, Markets
from diffgames.games.game import AbstractGame
from diffgames.games.hooks import Given
from diffgames.inputs import DataError
from diffgames.numerics import driver
from diffgames.parameters import parts, replaced
from diffgames.payoffs import AbstractPayoff, Cdf
from diffgames.selection import AbstractSelection, LogitSelection, choosing


class ComposedGame(AbstractGame):
    """A game that reads its payoff only through that payoff's methods."""

    payoff: AbstractPayoff

    def with_payoff(self, payoff: AbstractPayoff) -> Self:
        return replaced(self, payoff=payoff)

    def has_linear_replies(self) -> bool:
        return self.is_plain and self.payoff.is_linear()


def started(game: ComposedGame, markets: Markets, cdf: Cdf, given: Given) -> ComposedGame:
    """The game with its payoff's starting values, and with even odds in a logit selection rule."""
    even = [name for rule in parts(game, LogitSelection) for name in rule.param_names()]
    cdf = driver.as_tree(cdf)
    game = game.with_payoff(driver.run(game.payoff.with_start, markets, cdf, given))
    return game.with_params({name: 0.0 for name in even if name not in given})


def with_effects(game: ComposedGame, markets: Markets, effect: Array, given: Given) -> ComposedGame:
    """The game with this effect of each rival, and intercepts that make up for it on average."""
    acting = markets.mass @ (markets.actions > 0) / markets.mass.sum()
    lost, params = effect * (acting.sum() - acting), game.params
    shifts = {f"{player}.{INTERCEPT}": x for player, x in zip(markets.players, lost, strict=True)}
    shifts[INTERCEPT] = lost.mean()
    values = {name: params[name] - shift for name, shift in shifts.items() if name in params}
    values |= dict.fromkeys(game.payoff.rival_names(), effect)
    return game.with_params({name: x for name, x in values.items() if name not in given})


def named_rule(selection: AbstractSelection | None) -> AbstractSelection:
    """A game's selection rule, where one must have been named."""
    if (rule := choosing(selection)) is None:
        raise DataError("This needs a rule that chooses from a list, such as LogitSelection.")
    return rule
