"""The consistent specification test of Aradillas-Lopez (2012, section 4)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.data import Markets, subsets
from diffgames.estimators.semiparametric import variables
from diffgames.estimators.semiparametric.pairwise.estimator import PairwiseDetails
from diffgames.inference.functions import require_data
from diffgames.inputs import as_key, as_positive, limits, require_count
from diffgames.inputs.errors import DataError, is_concrete, require_known
from diffgames.numerics import compiled, linear
from diffgames.numerics.statistics import chi_squared_p_value
from diffgames.results import Fit, TestResult
from diffgames.smoothing import bandwidths, polynomials
from diffgames.smoothing.local import Smoother
from diffgames.smoothing.single_index import Choices, Sample

ALONG_INDEX = np.geomspace(0.35, 2.8, 7)  # the constants on Silverman's rule that are tried
NEARBY = 0.75  # the bandwidth between markets, as a share of a local line's
# Asymptotic theory ignores what fitting takes out of the residuals, which a wide kernel sees.
NARROWER = 0.35
STIFFER = 2.5
LINK_DEGREE = 6
MOST_LINK_COLUMNS = 30

Basis = Float[Array, "markets players acting columns"]


def specification_test(
    fit: Fit,
    markets: Markets,
    *,
    key: PRNGKeyArray | int | None = None,
    calibration: str = "bootstrap",
    replications: int = 199,
    smoothing: float = 1.0,
    bandwidth: tuple[float, float] | None = None,
) -> TestResult:
    """Test a `PairwiseDifference` fit: in a right model, similar markets' residuals are unrelated.

    The result is the joint test, and its `parts` are the players' own.

    Args:
        markets: The markets that were fitted.
        calibration: "bootstrap" is a wild bootstrap, which needs `key`. "asymptotic" is the
            paper's Theorem 2, on its own residuals.
        replications: The number of bootstrap draws.
        smoothing: A factor on the bandwidth that says which markets are similar.
        bandwidth: For the asymptotic test: constants on Silverman's rule, between markets and along
            the index, such as the paper's (3.8, 0.9) for design 1A. By default the first follows
            the number of covariates, and the second is cross-validated.

    >>> sample = markets.with_term("cost", lambda cost: -cost)
    >>> fit = dg.PairwiseDifference(unit="cost", method="published").fit(sample)
    >>> list(dg.specification_test(fit, sample, key=jax.random.key(0)).parts)
    ['A', 'B']
    """
    require_known("calibration", [calibration], ["bootstrap", "asymptotic"])
    require_count("replications", replications, 19, most=limits.REPLICATIONS)
    smoothing = as_positive("smoothing", smoothing)
    if bandwidth is not None:
        if calibration != "asymptotic":
            raise DataError("bandwidth belongs to calibration='asymptotic'. Use smoothing=.")
        bandwidth = variables.pair("bandwidth", bandwidth, "between markets and along the index")
    require_data(fit, "specification_test")
    details = getattr(fit, "details", None)
    if not isinstance(details, PairwiseDetails):
        raise DataError("specification_test needs a fit of PairwiseDifference. Fit with it first.")
    if not _are_the_same(details, markets):
        raise DataError("These are not the markets that were fitted. Pass the ones given to fit.")
    if markets.clusters is not None and markets.clusters.ndim > 1:
        raise DataError("This test allows for one way of clustering. Give cluster= one column.")
    if calibration == "asymptotic" and markets.clusters is not None:
        raise DataError(
            "The asymptotic distribution ignores clusters. Use calibration='bootstrap'."
        )
    if calibration == "bootstrap":
        size = replications * markets.n_markets * markets.n_players
        limits.require_within("bootstrap residuals", size, limits.CELLS, "Use fewer replications.")
    key = as_key(key, "specification_test") if calibration == "bootstrap" else None
    statistics, p_values = _test(
        details, markets.clusters, fit.converged, key, int(replications), smoothing, bandwidth
    )
    parts = {
        player: TestResult(player, statistics[i], p_values[i])
        for i, player in enumerate(fit.players)
    }
    degrees = None if key is not None else jnp.asarray(float(details.index[0].size))
    return TestResult("Specification test", statistics[-1], p_values[-1], degrees, parts)


def _are_the_same(details: PairwiseDetails, markets: Markets) -> bool:
    chosen = details.sample.chosen
    if not isinstance(markets, Markets) or markets.actions.shape != chosen.shape[:-1]:
        return False
    if not is_concrete(chosen, markets):
        return True
    return np.array_equal(
        np.asarray(chosen).any(-1), np.asarray(subsets.weighed(markets).actions) > 0
    )


@compiled
def _test(
    details: PairwiseDetails,
    clusters: Array | None,
    converged: Array,
    key: PRNGKeyArray | None,
    replications: int,
    smoothing: float,
    bandwidth: tuple[float, ...] | None,
) -> tuple[Float[Array, " players+1"], Float[Array, " players+1"]]:
    """Each player's statistic and p-value, and then the joint ones."""
    state, sample = details.state, details.sample
    between = Smoother.by_rule(state, sample.mass, sample.size, NEARBY * smoothing)
    if key is None:
        widths, along = NARROWER * between.bandwidths, ALONG_INDEX
        if bandwidth is not None:
            widths = (
                smoothing * bandwidth[0] * bandwidths.silverman(state, sample.mass, sample.size)
            )
            along = np.array(bandwidth[1:])
        widths = bandwidths.match_discrete(widths, bandwidths.levels(state, sample.mass))
        results = _asymptotic(details, Smoother(state, sample.mass, widths), along)
    else:
        results = _bootstrap(details, between, clusters, key, replications)
    return jax.tree.map(lambda each: jnp.where(converged, each, jnp.nan), results)


