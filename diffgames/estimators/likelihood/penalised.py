"""Penalised maximum likelihood for a game with a `FlexibleShock`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data.markets import Market, Markets
from diffgames.estimators import search, unique
from diffgames.estimators.structural import StructuralEstimator
from diffgames.games.bayesian.game import BayesianGame
from diffgames.games.game import Note
from diffgames.inputs.errors import DataError, is_concrete, quoted
from diffgames.numerics import linear, objectives
from diffgames.numerics.custom_rules import without_derivatives
from diffgames.numerics.optimiser import Objective, Optimum, minimise
from diffgames.numerics.status import Status
from diffgames.parameters import replaced
from diffgames.payoffs.linear import LinearPayoff
from diffgames.results.fit import Fit
from diffgames.shocks.flexible import FlexibleShock
from diffgames.shocks.laws import Logistic
from diffgames.smoothing import bandwidths

# From nearly logistic to nearly free: a step in log slope has a prior deviation of .14 to 1.6.
PENALTIES = (50.0, 4.0, 0.4)
NOTE = Note(
    "Shock law: a spline with {law_degrees} effective parameters, at a penalty of {penalty}"
)


class Band(NamedTuple):
    """The covariance behind the fitted law's band. Unlike the sandwich, it allows for what the
    penalty smooths away (Wahba, 1983)."""

    covariance: Float[Array, "params params"]


def _scale_setters(estimator: Any) -> list[list[str]]:
    """For each law, the fixed coefficients that can set its scale."""
    payoff, law = estimator.game.payoff, estimator.game.shock
    fixed = [
        name
        for name, value in estimator.fixed.items()
        if name in payoff._names() and not (is_concrete(value) and float(value) == 0)
    ]
    if not law.players or not isinstance(payoff, LinearPayoff):
        return [fixed] * len(law.log_slopes)
    own = [
        {*np.ravel(a), *np.ravel(b)}
        for a, b in zip(payoff.term_places, payoff.rival_places, strict=True)
    ]
    return [[name for name in fixed if payoff.names.index(name) in places] for places in own]


def require_scale(estimator: Any) -> None:
    """Refuse an estimator that leaves the scale of some law open."""
    payoff, law = estimator.game.payoff, estimator.game.shock
    if law.players and law.players != getattr(payoff, "players", law.players):
        raise DataError(f"FlexibleShock must name the players in order: {quoted(payoff.players)}.")
    for owner, setters in zip(law.players or ("",), _scale_setters(estimator), strict=True):
        if not setters:
            slopes = [name for name in payoff._names() if "Intercept" not in name] or ["term"]
            example = next((name for name in slopes if name.startswith(owner)), slopes[0])
            whose = owner and f" of {owner}"
            raise DataError(
                f"A FlexibleShock has no scale of its own, so one coefficient{whose} must be fixed "
                f"at a value other than 0, with its true sign: fixed={{{example!r}: 1.0}} "
                f"(--fixed {example}=1)."
            )


def _prepared(estimator: Any, markets: Markets) -> Any:
    """The estimator with a logit, in the fixed coefficients' scale, as its start, and with the
    knots fixed over that logit's payoffs."""
    game, given = estimator.game, estimator.start | estimator.fixed
    law: FlexibleShock = game.shock
    payoff, steepness = game.payoff, jnp.ones(len(law.log_slopes))
    if isinstance(payoff, LinearPayoff):
        logit = payoff._start(markets, Logistic(), {})
        ratios = [
            jnp.mean(jnp.array([jnp.abs(logit.params[name] / given[name]) for name in setters]))
            for setters in _scale_setters(estimator)
        ]
        steepness = jnp.where(jnp.stack(ratios) > 0, jnp.stack(ratios), 1.0)
        places = np.array(payoff.term_places).reshape(markets.n_players, -1)
        users = np.array([(places == k).any(1) for k in range(len(payoff.names))])
        own = users @ jnp.broadcast_to(steepness, markets.n_players) / np.maximum(users.sum(1), 1)
        payoff = logit._with_vector(logit.coefficients / jnp.where(own > 0, own, 1.0))
    payoff = payoff.with_params({name: given[name] for name in given if name in payoff._names()})

    even = jnp.full((markets.n_players, 1), 0.5)
    gains = jax.vmap(lambda market: payoff._gains(market, even)[:, 0])(markets.rows())
    mass = markets.mass[:, None] * markets.available
    if not law.players:
        gains, mass = gains.reshape(-1, 1), mass.reshape(-1, 1)
    levels = jnp.array([0.03, 0.97])
    low, high = jax.vmap(lambda x, m: bandwidths.quantiles(x[:, None], m, levels)[:, 0], 1, 1)(
        gains, mass
    )
    # Far in the tails the data say nothing about the law, so knots there would be wasted.
    reach = 5 / steepness
    low, high = jnp.clip(low, -reach, -reach / 10), jnp.clip(high, reach / 10, reach)
    gap = (high - low) / (law.log_slopes.shape[1] - 2)
    slopes = jnp.broadcast_to(jnp.log(steepness)[:, None], law.log_slopes.shape)
    law = replaced(law, log_slopes=slopes, placement=jnp.stack([low, gap], axis=1))

    knots = {name: law.params[name] for name in law._names()[slopes.size :]}
    start = payoff.params | law.params | estimator.start
    return replaced(estimator, start=start, fixed=knots | estimator.fixed)


