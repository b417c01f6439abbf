"""The bootstrap, for any estimator: each replication redraws the markets' counts."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from diffgames.data import Markets
from diffgames.estimators import refinement
from diffgames.estimators.estimator import AbstractEstimator, game_in, settled, with_first_stage
from diffgames.experiments import replications as runner
from diffgames.experiments.checkpoint import Checkpoint, Results
from diffgames.experiments.options import described
from diffgames.games import lagged
from diffgames.inputs import DataError, as_key, limits, require_count, require_known, warn
from diffgames.numerics import Status, at_top_level, fail_if
from diffgames.numerics.statistics import critical_value, normal_critical_value, require_level
from diffgames.results import Estimates, Fit, text
from diffgames.results.archive import PathLike


class Bootstrap(Estimates):
    """The estimates of `fit`, with bootstrap standard errors and percentile intervals.

    `draws` and `status` keep every replication. One that failed could have fallen anywhere, so
    each end of an interval counts it as beyond that end, and the standard errors widen in
    proportion. Once they could fill a tail, as 2.5% of the draws can at 95%, the interval and the
    standard errors are NaN.

    >>> result = dg.bootstrap(dg.MaximumLikelihood(game), markets, key=0, replications=30)
    >>> result.draws.shape, int(result.converged.sum())
    ((30, 5), 30)
    """

    draws: Float[np.ndarray, "replications params"]
    status: Int[np.ndarray, " replications"]
    fit: Fit | None  # a checkpoint does not hold it
    by: str = eqx.field(static=True)
    fixed: tuple[str, ...] = eqx.field(static=True)
    hidden: tuple[str, ...] = eqx.field(static=True)

    @property
    def converged(self) -> Bool[np.ndarray, " replications"]:
        """Which replications converged."""
        return self.status == Status.CONVERGED

    def conf_int(self, name: str | None = None, level: float = 0.95) -> tuple[Array, Array]:
        """The ends of the percentile interval, widened for failed draws and for few clusters."""
        require_level(level)
        ends = _percentiles(self.draws[self.converged], len(self.draws), level)
        if (degrees := self.degrees_of_freedom) is not None:
            wider = critical_value(level, degrees) / normal_critical_value(level)
            centre = np.asarray(self.estimates)[None]
            ends = centre + (ends - centre) * wider * np.sqrt(1 + 1 / int(degrees))
        low, high = ends
        return self._pick(low, name), self._pick(high, name)

    def _parts(self) -> text.Parts:
        title = (
            f"Bootstrap by {self.by}, with percentile intervals: {len(self.status)} replications, "
            f"of which {(~self.converged).sum()} failed"
        )
        return [title, "", *super()._parts()]


def _percentiles(
    good: Float[np.ndarray, "good params"], total: int, level: float
) -> Float[np.ndarray, "2 params"]:
    """The interval's ends, if the rest of `total` draws lay beyond each in turn."""
    place = (total - 1) * (1 - level) / 2 - (total - len(good))  # of the lower end, among the good
    if place < 0 or len(good) < 2:
        return np.full((2, good.shape[1]), np.nan)
    tail = place / (len(good) - 1)
    return np.quantile(good, [tail, 1 - tail], axis=0)


def _covariance(
    good: Float[np.ndarray, "good params"], total: int
) -> Float[np.ndarray, "params params"]:
    """That of the good draws, stretched as the failed ones stretch the 95% interval."""
    wide, plain = (np.ptp(_percentiles(good, n, 0.95), axis=0) for n in (total, len(good)))
    if np.isnan(wide).any():
        return np.full((good.shape[1],) * 2, np.nan)
    stretch = np.divide(wide, plain, out=np.ones_like(wide), where=plain > 0)
    # Measured from the first draw, a fixed parameter has an error of exactly 0.
    return np.cov((good - good[:1]).T) * np.outer(stretch, stretch)


