"""The model `acts = sign * excluded + effect * exposure + terms @ coefficients > shock`."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from diffgames.data import Subset
from diffgames.data.markets import INTERCEPT, Markets, named_state, stacked
from diffgames.equilibria import profiles
from diffgames.estimators.semiparametric import variables
from diffgames.estimators.semiparametric.variables import PerPlayer
from diffgames.inputs import DataError, quoted, require_known
from diffgames.numerics import linear
from diffgames.payoffs.crowding import exposure
from diffgames.payoffs.linear import LinearPayoff
from diffgames.sieves import Sieve

Each = Float[Array, "markets players"]
Signs = Float[Array, " players"]
Effects = Float[Array, "players effects"]
Coefficients = Float[Array, "players terms"]
# From a profile of 0 and 1, in which the player's own action is 0, to what each player responds to.
Response = Callable[[Int[Array, " players"]], ArrayLike]

NEEDS = (
    "The method needs, for each player, a continuous term that moves its payoff and no rival's, "
    "such as its own cost. Name it with excluded=, or one for each player in a list."
)


class Model(NamedTuple):
    """Markets, split into each player's excluded term and its others."""

    markets: Markets
    payoff: LinearPayoff
    excluded_terms: tuple[str, ...]
    picked: Each  # 1 in the markets from which to estimate each player's payoff
    response: Response | None
    sieve: Sieve | None  # in which the effect of rivals is linear, if not in `rivals_by`

    @property
    def inside(self) -> Float[Array, " markets"]:
        """1 in the markets that count for anyone."""
        return self.picked.max(1)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters."""
        if self.sieve is None:
            return self.payoff.names
        return tuple(
            each
            for name in self.payoff.names
            for each in (
                [name.removesuffix("rivals") + effect for effect in self.effect_names()]
                if name in self.payoff.rival_names()
                else [name]
            )
        )

    def effect_names(self) -> tuple[str, ...]:
        """Those of a player's effects of rivals, without the player's."""
        if self.sieve is not None:
            return tuple(f"rivals:{name}" for name in self.sieve.names)
        return ("rivals", *(f"rivals:{term}" for term in self.payoff.rivals_by))

    @property
    def used(self) -> Each:
        """Whose choice counts in which market."""
        return self.markets.available * self.picked

    @property
    def acts(self) -> Each:
        """The choices, `D`."""
        return self.markets.actions.astype(float)

    @property
    def excluded(self) -> Each:
        """The excluded terms, `X_i`."""
        return self._gather([(term,) for term in self.excluded_terms])[..., 0]

    def other_terms(self, intercept: bool = True) -> tuple[tuple[str, ...], ...]:
        """The names of each player's terms but the excluded one."""
        return tuple(
            tuple(
                term
                for term, used in zip(self.markets.terms, uses, strict=True)
                if used and term != excluded and (intercept or term != INTERCEPT)
            )
            for uses, excluded in zip(self.markets.uses, self.excluded_terms, strict=True)
        )

    def others(self, intercept: bool = True) -> Float[Array, "markets players terms"]:
        """Those terms, padded with zeros for a player who has fewer."""
        return self._gather(self.other_terms(intercept))

    def modifiers(self) -> Float[Array, "markets players effects"]:
        """What the effect of rivals is linear in: the sieve, or 1 and then `rivals_by`."""
        if self.sieve is not None:
            basis = jax.vmap(self.sieve)(self.markets.rows())
            return jnp.repeat(basis[:, None], self.markets.n_players, axis=1)
        by = self._gather([self.payoff.rivals_by] * self.markets.n_players)
        padded = jnp.pad(by, ((0, 0), (0, 0), (1, 0)), constant_values=1.0)
        return padded if self.markets.n_players > 1 else padded[..., :0]

    def state(self) -> Float[Array, "markets variables"]:
        """All that the players see, with the excluded terms first."""
        own = [f"{p}.{t}" for p, t in zip(self.markets.players, self.excluded_terms, strict=True)]
        rest = {
            name: values
            for name, values in named_state(self.markets).items()
            if name not in (*own, *self.excluded_terms)
        }
        return jnp.concatenate([self.excluded, stacked(self.markets, rest)], axis=1)

    def exposure(self, probabilities: Each) -> Each:
        """The expectation of what each player responds to, `phi`."""
        rows, acting = self.markets.rows(), (probabilities * self.markets.available)[..., None]
        if self.response is not None:
            return jax.vmap(_expected, (None, 0))(_table(self.response, rows.players), acting)
        return jax.vmap(functools.partial(exposure, self.payoff.rivals))(rows, acting)[..., 0]

    def effect(self, effects: Effects) -> Each:
        """The effect of rivals in each market, `delta`."""
        return jnp.sum(self.modifiers() * effects[None], axis=2)

    def special(self, signs: Signs, effects: Effects, probabilities: Each) -> Each:
        """The generated special regressor, `V`."""
        return signs[None] * self.excluded + self.effect(effects) * self.exposure(probabilities)

    def regress(self, outcomes: Each, mass: Float[Array, " markets"]) -> Coefficients:
        """Equation 17: each player's least squares on its other terms."""
        inverses = jax.vmap(linear.inverse)(self._gram(self.others(), mass))
        products = jnp.einsum("npk,np->pk", self.others(), mass[:, None] * self.used * outcomes)
        return jnp.einsum("pkl,pl->pk", inverses, products)

    def collinear(self) -> Bool[Array, ""]:
        """Whether some player's terms are, where it is used, a combination of one another."""
        terms = jnp.concatenate([self.excluded[..., None], self.others()], axis=2)
        grams = self._gram(terms, self.markets.mass)
        return jax.vmap(linear.unidentified)(grams).any()

    def sign_names(self) -> tuple[str, ...]:
        """The names of the signs among the parameters."""
        pairs = zip(self.markets.players, self.excluded_terms, strict=True)
        return tuple(f"{player}.{term}" for player, term in pairs)

    def vector(self, signs: Signs, effects: Effects, coefficients: Coefficients) -> Array:
        """All parameters, in the order of `names`."""
        found = dict(zip(self.sign_names(), signs, strict=True))
        by = self.effect_names()
        for i, (player, terms) in enumerate(
            zip(self.markets.players, self.other_terms(), strict=True)
        ):
            for names, values in ((terms, coefficients[i]), (by, effects[i])):
                found |= {f"{player}.{name}": x for name, x in zip(names, values, strict=False)}
        return jnp.stack([found[name] for name in self.names])

    def _gram(self, terms: Array, mass: Array) -> Float[Array, "players terms terms"]:
        """Weighted sums of products of terms that end with `others`, with 1 for its padding."""
        lengths = np.array([len(own) for own in self.other_terms()])
        padding = np.arange(terms.shape[2])[None, ::-1] < (lengths.max() - lengths)[:, None]
        weighted = (mass[:, None] * self.used)[..., None] * terms
        products = jnp.einsum("npk,npl->pkl", weighted, terms)
        return products + padding[:, None] * np.eye(terms.shape[2])

    def _gather(self, names: Sequence[tuple[str, ...]]) -> Array:
        terms, width = self.markets.terms, max(map(len, names))
        places = [[*map(terms.index, own), *[len(terms)] * (width - len(own))] for own in names]
        padded = jnp.pad(self.markets.covariates, ((0, 0), (0, 0), (0, 1)))
        return padded[:, np.arange(len(names))[:, None], np.array(places, int)]


