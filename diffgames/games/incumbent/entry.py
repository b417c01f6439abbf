"""The entrants' problem at a game's parameters, in one market or, with a leading axis, in all."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Bool, Float

from diffgames.data import Market
from diffgames.equilibria import symmetric
from diffgames.equilibria.symmetric import Symmetric
from diffgames.numerics import blocks
from diffgames.selection import Candidates, choosing
from diffgames.shocks import Normal

PerMarket = Float[Array, "*markets"]

EFFECTS = ("quality", "share.entrants", "incumbent_share", "rivals")


class Played(NamedTuple):
    """The probability of entry in each equilibrium, and how often each is played (equation 6).

    Without a selection rule there is one, which has no leading axis and no weight.
    """

    entry: Float[Array, "..."]
    weights: Float[Array, "slots *markets"] | None = None

    def mean(self, function: Callable[[PerMarket], Array] = lambda entry: entry) -> Array:
        """The mean, over equilibria, of a function of the probability of entry."""
        if self.weights is None:
            return function(self.entry)
        values = jax.vmap(function)(self.entry)
        return sum(map(jnp.multiply, self.weights, values), jnp.zeros(()))

    def variance(self) -> PerMarket | float:
        """How much the probability of entry varies with the equilibrium."""
        return 0.0 if self.weights is None else self.mean(lambda p: (p - self.mean()) ** 2)


class Entry(NamedTuple):
    """An `IncumbentGame` in a market, whose quality may have risen by so much."""

    game: Any
    market: Market
    rise: PerMarket | float = 0.0

    def effect(self, name: str) -> Float[Array, ""]:
        """One of `EFFECTS`."""
        return self.game.coefficients[len(self.game.terms) + EFFECTS.index(name)]

    @property
    def entrants(self) -> PerMarket:
        """How many entered."""
        return self.market.actions[..., 0].astype(self.game.coefficients.dtype)

    @property
    def potential(self) -> PerMarket:
        """How many could enter; NaN if that is no count that the game allows."""
        given = self.game.potential
        stated = self.market.column(given) if isinstance(given, str) else given
        numbers = stated * self.market.available[..., 0] * 1.0
        return jnp.where((numbers <= self.game.most) & (numbers % 1 == 0), numbers, jnp.nan)

    def inverted_share(self) -> PerMarket:
        """The index of the share that the incumbent has."""
        invert = special.ndtri if isinstance(self.game.link, Normal) else special.logit
        return invert(self.market.column(self.game.share))

    def quality(self) -> PerMarket:
        """That index before any entry (equation 11)."""
        return self.inverted_share() - self.effect("share.entrants") * self.entrants + self.rise

    def problem(self) -> Symmetric:
        """Equation 12."""
        game, others = self.game, jnp.maximum(self.potential - 1, 0)
        alone = self.market.covariates[..., 0, :] @ game.coefficients[: len(game.terms)]
        rivals = jnp.stack([part * others for part in np.linspace(0, 1, game.most)])
        gains = (
            alone
            + self.effect("quality") * self.quality()
            + self.effect("incumbent_share") * self._shares(1, others)
            + self.effect("rivals") * rivals
        )
        return Symmetric(gains, game.shock.cdf, game.shock.density_bound())

    def candidates(self) -> tuple[Candidates, Bool[Array, ""]]:
        """One market's equilibria, as a selection rule sees them, and whether those are all."""
        problem = self.problem()
        roots, found, complete = problem.equilibria()
        gains = jax.vmap(lambda root: symmetric.binomial_mean(problem.gains, root))(roots)
        payoffs = self.game.shock.surplus(jnp.stack([0 * gains, gains], axis=1))
        stable = jax.vmap(jax.grad(problem.reply))(roots) < 1
        strategies = jnp.stack([1 - roots, roots], axis=-1)[:, None]
        return Candidates(strategies, found, payoffs[:, None], stable), complete

    def played(self) -> Played:
        """What the selection rule picks, or else the equilibrium reached from even odds."""
        if choosing(self.game.selection) is None:
            return Played(jnp.where(self.potential == 0, 0.0, self.problem().default()))
        if self.market.actions.ndim > 1:
            rows = self.market, jnp.broadcast_to(self.rise, self.potential.shape)
            each = blocks.map_rows(lambda row: Entry(self.game, *row).played(), rows, 256)
            return jax.tree.map(jnp.transpose, each)
        listed, _ = self.candidates()
        entry = jnp.where(self.potential == 0, 0.0, listed.acting[:, 0])
        return Played(entry, self.game.selection.probabilities(listed, self.market))

    def probability(self) -> PerMarket:
        """One entrant's."""
        return self.played().mean()

    def share_if_entering(self) -> PerMarket:
        """The incumbent's share as an entrant expects it (equation 4)."""
        shares = self._shares(1, self.potential - 1)
        return self.played().mean(lambda entry: symmetric.binomial_mean(shares, entry))

    def share_outright(self) -> PerMarket:
        """The incumbent's expected share."""
        return self.played().mean(self.share_at)

    def share_at(self, probability: PerMarket) -> PerMarket:
        """The same when each entrant has this probability."""
        return symmetric.binomial_mean(self._shares(0, self.potential), probability)

    def counts_at(self, probability: Float[Array, ""]) -> Float[Array, " numbers"]:
        """The distribution of one market's number of entrants, if each has this probability."""
        padding = jnp.asarray(symmetric.padding(self.game.most))
        trials = jnp.nan_to_num(self.potential).astype(int)
        return symmetric.binomial_mean(padding[trials], probability)

    def _shares(self, sure: int, unsure: PerMarket) -> symmetric.Coefficients:
        """The expected share, in the belief, with `sure` entrants and `unsure` who may enter."""
        top, quality, each = self.game.most - sure, self.quality(), self.effect("share.entrants")
        after = [self.game.link.cdf(quality + each * (sure + k)) for k in range(top + 1)]
        trials = jnp.clip(jnp.nan_to_num(unsure), 0, top).astype(int)
        weights = jnp.asarray(np.moveaxis(symmetric.padding(top), 0, -1))[..., trials]
        return sum((weights[:, k] * share for k, share in enumerate(after)), 0 * unsure)
