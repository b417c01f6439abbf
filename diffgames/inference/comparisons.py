"""Tests between two fits of the same markets, of nested games and of others."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

from diffgames.data import Markets, subsets
from diffgames.games import implied, protocols
from diffgames.inference.counterfactual import game_of
from diffgames.inference.functions import require_usable
from diffgames.inputs import DataError, is_concrete, require_known, warn
from diffgames.numerics import blocks, compiled, sandwich, statistics
from diffgames.results import Fit, TestResult, criteria

SLACK = 1e-6  # in a log-likelihood, which an optimiser may leave


def _same_sample(first: dict[str, Array], second: dict[str, Array]) -> Bool[Array, ""]:
    """Fits of format 1 have no `sample`, and are told apart only by their other facts."""
    facts = [name for name in ("rows", "occurrences", "sample") if name in first and name in second]
    gaps = jnp.array([0.0, *(first[name] - second[name] for name in facts)])
    return jnp.abs(gaps).max() < (1e-6 if jnp.finfo(gaps.dtype).bits == 64 else 0.1)


def _require(holds: Bool[Array, ""], message: str) -> Bool[Array, ""]:
    if is_concrete(holds) and not holds:
        raise DataError(message)
    return holds


def _comparable(first: Fit, second: Fit) -> Bool[Array, ""]:
    """Whether both converged on the same markets. Outside a trace, other markets are refused."""
    for fit in (first, second):
        require_usable(fit)
        if not isinstance(fit, Fit):
            raise DataError(f"Compare fits, from estimator.fit(markets), not {type(fit).__name__}.")
    alike = first.n_markets == second.n_markets and set(first.players) == set(second.players)
    message = (
        "The fits are of different markets, actions or weights. A missing value in one formula's "
        "columns is the usual cause: drop those rows from the table, and fit both again."
    )
    _require(np.bool_(alike), message)  # type: ignore[arg-type]
    same = _require(_same_sample(first.diagnostics, second.diagnostics), message)
    used = [True if fit.used is None else fit.used for fit in (first, second)]
    same &= _require(
        jnp.all(used[0] == used[1]),  # type: ignore[arg-type]
        "The fits set different markets aside. Fit both again with "
        "where=first.used & second.used, and fallback=False.",
    )
    if criteria.is_of_counts(first) != criteria.is_of_counts(second):
        raise DataError("One likelihood is of the count alone. Fit both with the same outcome=.")
    return same & first.converged & second.converged


def likelihood_ratio_test(restricted: Fit, full: Fit) -> TestResult:
    """Test that the `restricted` game, a special case of the `full` one, is true.

    Both must be maximum likelihood fits of the same markets, which must be independent. Where the
    restriction puts one parameter at a boundary, as "no market effect" does, halve the p-value.

    >>> apart = dg.MaximumLikelihood(game, fixed={"rivals": 0.0}).fit(markets)
    >>> test = dg.likelihood_ratio_test(apart, fit)
    >>> int(test.degrees_of_freedom), bool(test.p_value < 0.05)
    (1, True)
    """
    sound = _comparable(restricted, full)
    for fit in (restricted, full):
        if not criteria.is_maximum(fit):
            raise DataError(
                f"A likelihood ratio needs a maximum of the likelihood, not {fit.title!r}. Use "
                "MaximumLikelihood or EfficientPseudoLikelihood, or test with dg.wald."
            )
    degrees = criteria.n_params(full) - criteria.n_params(restricted)
    if degrees <= 0:
        raise DataError(
            "The second fit must have more free parameters than the first. Swap them, or use "
            "dg.vuong_test for games that are not nested."
        )
    gain = jnp.asarray(full.log_likelihood) - jnp.asarray(restricted.log_likelihood)
    sound &= _require(
        ~(sound & (gain < -SLACK)),
        "The restricted fit has the higher likelihood. If the games are nested, fit the full one "
        "again with start=restricted.params; if not, use dg.vuong_test.",
    )
    weighted = full.diagnostics.get("weighted", False)
    if "clusters" in full.diagnostics or (is_concrete(weighted) and weighted):
        warn(
            "The likelihood ratio ignores clusters and sampling weights, so its p-value holds only "
            "if the game describes all the dependence between rows. dg.wald allows for both."
        )
    statistic, freedom = jnp.where(sound, 2 * jnp.maximum(gain, 0.0), jnp.nan), jnp.asarray(degrees)
    p_value = statistics.chi_squared_p_value(statistic, freedom)
    return TestResult("Likelihood ratio test", statistic, p_value, freedom)


def vuong_test(
    first: Fit, second: Fit, markets: Markets | tuple[Markets, Markets], *, penalty: str = "none"
) -> TestResult:
    """Test that two games, which are not nested, are equally near the truth (Vuong, 1989).

    A positive statistic favours the first. Its error allows for weights, clusters, and estimators
    other than maximum likelihood (Rivers and Vuong, 2002). It is not valid if both games can give
    the true probabilities, as when no player affects another.

    Args:
        markets: Those that were fitted; a pair, if the fits have different terms.
        penalty: "aic" or "bic" charges each game for its parameters.

    >>> probit = dg.MaximumLikelihood(dg.BayesianGame(payoff, dg.Normal())).fit(markets)
    >>> bool(0 < dg.vuong_test(fit, probit, markets).p_value < 1)
    True
    """
    require_known("penalty", [penalty], ["none", "aic", "bic"])
    sound, parts = _comparable(first, second), []
    samples = markets if isinstance(markets, tuple | list) else (markets, markets)
    if len(samples) != 2:
        raise DataError("Give the markets that were fitted, or a pair: one for each fit.")
    for fit, own in zip((first, second), samples, strict=True):
        game = game_of(fit, own)
        if not protocols.has(game, protocols.Plays) or protocols.having(game, protocols.Networks):
            raise DataError(
                f"Vuong's test needs exact probabilities and errors, which {fit.title!r} lacks. "
                "Use a game that MaximumLikelihood takes."
            )
        message = "These are not the markets that were fitted. Pass those."
        _require(np.bool_(own.n_markets == fit.n_markets), message)  # type: ignore[arg-type]
        sound &= _require(_same_sample(fit.diagnostics, subsets.facts(own)), message)
        counted = subsets.weighed(own)._replace(recipe=None)
        counted = counted if fit.used is None else subsets.restricted(counted, fit.used)
        parts.append(_logs(fit, counted))
    (gaps, moves), mass = (one - other for one, other in zip(*parts, strict=True)), counted.mass
    total = mass @ gaps
    influence = counted.scaled_weights * (gaps - total / mass.sum()) + moves
    error = jnp.sqrt(
        sandwich.covariance(influence[:, None], counted.counts, counted.clusters)[0, 0]
    )
    sound &= _require(
        ~(sound & (error < SLACK)),
        "The two fits give the same probabilities, so there is nothing to choose between them.",
    )
    if penalty != "none":
        price = 1.0 if penalty == "aic" else jnp.log(mass.sum()) / 2
        total -= price * (criteria.n_params(first) - criteria.n_params(second))
    statistic = jnp.where(sound, total / error, jnp.nan)
    found = {"log_likelihood_gap": total, "std_error": error}
    return TestResult("Vuong test", statistic, 2 * ndtr(-jnp.abs(statistic)), diagnostics=found)


@compiled
def _logs(fit: Fit, markets: Markets) -> tuple[Float[Array, " markets"], Float[Array, " markets"]]:
    """Each market's log-likelihood, and what it adds to the total by moving the estimate."""
    logs: Any = (
        implied.count_log_likelihoods if criteria.is_of_counts(fit) else implied.log_likelihoods
    )
    rows = markets.rows()

    def total(vector: Array) -> tuple[Array, Array]:
        game = fit.game.with_vector(vector)
        each = blocks.map_blocks(
            lambda rows: logs(game, rows), rows, implied.block_size(game, rows)
        )
        return markets.mass @ each, each

    vector = jnp.asarray(fit.game.param_vector())
    # At a maximum, the estimate's own error does not move the total.
    if criteria.is_maximum(fit) and not fit.hidden:
        return total(vector)[1], jnp.zeros(markets.n_markets)
    slope, each = jax.jacfwd(total, has_aux=True)(vector)
    places = np.array([fit.names.index(name) for name in fit.game.param_names()], int)
    return each, fit.influence[:, places] @ slope
