"""Tests between two fits of the same markets, of nested games and of others."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.data import Markets, digests, subsets
from diffgames.games import lagged
from diffgames.games.symmetric.game import SymmetricEntryGame
from diffgames.inference.counterfactual import game_of
from diffgames.inference.functions import require_data, require_enough_clusters, require_usable
from diffgames.inputs import DataError, is_concrete, require_known
from diffgames.numerics import compiled, lapack, linear, sandwich, spans, statistics
from diffgames.parameters import with_parts
from diffgames.payoffs import LinearPayoff
from diffgames.results import Fit, TestResult, criteria
from diffgames.shocks import Logistic, Normal

SLACK = 1e-6  # in a log-likelihood, which an optimiser may leave


def _same_sample(first: dict[str, Array], second: dict[str, Array]) -> Bool[Array, ""]:
    """Fits of format 1 have no `sample`, and are told apart only by their other facts."""
    facts = [name for name in ("rows", "occurrences", "sample") if name in first and name in second]
    gaps = jnp.array([0.0, *(first[name] - second[name] for name in facts)])
    return jnp.abs(gaps).max() < (1e-6 if jnp.finfo(gaps.dtype).bits == 64 else 0.1)


def _same_rows(first: Fit, second: Fit) -> Bool[Array, ""]:
    """Whether the tables' labels of the rows allow it. Mere numbers from 0 say nothing."""
    tokens = [fit.diagnostics.get("row_labels", 0) for fit in (first, second)]
    return jnp.asarray((tokens[0] == tokens[1]) | (tokens[0] == 0) | (tokens[1] == 0))


def _require_nested(restricted: Fit, full: Fit) -> None:
    """Refuse what is provably no special case. Names alone prove nothing."""
    inner, outer = (getattr(fit.game, "payoff", fit.game) for fit in (restricted, full))
    remedy = "For games that are not nested, use dg.vuong_test."
    shocks = [getattr(fit.game, "shock", None) for fit in (restricted, full)]
    if {*map(type, shocks)} == {Logistic, Normal}:
        raise DataError(f"The two games have different distributions of shocks. {remedy}")
    found: list[Any] = [fit.diagnostics.get("span") for fit in (restricted, full)]
    plain = all(isinstance(each, LinearPayoff | SymmetricEntryGame) for each in (inner, outer))
    if not plain or any(each is None for each in found) or not is_concrete(found, restricted):
        return
    # A term whose coefficient is held at 0 is no part of the game.
    unused = any(restricted[name] == 0 and name not in full for name in restricted.fixed)
    if not unused and spans.lies_outside(*found):
        named_alike = set(inner.terms) <= set(outer.terms)
        cause = "The rows differ, although their actions agree: a" if named_alike else "A"
        raise DataError(
            f"{cause} term of the restricted fit is no combination of the full fit's terms. Fit "
            f"both to the same rows, with the full formula spanning the other. {remedy}"
        )


def _require_same_types(restricted: Fit, full: Fit) -> None:
    """Refuse a test of the number of types, whose odds vanish from the smaller game."""
    if "types" not in full.diagnostics:
        return
    shifts = [name for name in full.names if name.startswith("shift")]
    held = [name for name in shifts if name in restricted.fixed and name not in full.fixed]
    none = jnp.array([False, *(restricted[name] == 0 for name in held)]).any()
    _require(
        (restricted.diagnostics.get("types", 1) == full.diagnostics["types"]) & ~none,
        "Between numbers of types the likelihood ratio is not chi-squared. Use dg.types_test, or "
        "compare the fits' bic.",
    )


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
    same &= _require(_same_rows(first, second), message)
    aside = [digests.of_used(fit).get("left_out", 0) for fit in (first, second)]
    same &= _require(
        jnp.asarray(aside[0] == aside[1]),
        "The fits set different markets aside. Fit both again with where=first.used & second.used.",
    )
    if criteria.is_of_counts(first) != criteria.is_of_counts(second):
        raise DataError("One likelihood is of the count alone. Fit both with the same outcome=.")
    if "most" in first.diagnostics and "most" in second.diagnostics:
        same &= _require(
            first.diagnostics["most"] == second.diagnostics["most"],
            "The fits pool the numbers of firms differently, so their likelihoods are of different "
            "outcomes. Fit both with the same most=.",
        )
    return same & first.converged & second.converged


