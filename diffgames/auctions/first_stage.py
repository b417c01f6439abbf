"""The first stage, as a function of how much each auction counts: from bids to expected profits."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from diffgames.auctions import profits
from diffgames.auctions.profits import ResidualLaw
from diffgames.numerics import blocks, compiled, jackknife, linear, sandwich

Mass = Float[Array, " auctions"]
PerBid = Float[Array, "auctions places"]


class Regressed(NamedTuple):
    """The bid regression. A residual is 0 wherever `Tenders.used` is false."""

    slopes: Float[Array, " terms"]
    indices: PerBid
    residuals: PerBid
    r_squared: Float[Array, ""]


class Tenders(eqx.Module):
    """Bids over their estimates, with a row per auction. A place without a bid holds 0."""

    shares: PerBid
    terms: Float[Array, "auctions places terms"]
    made: Bool[Array, "auctions places"]
    effects: str = eqx.field(static=True)

    @property
    def used(self) -> Bool[Array, "auctions places"]:
        """The bids that have a residual. A lone one is all its auction's effect."""
        return self.made & ((self.effects == "none") | (self.made.sum(1, keepdims=True) > 1))

    def within(
        self, values: Float[Array, "auctions places columns"], mass: Mass
    ) -> Float[Array, "auctions places columns"]:
        """Values less their auction's mean, or less the overall mean if there are no effects."""
        made = self.made[..., None]
        if self.effects == "none":
            weights = mass[:, None, None] * made
            means = jnp.sum(weights * values, (0, 1), keepdims=True) / weights.sum()
        else:
            means = jnp.sum(made * values, 1, keepdims=True) / jnp.maximum(made.sum(1), 1)[:, None]
        return self.used[..., None] * (values - means)

    def regress(self, mass: Mass) -> Regressed:
        """Least squares within auctions."""
        both = self.within(jnp.concatenate([self.shares[..., None], self.terms], axis=2), mass)
        squares = jnp.einsum("n,npk,npl->kl", mass, both, both)
        slopes = squares[1:, 0]
        if len(slopes):
            slopes = linear.inverse(squares[1:, 1:]) @ slopes
        indices, residuals = self.terms @ slopes, both[..., 0] - both[..., 1:] @ slopes
        weights = mass[:, None] * self.used

        def mean(values: PerBid) -> Float[Array, ""]:
            return jnp.sum(weights * values) / weights.sum()

        r_squared = 1 - mean(residuals**2) / mean((self.shares - mean(self.shares)) ** 2)
        size = weights.sum() if self.effects == "none" else self.made.sum(1, keepdims=True) * 1.0
        size, noise = jnp.maximum(size, 2), jnp.zeros(())
        # A few bids tell little of their auction's effect. `noise` is the share of the variance of
        # their mean that is their own residuals' doing, which a random effect gives back to them.
        if self.effects == "random":
            means = self.shares - indices - residuals
            means -= mean(means)
            own = mean(residuals**2) / mean(1 - 1 / size) / size
            noise = own / (own + jnp.maximum(mean(means**2 - own), 0.0))
            residuals += self.used * noise * means
        # Removing a mean shrinks the residuals around it, which would make rivals seem closer.
        return Regressed(slopes, indices, residuals / jnp.sqrt(1 - (1 - noise) / size), r_squared)


class FirstStage(eqx.Module):
    """What some firms' expected profits follow from. A firm's place is -1 if it has no row."""

    tenders: Tenders
    places: Int[Array, "auctions firms"]
    fringe: Int[Array, "auctions others"]
    estimates: Float[Array, " auctions"]
    max_margin: float = eqx.field(static=True)
    grid: int = eqx.field(static=True)

    def entered(self) -> Bool[np.ndarray, "auctions firms"]:
        """Who bid."""
        places = np.asarray(self.places)
        return (places >= 0) & np.take_along_axis(np.asarray(self.tenders.made), places, axis=1)

    def expected_profits(self, mass: Mass) -> Float[Array, "auctions profiles firms"]:
        """Equation 19, from the first stage in which each auction has this mass."""
        found, law = fitted(self.tenders, mass, self.grid)
        firms, fringe = (
            jnp.take_along_axis(found.indices, jnp.maximum(places, 0), axis=1)
            for places in (self.places, self.fringe)
        )
        shares = profit_shares(law, firms, fringe, self.fringe >= 0, self.max_margin)
        return shares * self.estimates[:, None, None] * (self.places >= 0)[:, None]


@compiled
def profit_shares(
    law: ResidualLaw, firms: Array, fringe: Array, bidding: Array, most: float
) -> Array:
    """Equation 19 in each auction, as a share of its estimate."""
    one = functools.partial(profits.expected_profits, law, most=most)
    return blocks.map_rows(lambda row: one(*row), (firms, fringe, bidding), 256)


@compiled
def fitted(tenders: Tenders, mass: Mass, grid: int) -> tuple[Regressed, ResidualLaw]:
    """The regression, and the distribution of its residuals."""
    found = tenders.regress(mass)
    counted = (mass[:, None] * tenders.used).ravel()
    return found, profits.smoothed(found.residuals.ravel(), counted, grid)


@compiled
def slopes_covariance(tenders: Tenders) -> tuple[Float[Array, "terms terms"], Int[Array, ""]]:
    """The covariance of the slopes by the jackknife over auctions, and its degrees of freedom."""
    ones, auctions = jnp.ones(len(tenders.shares)), jnp.arange(len(tenders.shares))
    both = tenders.within(jnp.concatenate([tenders.shares[..., None], tenders.terms], axis=2), ones)
    terms, slopes, counts = both[..., 1:], tenders.regress(ones).slopes, ones * tenders.used.any(1)
    degrees = sandwich.count_clusters(counts, auctions) - 1
    if not len(slopes):
        return jnp.zeros((0, 0)), degrees
    scores = jnp.einsum("npk,np->nk", terms, both[..., 0] - terms @ slopes)

    def derivatives(rows: Array, mass: Array) -> tuple[Array, Array]:
        return -mass @ scores[rows], jnp.einsum("n,npk,npl->kl", mass, terms[rows], terms[rows])

    def steps(labels: jackknife.Labels, number: Int[Array, ""]) -> jackknife.Steps:
        left_out = jackknife.of_sum(derivatives, counts, None, labels)
        return jackknife.newton_steps(left_out, jnp.zeros(len(slopes), bool), number)

    influence = scores @ linear.inverse(derivatives(auctions, counts)[1])
    scaled = sandwich.scaled_covariance(influence, counts, auctions)
    matrix, alone = jackknife.covariance(steps, counts, auctions, scaled)
    alone |= sandwich.resting_on_one(terms, counts, auctions)
    return jnp.where(alone[:, None] | alone[None], jnp.nan, matrix), degrees
