"""Where the search for a mixture's types sets out, and how it tells which the data show.

It begins with one type, whose estimate says how far apart types could be seen to lie. A further
type is kept only if it raises the likelihood. Vectors here hold all of the mixture's parameters.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffgames.arrays import put, xp
from diffgames.data import Markets
from diffgames.games.game import AbstractGame
from diffgames.games.hidden import directions
from diffgames.games.hidden.panels import Gains, Panel
from diffgames.numerics import driver
from diffgames.parameters import rival_names

if TYPE_CHECKING:
    from diffgames.games.hidden.game import Mixture

Vector = Float[Array, " params"]
Marks = Bool[np.ndarray, " params"]

GONE = -40.0  # the log odds of a type that is not there
# By start: the types' standard deviation, in one market's standard errors, and their shares' tilt.
SPREADS, LEANS = (1.0, 2.0, 2.0, 0.5), (0.0, -0.7, 0.7, 0.0)
WIDEST = 1.5  # such an error, for a shift of payoffs
RIDGE = 1e-6


class Trial(NamedTuple):
    """A start with so many types. Its own parameters have these `values`, or keep theirs where that
    is NaN. All then move by `offsets` times each direction's scale."""

    types: Int[ArrayLike, "*trials"]
    values: Float[np.ndarray, " params"]
    offsets: Float[np.ndarray, "directions params"]
    held: Marks  # the parameters of the types that it leaves out
    weakened: Marks  # effects of rivals, which one type biases upwards, and so start at most at 0


class Plan(NamedTuple):
    """A search of the `game`, in which the user has fixed or bounded the `restricted` names."""

    game: Mixture
    restricted: tuple[str, ...]

    @property
    def base(self) -> AbstractGame:
        """The game with one type."""
        return self.game.game

    def panel(self, markets: Markets) -> Panel:
        """The markets as its likelihood reads them."""
        return driver.run(Panel.of, self.game, markets)

    def _places(self, names: list[str], shape: tuple[int, ...]) -> Int[np.ndarray, "..."]:
        known = self.game.param_names()
        return np.array([known.index(name) for name in names], int).reshape(shape)

    @property
    def _shifts(self) -> Int[np.ndarray, "rows directions"]:
        return self._places(self.game.types.shift_names(), self.game.types.shifts.shape)

    @property
    def _odds(self) -> Int[np.ndarray, "contrasts variables"]:
        return self._places(self.game.types.odds_names(), self.game.types.odds.shape)

    @property
    def own(self) -> Marks:
        """The types' own parameters."""
        return np.isin(self.game.param_names(), self.game.types.param_names())

    @property
    def _directions(self) -> Float[np.ndarray, "directions params"]:
        return directions.matrix(self.game.param_names(), self.game.members) * ~self.own[None]

    @property
    def located(self) -> Marks:
        """Those that say where the types lie."""
        return self._directions.any(0) | np.isin(np.arange(len(self.own)), self._shifts)

    @property
    def nests(self) -> bool:
        """Whether fewer types are a special case, which must be tried apart. A standard deviation
        reaches 0 by itself."""
        types = self.game.types
        named = {*types.shift_names(), *types.odds_names()}
        return types.nodes is None and not named & set(self.restricted)

    @property
    def _can_drop(self) -> bool:
        return self.nests and self.game.types.is_free and self.game.types.stay is None

    def one_type(self) -> Trial:
        """The start that is the game itself."""
        values, types = np.zeros(len(self.own)), self.game.types
        if types.stay is not None:
            values[self._places(["stay"], ())] = np.nan
        if self._can_drop:
            values[self._odds[:, types.constant]] = GONE
        return Trial(np.int32(1), values, 0 * self._directions, self.own, self.own & False)

    def trials(self, starts: int) -> Trial:
        """So many starts for each number of types, the most first, along a leading axis."""
        most = self.game.types.size
        counts = range(most, 1, -1) if self._can_drop else [most]
        each = (self._trial(count, k) for count in counts for k in range(starts))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each)

    def _trial(self, count: int, k: int) -> Trial:
        types, (_, values, offsets, held, _) = self.game.types, self.one_type()
        random, size = np.random.default_rng(k), len(offsets)
        spread, lean = (
            (SPREADS[k], LEANS[k]) if k < len(SPREADS) else random.uniform((0.3, -1.5), (3, 1.5))
        )
        signs = np.append(
            1.0, random.choice([-1.0, 1.0], size - 1) if k > 1 else [1.0 - 2 * k] * (size - 1)
        )
        points = np.array(types.levels or range(count), float)
        if types.nodes is not None:
            offsets[np.arange(size), self._shifts[0]] = spread
        else:
            steps, logs = spread * signs / points.std(), lean * (points - points[0]) / points.std()
            logs *= types.constant is not None
            offsets -= (steps * np.average(points, weights=np.exp(logs)))[
                :, None
            ] * self._directions
            rows = points[1:] if types.is_free else np.ones(1)
            offsets[np.arange(size)[None], self._shifts[: len(rows)]] = np.outer(rows, steps)
            if types.constant is not None:
                values[self._odds[: count - 1, types.constant]] = logs[1:]
        places = np.arange(len(held))
        if self._can_drop:
            held = np.isin(places, self._shifts[count - 1 :]) | np.isin(
                places, self._odds[count - 1 :]
            )
        rivals = np.isin(self.game.param_names(), rival_names(self.game))
        return Trial(np.int32(count), values, offsets, held & self._can_drop, rivals & (k % 2 == 0))

    def scales(
        self, information: Float[Array, "params params"], panel: Panel
    ) -> Float[Array, " directions"]:
        """The standard error that one unit would give in each direction, or else 1."""
        units = panel.markets.mass @ (panel.units.head == np.arange(panel.markets.n_markets))
        each = xp.sum(self._directions @ information * self._directions, axis=1) / units
        scales = 1 / xp.sqrt(xp.where(each > 0, each, 1.0))
        return scales if any(self.game.types.directions) else xp.minimum(scales, WIDEST)

    def ridge(
        self, scales: Float[Array, " directions"], panel: Panel
    ) -> Float[Array, "params params"]:
        """A negligible penalty, which keeps a shift or odds that run off finite."""
        share, variables = panel.markets.mass / panel.markets.mass.sum(), panel.variables
        moments = variables.T @ (share[:, None] * variables)
        moments = moments + xp.diag(1.0 * (moments.diagonal() == 0))
        ridge = put(xp.zeros((len(self.own),) * 2), (self._shifts,) * 2, 1 / scales[None] ** 2)
        return RIDGE * put(ridge, (self._odds[:, :, None], self._odds[:, None]), moments[None])

    def ordered(self, vector: Vector, gains: Gains, count: Int[Array, ""]) -> tuple[Vector, Gains]:
        """The same mixture, with the first `count` types in the order of their first shift."""
        if not (self.nests and self.game.types.is_free and len(self._shifts) > 1):
            return vector, gains
        present = np.arange(len(self._shifts)) < count - 1
        order = xp.argsort(xp.where(present, vector[self._shifts[:, 0]], xp.inf), stable=True)
        for places in (self._shifts, self._odds):
            vector = put(vector, places, vector[places][order])
        return vector, None if gains is None else gains[xp.append(0, 1 + order)]