def _over_pairs(
    between: Smoother, values: Float[Array, "markets *shape"]
) -> Float[Array, "*shape"]:
    """The sum, over ordered pairs of different markets, of their kernel times both values."""
    flat = values.reshape(len(values), -1)
    return (between.mass @ (flat * between.sums(flat, leave_out=True))).reshape(values.shape[1:])


def _asymptotic(
    details: PairwiseDetails, between: Smoother, along: Float[np.ndarray, " tries"]
) -> tuple[Array, Array]:
    """Equations 8 and 9 and Theorem 2, with the factor of 2 that its variance lacks."""
    sample = details.sample

    def link(given: Array, chosen: Array, used: Array) -> Array:
        mass = sample.mass * used
        rules = along[:, None] * bandwidths.silverman(given, mass, sample.size)[None]
        tries = jax.vmap(bandwidths.match_discrete, (0, None))(
            rules, bandwidths.levels(given, mass)
        )
        smoother = Smoother(given, mass, tries[0]).cross_validated(chosen, tries)
        return used[:, None] * (chosen - smoother.constant(chosen).value)

    given = jnp.concatenate([details.index, sample.controls], axis=2)
    residuals = jax.vmap(link, 1, 1)(given, sample.chosen, sample.used)
    (n, players, acting), expected = residuals.shape, jnp.zeros(())
    if details.first_stages is not None:
        residuals, expected = _without_first_stages(details, between, residuals)
    flat = residuals.reshape(n, -1)
    totals = _over_pairs(between, flat) - expected
    # A Gaussian kernel's square is one of a narrower bandwidth.
    squared = Smoother(between.data, between.mass**2, between.bandwidths / np.sqrt(2.0).item())
    covariance = 2 * _over_pairs(squared, flat[:, :, None] * flat[:, None])
    joint = totals @ linear.inverse(covariance) @ totals
    summing = np.repeat(np.eye(players), acting, axis=1)
    own = summing @ totals / jnp.sqrt(jnp.diagonal(summing @ covariance @ summing.T))
    p_values = jnp.append(jax.scipy.stats.norm.sf(own), chi_squared_p_value(joint, len(totals)))
    return jnp.append(own, joint), p_values


def _without_first_stages(
    details: PairwiseDetails, between: Smoother, residuals: Choices
) -> tuple[Choices, Float[Array, " choices"]]:
    """The residuals less what errors in the first stages could explain, and the mean that taking
    this away gives to each sum over pairs."""
    basis = _first_stages(details, _stiff_link(details)[1])
    projection = _Projection.of(details.sample, basis)
    left = projection(residuals[..., None])[..., 0]
    inverse, weighted = projection.inverse, projection.weighted
    near = between.sums(basis.reshape(len(basis), -1), leave_out=True).reshape(basis.shape)
    # With the projection H, the kernel K and the variances V, it is tr(HKHV) - 2 tr(KHV).
    weights = details.sampling.weights[:, None, None] if details.sampling else 1.0
    spread = (weights * left**2)[..., None] * weighted
    among, cross = (jnp.einsum("npak,npal->pakl", x, near) for x in (weighted, spread))
    own = jnp.einsum("npak,npal->pakl", spread, basis)
    mean = jnp.einsum("pakl,palk->pa", inverse, among @ inverse @ own - 2 * cross)
    return left, mean.ravel()


