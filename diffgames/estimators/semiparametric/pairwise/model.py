"""The index that pairwise differences estimate: a payoff, its normalisation and its inputs."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from diffgames.data.markets import INTERCEPT, Market, Markets, named_state, presence, stacked
from diffgames.estimators.semiparametric import variables
from diffgames.estimators.semiparametric.pairwise.criterion import Matched, minimise_differences
from diffgames.estimators.semiparametric.variables import PerPlayer
from diffgames.inputs import DataError, require_known
from diffgames.numerics import linear, without_derivatives
from diffgames.payoffs import AbstractPayoff, LinearPayoff
from diffgames.smoothing import polynomials
from diffgames.smoothing.local import Smoother
from diffgames.smoothing.single_index import Choices, Params

Columns = Float[Array, "markets columns"]
# (outcomes, what they are conditioned on) -> fitted means
Regression = Callable[[Columns, Columns], Columns]
# For each player and each action but 0, the name of its unit's coefficient.
Units = tuple[tuple[str, ...], ...]

FIRST_STAGE_BASIS = (35, 8)  # the most columns, and the highest degree

UNIT_NEEDS = (
    "The unit term sets the scale of the payoff: name a continuous term that moves it, with "
    "unit=, or one for each player in a list."
)


class Inputs(NamedTuple):
    """What the index takes from first stages other than the choice probabilities."""

    rows: Market  # with generated terms in place
    controls: Float[Array, "markets players controls"]
    views: Float[Array, "markets viewers players acting"] | None  # beliefs from signals


class Model(NamedTuple):
    """A payoff and the parameters in it that are free, fixed, or not identified and so hidden."""

    markets: Markets
    payoff: AbstractPayoff
    fixed: dict[str, Array | float]
    absorbed: tuple[str, ...]
    control: tuple[str, ...]
    signals: list[tuple[str, ...]] | None
    generated: dict[str, tuple[str, ...]]
    units: Units = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that a fit lists."""
        return tuple(name for name in self.payoff.param_names() if name not in self.absorbed)

    @property
    def free(self) -> tuple[str, ...]:
        """The parameters that are estimated."""
        return tuple(name for name in self.names if name not in self.fixed)

    @property
    def is_linear(self) -> bool:
        """Whether the index is linear in the parameters."""
        return type(self.payoff) is LinearPayoff

    @property
    def chosen(self) -> Choices:
        """Whether each player took each action but 0."""
        actions = np.arange(1, self.markets.n_actions)[None, None]
        return (self.markets.actions[..., None] == actions).astype(float)

    def start(self) -> Params:
        """The free parameters as the payoff holds them."""
        return jnp.asarray(self.payoff.param_vector())[self._places(self.free)]

    def listed(self, params: Params) -> Float[Array, " names"]:
        """The values of `names`."""
        return self._vector(params)[self._places(self.names)]

    def state(self) -> Columns:
        """All that choice probabilities depend on."""
        given = [name for names in self.generated.values() for name in names]
        given += [name for name in self.control if name not in self.generated]
        given += [name for names in self.signals or () for name in names]
        seen = named_state(self.markets, self.generated) | variables.named(self.markets, given)
        if not self.is_linear:  # a user's payoff may read any kept column
            seen |= {k: x for k, x in self.markets.columns.items() if k not in self.generated}
        return stacked(self.markets, seen)

    def inputs(self, mean: Regression, probability: Regression) -> Inputs:
        """Generated terms (section 5.4), controls (5.2) and beliefs from signals (5.3)."""
        markets, rows = self.markets, self.markets.rows()

        def given(names: tuple[str, ...], **more: Array) -> Columns:
            return stacked(markets, variables.named(markets, names) | more)

        for name, names in self.generated.items():
            if name in markets.terms:
                k = markets.terms.index(name)
                fitted = mean(markets.covariates[:, :, k], given(names, **presence(markets)))
            else:
                fitted = mean(markets.columns[name][:, None], given(names))[:, 0]
            rows = _with(rows, name, fitted)
        held = self._controls(rows)
        if self.signals is None:
            return Inputs(rows, held, None)
        outcomes = self.chosen.reshape(markets.n_markets, -1)
        views = {
            names: probability(outcomes, given(names, **presence(markets)))
            for names in dict.fromkeys(self.signals)
        }
        each = [views[names].reshape(self.chosen.shape) for names in self.signals]
        return Inputs(rows, held, jnp.stack(each, axis=1))

    def gains(self, inputs: Inputs, params: Params, beliefs: Choices) -> Choices:
        """What each action gains over action 0, in expectation."""
        payoff = self.payoff.with_vector(self._vector(params))

        def in_market(market: Market, acting: Array) -> Array:
            return payoff.action_gains(market, market.available[:, None] * acting)

        if inputs.views is None:
            return jax.vmap(in_market)(inputs.rows, beliefs)
        by_viewer = jax.vmap(jax.vmap(in_market, (None, 0)))(inputs.rows, inputs.views)
        own = np.arange(self.markets.n_players)
        return by_viewer[:, own, own]

    def match(self, inputs: Inputs, beliefs: Choices, matching: Smoother) -> Matched:
        """Equation 5 with these beliefs."""
        index = functools.partial(self.gains, inputs, beliefs=beliefs)
        return minimise_differences(index, self.start(), matching, self.is_linear)

    def signs(self, inputs: Inputs, beliefs: Choices, matching: Smoother) -> dict[str, Array]:
        """Each unit's coefficient, 1 or -1. An index matches as well as its negative does, so the
        sign is the one under which the action grows likelier with the index."""
        if not self.units:
            return {}
        inputs, beliefs, matching = without_derivatives((inputs, beliefs, matching))
        index = self.gains(inputs, self.match(inputs, beliefs, matching).params, beliefs)
        slopes, names = self.slopes(index, inputs.controls, matching.mass.T), np.array(self.units)
        return {
            str(name): jnp.where(jnp.sum(slopes * (names == name)) < 0, -1.0, 1.0)
            for name in np.unique(names)
        }

    def with_signs(self, signs: dict[str, Array]) -> "Model":
        """The model whose units have these coefficients."""
        return self._replace(fixed=self.fixed | signs)

    def slopes(
        self,
        index: Choices,
        controls: Float[Array, "markets players controls"],
        mass: Float[Array, "markets players"],
    ) -> Float[Array, "players acting"]:
        """How much likelier an action is per standard deviation of its index, by least squares.
        The other actions' indices and the controls are held, as they move it too."""

        def of_player(given: Columns, chosen: Columns, mass: Array) -> Float[Array, " acting"]:
            shares = mass / mass.sum()
            centred = given - (shares @ given)[None]
            weighted = shares[:, None] * centred
            gram = weighted.T @ centred
            found = linear.generalised_inverse(gram)[0] @ weighted.T @ chosen
            return jnp.diagonal(found * jnp.sqrt(jnp.diagonal(gram))[:, None])

        given = without_derivatives((jnp.concatenate([index, controls], axis=2), self.chosen, mass))
        return jax.vmap(of_player, 1)(*given)

    def first_stage_errors(
        self, inputs: Inputs, params: Params, beliefs: Choices
    ) -> Float[Array, "markets players given columns"] | None:
        """How the index and the controls move when a generated term, or a belief from signals, is
        off by each of some smooth functions of what it is conditioned on."""

        def given(inputs: Inputs) -> Float[Array, "markets players given"]:
            index = self.gains(inputs, params, beliefs)
            return jnp.concatenate([index, self._controls(inputs.rows)], axis=2)

        def moved(change: Callable[[Array], Inputs], names: tuple[str, ...]) -> Array:
            slope = jax.jacfwd(lambda shift: given(change(shift)))(0.0)
            values = stacked(self.markets, variables.named(self.markets, names))
            basis = polynomials.bounded_basis(values, self.markets.mass, *FIRST_STAGE_BASIS)
            return slope[..., None] * basis[:, None, None]

        def generated(name: str, shift: Array) -> Inputs:
            return inputs._replace(rows=_with(inputs.rows, name, inputs.rows[name] + shift))

        def believed(names: tuple[str, ...], shift: Array) -> Inputs:
            sharing = np.array([own == names for own in signals])[None, :, None, None]
            return inputs._replace(views=jnp.asarray(inputs.views) + shift * sharing)

        signals = self.signals or []
        found = [
            moved(functools.partial(generated, k), names) for k, names in self.generated.items()
        ]
        found += [moved(functools.partial(believed, k), k) for k in dict.fromkeys(signals)]
        return jnp.concatenate(found, axis=3) if found else None

    def _controls(self, rows: Market) -> Float[Array, "markets players controls"]:
        shape = self.markets.actions.shape
        controls = [
            jnp.broadcast_to(rows[name].reshape(shape[0], -1), shape) for name in self.control
        ]
        return jnp.stack(controls, -1) if controls else jnp.zeros((*shape, 0))

    def _places(self, names: tuple[str, ...]) -> np.ndarray:
        return np.array([self.payoff.param_names().index(name) for name in names], int)

    def _vector(self, params: Params) -> Float[Array, " all"]:
        held = dict.fromkeys(self.absorbed, 0.0) | self.fixed
        vector = jnp.asarray(self.payoff.with_params(held).param_vector())
        return vector.at[self._places(self.free)].set(params)


