"""The generalised method of moments (Hansen, 1982)."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.data.errors import DataError, as_names, require_count, require_known
from diffgames.data.markets import Markets
from diffgames.estimators import search
from diffgames.estimators.structural import Criterion, StructuralEstimator, Values
from diffgames.games.game import AbstractGame, Note
from diffgames.numerics import linear, objectives, sandwich
from diffgames.numerics.objectives import Moments
from diffgames.numerics.optimiser import MAX_STEPS, Optimum, minimise
from diffgames.numerics.statistics import chi_squared_p_value
from diffgames.numerics.status import Status, fail_if, first_failure
from diffgames.results.fit import Fit
from diffgames.smoothing import polynomials

Params = Float[Array, " params"]
Weight = Float[Array, "moments moments"]

ROUNDS = {"one-step": 1, "two-step": 2, "iterated": 60, "continuous": 2}
MOST_MOMENTS = 60
RIVAL_OPTIMA = (
    Note(
        "The starts disagree: another optimum fits the moments nearly as well, so this may be the "
        "wrong one, and its errors do not allow for that. Use more markets, or fix a parameter.",
        when="other_optima",
        warns=True,
    ),
)


class GMM(StructuralEstimator):
    """Make what happened, less its probability, uncorrelated with functions of the market.

    Args:
        weighting: "one-step", "two-step", "iterated" or "continuous". All but the first are
            efficient, and allow for weights and clusters.
        moments: Your own `function(game, markets)`, of shape `[markets, moments]` and mean 0.
        instruments: Names of terms or kept columns, to which a constant is added, or a
            `function(markets)` of shape `[markets, instruments]`. By default, a polynomial in all
            players' terms.
        degree: The degree of that polynomial. By default it follows the data's shape.
        where: A kept 0/1 column: the moments count only where it is 1. It must not depend on the
            actions.
        first_weight: "scaled" makes the first step the same in any units; "identity" does not.
        starts: How many starting points to try. The default is the game's.

    >>> gmm = dg.GMM(game, weighting="iterated").fit(markets)
    >>> bool(abs(gmm["rivals"] - fit["rivals"]) < fit.std_error("rivals"))
    True
    """

    weighting: str = eqx.field(static=True)
    moments: Callable[[Any, Markets], Array] | None = eqx.field(static=True)
    instruments: Callable[[Markets], Array] | tuple[str, ...] | None = eqx.field(static=True)
    degree: int | None = eqx.field(static=True)
    where: str | None = eqx.field(static=True)
    first_weight: str = eqx.field(static=True)
    starts: int = eqx.field(static=True)

    def __init__(
        self,
        game: AbstractGame,
        weighting: str = "two-step",
        *,
        moments: Callable[[Any, Markets], Array] | None = None,
        instruments: Callable[[Markets], Array] | Sequence[str] | None = None,
        degree: int | None = None,
        where: str | None = None,
        first_weight: str = "scaled",
        starts: int | None = None,
        start: Values = None,
        fixed: Values = None,
        max_steps: int = MAX_STEPS,
    ) -> None:
        super().__init__(game, start, fixed, max_steps)
        require_known("weighting", [weighting], ROUNDS)
        if sum(option is not None for option in (moments, instruments, degree)) > 1:
            raise DataError("Give only one of moments, instruments and degree.")
        if moments is not None and not callable(moments):
            raise DataError("moments must be a function(game, markets) -> [markets, moments].")
        if degree is not None:
            require_count("degree", degree, 0)
        if not (instruments is None or callable(instruments)):
            instruments = as_names(instruments)
        self.weighting, self.moments, self.degree = weighting, moments, degree
        require_known("first_weight", [first_weight], ["scaled", "identity"])
        self.instruments, self.where, self.first_weight = instruments, where, first_weight
        self.starts = self._n_starts(starts)

    def _instruments(self, markets: Markets, n_residuals: int) -> Float[Array, "markets columns"]:
        if callable(self.instruments):
            return per_market("instruments", self.instruments(markets), markets)
        if self.instruments is not None:
            named = [markets.rows()[name] for name in self.instruments]
            state = jnp.column_stack([jnp.zeros((markets.n_markets, 0)), *named])
        else:
            state = markets.state()
        size = state.shape[1]
        if self.instruments is not None or self.degree is not None:
            terms = polynomials.monomials(size, 1 if self.degree is None else self.degree)
        else:
            # Many moments bias the estimate and its errors, so the basis stays small.
            most = min(MOST_MOMENTS, markets.n_markets / 10) / n_residuals
            terms = polynomials.richest_monomials(size, most, 2)
            for degree in (2, 3):
                if len(terms) * n_residuals < len(self._free):
                    terms = polynomials.monomials(size, degree)
        return polynomials.polynomial_basis(state, markets.mass, terms)

    def _conditions(
        self, markets: Markets, start: Params
    ) -> tuple[Callable[[Params], Moments], Weight]:
        """The moments as a function of the parameters, and the weight of the first step."""
        inside = 1.0 if self.where is None else markets.rows().column(self.where)[:, None]
        mass, own = markets.mass, self.moments
        if own is not None:

            def given(params: Params) -> Moments:
                each = inside * per_market("moments", own(self._game_at(params), markets), markets)
                return Moments(each, mass @ each)

            squares = mass @ given(start).each ** 2
            return given, jnp.diag(1 / jnp.where(squares > 0, squares, 1.0))

        def blocks(params: Params) -> list[tuple[Array, Array]]:
            """Residuals with their instruments."""
            game = self._game_at(params)
            if (
                self.instruments is None
                and self.degree is None
                and (pairs := game._own_moments(markets))
            ):
                return [(residual[:, None], inside * columns) for residual, columns in pairs]
            residuals = game._all_residuals(markets.rows())
            return [(residuals, inside * self._instruments(markets, residuals.shape[1]))]

        def default(params: Params) -> Moments:
            found = blocks(params)
            parts = [instrumented(*block, mass) for block in found]
            each = jnp.concatenate([part.each for part in parts], axis=1)
            total = jnp.concatenate([part.total for part in parts])
            if markets.clusters is None and self.game._acts_independently():
                return Moments(each, total, _implied_covariance(markets, *found[0]))
            return Moments(each, total)

        weights = (unweighted(columns, mass, found.shape[1]) for found, columns in blocks(start))
        return default, jax.scipy.linalg.block_diag(*weights)

    def _criterion(self, markets: Markets, fit: Fit) -> Criterion:
        moments, _ = self._conditions(markets, fit.estimates[self._places()])
        return quadratic(moments, fit.details["weight"])

    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        def solve(start: Params) -> Optimum:
            moments, weight = self._conditions(markets, start)
            require_enough_moments(len(weight), len(start))
            if self.first_weight == "identity":
                weight = jnp.eye(len(weight)) / markets.counts.sum()
            return weighted_optimum(
                markets,
                moments,
                weight,
                start,
                self.weighting,
                self.max_steps,
                self._ridge(markets),
            )

        agreement: dict[str, Array] = {}
        if self.starts == 1:
            optimum = solve(self._first_params(markets))
        else:
            optima = jax.lax.map(solve, self._starts(markets, self.starts))
            optimum, agreement = search.best_of(optima, own_weights=True)
        diagnostics, notes = overidentification(markets, optimum, self.weighting != "one-step")
        return self._assemble(
            markets,
            f"GMM, {self.weighting}",
            optimum,
            objectives.moment_influence(optimum.local),
            diagnostics | agreement,
            (*notes, *(RIVAL_OPTIMA if agreement else ())),
            objective=2 * optimum.local.value,
            details={"weight": optimum.local.aux.weight},
        )

    def _solves_the_game(self) -> bool:
        return self.moments is None


def require_enough_moments(n_moments: int, n_params: int) -> None:
    """Refuse fewer moments than parameters."""
    if n_moments < n_params:
        raise DataError(
            f"There are {n_moments} moments for {n_params} parameters, and there must be at "
            "least as many moments. Add moments or instruments, or fix some parameters."
        )


def instrumented(
    residuals: Float[Array, "markets residuals"],
    instruments: Float[Array, "markets columns"],
    mass: Float[Array, " markets"],
) -> Moments:
    """Every residual times every instrument."""
    each = (residuals[:, :, None] * instruments[:, None]).reshape(len(mass), -1)
    return Moments(each, (residuals.T @ (mass[:, None] * instruments)).ravel())


def unweighted(
    instruments: Float[Array, "markets columns"], mass: Float[Array, " markets"], n_residuals: int
) -> Weight:
    """The weight that sums the squared projections of the residuals on the instruments."""
    gram = instruments.T @ (mass[:, None] * instruments)
    return jnp.kron(jnp.eye(n_residuals), linear.generalised_inverse(gram)[0])


def quadratic(moments: Callable[[Params], Moments], weight: Weight) -> Criterion:
    """Half the criterion under a fixed weight."""

    def criterion(params: Params) -> Float[Array, ""]:
        total = moments(params).total
        return total @ weight @ total / 2

    return criterion


def per_market(what: str, values: Array, markets: Markets) -> Float[Array, "markets columns"]:
    """What a user's function returned, with one row per market."""
    values = jnp.asarray(values, float)
    if values.shape[:1] != (markets.n_markets,):
        raise DataError(
            f"The {what} must have one row per market, shape [{markets.n_markets}, {what}], not "
            f"{list(values.shape)}. Return them before averaging."
        )
    return values.reshape(markets.n_markets, -1)


