"""The consistent specification test of Aradillas-Lopez (2012, section 4)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.data import Markets, subsets
from diffgames.estimators.semiparametric.pairwise.estimator import PairwiseDetails
from diffgames.inputs import as_key, as_positive, limits, require_count
from diffgames.inputs.errors import DataError, is_concrete, require_known
from diffgames.numerics import compiled, linear
from diffgames.numerics.statistics import chi_squared_p_value
from diffgames.results import Fit, TestResult
from diffgames.smoothing import bandwidths, polynomials
from diffgames.smoothing.local import Smoother
from diffgames.smoothing.single_index import Choices

# The paper's constants on Silverman's rule in design 1A, between markets and along the index.
BETWEEN_MARKETS = 3.8
ALONG_INDEX = 0.9
NEARBY = 0.75  # the bootstrap's bandwidth between markets, as a share of a local line's
STIFFER = 2.5
LINK_DEGREE = 6
MOST_LINK_COLUMNS = 30


def specification_test(
    fit: Fit,
    markets: Markets,
    *,
    key: PRNGKeyArray | int | None = None,
    calibration: str = "bootstrap",
    replications: int = 199,
    smoothing: float = 1.0,
) -> TestResult:
    """Test a `PairwiseDifference` fit: in a right model, similar markets' residuals are unrelated.

    The result is the joint test, and its `parts` are the players' own.

    Args:
        markets: The markets that were fitted.
        calibration: "bootstrap" is a wild bootstrap, which needs `key`. "asymptotic" is the
            paper's Theorem 2, on its own residuals.
        replications: The number of bootstrap draws.
        smoothing: A factor on the bandwidth that says which markets are similar.

    >>> sample = markets.with_term("cost", lambda cost: -cost)
    >>> fit = dg.PairwiseDifference(unit="cost", method="published").fit(sample)
    >>> list(dg.specification_test(fit, sample, key=jax.random.key(0)).parts)
    ['A', 'B']
    """
    require_known("calibration", [calibration], ["bootstrap", "asymptotic"])
    require_count("replications", replications, 19, most=limits.REPLICATIONS)
    smoothing = as_positive("smoothing", smoothing)
    details = getattr(fit, "details", None)
    if not isinstance(details, PairwiseDetails):
        raise DataError("specification_test needs a fit of PairwiseDifference. Fit with it first.")
    if not _are_the_same(details, markets):
        raise DataError("These are not the markets that were fitted. Pass the ones given to fit.")
    if markets.clusters is not None and markets.clusters.ndim > 1:
        raise DataError("This test allows for one way of clustering. Give cluster= one column.")
    if calibration == "asymptotic" and markets.clusters is not None:
        raise DataError("The asymptotic law ignores clusters. Use calibration='bootstrap'.")
    if calibration == "bootstrap":
        size = replications * markets.n_markets * markets.n_players
        limits.require_within("bootstrap residuals", size, limits.CELLS, "Use fewer replications.")
    key = as_key(key, "specification_test") if calibration == "bootstrap" else None
    statistics, p_values = _test(
        details, markets.clusters, fit.converged, key, int(replications), smoothing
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
) -> tuple[Float[Array, " players+1"], Float[Array, " players+1"]]:
    """Each player's statistic and p-value, and then the joint ones."""
    state, sample = details.state, details.sample
    found = bandwidths.levels(state, sample.mass)
    if key is None:
        rule = BETWEEN_MARKETS * bandwidths.silverman(state, sample.mass, sample.size)
        widths = bandwidths.match_discrete(smoothing * rule, found)
        results = _asymptotic(details, Smoother(state, sample.mass, widths))
    else:
        between = Smoother.by_rule(state, sample.mass, sample.size, NEARBY * smoothing)
        results = _bootstrap(details, between, clusters, key, replications)
    return jax.tree.map(lambda each: jnp.where(converged, each, jnp.nan), results)


def _over_pairs(
    between: Smoother, values: Float[Array, "markets *shape"]
) -> Float[Array, "*shape"]:
    """The sum, over ordered pairs of different markets, of their kernel times both values."""
    flat = values.reshape(len(values), -1)
    return (between.mass @ (flat * between.sums(flat, leave_out=True))).reshape(values.shape[1:])


def _asymptotic(details: PairwiseDetails, between: Smoother) -> tuple[Array, Array]:
    """Equations 8 and 9 and Theorem 2, with the factor of 2 that its variance lacks."""
    sample = details.sample

    def link(given: Array, chosen: Array, used: Array) -> Array:
        mass = sample.mass * used
        rule = ALONG_INDEX * bandwidths.silverman(given, mass, sample.size)
        widths = bandwidths.match_discrete(rule, bandwidths.levels(given, mass))
        return used[:, None] * (chosen - Smoother(given, mass, widths).constant(chosen).value)

    given = jnp.concatenate([details.index, sample.controls], axis=2)
    residuals = jax.vmap(link, 1, 1)(given, sample.chosen, sample.used)
    n, players, acting = residuals.shape
    flat = residuals.reshape(n, -1)
    totals = _over_pairs(between, flat)
    # A Gaussian kernel's square is one of a narrower bandwidth.
    squared = Smoother(between.data, between.mass**2, between.bandwidths / np.sqrt(2.0).item())
    covariance = 2 * _over_pairs(squared, flat[:, :, None] * flat[:, None])
    joint = totals @ linear.inverse(covariance) @ totals
    summing = np.repeat(np.eye(players), acting, axis=1)
    own = summing @ totals / jnp.sqrt(jnp.diagonal(summing @ covariance @ summing.T))
    p_values = jnp.append(jax.scipy.stats.norm.sf(own), chi_squared_p_value(joint, len(totals)))
    return jnp.append(own, joint), p_values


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
    # A wiggly law would absorb noise that the projection cannot imitate. It mends a stiff one.
    fitted, slope = sample._replace(smoothing=STIFFER * sample.smoothing).link(details.index)
    slope = slope[..., : fitted.shape[2]]
    residuals = sample.chosen - fitted - jnp.sum(slope * details.surprise[:, :, None], axis=3)
    basis = _directions(
        details, fitted, jnp.sum(slope[..., None] * details.gradient[:, :, None], 3)
    )
    weighted = (sample.mass[:, None] * sample.used)[..., None, None] * basis
    gram = jnp.einsum("npak,npal->pakl", weighted, basis)
    inverse = jax.vmap(jax.vmap(linear.generalised_inverse))(gram)[0]

    def projected(draws: Float[Array, "markets players acting draws"]) -> Array:
        coefficients = inverse @ jnp.einsum("npak,npab->pakb", weighted, draws)
        explained = jnp.einsum("npak,pakb->npab", basis, coefficients)
        return sample.used[..., None, None] * (draws - explained)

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


def _directions(
    details: PairwiseDetails,
    fitted: Choices,
    by_params: Float[Array, "markets players acting params"],
) -> Float[Array, "markets players acting columns"]:
    """How the fitted probabilities move with the parameters, and with smooth changes in the law."""
    sample = details.sample
    given = jnp.concatenate([details.index, sample.controls], axis=2)
    terms = polynomials.richest_monomials(given.shape[2], MOST_LINK_COLUMNS, LINK_DEGREE)

    def basis(values: Array, used: Array) -> Array:
        mass = sample.mass * used
        bounded = jnp.tanh(polynomials.standardise(values, mass) / 2)
        return polynomials.polynomial_basis(bounded, mass, terms)

    smooth = jax.vmap(basis, 1, 1)(given, sample.used)[:, :, None]
    return jnp.concatenate([(fitted * (1 - fitted))[..., None] * smooth, by_params], axis=-1)