def bootstrap(
    estimator: Any,
    markets: Markets,
    *,
    key: PRNGKeyArray | int,
    replications: int = 999,
    by: str | None = None,
    checkpoint: PathLike | None = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Bootstrap:
    """Fit again on resampled markets. The last three options are those of `monte_carlo`.

    Args:
        by: "market" or "cluster". By default, clusters where the markets have them. A panel's
            market is drawn with all its periods. Players without names are by default drawn by
            "player", and remain each other's peers however often they are drawn.

    >>> result = dg.bootstrap(dg.MaximumLikelihood(game), markets, key=0, replications=30)
    >>> bool(0.5 < result.std_error("rivals") / fit.std_error("rivals") < 2)
    True
    """
    key = as_key(key, "bootstrap")
    require_count("replications", replications, 2, most=limits.REPLICATIONS)
    if not hasattr(estimator, "fit") or not isinstance(markets, Markets):
        raise DataError("bootstrap needs an estimator and Markets, not a fit or a table.")
    estimator, markets = with_first_stage(estimator, markets)
    markets = lagged.counted(game_in(estimator), markets)
    ways = ["player"] * (markets.peers is not None) + ["market", "cluster"]
    by = by or ways[0 if markets.clusters is None else -1]
    shared = markets.peers is not None and game_in(estimator).offers("hidden_types")
    require_known("way to resample", [by], ways[shared:])
    units, sizes = _units(markets, by)
    if isinstance(estimator, AbstractEstimator):  # resamples start at the sizes that this needed
        estimator, fit = settled(estimator, markets, key)
    else:
        fit = estimator.fit(markets, key)
    if not fit.converged:
        raise DataError(f"The fit to the whole sample failed, so it has no errors. {fit.message}")

    nearby = estimator.nearby(fit) if isinstance(estimator, AbstractEstimator) else None
    bare = markets._replace(recipe=None)
    resample = _Resample(estimator, nearby, bare, units, sizes, round(sizes.sum()), fit.names)
    facts = {"keys": jax.random.key_data(key).tolist(), "parameters": fit.names, "units": by}
    grouped = by == "cluster" or (by == "market" and markets.joined is not None)
    sample: dict[str, Any] = {
        "estimates": fit.estimates.tolist(),
        "fixed": fit.fixed,
        "hidden": fit.hidden,
        "degrees": round(sizes.sum()) - 1 if grouped else None,
    }
    saved = None
    if checkpoint is not None:
        parts = described([estimator, resample.markets._replace(sources=None, labels=None)])
        saved = Checkpoint(checkpoint, facts, parts, {"sample": sample})
    results, _ = runner.run(resample, key, replications, "Bootstrap", chunk_size, saved, progress)
    result = gathered(results, fit.names, by, fit, **sample)
    if failed := int((~result.converged).sum()):
        effect = "widen the errors and intervals"
        if np.isnan(result.covariance).all():
            effect = "could fill a tail, so there are no errors and no 95% intervals"
        warn(
            f"{failed} of {replications} bootstrap replications failed. They {effect}. Rare "
            "categories are the usual cause: pool them."
        )
    return result


def gathered(
    results: Results,
    names: tuple[str, ...],
    by: str,
    fit: Fit | None,
    estimates: Sequence[float],
    fixed: Sequence[str] = (),
    hidden: Sequence[str] = (),
    degrees: int | None = None,
) -> Bootstrap:
    """The bootstrap of these draws, about the whole sample's `estimates`."""
    draws, status = results["estimates"], results["status"]
    spread = _covariance(draws[status == Status.CONVERGED], len(draws))
    return Bootstrap(
        names=names,
        estimates=jnp.asarray(np.array(estimates, float)),
        covariance=jnp.asarray(spread if degrees is None else spread * (1 + 1 / degrees)),
        degrees_of_freedom=None if degrees is None else jnp.asarray(degrees),
        draws=draws,
        status=status,
        fit=fit,
        by=by,
        fixed=tuple(fixed),
        hidden=tuple(hidden),
    )


def _units(markets: Markets, by: str) -> tuple[Int[np.ndarray, " markets"], np.ndarray]:
    """The unit that each market is drawn with, and how often each unit is in the sample."""
    counts = np.asarray(markets.counts)
    if by == "market" and (joined := markets.joined) is not None:
        units = np.asarray(joined.market)
        sizes = 1.0 * (np.bincount(units, counts) > 0)
    elif by != "cluster":
        units, sizes = np.arange(len(counts)), counts
    elif markets.clusters is None:
        raise DataError("These markets have no clusters. Build them with cluster=column.")
    elif markets.clusters.ndim > 1:
        raise DataError(
            "The bootstrap resamples one kind of cluster, and these markets have two. Use the "
            "fit's own two-way errors, or build the markets with one column in cluster=."
        )
    else:
        units = np.asarray(markets.clusters)
        sizes = 1.0 * (np.bincount(units, counts) > 0)
    if sizes.sum() < 2:
        raise DataError(
            f"There is only one {by}, so every resample would be the same. The bootstrap needs "
            "many: add data, or pass by='market' if the markets are independent."
        )
    return units, sizes


class _Resample(eqx.Module):
    """One replication: `n_draws` units with replacement, each as likely as its size."""

    estimator: AbstractEstimator
    nearby: Callable[[Markets], tuple[Array, Array]] | None
    markets: Markets
    units: Int[np.ndarray, " markets"]
    sizes: Float[np.ndarray, " units"]
    n_draws: int = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, key: PRNGKeyArray) -> tuple[dict[str, Array], runner.Names]:
        for_counts, for_fit = jax.random.split(key)
        sizes = jnp.asarray(self.sizes)
        if self.n_draws > 100 * len(sizes):  # huge counts: one binomial per unit is cheaper
            times = jax.random.multinomial(for_counts, float(self.n_draws), sizes / sizes.sum())
        else:
            drawn = jax.random.choice(for_counts, len(sizes), (self.n_draws,), p=sizes)
            times = jnp.bincount(drawn, length=len(sizes))
        counts = self.markets.counts * (times / jnp.where(sizes > 0, sizes, 1.0))[self.units]
        if self.nearby is not None and not at_top_level(key):
            estimates, sound = self.nearby(self.markets.with_counts(counts))
            status = fail_if(~sound, Status.UNSETTLED)
            results = {"estimates": estimates, "status": status, runner.REDO: ~sound}
            return results, runner.Names(self.names)
        fit = self.estimator.fit(self.markets.with_counts(counts), for_fit)
        redo = jnp.asarray(refinement.is_unfinished(self.estimator, self.markets, fit))
        results = {"estimates": fit.estimates, "status": fit.status, runner.REDO: redo}
        return results, runner.Names(fit.names)
