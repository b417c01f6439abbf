"""What the estimators that take a game share: starting values and fixed parameters."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from diffgames.data import subsets
from diffgames.data.markets import Markets
from diffgames.estimators import search
from diffgames.estimators.estimator import AbstractEstimator, assemble
from diffgames.estimators.unique import Usage
from diffgames.games.game import SLOW_REPLIES, AbstractGame, Note, rule_warning
from diffgames.inputs import checks, limits
from diffgames.inputs.errors import DataError, require_known
from diffgames.inputs.options import require_count
from diffgames.numerics import blocks, memory
from diffgames.numerics.custom_rules import without_derivatives
from diffgames.numerics.optimiser import Optimum
from diffgames.numerics.status import Status
from diffgames.parameters import Parametric
from diffgames.payoffs.linear import LinearPayoff
from diffgames.results.fit import Fit

Values = Mapping[str, ArrayLike] | None
# Minus a log-likelihood, or half an efficient moment criterion, in the free parameters.
Criterion = Callable[[Float[Array, " params"]], Float[Array, ""]]

BYTES_PER_PAIR = 26  # for one parameter in one market: 40 players in 500 markets ask for 34 GB

AT_ZERO = Note(
    "The market effect's standard deviation is at its boundary of 0: the data show no such effect. "
    "The other errors take it as known.",
    when="zero_deviation",
)


class StructuralEstimator(AbstractEstimator):
    """An estimator of a game's parameters. Its `params` are the free ones, as a vector."""

    game: AbstractGame
    start: dict[str, Float[Array, ""]]
    fixed: dict[str, Float[Array, ""]]
    max_steps: int = eqx.field(static=True)

    def __init__(self, game: AbstractGame, start: Values, fixed: Values, max_steps: int) -> None:
        require_count("max_steps", max_steps)
        self.game, self.max_steps = game, max_steps
        self.start, self.fixed = (
            checked_values("start", start, game),
            checked_values("fixed", fixed, game),
        )

    @property
    def _free(self) -> tuple[str, ...]:
        return tuple(name for name in self.game._names() if name not in self.fixed)

    def _places(self) -> np.ndarray:
        return np.flatnonzero([name not in self.fixed for name in self.game._names()])

    def _game_at(self, params: Float[Array, " params"]) -> Any:
        """The game with these free parameters and the fixed ones."""
        if not self.fixed:
            return self.game._with_vector(params)
        vector = jnp.asarray(self.game.with_params(self.fixed)._vector())
        return self.game._with_vector(vector.at[self._places()].set(params))

    def _first_params(self, markets: Markets) -> Float[Array, " params"]:
        given = self.start | self.fixed
        game = self.game.with_params(given) if given else self.game
        return jnp.asarray(game._start(markets, given)._vector())[self._places()]

    def _check(self, markets: Markets) -> None:
        self.game._check(markets)
        self._require_room(markets)
        self.game._require_identifiable(markets, self._free)

    def _require_room(self, markets: Markets) -> None:
        """With an effect for each pair of players, each derivative holds a matrix per market."""
        if getattr(getattr(self.game, "payoff", None), "rivals", None) != "each":
            return
        pairs = (markets.n_players * (markets.n_actions - 1)) ** 2
        needed = BYTES_PER_PAIR * pairs * len(self._free) * min(markets.n_markets, blocks.BLOCK)
        if needed > (room := memory.available()):
            raise DataError(
                f"{markets.n_players} players with rivals='each' have {len(self._free):,} "
                f"parameters, whose derivatives need about {needed / 1e9:,.0f} GB, and this device "
                f"has {room / 1e9:.0f} GB. Use rivals='count', or pool the small players."
            )

    def _state(self, markets: Markets) -> Float[Array, "markets variables"]:
        """The variables of instruments and first stages, centred where the payoff's are."""
        payoff = getattr(self.game, "payoff", None)
        if not isinstance(payoff, LinearPayoff):
            return markets.state()
        return markets._replace(covariates=payoff._design(markets.rows())).state()

    def _n_starts(self, starts: int | None) -> int:
        require_count("starts", 1 if starts is None else starts, most=limits.COPIES)
        return starts or self.game._n_starts()

    def _starts(self, markets: Markets, number: int) -> Float[Array, "starts params"]:
        rivals = self.game.payoff._rival_names() if hasattr(self.game, "payoff") else ("rivals",)
        given = self.start | self.fixed
        own = self.game.with_params(given)._starts(markets, given)[:number, self._places()]
        return jnp.concatenate(
            [own, search.spread_starts(own[0], self._free, rivals, number - len(own))]
        )

    def _ridge(self, markets: Markets) -> search.Ridge:
        ridge = self.game._ridge(markets)
        return None if ridge is None else ridge[np.ix_(self._places(), self._places())]

    def _explain(self, markets: Markets, fit: Fit) -> None:
        self.game._explain(markets, self._free)

    def _assemble(
        self,
        markets: Markets,
        method: str,
        optimum: Optimum,
        influence: Float[Array, "markets params"],
        diagnostics: Mapping[str, Array] | None = None,
        notes: Sequence[Note] = (),
        usage: Usage | None = None,
        **fields: Any,
    ) -> Fit:
        """The `Fit` at an optimum, with the game's own diagnostics.

        With a `usage`, `influence` is per unit of the mass that the used markets have on their own.
        """
        optimum, shares = search.without_ridge(optimum, self._ridge(markets))
        whole, used, several = without_derivatives(markets), None, None
        if usage is not None:
            used, several, notes = usage.used, usage.several, (*usage.notes, *notes)
            markets, shares = subsets.restricted(markets, used), shares | usage.diagnostics
            influence = jnp.where(used[:, None], influence, 0.0)
        deviations = np.array([name in self.game._deviations() for name in self._free], bool)
        if deviations.any():
            optimum, influence, fields = _positive(optimum, influence, fields, deviations)
            zero = optimum.suspects & deviations & (optimum.status == Status.CONVERGED)
            shares, notes = shares | {"zero_deviation": zero.any()}, (*notes, AT_ZERO)
        game = self._game_at(optimum.params)
        frozen, data = without_derivatives((game, markets))
        status = optimum.status
        if (markets.n_players > 1 or "rivals" in self._free) and self._solves_the_game():
            # An unsolved equilibrium is NaN, so it is the usual cause of an objective that is.
            status = jnp.where(status == Status.NOT_FINITE, jnp.int32(Status.UNSOLVED), status)
        caveats = () if self._solves_the_game() else game._caveats(self._free)
        fit = assemble(
            markets,
            title=f"{method}: {game._describe()}",
            names=game._names(),
            estimates=jnp.asarray(game._vector()),
            influence=influence,
            status=status,
            suspects=optimum.suspects,
            fixed=tuple(self.fixed),
            diagnostics={
                "steps": optimum.steps,
                **frozen._diagnostics(whole, used, several),
                **shares,
                **(diagnostics or {}),
            },
            notes=(*notes, *caveats, *game._notes(), *self._rule_warnings()),
            game=game,
            objective=fields.pop("objective", optimum.local.value),
            **fields,
        )
        if deviations.any():
            # Scores vanish at 0, so there only the curvature says how large it could be.
            spread = jnp.where(zero, 1 / jnp.diagonal(optimum.local.hessian), 0.0)
            places = self._places()
            own = fit.covariance[places, places]
            fit = dataclasses.replace(
                fit, covariance=fit.covariance.at[places, places].set(jnp.where(zero, spread, own))
            )
        reviewed = frozen._review(data, without_derivatives(fit))
        return dataclasses.replace(fit, diagnostics=fit.diagnostics | reviewed, used=used)

    def _rule_warnings(self) -> tuple[Note, ...]:
        assumes, remedy = self.game._assumes_a_rule(), self.game._unique_estimator
        return (rule_warning(self._assumption(), remedy),) if assumes else ()

    def _assumption(self) -> str:
        """What the estimator takes to happen in markets with several equilibria."""
        return SLOW_REPLIES

    def _solves_the_game(self) -> bool:
        return True