def _roughness(
    estimator: StructuralEstimator, law: FlexibleShock
) -> Float[np.ndarray, "free free"]:
    """The matrix of the sum of squared changes of log slope."""
    laws, slopes = law.log_slopes.shape
    steps = np.kron(np.eye(laws), np.diff(np.eye(slopes), axis=0))
    place = np.array(
        [[name == own for name in estimator._free] for own in law._names()[: laws * slopes]]
    )
    return (steps @ place).T @ (steps @ place)


def _objective(estimator: Any, markets: Markets) -> tuple[Objective, bool]:
    """Minus the log-likelihood, and whether its Hessian is exact.

    Through a spline the Hessian is slow, so scoring takes its place where the game allows.
    """
    game, rows = estimator.game, markets.rows()
    if not (isinstance(game, BayesianGame) and game._acts_independently() and game._counted(rows)):
        return objectives.block_likelihood(estimator._log_likelihoods, rows, markets.mass), True

    def log_odds(params: Array, rows: Market) -> Float[Array, "players markets"]:
        problem = estimator._game_at(params)._counted(rows)
        return problem.each(problem.shock.log_odds, problem.gains(problem.default()))

    signs = markets.available * (2.0 * markets.actions - 1)
    return objectives.binary_scoring(log_odds, rows, signs, markets.mass), False


def _solve(
    estimator: Any, markets: Markets, roughness: Any, shares: search.Ridge
) -> unique.Solution:
    """Fit at each penalty in turn, and keep the fit whose marginal likelihood is highest."""
    objective, exact = _objective(estimator, markets)
    rank, stated = np.linalg.matrix_rank(roughness), estimator.game.shock.penalty

    def solve(start: Array, penalty: Array) -> tuple[Array, Any]:
        penalised = search.with_ridge(search.with_ridge(objective, penalty * roughness), shares)
        optimum = minimise(penalised, start, estimator.max_steps, exact)
        converged = optimum.status == Status.CONVERGED
        # Laplace's approximation, with the penalty as a normal prior.
        local = without_derivatives(optimum.local)
        badness = (
            local.value + (linear.log_determinant(local.hessian) - rank * jnp.log(penalty)) / 2
        )
        return jnp.where(converged, optimum.params, start), (
            optimum,
            jnp.where(converged, badness, jnp.inf),
        )

    penalties = jnp.array(PENALTIES if stated is None else [stated])

    def from_start(start: Array) -> tuple[Optimum, Array, Array]:
        optima, badness = jax.lax.scan(solve, start, penalties)[1]
        return jax.tree.map(lambda leaf: leaf[jnp.argmin(badness)], (optima, penalties, badness))

    tried = jax.lax.map(from_start, estimator._starts(markets, estimator.starts))
    optimum, penalty, _ = jax.tree.map(lambda leaf: leaf[jnp.argmin(tried[2])], tried)
    found = {"penalty": penalty} | search.agreement(tried[2])
    return unique.Solution(optimum, objectives.likelihood_influence(optimum.local), found)


def estimate(estimator: Any, markets: Markets) -> Fit:
    """The fit, with the band of its law."""
    law, where = estimator.game.shock, estimator.where
    estimator = _prepared(estimator, unique.restated(markets, None, where))
    roughness, shares = _roughness(estimator, law), estimator._ridge(markets)
    (optimum, influence, found), usage = unique.solve_where(
        estimator,
        markets,
        lambda used: _solve(estimator, unique.restated(markets, used, where), roughness, shares),
    )
    penalty = found["penalty"]
    params, inverse = optimum.params, linear.inverse(optimum.local.hessian)
    shrinkage = inverse @ (penalty * roughness)
    pull = search.pull(params, penalty * roughness) + search.pull(params, shares)
    fit = estimator._assemble(
        markets,
        "Penalised maximum likelihood",
        optimum,
        influence,
        found | {"law_degrees": law.log_slopes.size - jnp.trace(shrinkage)},
        [NOTE, *search.DISAGREEMENT],
        usage,
        covariance=("Hessian", inverse) if estimator.covariance == "hessian" else None,
        log_likelihood=pull - optimum.local.value,
        hidden=law._names(),
    )
    places = np.ix_(estimator._places(), estimator._places())
    smoothed = 0.0 if estimator.covariance == "hessian" else shrinkage @ inverse
    return replaced(fit, details=Band(fit.covariance.at[places].add(smoothed)))
