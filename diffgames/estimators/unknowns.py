"""The map from the vector that is searched to what a game holds: names, fixed values, bounds,
padding and starts."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffgames.arrays import put, xp
from diffgames.data import Markets
from diffgames.estimators import bounds, search
from diffgames.inputs import checks, require_known
from diffgames.numerics import blocks, driver, without_derivatives
from diffgames.numerics.boxes import Box
from diffgames.parameters import Parametric, parts, rival_names
from diffgames.payoffs import AbstractPayoff
from diffgames.selection import AbstractSelection

Values = Mapping[str, ArrayLike] | None

LEAST_INFORMATION = 0.01  # per market, by which steps in a selection weight are measured
FIRST_DEVIATION = 0.5  # at 0, any criterion is level in a standard deviation
# Nearer 0 than this, by the bits of a float, a deviation's scores would be lost to rounding.
LEAST_DEVIATION = {64: 1e-11, 32: 1e-5}


class Unknowns(NamedTuple):
    """A game, with the values that the user gave to start from, to hold and to keep within."""

    game: Any
    start: dict[str, Float[Array, ""]]
    fixed: dict[str, Float[Array, ""]]
    limits: bounds.Limits = ()

    @classmethod
    def of(cls, estimator: Any) -> Self:
        """Those of a `StructuralEstimator`."""
        return cls(estimator.game, estimator.start, estimator.fixed, estimator.bounds)

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters."""
        return tuple(name for name in self.game.param_names() if name not in self.fixed)

    @property
    def places(self) -> Int[np.ndarray, " params"]:
        """Their places among all."""
        return np.flatnonzero([name not in self.fixed for name in self.game.param_names()])

    @property
    def restricted(self) -> tuple[str, ...]:
        """The parameters that are fixed, or have other bounds than the game's own."""
        own = bounds.checked(None, {}, self.fixed, self.game.param_bounds())
        return *self.fixed, *sorted(name for name, *_ in set(own) ^ set(self.limits))

    def holding(self, staged: Float[Array | np.ndarray, " staged"]) -> Self:
        """With the game's first stage fixed at these values."""
        return self._replace(
            fixed=self.fixed | dict(zip(self.game.staged_names(), staged, strict=True))
        )

    def of_part(self, game: Parametric) -> Self:
        """Those that belong to a game within this one."""
        names = game.param_names()
        start, fixed = ({k: x for k, x in own.items() if k in names} for own in self[1:3])
        return type(self)(game, start, fixed, tuple(own for own in self.limits if own[0] in names))

    def among_all(self, marks: Bool[ArrayLike, " params"]) -> Bool[Array, " all"]:
        """Marks on them, as marks on all of the game's."""
        return put(xp.zeros(len(self.game.param_names()), bool), self.places, marks)

    @property
    def deviations(self) -> Bool[np.ndarray, " params"]:
        """Which of them are standard deviations."""
        named = self.game.deviation_names()
        return np.array([name in named for name in self.names], bool)

    @property
    def box(self) -> Box | None:
        """Their bounds, if any has one."""
        if not self.limits:
            return None
        folded = list(itertools.compress(self.names, self.deviations))
        return bounds.box_of(self.limits, self.names, folded)

    def game_at(self, params: Float[Array, " params"]) -> Any:
        """The game with these free parameters and the fixed ones, and no deviation quite at 0."""
        if (deviations := self.deviations).any():
            least = LEAST_DEVIATION[xp.finfo(params.dtype).bits]
            lift = xp.where(deviations & (xp.abs(params) < least), least - params, 0.0)
            params = params + without_derivatives(lift)
        return self.exactly_at(params)

    def exactly_at(self, params: Float[Array, " params"]) -> Any:
        """The same, with the deviations as they are."""
        return self.game.with_vector(self.vector_at(params))

    def vector_at(self, params: Float[Array, " params"]) -> Float[Array, " all"]:
        """All of the game's parameters, with the fixed ones at their values."""
        if not self.fixed:
            return params
        return put(self.game.with_params(self.fixed).param_vector(), self.places, params)

    def starts(
        self, markets: Markets, number: int, unit: Array | float = 1.0
    ) -> Float[Array, "starts params"]:
        """The game's own, and then others with effects of rivals on the scale of `unit`."""
        found, box = self._starts(markets, number, unit), self.box
        return found if box is None else xp.stack([box.clip(each) for each in found])

    def _starts(self, markets: Markets, number: int, unit: Array | float) -> Array:
        given, names = self.start | self.fixed, self.names
        game = self.game.with_params(given) if given else self.game
        own = driver.run(game.starting_games, markets, given)
        found = xp.stack([xp.asarray(each.param_vector())[self.places] for each in own[:number]])
        if (unset := self.deviations & np.array([name not in given for name in names], bool)).any():
            found = xp.where(unset[None], FIRST_DEVIATION, found)
        if len(found) == number:
            return found
        rivals = rival_names(game)
        if not parts(game, AbstractPayoff):  # so no parameter's units are known
            rivals = ("rivals",) if "rivals" in game.param_names() else rivals or names
        more = search.spread_starts(found[0], names, rivals, number - len(found), unit)
        return xp.concatenate([found, more])

    def space(self, markets: Markets, max_steps: int, starts: int) -> search.Space:
        """What a search from so many starts keeps to."""
        payoffs = parts(self.game, AbstractPayoff)
        spare = [marks for payoff in payoffs if (marks := payoff.padding()) is not None]
        padding = xp.diag(1.0 * spare[0][self.places]) if spare else None
        # While few markets have several equilibria, as at the start, the data hardly measure a
        # selection weight. One step could then take it to where its slope rounds to 0.
        named = [
            name for rule in parts(self.game, AbstractSelection) for name in rule.param_names()
        ]
        weights = np.array([name in named for name in self.names], float)
        floors, ridge = (
            [LEAST_INFORMATION * np.diag(weights)] * bool(weights.any()),
            self.ridge(markets),
        )
        if ridge is not None and (information := self.game.share_information()):
            floors.append(information * ridge / xp.maximum(xp.sum(ridge.diagonal() > 0), 1))
        floor = markets.mass.sum() * sum(floors) if floors else None
        at_once = starts > 1 and markets.n_markets <= blocks.BLOCK
        return search.Space(max_steps, self.box, ridge, padding, floor, at_once)

    def ridge(self, markets: Markets) -> search.Ridge:
        """The game's ridge on its shares, if it has any."""
        ridge = driver.run(self.game.share_ridge, markets)
        return None if ridge is None else ridge[np.ix_(self.places, self.places)]


def checked_values(what: str, values: Values, game: Parametric) -> dict[str, Float[Array, ""]]:
    """Starting or fixed values as arrays, under names that the game has."""
    found = checks.named_numbers(what, values)
    require_known("parameter", found, game.param_names())
    return found
