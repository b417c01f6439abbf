"""The Laplace-type estimator of Chernozhukov and Hong (2003): MCMC on another's criterion."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from diffgames.arrays import xp
from diffgames.data import Markets
from diffgames.estimators import refinement, shapes
from diffgames.estimators.estimator import AbstractEstimator
from diffgames.estimators.unknowns import Unknowns
from diffgames.games import Note
from diffgames.inputs import DataError, as_positive, limits, quoted, require_count
from diffgames.numerics import (
    Status,
    driver,
    explicit,
    fail_if,
    first_failure,
    lapack,
    linear,
    without_derivatives,
)
from diffgames.parameters import free_places, replaced
from diffgames.results import Fit

HIGHEST_R_HAT = 1.05
FEWEST_EFFECTIVE = 100
ACCEPTANCE = (0.8, 0.95, 0.99)  # the rates to which steps are tuned, in turn while any diverge
EDGE, MOST_AT_EDGE = 0.8, 0.02  # a share of the prior's reach, and of the draws beyond that

NOTES = (
    Note(
        "Chains: largest R-hat {r_hat}, fewest effective draws {effective_chain_draws}, "
        "divergences {divergences}"
    ),
    Note(
        "{divergences} steps of the chains diverged, so the criterion has a cliff that they may "
        "not have explored. A fit outside jit and vmap tries shorter steps itself. Raise warmup=, "
        "fix a parameter that the data barely identify, or use the wrapped estimator alone.",
        when="divergences",
        fails=Status.TOO_COARSE,
    ),
    Note(
        "A share of {at_edge} of the draws are near the edge of the prior, so the criterion is too "
        "flat for their mean to be trusted. Raise reach= for a likelihood; otherwise use more "
        "markets or simulated draws, or the wrapped estimator alone.",
        when="many_at_edge",
        fails=Status.BOUNDARY,
    ),
)


@runtime_checkable
class HasCriterion(Protocol):
    """An estimator of a game that minimises a criterion on the scale of a log-likelihood."""

    game: Any
    fixed: Any

    def criterion(self, markets: Markets, fit: Fit, key: PRNGKeyArray) -> Callable[[Array], Array]:
        """What `fit` minimised, as a function of the free parameters."""


class Chains(NamedTuple):
    """A fit's `details`, in the order of its names. `mode` is the wrapped estimator's estimate."""

    draws: Float[Array, "chains draws params"]
    r_hat: Float[Array, " params"]
    effective_draws: Float[Array, " params"]
    divergent: Bool[Array, "chains draws"]
    mode: Float[Array, " params"]


class _Sampler(NamedTuple):
    """A step that holds all that it needs, so that the criterion is built only once."""

    advance: Callable[[tuple[PyTree, PyTree]], tuple[PyTree, PyTree]]
    starts: PyTree  # of each chain
    tasks: PyTree  # for each chain and step: a key, and whether the step size is still tuned
    axes: Float[Array, "free free"]  # of the prior's box


class QuasiBayes(AbstractEstimator):
    """The mean of exp(-criterion), under a flat prior, by the No-U-Turn sampler. `fit` needs a key.

    The standard errors are the spread of the draws, corrected by the wrapped estimator's sandwich,
    so that they allow for weights and clusters. `dg.posterior(fit)` gives medians and quantile
    intervals.

    Args:
        estimator: One with a likelihood or an efficient moment criterion.
        draws, warmup: The steps that each chain keeps, and those before, which tune its step size.
        reach: The prior is a box this many standard errors each way from the wrapped estimate. A
            moment criterion levels off, so without an edge there would be no mean.

    >>> bayes = dg.QuasiBayes(dg.MaximumLikelihood(game), draws=200).fit(markets, jax.random.key(0))
    >>> bayes.details.draws.shape, bool(abs(bayes["rivals"] - fit["rivals"]) < 0.3)
    ((4, 200, 5), True)
    """

    estimator: Any
    chains: int = eqx.field(static=True)
    draws: int = eqx.field(static=True)
    warmup: int = eqx.field(static=True)
    reach: float = eqx.field(static=True)
    acceptance: float = eqx.field(static=True)
    _needs_key: ClassVar[bool] = True

    def __init__(
        self,
        estimator: AbstractEstimator,
        *,
        chains: int = 4,
        draws: int = 500,
        warmup: int = 100,
        reach: float = 6.0,
    ) -> None:
        if not isinstance(estimator, HasCriterion):
            raise DataError(
                f"QuasiBayes cannot wrap {type(estimator).__name__}. Give it MaximumLikelihood, "
                "GMM, SieveMinimumDistance, SimulatedMoments or SimulatedLikelihood of a game."
            )
        if getattr(estimator, "weighting", None) in ("one-step", "identity"):
            raise DataError(
                "QuasiBayes needs an efficient criterion, or the spread of its draws means "
                "nothing. Leave the estimator's weighting at its default."
            )
        if limits_of := getattr(estimator, "bounds", ()):
            raise DataError(
                "QuasiBayes draws from a flat prior that knows no bounds. Hold "
                f"{quoted(name for name, *_ in limits_of)} with fixed=, or lift the bounds with "
                "bounds={name: (None, None)}."
            )
        if not Unknowns(estimator.game, {}, estimator.fixed).names:
            raise DataError("Every parameter is fixed, so QuasiBayes has none to draw. Free one.")
        require_count("chains", chains, 2, most=limits.COPIES)
        require_count("draws", draws, 8, most=limits.DRAWS)
        require_count("warmup", warmup, most=limits.DRAWS)
        self.estimator, self.chains, self.draws, self.warmup = estimator, chains, draws, warmup
        self.reach, self.acceptance = as_positive("reach", reach), ACCEPTANCE[0]

    def _check(self, markets: Markets) -> None:
        self.estimator._check(markets)

    def _explain(self, markets: Markets, fit: Fit) -> None:
        self.estimator._explain(markets, fit)

    def _in_common_shape(self, markets: Markets) -> shapes.Reshaped:
        roomy = shapes.with_room(self.estimator, markets).estimator
        return shapes.Reshaped(replaced(self, estimator=roomy), markets)

    def _finer(self, markets: Markets) -> refinement.Sizes:
        higher = [rate for rate in ACCEPTANCE if rate > self.acceptance]
        return {"divergences": {"acceptance": higher[0]}} if higher else {}

    def _sampler(self, markets: Markets, first: Fit, key: PRNGKeyArray) -> _Sampler:
        """Chains from scattered starts, in units in which the target is near a unit normal."""
        import blackjax
        from blackjax.adaptation.step_size import dual_averaging_adaptation

        for_games, for_chains = jax.random.split(jax.random.fold_in(key, 1))
        estimator, markets, first = without_derivatives((self.estimator, markets, first))
        criterion = jax.jit(estimator.criterion(markets, first, for_games))
        mode = first.estimates[free_places(first)]
        axes = lapack.cholesky(linear.inverse(jax.hessian(criterion)(mode)))
        axes = jnp.where(first.status == Status.CONVERGED, axes, jnp.nan)  # NaN ends a step at once
        kernel, size, length = blackjax.nuts.build_kernel(), len(mode), self.warmup + self.draws
        begin_tuning, tune, tuned = dual_averaging_adaptation(self.acceptance)

        def log_density(unbounded: Float[Array, " free"]) -> Float[Array, ""]:
            inside = jnp.tanh(unbounded / self.reach)
            return jnp.log1p(-(inside**2)).sum() - criterion(mode + self.reach * axes @ inside)

        def advance(given: tuple[PyTree, tuple[Array, Array]]) -> tuple[PyTree, PyTree]:
            (point, tuning), (key, warming) = given
            step = jnp.where(warming, jnp.exp(tuning.log_step_size), tuned(tuning))
            key = jax.random.wrap_key_data(key)
            point, info = kernel(key, point, log_density, step, jnp.ones(size), 6)
            tuning = driver.choose(warming, tune(tuning, info.acceptance_rate), tuning)
            return (point, tuning), (point.position, info.is_divergent)

        def chain(key: PRNGKeyArray) -> tuple[PyTree, tuple[Array, Array]]:
            keys = jax.random.split(key, 1 + length)
            start = blackjax.nuts.init(1.5 * jax.random.normal(keys[0], (size,)), log_density)
            tasks = jax.random.key_data(keys[1:]), jnp.arange(length) < self.warmup
            return (start, begin_tuning(0.5)), tasks

        starts, tasks = jax.lax.map(chain, jax.random.split(for_chains, self.chains))
        example = _nth(starts, 0), _nth(_nth(tasks, 0), 0)
        return _Sampler(explicit(advance, example), starts, tasks, axes)

    @driver.portable
    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        def step(state: PyTree, task: PyTree) -> tuple[PyTree, PyTree]:
            return driver.run(sampler.advance, (state, task))

        def chain(k: Array) -> tuple[Array, Array]:
            return driver.scan(step, _nth(sampler.starts, k), _nth(sampler.tasks, k))[1]

        fit = driver.run(self.estimator._estimate, markets, key)
        sampler = driver.run(self._sampler, markets, fit, key)
        kept = (each[:, self.warmup :] for each in driver.each(chain, xp.arange(self.chains)))
        return driver.run(self._concluded, fit, sampler.axes, *kept)

    def _concluded(
        self,
        fit: Fit,
        axes: Float[Array, "free free"],
        unbounded: Float[Array, "chains draws free"],
        divergent: Bool[Array, "chains draws"],
    ) -> Fit:
        first, points = without_derivatives(fit), self.reach * jnp.tanh(unbounded / self.reach)
        at_edge = jnp.mean(jnp.abs(points) > EDGE * self.reach, axis=(0, 1), dtype=points.dtype)
        # Only the size of a standard deviation matters, so chains may differ in its sign.
        folds = Unknowns(first.game, {}, self.estimator.fixed).deviations
        free = first.estimates[free_places(first)][None, None] + points @ axes.T
        free = jnp.where(folds[None, None], jnp.abs(free), free)
        places, began = free_places(fit), first.status == Status.CONVERGED
        r_hat, effective = _mixing(free)
        mixed = (r_hat.max() < HIGHEST_R_HAT) & (effective.min() >= FEWEST_EFFECTIVE)
        mixed |= divergent.any()  # then that is the failure, which shorter steps may mend
        strayed = (at_edge > MOST_AT_EDGE) & began
        status = first_failure(
            fit.status, fail_if(~mixed, Status.NOT_MIXED), fail_if(strayed.any(), Status.BOUNDARY)
        )
        diagnostics = {
            "r_hat": r_hat.max(),
            "at_edge": at_edge.max(),
            "many_at_edge": strayed.any(),
            "effective_chain_draws": effective.min(),
            "divergences": jnp.sum(divergent & began),
        }
        draws = jnp.broadcast_to(first.estimates, (*free.shape[:2], len(fit.names)))
        draws, blank = draws.at[:, :, places].set(free), jnp.full(len(fit.names), jnp.nan)
        r_hat, effective = blank.at[places].set(r_hat), blank.at[places].set(effective)
        return dataclasses.replace(
            _moved_to_mean(fit, free.reshape(-1, len(places)), axes, status),
            suspects=fit.suspects.at[places].max(strayed),
            title=f"Quasi-Bayes on {fit.title[0].lower()}{fit.title[1:]}",
            notes=(*NOTES, *fit.notes),
            diagnostics=fit.diagnostics | diagnostics,
            details=Chains(draws, r_hat, effective, divergent, fit.estimates),
        )


def _nth(tree: PyTree, place: Array | int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[place], tree)


def _mixing(draws: Float[Array, "chains draws free"]) -> tuple[Array, Array]:
    """Each parameter's split R-hat and effective number of draws."""
    from blackjax.diagnostics import effective_sample_size, potential_scale_reduction

    halves = jnp.concatenate(jnp.split(draws[:, draws.shape[1] % 2 :], 2, axis=1))
    halves = (halves - halves.mean((0, 1), keepdims=True)) / halves.std((0, 1), keepdims=True)
    return potential_scale_reduction(halves).reshape(-1), effective_sample_size(halves).reshape(-1)


