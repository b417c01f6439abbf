"""What the estimators that take a game share: checks, and the way from an optimum to a `Fit`."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from diffgames.arrays import put, xp
from diffgames.data import Markets, subsets
from diffgames.estimators import pairings, search
from diffgames.estimators.assembly import assemble
from diffgames.estimators.bounds import Bounds, Limits, checked, off_the_edge, require_named
from diffgames.estimators.ccp import branching
from diffgames.estimators.ccp.cells import Cells
from diffgames.estimators.ccp.iterated import Options, following
from diffgames.estimators.estimator import AbstractEstimator
from diffgames.estimators.unique import Solution, Usage
from diffgames.estimators.unknowns import Unknowns, Values, checked_values
from diffgames.games import AbstractGame, validity
from diffgames.games import diagnostics as games
from diffgames.games.notes import NO_RULE, ONE_EQUILIBRIUM, Note
from diffgames.inputs import DataError, limits, require_count
from diffgames.numerics import Optimum, Status, driver, jackknife, levels, linear
from diffgames.numerics.status import unsolved
from diffgames.parameters import parts, replaced, with_parts
from diffgames.payoffs.linear import Centred
from diffgames.results import Fit, criteria

# Minus a log-likelihood, or half an efficient moment criterion, in the free parameters.
Criterion = Callable[[Float[Array, " params"]], Float[Array, ""]]
# From the markets that count, the free parameters and the clusters, what the jackknife steps by.
LeavesOut = Callable[[Markets, Float[Array, " params"], jackknife.Labels], jackknife.LeftOut]

AT_ZERO = Note(
    "A standard deviation is at its boundary of 0: the data show no such effect.",
    when="zero_deviation",
)


class StructuralEstimator(AbstractEstimator):
    """An estimator of a game's parameters. Its `params` are the free ones, as a vector."""

    game: Any
    start: dict[str, Float[Array, ""]]
    fixed: dict[str, Float[Array, ""]]
    bounds: Limits = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    _reads_equilibrium: ClassVar[bool] = False  # from the data, and so needs no selection rule

    def __init__(
        self,
        game: AbstractGame,
        start: Values,
        fixed: Values,
        bounds: Bounds,
        max_steps: int,
        own_moments: bool = False,
    ) -> None:
        pairings.require(self, game, own_moments)
        require_count("max_steps", max_steps)
        self.game, self.max_steps = game, max_steps
        self.start = checked_values("start", start, game)
        self.fixed = checked_values("fixed", fixed, game)
        self.bounds = checked(bounds, self.start, self.fixed, game.param_bounds())
        require_named(bounds, game.param_names())

    @property
    def _unknowns(self) -> Unknowns:
        return Unknowns.of(self)

    def _game_at(self, params: Float[Array, " params"]) -> Any:
        return self._unknowns.game_at(params)

    def _check(self, markets: Markets) -> None:
        validity.check(self.game, markets)
        for part in with_parts(self.game):
            part.check_estimable(markets, self._unknowns.names)

    def _state(self, markets: Markets, own: bool = False) -> Float[Array, "markets variables"]:
        """The variables of instruments and first stages, centred where the payoff's are."""
        for payoff in parts(self.game, Centred):
            markets = markets._replace(covariates=markets.covariates @ np.array(payoff.centring))
        return jnp.hstack([markets.state(), self.game.last_variables(markets, own)])

    def _options(self, degree: int | None = None) -> Options:
        return Options(driver.as_tree(self._state), degree, self.max_steps)

    def _require_no_stage(self, what: str) -> None:
        if self.game.staged_names():
            raise DataError(
                f"{what} would ignore the error in the estimated transition. Give States a "
                "transition=, or use EfficientPseudoLikelihood with its sandwich errors, "
                "dg.profile_intervals or dg.bootstrap."
            )

    def _following(self, markets: Markets) -> Self:
        """The estimator whose game follows the equilibrium in the data, if it is dynamic."""
        if not self.game.is_dynamic:
            return self
        self._require_no_stage("A profile of moments or a quasi-posterior")
        cells, _ = following(Cells.of(self._unknowns, markets), self._options())
        return replaced(self, game=cells.whole.game)

    def _n_starts(self, starts: int | None) -> int:
        require_count("starts", 1 if starts is None else starts, most=limits.COPIES)
        return starts or self.game.default_starts()

    def _explain(self, markets: Markets, fit: Fit) -> None:
        validity.require_valid(fit.game, markets)
        # A search cannot leave a point from which every step leads to a fault.
        params = np.asarray(fit.estimates)[self._unknowns.places]
        step = 1e-3 * (1 + np.abs(params)) * np.cos(np.arange(len(params)))
        for nearby in (params + step, params - step):
            validity.require_valid(self._game_at(nearby), markets, " beside the last point")
        for part in with_parts(self.game):
            part.explain_failure(markets, self._unknowns.names)

    def _assemble(
        self,
        markets: Markets,
        method: str,
        solution: Solution,
        notes: Sequence[Note] = (),
        usage: Usage | None = None,
        leave_out: LeavesOut | None = None,
        **fields: PyTree,
    ) -> Fit:
        """The `Fit` at an optimum, with the game's own diagnostics.

        With a `usage`, the influence is per unit of the mass that the used markets have alone.
        """
        (optimum, influence, diagnostics, played), unknowns = solution, self._unknowns
        counted = markets
        if played is not None:  # the summary leaves out its first stage
            unknowns, fields["hidden"] = unknowns._replace(game=played), played.staged_names()
        ridge, deviations = unknowns.ridge(markets), unknowns.deviations
        optimum, found = search.without_ridge(optimum, ridge)
        if deviations.any():
            zero = _at_zero(optimum, deviations)
            optimum = optimum._replace(suspects=optimum.suspects | zero)
        if method.startswith(criteria.MAXIMA):
            inverse = linear.inverse(optimum.local.free.hessian)
            if ridge is not None or deviations.any():
                edge = optimum.suspects & (optimum.status == Status.CONVERGED)
                influence, inverse = off_the_edge(optimum.local, influence, ridge, edge)
            if "covariance" in fields:
                fields["covariance"] = fields["covariance"][0], inverse
            # A first stage is no part of that likelihood.
            fields["inverse_hessian"] = xp.pad(inverse, (0, len(optimum.params) - len(inverse)))
        if ridge is not None:
            # The clusters' own Hessians would hold a share at its boundary again.
            fields["shares"], leave_out = ridge.diagonal() > 0, None
            none = unknowns.among_all(found["undetermined"]) | diagnostics.get("no_error", False)
            diagnostics = diagnostics | {"no_error": none}
        if usage is not None:
            notes, found = (*usage.notes, *notes), found | usage.diagnostics
            counted = subsets.restricted(markets, usage.used)
            influence = levels.by_rows(lambda x: xp.where(usage.used[:, None], x, 0.0), influence)
        if deviations.any():
            optimum, influence, fields = _positive(optimum, influence, fields, deviations, zero)
            found |= {"zero_deviation": zero.any(), "deviations": unknowns.among_all(deviations)}
            notes = (*notes, AT_ZERO)
        game = unknowns.exactly_at(optimum.params)
        fit = assemble(
            counted,
            title=f"{method}: {game.describe()}",
            names=game.param_names(),
            estimates=xp.asarray(game.param_vector()),
            influence=influence,
            status=self._status(markets, optimum.status),
            suspects=optimum.suspects,
            fixed=tuple(self.fixed),
            limits=self.bounds,
            leave_out=leave_out and driver.as_tree(leave_out, counted, optimum.params),
            diagnostics={"steps": optimum.steps, **found, **diagnostics},
            notes=(*notes, *self._notes()),
            game=game,
            objective=fields.pop("objective", optimum.local.value),
            used=usage and usage.used,
            **fields,
        )
        if deviations.any():
            # Scores vanish at 0, so there only the curvature says how large it could be.
            places = (unknowns.places,) * 2
            own = xp.where(zero, 1 / xp.diagonal(optimum.local.hessian), fit.covariance[places])
            fit = replaced(fit, covariance=put(fit.covariance, places, own))
            if fit.inverse_hessian is not None:
                own = xp.where(zero, own, fit.inverse_hessian[places])
                fit = replaced(fit, inverse_hessian=put(fit.inverse_hessian, places, own))
        if played is not None and self._reaches_equilibrium():
            fit = branching.checked(fit, unknowns, counted)
        return games.attach(fit, markets, counted, usage and usage.several)

    def _status(self, markets: Markets, status: Int[Array, ""]) -> Int[Array, ""]:
        """An unsolved equilibrium is NaN, so it is the usual cause of an objective that is."""
        interact = markets.n_players > 1 or "rivals" in self._unknowns.names
        if (
            interact
            and self._solves_the_game()
            and (markets.peers or self.game.offers("equilibria_in"))
        ):
            return unsolved(status)
        return status

    def _notes(self) -> tuple[Note, ...]:
        """The game's lines of the summary, and the warnings about what the fit assumes."""
        game, notes = self.game, self.game.summary_notes()
        if not self._solves_the_game():
            notes = (*game.moment_caveats(self._unknowns.names), *notes)
        if self._reads_equilibrium or game.is_dynamic:
            notes += (ONE_EQUILIBRIUM,)
        elif game.assumed_rule():
            notes += (NO_RULE,)
        return notes

    def _solves_the_game(self) -> bool:
        return True

    def _reaches_equilibrium(self) -> bool:
        return True


def _at_zero(optimum: Optimum, deviations: np.ndarray) -> Array:
    """The standard deviations that are estimated at 0."""
    in_errors = xp.abs(optimum.params) * xp.sqrt(xp.diagonal(optimum.local.hessian))
    return deviations & (in_errors < 1e-5) & (optimum.status == Status.CONVERGED)


def _positive(
    optimum: Optimum,
    influence: Array,
    fields: dict[str, PyTree],
    deviations: np.ndarray,
    zero: Array,
) -> tuple[Optimum, Array, dict[str, PyTree]]:
    """The same optimum with its standard deviations positive. One at `zero` moves with no other."""
    signs = xp.where(zero, 0.0, xp.where(deviations & (optimum.params < 0), -1.0, 1.0))
    if fields.get("covariance") is not None:
        kind, matrix = fields["covariance"]
        fields = fields | {"covariance": (kind, matrix * xp.outer(signs, signs))}
    if "inverse_hessian" in fields:
        fields = fields | {"inverse_hessian": fields["inverse_hessian"] * xp.outer(signs, signs)}
    params = xp.where(zero, 0.0, signs * optimum.params)
    return optimum._replace(params=params), influence * signs[None], fields
