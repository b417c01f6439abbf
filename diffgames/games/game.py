"""The base class of games. A game is written for one market, and `vmap` supplies the rest."""

import abc
import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from diffgames.data import subsets
from diffgames.data.markets import Market, Markets
from diffgames.equilibria import profiles
from diffgames.equilibria.listing import Equilibria
from diffgames.inputs.errors import DataError, is_concrete, quoted, warn
from diffgames.inputs.options import as_key
from diffgames.numerics import blocks
from diffgames.numerics.compilation import compiled
from diffgames.parameters import Parametric


class Note(NamedTuple):
    """A line of a fit's summary. `{name}` in the text stands for that diagnostic's value.

    It shows when the diagnostic `when` is there and above 0, or always if `when` is None. One that
    `warns` is also raised as a warning outside a trace.
    """

    text: str
    when: str | None = None
    warns: bool = False


class Condition(NamedTuple):
    """Residuals that are uncorrelated with instruments. A lone one may come with its variance."""

    residuals: Float[Array, "markets residuals"]
    instruments: Float[Array, "markets columns"]
    variance: Float[Array, " markets"] | None = None


MULTIPLICITY = Note("Markets with more than one equilibrium at the estimate: {multiple_equilibria}")
MISSED = Note(
    "In {missed_equilibria} markets the search provably missed an equilibrium, so the selection "
    'rule chooses from too few there. Without selection=, where="unique" needs no such list.',
    when="missed_equilibria",
    warns=True,
)
SLOW_REPLIES = "that each plays the one to which slow best replies lead from even odds"


def rule_warning(assumption: str, remedy: str) -> Note:
    """The warning of a fit that rests on a choice among equilibria which the user did not make."""
    return Note(
        "{used_with_several} markets have several equilibria at the estimate, and no selection "
        f"rule was named, so the fit assumes {assumption}. If that is false, the estimates are "
        f'biased. {remedy} with where="unique" assumes no rule.',
        when="used_with_several",
        warns=True,
    )