def _with(rows: Market, name: str, values: Array) -> Market:
    """The rows with other values of a term or a kept column."""
    if name not in rows.terms:
        return dataclasses.replace(rows, columns=rows.columns | {name: values})
    covariates = rows.covariates.at[:, :, rows.terms.index(name)].set(values)
    return dataclasses.replace(rows, covariates=covariates)


def build(
    markets: Markets,
    payoff: AbstractPayoff | None,
    unit: PerPlayer | None,
    fixed: Mapping[str, Array],
    control: tuple[str, ...],
    beliefs: PerPlayer | None,
    generated: dict[str, tuple[str, ...]],
) -> Model:
    """The model for these markets, or a `DataError` if they cannot identify it."""
    payoff = LinearPayoff(markets, across=False) if payoff is None else payoff
    payoff.check_markets(markets)
    if payoff.action_counts() is not None:
        raise DataError(
            "PairwiseDifference needs the same actions for all players. Pool the higher ones, or "
            "use MaximumLikelihood."
        )
    if isinstance(payoff, LinearPayoff) and payoff.square_places is not None:
        raise DataError(
            "PairwiseDifference gives each action a scale of its own. Leave out quantity=True, or "
            "use MaximumLikelihood."
        )
    require_known("term or kept column", [*control, *generated], [*markets.terms, *markets.columns])
    signals = None if beliefs is None else variables.resolve("beliefs", beliefs, markets)
    held: dict[str, Array | float] = {}
    absorbed: tuple[str, ...] = ()
    units: Units = ()
    if isinstance(payoff, LinearPayoff) and unit is not None:
        # The unknown shock distribution absorbs a constant, and any function of the controls.
        lost = [k for k, term in enumerate(markets.terms) if term in (INTERCEPT, *control)]
        places = np.unique(np.array(payoff.term_places, int)[:, :, lost])
        absorbed = tuple(payoff.names[place] for place in places if place >= 0)
        terms = variables.resolve("unit", unit, markets)
        held, units = _normalisation(markets, payoff, terms, control)
    model = Model(markets, payoff, held | dict(fixed), absorbed, control, signals, generated, units)
    require_known("parameter", fixed, model.names)
    if clash := [name for name in fixed if name in held]:
        raise DataError(f"unit= already fixes {clash[0]!r}. Remove it from fixed=.")
    if not model.free:
        raise DataError("Every parameter is fixed, so there is nothing to estimate. Add a term.")
    if model.is_linear:
        _require_shifters(model)
    return model


