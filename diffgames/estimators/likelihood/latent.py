"""The likelihood of a game with hidden types, which joins each market's periods."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from diffgames.data import Markets
from diffgames.estimators.unknowns import Unknowns
from diffgames.games.pools import Stage
from diffgames.numerics import (
    Local,
    blocks,
    driver,
    without_derivatives,
)
from diffgames.numerics.objectives import Params

if TYPE_CHECKING:
    from diffgames.games.hidden.panels import Gains, Panel


class Anchor(NamedTuple):
    """The equilibria at some parameters, from which those at others are followed."""

    params: Params
    gains: Gains


class Latent(NamedTuple):
    """The likelihood in what is searched for, with any first `stage` held at its estimate."""

    whole: Unknowns
    panel: Panel
    stage: Stage

    @classmethod
    def of(cls, whole: Unknowns, markets: Markets) -> Self:
        """That of these markets."""
        game = whole.game
        stage = driver.run(game.first_stage, markets)
        panel = game.hidden_types().panel(markets)
        return cls(
            whole, panel._replace(directions=max(1, len(whole.holding(stage.values).names))), stage
        )

    @property
    def unknowns(self) -> Unknowns:
        """What is searched for."""
        return self.whole.holding(self.stage.values)

    def kernel(self, method: str) -> Callable[..., Local]:
        """One of its objectives, compiled once for any starting values."""
        bare = self._replace(whole=self.whole._replace(start={}))
        return driver.kernel(getattr, bare, method, hopeful=True)

    def played(self, params: Params, anchor: Anchor | None) -> Gains:
        """The equilibria at these parameters. With no anchor, the game's own is followed."""
        own, params, anchor = without_derivatives((self, params, anchor))
        game = own.unknowns.game_at(params)
        if anchor is not None:
            origin = own.panel.anchored(own.unknowns.game_at(anchor.params), anchor.gains)
            game = origin.with_vector(game.param_vector())
        return own.panel.played(game)

    def each(self, params: Params, gains: Gains) -> Float[Array, " markets"]:
        """Each unit's log-likelihood, in its first row."""
        return self.panel.log_likelihoods(self.unknowns.game_at(params), gains)

    def first_order(self, params: Params, anchor: Anchor | None) -> Local:
        """Minus the log-likelihood, with the scores' outer product for its Hessian."""
        gains, mass = self.played(params, anchor), self.panel.markets.mass
        scores, each = self._expanded(lambda x: (self.each(x, gains),) * 2, params)
        metric = (scores * mass[None]) @ scores.T
        return Local(-mass @ each, -scores @ mass, metric, metric, guess=Anchor(params, gains))

    def _expanded(self, function: Callable[[Params], PyTree], params: Params) -> PyTree:
        """The derivatives of a function's first result, along a first axis, and its second."""

        def along(direction: Params) -> PyTree:
            return jax.jvp(function, (params,), (direction,), has_aux=True)[1:]

        # A first direction of 0 gives the value even where nothing is free.
        directions = jnp.eye(max(len(params), 1), len(params), dtype=params.dtype)
        at_once = self.panel.side_by_side(self.whole.game)[1]
        moved, level = blocks.map_rows(along, directions, at_once)
        return jax.tree.map(lambda x: x[: len(params)], moved), jax.tree.map(lambda x: x[0], level)

    def exact(self, params: Params, anchor: Anchor | None = None) -> Local:
        """The same with the Hessian. Its `aux` is how one unit of mass on each row lowers the
        gradient, directly and by way of the first stage."""
        gains, mass = self.played(params, anchor), self.panel.markets.mass

        def loss(params: Params, staged: Array) -> tuple[Array, Array]:
            each = self._replace(stage=self.stage._replace(values=staged)).each(params, gains)
            return -mass @ each, each

        def slopes(params: Params) -> tuple[PyTree, tuple[Array, Params]]:
            found = jax.value_and_grad(loss, (0, 1), has_aux=True)(params, self.stage.values)
            return (*found[1], found[0][1]), (found[0][0], found[1][0])

        (hessian, crossed, scores), (value, gradient) = self._expanded(slopes, params)
        metric = (scores * mass[None]) @ scores.T
        lowered = scores.T - self.stage.influence @ crossed.T
        return Local(value, gradient, hessian, metric, lowered, anchor and Anchor(params, gains))