def spread(markets: Markets, found: Moments) -> Weight:
    """The covariance of the moments' total."""
    weighted = markets.scaled_weights[:, None] * found.each
    return sandwich.covariance(weighted, markets.counts, markets.clusters)


def _implied_covariance(
    markets: Markets,
    residuals: Float[Array, "markets residuals"],
    instruments: Float[Array, "markets columns"],
) -> Weight:
    """The covariance of the total when players act independently.

    A weight from the residuals' own squares is correlated with them, which biases the estimate.
    """
    chosen = markets.actions[:, :, None] == jnp.arange(1, markets.n_actions)[None, None]
    chances = chosen - residuals.reshape(chosen.shape)
    variances = chances[..., None] * (jnp.eye(markets.n_actions - 1) - chances[:, :, None])
    weighted = (markets.mass * markets.scaled_weights)[:, None] * instruments
    own = jnp.einsum(
        "niabk,nl->iakbl", variances[..., None] * weighted[:, None, None, None], instruments
    )
    size = own.shape[1] * own.shape[2]
    return jax.scipy.linalg.block_diag(*own.reshape(-1, size, size))


def weighted_optimum(
    markets: Markets,
    moments: Callable[[Params], Moments],
    weight: Weight,
    start: Params,
    weighting: str,
    max_steps: int,
    ridge: search.Ridge = None,
) -> Optimum:
    """Minimise the criterion from a first weight, and again as `weighting` updates it."""

    def efficient(found: Moments) -> Weight:
        covariance = spread(markets, found) if found.covariance is None else found.covariance
        return linear.generalised_inverse(covariance)[0]

    def solve(previous: Optimum, weight: Weight) -> tuple[Optimum, Weight, Array]:
        criterion = objectives.moment_criterion(moments, lambda _: weight)
        optimum = minimise(search.with_ridge(criterion, ridge), previous.params, max_steps)
        move = optimum.params - previous.params
        distance = move @ optimum.local.metric @ move
        steps = previous.steps + optimum.steps
        return optimum._replace(steps=steps), efficient(optimum.local.aux.moments), distance

    def advance(state: tuple[Optimum, Weight, Array], round_number: Array) -> tuple[Any, None]:
        previous, weight, distance = state
        going = (previous.status == Status.CONVERGED) & ((round_number < 2) | (distance > settled))
        return jax.lax.cond(going, lambda: solve(previous, weight), lambda: state), None

    settled = 1e-14 if jnp.finfo(start.dtype).bits == 64 else 1e-5
    shapes = jax.eval_shape(objectives.moment_criterion(moments, lambda _: weight), start)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    first = Optimum(start, blank, jnp.int32(0), jnp.int32(0), jnp.zeros(len(start), bool))
    rounds = jnp.arange(ROUNDS[weighting])
    (optimum, _, distance), _ = jax.lax.scan(advance, (first, weight, jnp.zeros(())), rounds)
    if weighting == "iterated":
        unsettled = fail_if(distance > 1e4 * settled, Status.UNSETTLED)
        return optimum._replace(status=first_failure(optimum.status, unsettled))
    if weighting == "continuous":
        last = minimise(
            search.with_ridge(objectives.moment_criterion(moments, efficient), ridge),
            optimum.params,
            max_steps,
        )
        failed = optimum.status != Status.CONVERGED
        return jax.tree.map(lambda early, late: jnp.where(failed, early, late), optimum, last)
    return optimum