def likelihood_ratio_test(restricted: Fit, full: Fit) -> TestResult:
    """Test that the `restricted` game, a special case of the `full` one, is true.

    Both must be maximum likelihood fits of the same markets. With clusters or weights the ratio is
    divided by its mean design effect, and the p-value has the second-order correction too (Rao and
    Scott, 1984). Where the restriction is that a standard deviation is 0, as "no market effect" is,
    the p-value is from the mixture that holds at that boundary (Self and Liang, 1987).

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
    _require_nested(restricted, full)
    _require_same_types(restricted, full)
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
    require_enough_clusters(full, int(degrees), "a likelihood ratio test")
    ratio, size = jnp.where(sound, 2 * jnp.maximum(gain, 0.0), jnp.nan), int(degrees)
    effects = _design_effects(restricted, full, size)
    mean = jnp.trace(effects) / size
    _require(
        ~(sound & jnp.isnan(mean)),
        "The restriction concerns a parameter with no clustered standard error, as one cluster "
        "alone identifies it. Keep that parameter in both fits.",
    )
    p_value = statistics.weighted_p_value(ratio, effects, full.degrees_of_freedom)
    if full.degrees_of_freedom is not None:
        p_value = jnp.where(size <= full.degrees_of_freedom, p_value, jnp.nan)
    if (boundary := _is_at_boundary(restricted, full)) is not False:
        # Half the time the estimate is at the boundary, and its restriction adds nothing.
        rest = mean * jnp.eye(size - 1), full.degrees_of_freedom
        fewer = statistics.weighted_p_value(ratio, *rest) if size > 1 else 0.0
        mixed = jnp.where(ratio < 2 * SLACK, 1.0, (p_value + fewer) / 2)
        p_value = jnp.where(boundary, mixed, p_value)
    found = {"likelihood_ratio": ratio, "design_effect": mean, "boundary": jnp.asarray(boundary)}
    freedom = jnp.asarray(degrees)
    return TestResult("Likelihood ratio test", ratio / mean, p_value, freedom, diagnostics=found)


def _free(fit: Fit) -> list[str]:
    return [name for name in fit.names if name not in (*fit.fixed, *fit.hidden)]


def _is_at_boundary(restricted: Fit, full: Fit) -> Array | bool:
    """Whether the restricted game lacks a standard deviation of the full one's, or has it at 0."""
    known = full.game is not None and full.game.offers("deviation_names")
    deviations = full.game.deviation_names() if known else ("market_effect",)
    held = [name for name in deviations if name in _free(full) and name not in _free(restricted)]
    zero = [restricted[name] == 0 if name in restricted else True for name in held]
    return jnp.any(jnp.array(zero)) if zero else False


def _design_effects(restricted: Fit, full: Fit, size: int) -> Float[Array, "size size"]:
    """The covariance of the restrictions, over what it would be with no clusters and no weights."""
    weighted, clustered = full.diagnostics.get("weighted", False), "clusters" in full.diagnostics
    if not clustered and is_concrete(weighted) and not weighted:
        return jnp.eye(size)
    if full.inverse_hessian is None:
        _require(
            ~jnp.asarray(weighted | clustered),
            "The full fit was saved without its Hessian, which the correction for clusters and "
            "weights needs. Fit it again.",
        )
        return jnp.where(weighted | clustered, jnp.nan, jnp.eye(size))
    slopes = _restrictions(restricted, full, size)
    inverse, rank = linear.generalised_inverse(slopes @ full.inverse_hessian @ slopes.T)
    effects = inverse @ sandwich.transformed(slopes, full.covariance)
    # An estimate at its bound has no variance of either kind, and takes the others' mean effect.
    unseen = jnp.eye(size) - inverse @ slopes @ full.inverse_hessian @ slopes.T
    effects += unseen * jnp.where(rank > 0, jnp.trace(effects) / jnp.maximum(rank, 1), 1.0)
    return jnp.where(weighted | clustered, effects, jnp.eye(size))


def _restrictions(restricted: Fit, full: Fit, size: int) -> Float[Array, "size params"]:
    """The combinations of the full game's parameters that the restricted game holds still."""
    inner, outer = _free(restricted), _free(full)
    places = np.array([full.names.index(name) for name in outer])
    picks = np.eye(len(full.names))[places]
    if set(inner) <= set(outer):
        return jnp.asarray(picks[[name not in inner for name in outer]])
    # Names do not show that one effect stands for several. But each restricted score is a sum of
    # full ones, so a regression of influences finds the directions in which it lets them move.
    assert full.inverse_hessian is not None
    for fit in (restricted, full):
        require_data(fit, "With clusters or weights, a test between fits with other names")
    inverse = full.inverse_hessian[np.ix_(places, places)]
    scale = linear.diagonal_scale(inverse)
    own = full.influence[:, places] / scale[None]
    other = restricted.influence[:, np.array([restricted.names.index(name) for name in inner])]
    slopes = linear.generalised_inverse(own.T @ own)[0] @ own.T @ other
    moves = inverse / jnp.outer(scale, scale) @ slopes
    moves /= linear.diagonal_scale(moves.T @ moves)[None]
    _, axes = lapack.eigh(jax.lax.stop_gradient(moves @ moves.T))
    return axes[:, :size].T / scale[None] @ picks


