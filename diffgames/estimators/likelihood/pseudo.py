"""Two-step and nested pseudo-likelihood (Bajari, Hong, Krainer and Nekipelov, 2010;
Aguirregabiria and Mira, 2007)."""

import functools
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from diffgames.data import Market, Markets
from diffgames.equilibria import layer
from diffgames.estimators import shapes
from diffgames.estimators.bounds import Bounds
from diffgames.estimators.likelihood import replies
from diffgames.estimators.likelihood.replies import Beliefs
from diffgames.estimators.pooled import branching, iterated
from diffgames.estimators.pooled.cells import Cells
from diffgames.estimators.structural import StructuralEstimator
from diffgames.estimators.unique import Solution
from diffgames.estimators.unknowns import Values
from diffgames.games import AbstractGame
from diffgames.inputs import limits, require_count
from diffgames.numerics import blank_result, boxes, driver, linear, sandwich, without_derivatives
from diffgames.numerics.objectives import Params
from diffgames.numerics.optimiser import MAX_STEPS, Optimum
from diffgames.numerics.status import Status, fail_if, first_failure
from diffgames.results import Fit

MAX_ROUNDS = 500

# The last round, its beliefs, their gap and the share of it taken, the count, and the first round.
_Rounds = tuple[Optimum, Beliefs, Beliefs, Array, Array, Optimum]