def overidentification(
    markets: Markets, optimum: Optimum, efficient: bool, rank: Array | None = None
) -> tuple[dict[str, Array], list[Note]]:
    """Hansen's J statistic, with degrees of freedom that count the rank of the moments.

    Give `rank` where the weight came from the model and not from the moments' spread.
    """
    found, jacobian, _ = optimum.local.aux
    weight, observed = linear.generalised_inverse(spread(markets, found))
    if efficient and found.covariance is not None:
        rank = linear.generalised_inverse(found.covariance)[1]
    estimated, rank = efficient and rank is None, observed if rank is None else rank
    statistic = 2 * optimum.local.value
    if not efficient:
        # What the efficient criterion would reach one Newton step away has the same law.
        slope = jacobian.T @ weight @ found.total
        gain = slope @ linear.inverse(jacobian.T @ weight @ jacobian) @ slope
        statistic = found.total @ weight @ found.total - gain
    degrees = rank - len(optimum.params)
    units = jnp.sum(markets.counts * (markets.weights > 0))
    if markets.clusters is not None:
        units = sandwich.count_clusters(markets.counts, markets.clusters)
    statistic = jnp.where(optimum.status == Status.CONVERGED, statistic, jnp.nan)
    diagnostics = {
        "moments": rank,
        "j_statistic": statistic,
        "j_degrees": degrees,
        "j_p_value": chi_squared_p_value(
            jax.lax.stop_gradient(statistic), jax.lax.stop_gradient(degrees)
        ),
        "many_moments": estimated & (degrees > 0) & (5 * rank > units),
    }
    notes = [
        Note(
            "Overidentification test: J = {j_statistic} on {j_degrees} degrees of freedom, "
            "p-value {j_p_value}",
            when="j_degrees",
        ),
        Note(
            "There are {moments} moments and under five times as many independent markets or "
            "clusters, so the errors may be too small. Use fewer, or weighting='one-step'.",
            when="many_moments",
            warns=True,
        ),
    ]
    return diagnostics, notes