def vuong_test(
    first: Fit, second: Fit, markets: Markets | tuple[Markets, Markets], *, penalty: str = "none"
) -> TestResult:
    """Test that two games, which are not nested, are equally near the truth (Vuong, 1989).

    A positive statistic favours the first. Its error allows for weights, clusters, and estimators
    other than maximum likelihood (Rivers and Vuong, 2002). It is not normal if both games can give
    the true probabilities, as when no player affects another. So the p-value is the larger of its
    own, `parts["fit"]`, and that of the test that the games differ at all, `parts["variance"]`.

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
        if not game.offers("play") or any(x.has_networks for x in with_parts(game)):
            raise DataError(
                f"Vuong's test needs exact probabilities and errors, which {fit.title!r} lacks. "
                "Use a game that MaximumLikelihood takes."
            )
        message = "These are not the markets that were fitted. Pass those."
        _require(np.bool_(own.n_markets == fit.n_markets), message)  # type: ignore[arg-type]
        own = lagged.counted(game, own)
        sound &= _require(_same_sample(fit.diagnostics, subsets.facts(own)), message)
        if fit.influence is None and not _follows_from_scores(fit):
            require_data(fit, "Vuong's test of this fit")
        counted = own._replace(recipe=None)
        counted = counted if fit.used is None else subsets.restricted(counted, fit.used)
        parts.append(_logs(fit, counted))
    (gaps, moves), mass = (parts[0][k] - parts[1][k] for k in range(2)), counted.mass
    total, design = mass @ gaps, (counted.counts, counted.clusters)
    influence = counted.scaled_weights * (gaps - total / mass.sum()) + moves
    error = jnp.sqrt(sandwich.scaled_covariance(influence[:, None], *design)[0, 0])
    sound &= _require(
        ~(sound & (error < SLACK)),
        "The two fits give the same probabilities, so there is nothing to choose between them.",
    )
    if penalty != "none":
        price = 1.0 if penalty == "aic" else jnp.log(mass.sum()) / 2
        total -= price * (criteria.n_params(first) - criteria.n_params(second))
    statistic = jnp.where(sound, total / error, jnp.nan)
    found = {"log_likelihood_gap": total, "std_error": error}
    degrees = sandwich.degrees(*design)
    nearer = jnp.asarray(2 * statistics.lower_tail(-jnp.abs(statistic), degrees))
    # Where both games are true, each gap is the scores times the errors of the two estimates.
    scores = jnp.concatenate([parts[0].scores, -parts[1].scores], axis=1)
    both = jnp.concatenate([part.influence for part in parts], axis=1)
    weights = scores.T @ (mass[:, None] * scores) @ sandwich.scaled_covariance(both, *design)
    squares = jnp.where(sound, mass @ gaps**2, jnp.nan)
    differ = statistics.weighted_p_value(squares, weights, degrees)
    differ = jnp.where(jnp.trace(weights) == 0, 0 * squares, differ)  # nothing was estimated
    steps = {
        "variance": TestResult("The games differ", squares, differ),
        "fit": TestResult("One is nearer the truth", statistic, nearer),
    }
    return TestResult("Vuong test", statistic, jnp.maximum(nearer, differ), None, steps, found)


def _follows_from_scores(fit: Fit) -> bool:
    """Whether the markets give back the influences that a saved fit left out."""
    whole = not fit.hidden and not fit.diagnostics.get("set_aside", 0)
    return whole and criteria.is_maximum(fit) and fit.inverse_hessian is not None


class _Logs(NamedTuple):
    """Each market's log-likelihood, and what it adds to the total by moving the estimate."""

    each: Float[Array, " markets"]
    moves: Float[Array, " markets"]
    scores: Float[Array, "markets params"]
    influence: Float[Array, "markets params"]


@compiled
def _logs(fit: Fit, markets: Markets) -> _Logs:
    def at(vector: Array) -> tuple[Array, Array]:
        each = fit.game.with_vector(vector).row_log_likelihoods(markets, criteria.is_of_counts(fit))
        return each, each

    scores, each = jax.jacfwd(at, has_aux=True)(jnp.asarray(fit.game.param_vector()))
    places = np.array([fit.names.index(name) for name in fit.game.param_names()], int)
    if fit.influence is None:
        influence = markets.scaled_weights[:, None] * scores @ fit.inverse_hessian
    else:
        influence = fit.influence[:, places]
    # At a maximum, the estimate's own error does not move the total.
    still = criteria.is_maximum(fit) and not fit.hidden
    moves = jnp.zeros(markets.n_markets) if still else influence @ (markets.mass @ scores)
    return _Logs(each, moves, scores, influence)