def _moved_to_mean(fit: Fit, draws: Float[Array, "draws free"], axes: Array, status: Array) -> Fit:
    """The fit at the draws' mean, with its errors stretched to their spread."""
    places, size = free_places(fit), len(fit.names)
    # `stretch` turns the inverse Hessian into the draws' covariance, and a sandwich likewise.
    stretch = _stretch(axes, jnp.atleast_2d(jnp.cov(draws, rowvar=False)))
    stretch = jnp.eye(size).at[np.ix_(places, places)].set(stretch)
    failed = jnp.zeros((size, size)).at[np.ix_(places, places)].set(jnp.nan)
    shift = draws.mean(0) - without_derivatives(fit.estimates)[places]
    estimates = fit.estimates.at[places].add(jnp.where(fit.status == Status.CONVERGED, shift, 0.0))
    withheld = jnp.isnan(fit.covariance)  # of a parameter that one cluster alone identifies
    stretched = stretch @ jnp.where(withheld, 0.0, fit.covariance) @ stretch.T
    covariance = jnp.where(withheld, jnp.nan, stretched)
    covariance = jnp.where(status == Status.CONVERGED, covariance, failed)
    moved = dict(estimates=estimates, covariance=covariance, influence=fit.influence @ stretch.T)
    game = fit.game.with_vector(estimates)
    return replaced(fit, **moved, status=status, game=game, inverse_hessian=None)


def _stretch(axes: Float[Array, "free free"], covariance: Float[Array, "free free"]) -> Array:
    """The map nearest the identity that takes `axes @ axes.T` to `covariance`."""
    inverse = linear.inverse(axes)
    variances, vectors = lapack.eigh(inverse @ covariance @ inverse.T)
    return axes @ (vectors * jnp.sqrt(variances)[None]) @ vectors.T @ inverse