def _positive(
    optimum: Optimum, influence: Array, fields: dict[str, Any], deviations: np.ndarray
) -> tuple[Optimum, Array, dict[str, Any]]:
    """The same optimum with its standard deviations positive, and those at 0 marked."""
    signs = jnp.where(deviations & (optimum.params < 0), -1.0, 1.0)
    zero = deviations & (
        jnp.abs(optimum.params) * jnp.sqrt(jnp.diagonal(optimum.local.hessian)) < 1e-5
    )
    zero = zero & (optimum.status == Status.CONVERGED)
    if fields.get("covariance") is not None:
        kind, matrix = fields["covariance"]
        fields = fields | {"covariance": (kind, matrix * jnp.outer(signs, signs))}
    params = jnp.where(zero, 0.0, signs * optimum.params)
    marked = optimum._replace(params=params, suspects=optimum.suspects | zero)
    return marked, jnp.where(zero[None], 0.0, influence * signs[None]), fields


def checked_values(what: str, values: Values, game: Parametric) -> dict[str, Float[Array, ""]]:
    """Starting or fixed values as arrays, under names that the game has."""
    if values is not None and not isinstance(values, Mapping):
        raise DataError(f"{what} must be a dict from name to value, such as {{'rivals': -1.0}}.")
    require_known("parameter", values or {}, game._names())
    return {
        name: jnp.asarray(checks.floats(f"{what}[{name!r}]", value, ()))
        for name, value in (values or {}).items()
    }
