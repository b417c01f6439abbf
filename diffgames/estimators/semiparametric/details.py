"""What a semiparametric fit holds beyond its estimates, and its shock distribution."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from diffgames.data import Markets
from diffgames.estimators.semiparametric import bands
from diffgames.inputs import DataError, quoted, require_known
from diffgames.numerics import compiled
from diffgames.results import Fit, ShockLaw
from diffgames.sieves import Sieve
from diffgames.smoothing import bandwidths
from diffgames.smoothing.local import Smoother
from diffgames.smoothing.single_index import Choices, PerParam, Sample

COSTS = 201
THIN_TAIL = 0.002  # the share of markets at each end of the index that is too sparse to use


class Sampling(NamedTuple):
    """How the markets were sampled, as errors need to know."""

    weights: Float[Array, " markets"]
    counts: Float[Array, " markets"]
    clusters: Int[Array, "markets *ways"] | None

    @classmethod
    def of(cls, markets: Markets) -> "Sampling":
        """That of these markets."""
        return cls(markets.scaled_weights, markets.counts, markets.clusters)


class Curves(eqx.Module):
    """What a saved fit keeps of its details: each player's pooled shock distribution."""

    laws: dict[str, tuple[ShockLaw, bands.Spread | None]]
    effect_sieve: Sieve | None
    has_effects: bool = eqx.field(static=True)  # as a fit of `ExcludedRegressors` has


class IndexDetails(eqx.Module):
    """Each player's expected payoff in each market, and the choices that it explains.

    `gradient` is the index's in the free parameters, and `surprise` its move if beliefs were
    replaced by what was chosen. A fit saved in format 1 has no `sampling`, and may lack those.
    """

    index: Choices
    beliefs: Choices
    sample: Sample
    gradient: PerParam
    surprise: Choices
    sampling: Sampling | None
    players: tuple[str, ...] = eqx.field(static=True)
    controls: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    def shock_law(self, player: str, at: Mapping[str, float] | None) -> ShockLaw:
        """The distribution of the cost that the player's `index` must exceed for it to act."""
        if self.index.shape[-1] > 1:
            raise DataError("A shock distribution is one curve only when there are two actions.")
        i = self.place_of(player)
        point = jnp.zeros(0) if at is None else self.point(i, at)
        sample = self.sample
        data = jnp.concatenate([self.index[:, i], sample.controls[:, i, : len(point)]], axis=1)
        mass = sample.mass * sample.used[:, i]
        return _law(data, sample.chosen[:, i], mass, sample.size, sample.smoothing, point)

    def curve(
        self, fit: Fit, player: str, at: Mapping[str, float] | None
    ) -> tuple[ShockLaw, bands.Spread | None]:
        """That distribution, and what its band needs if the fit has it."""
        law, place = self.shock_law(player, at), self.place_of(player)
        point = jnp.zeros(0) if at is None else self.point(place, at)
        return law, None if self.sampling is None else bands.spread(fit, law, place, point)

    def without_data(self, fit: Fit) -> Curves:
        """What is saved in their place."""
        binary = self.index.shape[-1] == 1
        laws = {player: self.curve(fit, player, None) for player in self.players if binary}
        return Curves(laws, getattr(self, "effect_sieve", None), hasattr(self, "effect_sieve"))

    def place_of(self, player: str) -> int:
        """The player's number, in a single fit."""
        require_known("player", [player], self.players)
        if self.index.ndim != 3:
            raise DataError(
                "This is a batch of fits. Take one with jax.tree.map(lambda leaf: leaf[0], fits)."
            )
        return self.players.index(player)

    def point(self, player: int, at: Mapping[str, ArrayLike]) -> Float[Array, "*points controls"]:
        """The values of the player's controls."""
        return points_of(at, self.controls[player], "term that the distribution varies with named")


def points_of(
    at: Mapping[str, ArrayLike], names: tuple[str, ...], what: str
) -> Float[Array, "*points names"]:
    """An `at=` argument as an array, checked to hold these names."""
    require_known(what, at, names)
    if missing := [name for name in names if name not in at]:
        raise DataError(f"at= needs a value for {quoted(missing)} too.")
    if not names:
        return jnp.zeros(0)
    return jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(at[k], float) for k in names)), -1)


@compiled
def _law(
    data: Float[Array, "markets variables"],
    chosen: Float[Array, "markets 1"],
    mass: Float[Array, " markets"],
    size: Array,
    smoothing: Array,
    point: Float[Array, " controls"],
) -> ShockLaw:
    smoother = Smoother.by_rule(data, mass, size, smoothing)
    distances = (data[:, 1:] - point[None]) / smoother.bandwidths[None, 1:]
    nearby = mass * jnp.prod(smoother.kernel(distances), axis=1)
    ends = bandwidths.quantiles(data[:, :1], nearby, jnp.array([THIN_TAIL, 1 - THIN_TAIL]))[:, 0]
    costs = jnp.linspace(ends[0], ends[1], COSTS)
    points = jnp.concatenate([costs[:, None], jnp.tile(point[None], (COSTS, 1))], axis=1)
    fitted = smoother.logit(chosen, points, steps=5).value[:, 0]
    # Sorting makes the curve rise, and never takes it further from one that does.
    rising = jax.lax.sort(fitted)
    return ShockLaw(costs, jnp.where(nearby.sum() >= 1, rising, jnp.nan))
