"""The test of one equilibrium (Lewbel and Tang, 2012, section 8.2)."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data import Markets, Subset, Where, subsets
from diffgames.data.markets import require_names
from diffgames.estimators.semiparametric import variables
from diffgames.inputs import DataError, as_positive, is_concrete, warn
from diffgames.numerics import compiled, linear, sandwich
from diffgames.numerics.statistics import wald_p_value
from diffgames.results import TestResult
from diffgames.smoothing import bandwidths
from diffgames.smoothing.local import Smoother

FEWEST_MARKETS = 30


def multiplicity_test(
    markets: Markets, where: Where = None, *, smoothing: float = 1.0, method: str = "orthogonal"
) -> TestResult:
    """Test that one equilibrium is played in each state. It needs no fit.

    With independent private shocks, one equilibrium makes the players' choices independent given
    the state, and a mixture of several does not. A shock that the players see and we do not also
    leads to rejection. `parts` holds a test for each pair of players, whose statistic has the sign
    of their covariance.

    Args:
        where: The markets to test: a kept 0/1 column, a mask, or a `function(markets)` that
            returns one. It must not depend on the actions. The default is all.
        smoothing: A factor on the bandwidths.
        method: "orthogonal" averages the product of two players' residuals. "published" is equation
            25, on local means, which has the same limit and more smoothing bias.

    >>> test = dg.multiplicity_test(markets, where=markets.rows()["size"][:, 0] > 0)
    >>> list(test.parts), bool(0 < test.p_value < 1)
    (['A, B'], True)
    """
    if not isinstance(markets, Markets) or markets.actions.ndim != 2:
        raise DataError("multiplicity_test needs one set of Markets. Use Markets.from_table.")
    require_names(markets, "multiplicity_test")
    if markets.n_players < 2:
        raise DataError("A game of one player has one equilibrium. Give two players or more.")
    variables.only_published(method)
    inside, smoothing = Subset(where).of(markets), as_positive("smoothing", smoothing)
    test = _test(subsets.weighed(markets)._replace(recipe=None), inside, smoothing, method)
    if is_concrete(test):
        if (n := float(test.diagnostics["markets"])) < FEWEST_MARKETS:
            raise DataError(
                f"The test needs at least {FEWEST_MARKETS} markets, but has {n:g}. Widen where=."
            )
        if test.diagnostics["too_many_covariates"]:
            warn(
                f"{int(test.diagnostics['continuous'])} continuous covariates are too many to "
                "smooth on with this many markets, so the test is NaN. Use fewer, or make some "
                "discrete."
            )
        elif np.isnan(test.p_value):
            warn(
                "The test is NaN. Check for NaN, for a player who always or never acts, and that "
                "any clusters outnumber the pairs of players."
            )
    return test


@compiled
def _test(
    markets: Markets, inside: Float[Array, " markets"], smoothing: float, method: str
) -> TestResult:
    mass, size = markets.mass * inside, variables.size(markets, inside)
    acts = (markets.actions > 0).astype(float)
    state = markets.state()
    continuous = variables.count_continuous(state, mass)
    if state.shape[1] == 0:
        state = jnp.zeros((len(acts), 1))
    if method == "published":
        rule = smoothing * bandwidths.silverman(state, mass, size)
        widths = bandwidths.match_discrete(rule, bandwidths.levels(state, mass))
        fitted = markets.available * Smoother(state, mass, widths).constant(acts).value
    else:
        smoother = Smoother.by_rule(state, mass, size, smoothing, continuous)
        fitted = markets.available * smoother.logit(acts, leave_out=True).value
    residuals, noise = acts - fitted, fitted * (1 - fitted)
    pairs = np.array(list(itertools.combinations(range(markets.n_players), 2)))
    products = residuals[:, pairs[:, 0]] * residuals[:, pairs[:, 1]]
    means = mass @ products / mass.sum()
    shares = markets.scaled_weights * inside / mass.sum()
    influence = shares[:, None] * (products - means[None])
    if method == "published":  # an error in one probability moves this at first order
        both, expected = (each[:, pairs].prod(2) for each in (acts, fitted))
        means = mass @ (both - expected) / mass.sum()
    covariance = sandwich.scaled_covariance(influence, markets.counts, markets.clusters)
    degrees = sandwich.degrees(markets.counts * inside, markets.clusters)
    # Where choices are nearly certain the products hardly vary, and the least bias would look
    # significant. The variance that the fitted probabilities imply is a floor.
    floor = (markets.counts * shares**2) @ (noise[:, pairs[:, 0]] * noise[:, pairs[:, 1]])
    covariance += jnp.diag(jnp.maximum(floor - jnp.diagonal(covariance), 0.0))

    counted = (markets.counts * (mass > 0)).sum()
    acted, could = mass @ acts, mass @ markets.available.astype(float)
    varies = jnp.all((could == 0) | ((acted > 0) & (acted < could)))
    diagnostics = variables.dimension_diagnostics(continuous, size, method == "orthogonal")
    diagnostics["markets"] = counted
    enough = (counted >= FEWEST_MARKETS) & ~diagnostics["too_many_covariates"]
    means = jnp.where(subsets.is_usable(markets) & varies & enough, means, jnp.nan)
    inverse, rank = linear.generalised_inverse(covariance)
    joint, scores = means @ inverse @ means, means / jnp.sqrt(jnp.diagonal(covariance))
    names = [f"{markets.players[i]}, {markets.players[j]}" for i, j in pairs]
    parts = {
        name: TestResult(name, z, wald_p_value(z**2, 1, degrees), diagnostics={"covariance": mean})
        for name, z, mean in zip(names, scores, means, strict=True)
    }
    p_value = wald_p_value(joint, rank, degrees)
    return TestResult("Multiplicity test", joint, p_value, rank, parts, diagnostics)
