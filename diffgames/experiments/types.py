"""A test of the number of hidden types, by the parametric bootstrap (McLachlan, 1987)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from diffgames.data import Markets
from diffgames.estimators.estimator import AbstractEstimator, settled
from diffgames.estimators.likelihood.maximum import MaximumLikelihood
from diffgames.experiments import replications as runner
from diffgames.games import AbstractGame
from diffgames.inputs import DataError, as_key, limits, require_count, warn
from diffgames.numerics import Status
from diffgames.results import Fit, TestResult, criteria

TIED = 1e-4  # ratios this close are the same, as when neither sample shows a further type


def types_test(
    fewer: MaximumLikelihood,
    more: MaximumLikelihood,
    markets: Markets,
    *,
    key: PRNGKeyArray | int,
    replications: int = 199,
    progress: bool | None = None,
) -> TestResult:
    """Test that the first estimator's game, which may have one type, has enough of them.

    The likelihood ratio is not chi-squared here, so both are fitted to samples that are drawn from
    the first one's fit. A replication that fails counts as a larger ratio than the data's. A static
    game's terms stay as they are, and a dynamic game is played again from its first states.

    >>> fewer, more = (dg.MaximumLikelihood(own) for own in (game, dg.Mixture(game, types=2)))
    >>> dg.types_test(fewer, more, markets, key=0).p_value  # doctest: +SKIP
    """
    key = as_key(key, "types_test")
    require_count("replications", replications, most=limits.REPLICATIONS)
    if not all(isinstance(each, MaximumLikelihood) for each in (fewer, more)):
        raise DataError(
            "types_test needs two estimators, each dg.MaximumLikelihood(game), not fits."
        )
    (small, null), (large, full) = (settled(each, markets) for each in (fewer, more))
    if not more.game.offers("hidden_types") or criteria.n_params(full) <= criteria.n_params(null):
        raise DataError("The second estimator needs a dg.Mixture with more types than the first.")
    for fit in (null, full):
        if not _is_comparable(fit):
            raise DataError(
                f"{fit.title!r} has no likelihood of all the markets to compare. {fit.message} "
                "Where markets are set aside, name a rule with selection=."
            )
    if full.diagnostics["weighted"] or (np.asarray(markets.counts) > 1).any():
        raise DataError("types_test draws each market once, so it takes no weights= or counts=.")
    replicate = _Redrawn(null.game, small, large, markets._replace(recipe=None))
    ratios = runner.run(replicate, key, replications, "Bootstrap", None, None, progress)[0]["ratio"]
    if failed := int(np.isnan(ratios).sum()):
        warn(f"{failed} of {replications} replications failed. They count against rejecting.")
    ratio = _ratio(null, full)
    p_value = (1 + np.sum(~(ratios < ratio - TIED))) / (1 + replications)
    found = {"ratios": jnp.asarray(ratios), "failed": jnp.asarray(failed)}
    return TestResult(
        "Bootstrap test of more types", ratio, jnp.asarray(p_value), diagnostics=found
    )


def _is_comparable(fit: Fit) -> Bool[Array, ""]:
    """Whether it reached a maximum in all its markets. It needs no standard errors."""
    found = fit.diagnostics
    whole = found["set_aside"] == 0 if "margin" in found else True
    return whole & (fit.converged | (fit.status == Status.WEAKLY_IDENTIFIED))


def _ratio(null: Fit, full: Fit) -> Array:
    gain = jnp.asarray(full.log_likelihood) - jnp.asarray(null.log_likelihood)
    return jnp.where(_is_comparable(null) & _is_comparable(full), 2 * jnp.maximum(gain, 0), jnp.nan)


class _Redrawn(eqx.Module):
    """One replication."""

    game: AbstractGame
    fewer: AbstractEstimator
    more: AbstractEstimator
    markets: Markets

    def __call__(self, key: PRNGKeyArray) -> tuple[dict[str, Array], runner.Names]:
        sample = self.game.resimulate(self.markets, key)
        return {"ratio": _ratio(self.fewer.fit(sample), self.more.fit(sample))}, runner.Names(())
