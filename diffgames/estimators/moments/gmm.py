"""The generalised method of moments (Hansen, 1982)."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.arrays import xp
from diffgames.data import Markets
from diffgames.data.subsets import Subset, Where, restricted
from diffgames.estimators import conditions, search, shapes, unique
from diffgames.estimators.bounds import Bounds
from diffgames.estimators.ccp import iterated, solved
from diffgames.estimators.ccp import moments as in_cells
from diffgames.estimators.ccp.cells import Cells
from diffgames.estimators.conditions import Weight, overidentification, per_market
from diffgames.estimators.inversion import Testable
from diffgames.estimators.moments import spreads
from diffgames.estimators.projection import Conditions, Projection, Stated, instrumented
from diffgames.estimators.shapes import Reshaped
from diffgames.estimators.structural import Criterion, StructuralEstimator
from diffgames.estimators.unknowns import Values
from diffgames.games import AbstractGame
from diffgames.games.hooks import Condition
from diffgames.inputs import DataError, as_names, limits, require_count, require_known
from diffgames.numerics import (
    MAX_STEPS,
    Optimum,
    driver,
    jackknife,
    objectives,
    without_derivatives,
)
from diffgames.numerics.objectives import Moments, Params
from diffgames.parameters import replaced
from diffgames.results import Fit
from diffgames.smoothing import polynomials

MOST_MOMENTS, ROWS_PER_MOMENT = 60, 10


class GMM(StructuralEstimator):
    """Make what happened, less its probability, uncorrelated with functions of the market.

    Args:
        weighting: "one-step", "two-step", "iterated" or "continuous". All but the first are
            efficient, and allow for weights, and for clusters where there are enough of them.
        moments: Your own `function(game, markets)`, of shape `[markets, moments]` and mean 0.
        instruments: Names of terms or kept columns, to which a constant is added, or a
            `function(markets)` of shape `[markets, instruments]`. By default, a polynomial in all
            players' terms.
        degree: The degree of that polynomial. By default it follows the data's shape.
        where: The markets whose moments count: a kept 0/1 column, a mask, or a
            `function(markets)` that returns one. It must not depend on the actions. With no
            selection rule, the default is "unique": those with one equilibrium near the estimate.
        first_weight: "scaled" makes the first step the same in any units; "identity" does not.
        starts: How many starting points to try. The default is the game's.

    >>> gmm = dg.GMM(game, weighting="iterated").fit(markets)
    >>> bool(abs(gmm["rivals"] - fit["rivals"]) < fit.std_error("rivals"))
    True
    """

    weighting: str = eqx.field(static=True)
    moments: Callable[[AbstractGame, Markets], Array] | None = eqx.field(static=True)
    instruments: Callable[[Markets], Array] | tuple[str, ...] | None = eqx.field(static=True)
    degree: int | None = eqx.field(static=True)
    where: Subset
    first_weight: str = eqx.field(static=True)
    starts: int = eqx.field(static=True)

    def __init__(
        self,
        game: AbstractGame,
        weighting: str = "two-step",
        *,
        moments: Callable[[AbstractGame, Markets], Array] | None = None,
        instruments: Callable[[Markets], Array] | Sequence[str] | None = None,
        degree: int | None = None,
        where: Where = None,
        first_weight: str = "scaled",
        starts: int | None = None,
        start: Values = None,
        fixed: Values = None,
        max_steps: int = MAX_STEPS,
        bounds: Bounds = None,
    ) -> None:
        super().__init__(game, start, fixed, bounds, max_steps, own_moments=moments is not None)
        require_known("weighting", [weighting], conditions.ROUNDS)
        if sum(option is not None for option in (moments, instruments, degree)) > 1:
            raise DataError("Give only one of moments, instruments and degree.")
        if moments is not None and not callable(moments):
            raise DataError("moments must be a function(game, markets) -> [markets, moments].")
        if degree is not None:
            require_count("degree", degree, 0, most=limits.DEGREE)
        if not (instruments is None or callable(instruments)):
            instruments = as_names(instruments)
        self.weighting, self.moments, self.degree = weighting, moments, degree
        require_known("first_weight", [first_weight], ["scaled", "identity"])
        self.instruments, self.where, self.first_weight = instruments, Subset(where), first_weight
        self.starts = self._n_starts(starts)

    def _check(self, markets: Markets) -> None:
        super()._check(markets)
        unique.require_possible(self._unknowns, self.where, markets)

    def _in_common_shape(self, markets: Markets) -> Reshaped:
        # A user's function may hold an array with a value for each market.
        own = self.moments is not None or callable(self.instruments)
        # In a small sample the number of rows sets that of the moments, and so the weight's shape.
        small = markets.n_markets < ROWS_PER_MOMENT * MOST_MOMENTS
        return (shapes.with_room if own or small else shapes.with_spare_rows)(self, markets)

    def _instruments(self, markets: Markets, n_residuals: int) -> Float[Array, "markets columns"]:
        if callable(self.instruments):
            return per_market("instruments", self.instruments(markets), markets)
        if self.instruments is not None:
            named = [markets.rows()[name] for name in self.instruments]
            state = jnp.column_stack([jnp.zeros((markets.n_markets, 0)), *named])
        else:
            state = self._state(markets)
        size = state.shape[1]
        if self.instruments is not None or self.degree is not None:
            terms = polynomials.monomials(size, 1 if self.degree is None else self.degree)
            return polynomials.polynomial_basis(state, markets.mass, terms)

        def choose(n_markets: int) -> polynomials.Monomials:
            # Many moments bias the estimate and its errors, so the basis stays small.
            most = min(MOST_MOMENTS, n_markets / ROWS_PER_MOMENT) / n_residuals
            terms = polynomials.richest_monomials(size, most, 2)
            for degree in (2, 3):
                if len(terms) * n_residuals < len(self._unknowns.names):
                    terms = polynomials.monomials(size, degree)
            return terms

        terms, earned = polynomials.for_rows(choose, markets.weights > 0)
        return polynomials.polynomial_basis(state, markets.mass, terms) * earned[None]

    def _conditions(
        self, markets: Markets, start: Params, picked: unique.Mask
    ) -> tuple[Conditions, Weight]:
        """The moments as a function of the parameters, and the weight of the first step."""
        inside, mass = picked[:, None], markets.mass
        if self.moments is not None:
            given = Stated(driver.as_tree(self._given, markets, inside))
            squares = mass @ given(start).each ** 2
            return given, jnp.diag(1 / jnp.where(squares > 0, squares, 1.0))
        if self.game.offers("moment_conditions") and self.instruments is self.degree is None:
            first = self._stated(markets, inside, start)
            weights = (conditions.unweighted(z, mass, errors.shape[1]) for errors, z, _ in first)
            own = Stated(driver.as_tree(self._games_own, markets, inside))
            return own, jax.scipy.linalg.block_diag(*weights)
        rows, residuals = markets.block(), type(self.game).block_residuals
        width = jax.eval_shape(lambda: residuals(self._game_at(start), rows)).shape[1]
        instruments = inside * self._instruments(markets, width)
        covariance = driver.as_tree(_implied, markets, instruments)
        found = Projection(self._unknowns, residuals, rows, instruments, mass, covariance)
        return found, conditions.unweighted(instruments, mass, width)

    def _of_user(self, markets: Markets, game: AbstractGame) -> Float[Array, "markets moments"]:
        return per_market("moments", self.moments(game, markets), markets)  # type: ignore[misc]

    def _given(self, markets: Markets, inside: Array, params: Params) -> Moments:
        each = inside * self._of_user(markets, self._game_at(params))
        return Moments(each, markets.mass @ each)

    def _stated(self, markets: Markets, inside: Array, params: Params) -> list[Condition]:
        found = self._game_at(params).moment_conditions(markets)
        return [each._replace(instruments=inside * each.instruments) for each in found]

    def _games_own(self, markets: Markets, inside: Array, params: Params) -> Moments:
        found = self._stated(markets, inside, params)
        parts = [instrumented(part.residuals, part.instruments, markets.mass) for part in found]
        each = jnp.concatenate([part.each for part in parts], axis=1)
        total = jnp.concatenate([part.total for part in parts])
        return Moments(each, total, spreads.implied(self.game, markets, found))

    def _in_cells(self, cells: Cells, start: Params) -> tuple[Conditions, Weight]:
        """`_conditions` of a dynamic game.

        Under the model a market's residuals are uncorrelated over time, so the weight is the
        model's. Entry is rare, and a weight from the clusters' own sums would bias it badly.
        """
        markets, everywhere = cells.markets, jnp.ones(cells.markets.n_markets, bool)
        found, weight = self._conditions(markets._replace(clusters=None), start, everywhere)
        if isinstance(found, Projection):
            return in_cells.Projected.of(cells, found), weight
        return in_cells.Given(cells, driver.as_tree(self._of_user, markets)), weight

    def _seen(self, markets: Markets, used: unique.Mask | None) -> tuple[Markets, unique.Mask]:
        """The markets that the user's functions and the instruments see, and the user's pick.

        Only markets that the estimator itself set aside are taken out of sight.
        """
        picked = unique.picked(self.where, markets)
        return markets if used is None else restricted(markets, used | ~picked), picked

    def criterion(self, markets: Markets, fit: Fit, key: PRNGKeyArray | None = None) -> Criterion:
        """What `fit` minimised, as a function of the free parameters."""
        seen, picked = self._seen(markets, fit.used)
        own = self._following(unique.restated(markets, None, self.where))
        moments, _ = own._conditions(seen, fit.estimates[self._unknowns.places], picked)
        return conditions.quadratic(moments, fit.details["weight"])

    def testable(self, markets: Markets, used: unique.Mask | None) -> Testable:
        """See `inversion.Inverts`."""
        seen, picked = self._seen(markets, used)
        own = self._following(unique.restated(markets, None, self.where))
        moments, _ = own._conditions(seen, jnp.zeros(len(self._unknowns.names)), picked)
        return conditions.continuously_updated(seen, moments, self._unknowns.ridge(markets))

    def _solve(self, markets: Markets, used: unique.Mask | None) -> unique.Solution:
        seen, picked = self._seen(markets, used)
        starts = self._unknowns.starts(seen, self.starts)

        # Where clusters are too few to weigh by, the weight is from the variance of the model.
        def stated(start: Params) -> tuple[Conditions, Weight]:
            return driver.run(self._conditions, seen._replace(clusters=None), start, picked)

        solution = self._search(
            seen, stated, starts, self._unknowns.space(markets, self.max_steps, self.starts)
        )
        mean_weight = (seen.mass @ picked) / (seen.counts @ picked)
        return solution._replace(influence=mean_weight * solution.influence)

    def _solve_pooled(self, markets: Markets) -> unique.Solution:
        """From the two-step estimate, following the equilibrium in the data."""
        cells, first = iterated.following(Cells.of(self._unknowns, markets), self._options())
        unknowns, starts = cells.unknowns, solved.starts_near(cells, first, self.starts)
        own = replaced(self, game=unknowns.game, start=unknowns.start)
        stated = functools.partial(driver.run, own._in_cells, cells)
        seen = markets if self.moments else markets._replace(clusters=None)
        solution = own._search(
            seen,
            stated,
            without_derivatives(starts),
            unknowns.space(markets, self.max_steps, self.starts),
        )
        return cells.joined(solution, driver.run(cells.played, solution.optimum.params))

    def _search(
        self,
        seen: Markets,
        stated: Callable[[Params], tuple[Conditions, Weight]],
        starts: Float[Array, "starts params"],
        space: search.Space,
    ) -> unique.Solution:
        def descend(start: Params) -> Optimum:
            moments, weight = stated(start)
            conditions.require_enough_moments(len(weight), len(start))
            if self.first_weight == "identity":
                weight = xp.eye(len(weight)) / seen.counts.sum()
            return conditions.weighted_optimum(seen, moments, weight, start, self.weighting, space)

        agreement: dict[str, Array] = {}
        if self.starts == 1:
            optimum = descend(starts[0])
        else:
            optimum, agreement = search.best_converged(driver.each(descend, starts), space.ridge)
        influence = objectives.moment_influence(optimum.local, space.ridge is not None)
        return unique.Solution(optimum, influence, agreement)

    @driver.portable
    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        if self.game.is_dynamic:
            seen = unique.restated(markets, None, self.where)
            solution, usage = self._solve_pooled(seen), unique.picking(self.where, markets)
        else:
            solve = functools.partial(self._solve, markets)
            solution, usage = unique.solve_where(self._unknowns, self.where, markets, solve)
            seen = self._seen(markets, usage.used)[0]
        optimum, agreement = solution.optimum, solution.diagnostics
        found, notes = overidentification(seen, optimum, self.weighting != "one-step")
        moments = driver.as_tree(self._moments_in, unique.picked(self.where, markets))
        ridge = self._unknowns.ridge(markets)
        if self._may_be_weak():
            found |= driver.run(conditions.strength, seen, moments, optimum, ridge)
        solution = solution._replace(diagnostics=found | agreement)
        notes, fields = [*notes, conditions.WEAK, search.RIVAL], conditions.fields(optimum)
        if not self.game.is_dynamic:
            weight = optimum.local.aux.weight
            fields["leave_out"] = driver.as_tree(_left_out, seen, moments, weight, ridge)
        return self._assemble(markets, f"GMM, {self.weighting}", solution, notes, usage, **fields)

    def _moments_in(self, picked: unique.Mask, markets: Markets, params: Params) -> Moments:
        return self._conditions(markets, params, picked)[0](params)

    def _may_be_weak(self) -> bool:
        """Whether the moments' slopes may share the actions' noise. Those of a game's residuals
        times instruments do not, unless it reads a state from the actions by a free parameter."""
        if self.game.offers("moment_conditions"):
            return bool(self.game.moment_caveats(self._unknowns.names))
        return self.moments is not None and not self.game.is_dynamic

    def _solves_the_game(self) -> bool:
        return self.moments is None


def _implied(
    markets: Markets, instruments: Array, game: AbstractGame, found: Array
) -> Weight | None:
    return spreads.implied(game, markets, [Condition(found, instruments)])


def _left_out(
    seen: Markets,
    moments: Callable[[Markets, Params], Moments],
    weight: Weight,
    ridge: search.Ridge,
    _: Markets,
    params: Params,
    labels: jackknife.Labels,
) -> jackknife.LeftOut:
    own = functools.partial(moments, seen)
    return jackknife.of_moments(own, params, weight, seen.mass, ridge, labels)