class _Projection(NamedTuple):
    """Each player's and action's residuals, less their least-squares fit on a basis."""

    used: Float[Array, "markets players"]
    basis: Basis
    weighted: Basis
    inverse: Float[Array, "players acting columns columns"]

    @classmethod
    def of(cls, sample: Sample, basis: Basis) -> "_Projection":
        used = (sample.used > 0).astype(basis.dtype)
        weighted = (sample.mass[:, None] * used)[..., None, None] * basis
        gram = jnp.einsum("npak,npal->pakl", weighted, basis)
        return cls(used, basis, weighted, jax.vmap(jax.vmap(linear.generalised_inverse))(gram)[0])

    def __call__(self, draws: Float[Array, "markets players acting draws"]) -> Array:
        coefficients = self.inverse @ jnp.einsum("npak,npab->pakb", self.weighted, draws)
        explained = jnp.einsum("npak,pakb->npab", self.basis, coefficients)
        return self.used[..., None, None] * (draws - explained)


def _stiff_link(details: PairwiseDetails) -> tuple[Choices, Array]:
    """A wiggly CDF would absorb noise that a projection cannot imitate. It mends a stiff one."""
    return details.sample._replace(smoothing=STIFFER * details.sample.smoothing).link(details.index)


def _first_stages(details: PairwiseDetails, slope: Array) -> Basis:
    """How the fitted probabilities move with smooth errors in the first stages."""
    errors = details.first_stages
    if errors is None:
        return jnp.zeros((*slope.shape[:3], 0))
    return jnp.einsum("npag,npgk->npak", slope * (details.sample.used > 0)[..., None, None], errors)


def _bootstrap(
    details: PairwiseDetails,
    between: Smoother,
    clusters: Array | None,
    key: PRNGKeyArray,
    replications: int,
) -> tuple[Array, Array]:
    """Compare equation 9 with its values when each market's residuals get a random sign.

    Fitting leaves residuals that avoid the directions in which the fit can move. The statistic and
    its draws are all projected off those directions, which stands in for fitting each draw again.
    """
    sample = details.sample
    fitted, slopes = _stiff_link(details)
    slope = slopes[..., : fitted.shape[2]]
    residuals = sample.chosen - fitted - jnp.sum(slope * details.surprise[:, :, None], axis=3)
    by_params = jnp.sum(slope[..., None] * details.gradient[:, :, None], 3)
    directions = [_changes_of_law(details, fitted), by_params, _first_stages(details, slopes)]
    projected = _Projection.of(sample, jnp.concatenate(directions, axis=-1))

    signs = jax.random.rademacher(key, (len(fitted), replications), fitted.dtype)
    signs = signs if clusters is None else signs[clusters]
    signs = jnp.pad(signs, ((0, 0), (1, 0)), constant_values=1.0)  # the data come first
    draws = projected(projected(residuals[..., None]) * signs[:, None, None])
    totals = _over_pairs(between, draws).sum(1)
    own = (totals - totals[:, 1:].mean(1, keepdims=True)) / totals[:, 1:].std(1, keepdims=True)
    # A wrong model only ever raises a player's statistic.
    every = jnp.concatenate([own, jnp.sum(jnp.maximum(own, 0.0) ** 2, axis=0, keepdims=True)])
    p_values = jnp.mean((every >= every[:, :1]).astype(every.dtype), axis=1)
    return every[:, 0], jnp.where(jnp.isnan(every[:, 0]), jnp.nan, p_values)


def _changes_of_law(details: PairwiseDetails, fitted: Choices) -> Basis:
    """How the fitted probabilities move with smooth changes in the distribution."""
    sample = details.sample
    given = jnp.concatenate([details.index, sample.controls], axis=2)

    def basis(values: Array, used: Array) -> Array:
        return polynomials.bounded_basis(values, sample.mass * used, MOST_LINK_COLUMNS, LINK_DEGREE)

    smooth = jax.vmap(basis, 1, 1)(given, sample.used)[:, :, None]
    return (fitted * (1 - fitted))[..., None] * smooth