class AbstractGame(Parametric):
    """What every game offers. Results are NaN in a market whose equilibrium was not solved."""

    _unique_estimator: ClassVar[str] = "MaximumLikelihood"  # the one to name as a remedy

    def __check_init__(self) -> None:
        counted = collections.Counter(self._names())
        if repeated := [name for name, times in counted.items() if times > 1]:
            raise DataError(f"Two parameters are both named {quoted(repeated)}. Rename one.")

    def probabilities(self, markets: Markets) -> Float[Array, "markets *profiles"]:
        """The probability of each whole profile of actions."""
        return self._over("_probabilities", markets)

    def choice_probabilities(self, markets: Markets) -> Float[Array, "markets players actions"]:
        """The probability of each player's own action."""
        return self._over("_choice_probabilities", markets)

    def count_probabilities(self, markets: Markets) -> Float[Array, "markets numbers"]:
        """The probability that 0, 1, ... players take an action other than 0."""
        return self._over("_count_probabilities", markets)

    def log_likelihood(self, markets: Markets) -> Float[Array, " markets"]:
        """The log probability of what happened in each market."""
        return self._over("_log_likelihood", markets)

    def equilibria(self, markets: Markets) -> Equilibria:
        """Each market's equilibria, along a leading axis."""
        return self._over("_equilibria", markets)

    def simulate(self, markets: Markets, key: PRNGKeyArray) -> Markets:
        """The same markets with actions drawn from the game."""
        keys = jax.random.split(as_key(key, "simulate"), markets.n_markets)
        actions = self._over("_simulate", markets, keys)
        if is_concrete(actions) and (np.asarray(actions) < 0).any():
            raise DataError(
                "The game has no solution in some markets, so it cannot be simulated. Check the "
                "parameters and covariates for NaN."
            )
        return markets._replace(actions=actions)

    def _over(self, method: str, markets: Markets, *per_market: Array) -> Any:
        """One market's method, compiled and applied to all markets."""
        if not isinstance(markets, Markets):
            raise DataError("A game needs Markets. Build them with Markets.from_table.")
        with jax.ensure_compile_time_eval():
            self._check(markets)
        result = _over_markets(self, method, markets.rows(), per_market)
        readable = eqx.is_inexact_array(result) and is_concrete(result)
        if readable and (gaps := np.isnan(result).reshape(len(result), -1).any(1).sum()):
            warn(
                f"The equilibrium was not solved in {gaps} markets, whose results are NaN. Check "
                "the parameters and covariates for NaN, and that the payoff is smooth."
            )
        return result

    @abc.abstractmethod
    def _probabilities(self, market: Market) -> Float[Array, "*profiles"]: ...

    @abc.abstractmethod
    def _equilibria(self, market: Market) -> Equilibria: ...

    @abc.abstractmethod
    def _check(self, markets: Markets) -> None:
        """Refuse markets that the game cannot describe."""

    @abc.abstractmethod
    def _start(self, markets: Markets, given: Mapping[str, Array]) -> Self:
        """Starting values from the data, around the `given` ones that the game holds already."""

    def _choice_probabilities(self, market: Market) -> Float[Array, "players actions"]:
        return profiles.marginals(self._probabilities(market))

    def _direct_probabilities(
        self, market: Market, changed: Market
    ) -> Float[Array, "players actions"]:
        """Each player's probabilities when only its own terms are those of `changed`."""

        def alone(player: Array) -> Array:
            own = (jnp.arange(len(market.players)) == player)[:, None]
            covariates = jnp.where(own, changed.covariates, market.covariates)
            return self._choice_probabilities(dataclasses.replace(market, covariates=covariates))

        return jnp.diagonal(jax.vmap(alone)(jnp.arange(len(market.players)))).T

    def _count_probabilities(self, market: Market) -> Float[Array, " numbers"]:
        return profiles.number_acting(self._probabilities(market))

    def _outcomes(self, market: Market) -> Float[Array, " outcomes"]:
        """What a counterfactual reports, under the names of `_outcome_names`."""
        acting = self._choice_probabilities(market)[:, 1:].ravel()
        return jnp.concatenate([acting, self._count_probabilities(market)])

    def _outcome_names(self, markets: Markets) -> tuple[str, ...]:
        ends = [f"[{a}]" for a in range(1, markets.n_actions)] if markets.n_actions > 2 else [""]
        counts = (f"count[{k}]" for k in range(markets.n_players + 1))
        return (*(player + end for player in markets.players for end in ends), *counts)

    def _log_likelihood(self, market: Market) -> Float[Array, ""]:
        chosen = profiles.joint(jax.nn.one_hot(market.actions, market.n_actions))
        return jnp.log(jnp.sum(self._probabilities(market) * chosen))

    def _log_likelihoods(self, rows: Market) -> Float[Array, " markets"]:
        """`_log_likelihood` of a block of markets."""
        return jax.vmap(self._log_likelihood)(rows)

    def _all_residuals(self, rows: Market) -> Float[Array, "markets residuals"]:
        """`_residuals` of all markets."""
        return blocks.map_rows(self._residuals, rows)

    def _simulate(self, market: Market, key: PRNGKeyArray) -> Int[Array, " players"]:
        """Actions for one market; -1 if it was not solved."""
        probabilities = self._probabilities(market)
        drawn = jax.random.categorical(key, jnp.log(jnp.maximum(probabilities.ravel(), 0.0)))
        actions = jnp.stack(jnp.unravel_index(drawn, probabilities.shape)).astype(jnp.int32)
        return jnp.where(jnp.isfinite(probabilities).all(), actions, -1)

    def _residuals(self, market: Market) -> Float[Array, " residuals"]:
        """What happened less its probability. Each has mean 0 given the market's state."""
        chosen = jax.nn.one_hot(market.actions, market.n_actions)
        own = (chosen - self._choice_probabilities(market))[:, 1:].ravel()
        if self._acts_independently():
            return own
        number = jax.nn.one_hot(jnp.sum(market.actions > 0), len(market.players) + 1)
        return jnp.concatenate([own, (number - self._count_probabilities(market))[2:]])

    def _share_acting(self, rows: Market) -> Float[Array, "markets players"]:
        """What `choice_probabilities` predicts, as it happened."""
        return 1.0 * (rows.actions > 0)

    def _number_acting(self, rows: Market) -> Int[Array, " markets"]:
        """What `count_probabilities` predicts, as it happened."""
        return jnp.sum(rows.actions > 0, axis=-1)

    def _acts_independently(self) -> bool:
        """Whether actions are independent given the state, so that marginals say everything."""
        return False

    def _require_identifiable(self, markets: Markets, free: tuple[str, ...]) -> None:
        """Raise if counting shows, before any fit, that `free` cannot be estimated."""

    def _own_moments(self, markets: Markets) -> list[Condition] | None:
        """Uncorrelated conditions, if the game has better instruments than a polynomial."""
        return None

    def _starts(
        self, markets: Markets, given: Mapping[str, Array]
    ) -> Float[Array, "starts params"]:
        """`_start` and any alternatives that the data suggest."""
        return jnp.asarray(self._start(markets, given)._vector())[None]

    def _deviations(self) -> tuple[str, ...]:
        """The standard deviations among the parameters: their sign does not matter."""
        return ()

    def _off_zero(self, given: Mapping[str, Array]) -> Self:
        """The game with its standard deviations away from 0, where any criterion is level."""
        moved = {name: 0.5 for name in self._deviations() if name not in given}
        return self.with_params(moved) if moved else self

    def _n_starts(self) -> int:
        """How many starting points an estimator tries by default."""
        return 1

    def _ridge(self, markets: Markets) -> Float[Array, "params params"] | None:
        """A negligible quadratic penalty that keeps shares at a boundary finite, if any."""
        return None

    def _selection_probabilities(self, market: Market) -> Float[Array, " slots"]:
        """The probability of each slot of `_equilibria`."""
        raise DataError("This needs a game with private shocks and a rule: pass selection=.")

    def _explain(self, markets: Markets, free: tuple[str, ...]) -> None:
        """Raise a `DataError` if the concrete data show why a fit of `free` had to fail."""

    def _has_private_shocks(self) -> bool:
        """Whether a market's equilibria follow from its terms, so that `_several` has a meaning."""
        return False

    def _has_rule(self) -> bool:
        """Whether the user named a selection rule."""
        return getattr(self, "selection", None) is not None

    def _assumes_a_rule(self) -> bool:
        """Whether a choice among equilibria is ours and not the user's."""
        return self._has_private_shocks() and not self._has_rule()

    def _several(self, markets: Markets) -> Bool[Array, " markets"]:
        """Which markets have more than one equilibrium. No derivatives."""
        raise NotImplementedError

    def _interaction_names(self) -> tuple[str, ...]:
        """The parameters through which players affect each other, as far as that is known."""
        return self.payoff._rival_names() if hasattr(self, "payoff") else ()

    def _diagnostics(
        self,
        markets: Markets,
        used: Bool[Array, " markets"] | None = None,
        several: Bool[Array, " markets"] | None = None,
    ) -> dict[str, Array]:
        """Numbers for a fit's `diagnostics`. Pass `several` if it is at hand, as it is costly."""
        found = self._diagnose(markets if used is None else subsets.restricted(markets, used))
        if not self._has_private_shocks():
            return found
        counts = markets._occurrences * (self._several(markets) if several is None else several)
        among_used = counts.sum() if used is None else counts @ used
        return found | {"multiple_equilibria": counts.sum(), "used_with_several": among_used}

    def _diagnose(self, markets: Markets) -> dict[str, Array]:
        """The game's own part of `_diagnostics`, from the markets that count."""
        return {}

    def _review(self, markets: Markets, fit: Any) -> dict[str, Array]:
        """More diagnostics, from the fit with its errors."""
        return {}

    def _notes(self) -> tuple[Note, ...]:
        """The lines of the summary that report `_diagnose`."""
        return ()

    def _caveats(self, free: Sequence[str]) -> tuple[Note, ...]:
        """What a fit must say when it estimates these parameters from a user's own moments."""
        return ()

    def _describe(self) -> str:
        """The game in a few words, for a fit's title."""
        return type(self).__name__


@compiled
def _over_markets(game: AbstractGame, method: str, rows: Market, extras: tuple[Array, ...]) -> Any:
    return blocks.map_rows(lambda row: getattr(game, method)(row[0], *row[1]), (rows, extras))