class PseudoLikelihood(StructuralEstimator):
    """Fit best replies to estimated beliefs, without solving the game or selecting an equilibrium.

    The first beliefs are each player's logit on a polynomial in all players' terms. Each further
    step replaces them by the fitted replies. Errors account for the estimated beliefs. In a dynamic
    game, each state's own frequencies take over from the logit as its observations grow.

    Args:
        steps: 1 is the two-step estimator. None iterates until the beliefs stop moving (NPL).
        degree: The degree of the first stage's polynomial. By default it follows the data's shape.

    >>> two_step = dg.PseudoLikelihood(game, steps=1).fit(markets)
    >>> bool(abs(two_step["rivals"] - fit["rivals"]) < fit.std_error("rivals"))
    True
    """

    steps: int | None = eqx.field(static=True)
    degree: int | None = eqx.field(static=True)
    _reads_equilibrium: ClassVar[bool] = True

    def __init__(
        self,
        game: AbstractGame,
        steps: int | None = None,
        *,
        degree: int | None = None,
        start: Values = None,
        fixed: Values = None,
        max_steps: int = MAX_STEPS,
        bounds: Bounds = None,
    ) -> None:
        super().__init__(game, start, fixed, bounds, max_steps)
        require_count("steps", 1 if steps is None else steps, most=limits.COPIES)
        require_count("degree", 1 if degree is None else degree, most=limits.DEGREE)
        self.steps, self.degree = steps, degree

    def _in_common_shape(self, markets: Markets) -> shapes.Reshaped:
        return shapes.with_spare_rows(self, markets)

    def _first_stage(self, markets: Markets, mass: Array) -> tuple[Beliefs, Bool[Array, ""]]:
        return replies.first_beliefs(markets, self._state(markets), mass, self.degree)

    def _round(
        self, rows: Market, mass: Array, params: Params, beliefs: Beliefs
    ) -> tuple[Optimum, Beliefs]:
        return replies.one_round(self._unknowns, rows, mass, params, beliefs, self.max_steps)

    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        method = {None: "NPL", 1: "Two-step"}.get(self.steps, f"{self.steps}-step")
        if self.game.is_dynamic:
            cells, options = Cells.of(self._unknowns, markets), self._options(self.degree)
            if self.steps is None:
                found = iterated.nested(cells, options)
            else:
                found = iterated.in_steps(cells, options, self.steps)
        else:
            if self.steps is None:
                found = self._iterate(markets)
            else:
                found = Solution(*self._take_steps(markets), {"rounds": jnp.int32(self.steps)})
        notes = (iterated.DRIFTED,) * ("drifted" in found.diagnostics)
        found = found._replace(diagnostics=found.diagnostics | {"pseudo": jnp.asarray(True)})
        method, value = f"{method} pseudo-likelihood", found.optimum.local.value
        return self._assemble(markets, method, found, notes, log_likelihood=-value)

    def _take_steps(self, markets: Markets) -> tuple[Optimum, Float[Array, "markets params"]]:
        def estimate(mass: Array) -> tuple[Params, Optimum]:
            def step(carry: tuple[Params, Beliefs], _: None) -> tuple[Any, Optimum]:
                optimum, beliefs = self._round(markets.rows(), mass, *carry)
                bare = optimum._replace(local=optimum.local._replace(aux=None))
                return (optimum.params, beliefs), bare

            beliefs, solved = self._first_stage(markets, mass)
            _, path = jax.lax.scan(step, (start, beliefs), length=self.steps)
            status = first_failure(path.status, fail_if(~solved, Status.TOO_MANY_STEPS))
            last = jax.tree.map(lambda leaf: leaf[-1], path)
            return last.released, last._replace(status=status, suspects=path.suspects.any(0))

        start = self._unknowns.starts(markets, 1)[0]
        _, influence, optimum = sandwich.influence_by_mass(estimate, markets.mass)
        return optimum, influence

    def _iterate(self, markets: Markets) -> Solution:
        frozen, data = without_derivatives((self, markets))
        optimum, beliefs, found = frozen._settle(data)
        rows, mass = markets.rows(), markets.mass

        def score(params: Params, market: Market, beliefs: Array) -> tuple[Array, Params]:
            # In the limit the beliefs are an equilibrium, so they move with the parameters.
            problem = self._game_at(params).belief_problem(market)
            root = layer.implicit(problem.best_reply, beliefs, problem.system)
            return jax.value_and_grad(
                lambda params: replies.log_likelihood(self._game_at(params), market, root)
            )(params)

        def total_score(params: Params) -> tuple[Params, tuple[Array, Array]]:
            logs, scores = jax.vmap(score, in_axes=(None, 0, 0))(params, rows, beliefs)
            return mass @ scores, (mass @ logs, scores)

        def newton(params: Params) -> Params:
            moved = params + unit @ total_score(params)[0]
            return moved if held is None else jnp.where(held, optimum.params, moved)

        params, held = optimum.params, optimum.held
        if params.size:
            unit = linear.inverse(optimum.local.hessian)
            params = layer.implicit(newton, params)
        jacobian, (log_likelihood, scores) = jax.jacfwd(total_score, has_aux=True)(params)
        local = optimum.local._replace(value=-log_likelihood)
        influence = -scores @ linear.inverse(-boxes.freed(-jacobian, held)).T
        return Solution(optimum._replace(params=params, local=local), influence, found)

    def _settle(self, markets: Markets) -> tuple[Optimum, Beliefs, dict[str, Array]]:
        """Repeat rounds until the beliefs stop moving. It has no derivatives."""
        rows, mass = markets.rows(), markets.mass
        tolerance = 1e-10 if jnp.finfo(mass.dtype).bits == 64 else 1e-5

        def advance(state: _Rounds) -> _Rounds:
            previous, beliefs, last, share, rounds, first = state
            optimum, replied = self._round(rows, mass, previous.params, beliefs)
            gap = jnp.where(mass[:, None] > 0, replied - beliefs, 0.0)
            # Full replies overshoot when there are many rivals, and then cycle. Part of one has the
            # same limit (Kasahara and Shimotsu, 2012), and the last two gaps say how much to take.
            change = last - gap
            secant = share * (mass @ (last * change)).sum() / (mass @ change**2).sum()
            share = jnp.where((rounds > 0) & (secant > 0), jnp.clip(secant, 0.1, 1.0), 1.0)
            first = driver.choose(rounds == 0, optimum, first)
            return optimum, beliefs + share * gap, gap, share, rounds + 1, first

        def unfinished(state: _Rounds) -> Array:
            optimum, _, gap, _, rounds, _ = state
            moving = (jnp.abs(gap).max() > tolerance) & (rounds < MAX_ROUNDS)
            return (optimum.status == Status.CONVERGED) & moving

        start, (seen, _) = self._unknowns.starts(markets, 1)[0], self._first_stage(markets, mass)
        blank = blank_result(lambda: self._round(rows, mass, start, seen)[0])
        begin = (blank._replace(params=start), seen, seen + 1, jnp.ones(()), jnp.int32(0), blank)
        optimum, beliefs, gap, _, rounds, first = jax.lax.while_loop(unfinished, advance, begin)
        status = first_failure(
            optimum.status, fail_if(~(jnp.abs(gap).max() <= tolerance), Status.UNSETTLED)
        )
        gains = functools.partial(replies.gains_at, self._game_at(first.params), rows, seen)
        found = iterated.drift(Cells.of(self._unknowns, markets), first, gains, optimum)
        return optimum._replace(status=status), beliefs, {"rounds": rounds} | found

    def _clearance(self) -> float | None:
        return branching.CLEAR_FOR_NPL if self.steps is None else None

    def _solves_the_game(self) -> bool:
        return False