def _normalisation(
    markets: Markets, payoff: LinearPayoff, units: list[tuple[str, ...]], control: tuple[str, ...]
) -> tuple[dict[str, Array | float], Units]:
    """Each action's unit term has a coefficient of 0 in the others' payoffs, and in its own one of
    1 until the data give it a sign."""
    held: dict[str, Array | float] = {}
    names: list[list[str]] = [[] for _ in units]
    acting = markets.n_actions - 1
    for i, terms in enumerate(units):
        if len(set(terms)) != acting or len(terms) != acting:
            raise DataError(
                f"With {markets.n_actions} actions each player needs {acting} different unit "
                f"terms, one for each action but 0, as in unit={{{markets.players[i]!r}: [...]}}. "
                "For two actions, recode the action as I(count > 0) on the left of the formula."
            )
        for own, term in enumerate(terms):
            variables.require_continuous(markets, i, term, "unit", UNIT_NEEDS)
            if term in control:
                raise DataError(f"{term!r} cannot be both a control and the unit. {UNIT_NEEDS}")
            for action in range(acting):
                place = payoff.term_places[i][action][markets.terms.index(term)]
                held[payoff.names[place]] = float(action == own)
                names[i] += [payoff.names[place]] * (action == own)
    return held, tuple(map(tuple, names))


def _require_shifters(model: Model) -> None:
    """Refuse an effect of rivals if nothing moves them but the player's own terms."""
    markets = model.markets
    terms = [
        (i, term)
        for i, own in enumerate(markets.uses)
        for term, used in zip(markets.terms, own, strict=True)
        if used and term != INTERCEPT
    ]

    def has_shifter(i: int) -> bool:
        own = [each for each in terms if each[0] == i]
        return markets.has_absences or any(
            not any(variables.same_column(markets, other, each) for each in own)
            for other in terms
            if other[0] != i
        )

    lacking = [player for i, player in enumerate(markets.players) if not has_shifter(i)]
    stems = [f"{player}.rivals" for player in lacking]
    stems += ["rivals"] * (len(lacking) == markets.n_players)
    for name in model.free:
        if any(name == stem or name.startswith(f"{stem}[") for stem in stems):
            rivals = [player for player in markets.players if not name.startswith(f"{player}.")]
            raise DataError(
                f"{name!r} is not identified, because {' and '.join(rivals)} "
                f"{'has no term of its' if len(rivals) == 1 else 'have no term of their'} own. "
                "Give each player a term that is in no rival's payoff, or, if the effect is "
                f"known, pass fixed={{{name!r}: value}}."
            )