def build(
    markets: Markets,
    excluded: PerPlayer,
    rivals: str | Response,
    rivals_by: tuple[str, ...] | Sieve,
    where: Subset | dict[str, Subset],
) -> Model:
    """The model for these markets, or a `DataError` if they lack what it needs."""
    if markets.n_actions != 2:
        raise DataError(
            f"ExcludedRegressors needs two actions, but the data have {markets.n_actions}. Recode "
            "the action as 0 and 1: I(stores > 0) on the left of a formula does that."
        )
    named = variables.resolve("excluded", excluded, markets)
    if any(len(terms) != 1 for terms in named):
        raise DataError(f"Each player has exactly one excluded term. {NEEDS}")
    terms = tuple(term for (term,) in named)
    sieve = rivals_by if isinstance(rivals_by, Sieve) else None
    columns = rivals_by.columns if isinstance(rivals_by, Sieve) else rivals_by
    for i, term in enumerate(terms):
        variables.require_continuous(markets, i, term, "excluded", NEEDS)
        if term in columns or f"{markets.players[i]}.{term}" in columns:
            raise DataError(
                f"The effect of rivals cannot vary with the excluded term {term!r}. Remove it "
                "from rivals_by."
            )
        for j, k in np.argwhere(markets.uses):
            if j != i and variables.same_column(markets, (i, term), (int(j), markets.terms[k])):
                raise DataError(
                    f"{markets.players[i]}'s excluded term {term!r} is the same column as "
                    f"{markets.players[j]}'s {markets.terms[k]!r}. {NEEDS}"
                )
    if sieve is not None:
        _require_seen(markets, sieve)
    form, response = ("count", rivals) if callable(rivals) else (rivals, None)
    payoff = LinearPayoff(markets, rivals=form, rivals_by=() if sieve else columns)
    model = Model(markets, payoff, terms, _picked(markets, where), response, sieve)
    if not all(model.other_terms()):
        raise DataError("Each player needs a term besides its excluded one. Keep the intercept.")
    return model


def _picked(markets: Markets, where: Subset | dict[str, Subset]) -> Each:
    if isinstance(where, Subset):
        return jnp.repeat(where.of(markets)[:, None], markets.n_players, axis=1)
    require_known("player", where, markets.players)
    if missing := [player for player in markets.players if player not in where]:
        raise DataError(f"where= needs an entry for {quoted(missing)} too. None means all markets.")
    return jnp.stack([where[player].of(markets) for player in markets.players], axis=1)


def _require_seen(markets: Markets, sieve: Sieve) -> None:
    """The first stage smooths on terms, so the effect of rivals can vary with nothing else."""
    if markets.n_players == 1:
        raise DataError("One player has no rivals, so leave out rivals_by.")
    terms = [*markets.terms, *named_state(markets._replace(common=()))]
    if outside := [name for name in sieve.columns if name not in terms]:
        raise DataError(
            f"The effect of rivals can vary only with terms, and {quoted(outside)} is none. Add it "
            "to the formulas."
        )


def _table(response: Response, players: tuple[str, ...]) -> Float[Array, "profiles players"]:
    """What each player responds to at each profile, `h`, which its own action does not move."""
    everything = profiles.all_profiles(len(players), 2)
    values = jax.vmap(lambda actions: jnp.asarray(response(actions), float))(everything)
    if values.shape[1:] not in ((), (len(players),)):
        raise DataError(
            f"rivals= must return one number, or one for each of the {len(players)} players, not "
            f"shape {list(values.shape[1:])}."
        )
    values = jnp.broadcast_to(values.reshape(len(values), -1), everything.shape)
    without = (
        np.arange(len(values))[:, None] - everything * 2 ** np.arange(len(players))[None, ::-1]
    )
    return jnp.take_along_axis(values, without, axis=0)


def _expected(table: Array, acting: Float[Array, "players 1"]) -> Float[Array, " players"]:
    return profiles.joint(profiles.with_action_zero(acting)).ravel() @ table
