"""The entrants' problem at a game's parameters, in one market or, with a leading axis, in all."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy import special
from jaxtyping import Array, Float

from diffgames.data import Market
from diffgames.equilibria import symmetric
from diffgames.equilibria.symmetric import Symmetric
from diffgames.shocks import Normal

PerMarket = Float[Array, "*markets"]

EFFECTS = ("quality", "share.entrants", "incumbent_share", "rivals")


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

    def probability(self) -> PerMarket:
        """One entrant's, in the equilibrium reached from even odds."""
        return jnp.where(self.potential == 0, 0.0, self.problem().default())

    def share_if_entering(self) -> PerMarket:
        """The incumbent's share as an entrant expects it (equation 4)."""
        return symmetric.binomial_mean(self._shares(1, self.potential - 1), self.probability())

    def share_outright(self) -> PerMarket:
        """The incumbent's expected share."""
        return symmetric.binomial_mean(self._shares(0, self.potential), self.probability())

    def counts_at(self, probability: Float[Array, ""]) -> Float[Array, " numbers"]:
        """In one market, the law of the number of entrants when each has this probability."""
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
