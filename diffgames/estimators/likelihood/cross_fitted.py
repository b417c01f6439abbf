"""Cross-fitting with an orthogonal score (Chernozhukov and others, 2018), for a `NeuralPayoff`.

Raising the effect of rivals can be offset, in part, by lowering the baseline. Each fold's networks
give the baseline and that offset on the markets they never saw. The effect is then estimated with
the offset applied, so that a small error in the baseline does not move it.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from diffgames.arrays import xp
from diffgames.data import Market, Markets
from diffgames.estimators import pairings, unique
from diffgames.estimators.assembly import assemble
from diffgames.estimators.bounds import Bounds, Limits, checked, require_named
from diffgames.estimators.estimator import AbstractEstimator
from diffgames.estimators.unknowns import Unknowns, Values, checked_values
from diffgames.games import AbstractGame, diagnostics, validity
from diffgames.games.notes import Note
from diffgames.games.private import Simultaneous
from diffgames.inputs import as_positive, limits, require_count
from diffgames.numerics import (
    Objective,
    Optimum,
    blocks,
    boxes,
    driver,
    linear,
    minimise,
    objectives,
    training,
    without_derivatives,
)
from diffgames.numerics.status import Status, fail_if, first_failure
from diffgames.parameters import replaced
from diffgames.payoffs.neural import Network
from diffgames.results import Fit
from diffgames.smoothing import bandwidths

Effects = Float[Array, " effects"]
# For each player, the offset per unit of each effect, as weights on a constant and its features.
Offsets = list[Float[Array, "features effects"]]
Model = tuple[Effects, tuple[Network, ...]]

VALIDATION = 0.2
RECENTRINGS = 3
NOTE = Note("Networks: {folds} folds, each trained for {training_steps} steps on average")
SEVERAL = Note(
    "No selection rule was named, and {near_several} markets have several equilibria at or near "
    "the estimate. The networks are trained on those too, so name a rule with selection=.",
    when="near_several",
    fails=Status.SEVERAL_EQUILIBRIA,
)


class _Slopes(NamedTuple):
    """One market's probabilities to first order, in units of each choice's standard deviation."""

    in_effects: Float[Array, "players effects"]
    in_baseline: Float[Array, "players players"]
    residuals: Float[Array, " players"]


class _Split(NamedTuple):
    """Standardised markets, with each one's fold and whether it is `held` out to judge training."""

    markets: Markets
    centres: Float[Array, "players terms"]
    scales: Float[Array, "players terms"]
    folds: Int[Array, " markets"]
    held: Bool[Array, " markets"]
    key: PRNGKeyArray

    def mass_without(self, fold: Array) -> Float[Array, " markets"]:
        return self.markets.mass * (self.folds != fold)


class CrossFitted(AbstractEstimator):
    """Estimate the effect of rivals, with a valid error, when the baseline payoff is a network.

    The fit's parameters are the effects of rivals. `fit.game` has networks trained on all data.

    Args:
        folds: Into how many parts the markets, or their clusters, are split. Of two ways of
            clustering, the first is used.
        max_steps: The most training steps per network. Training that has not stopped by then fails.

    >>> neural = dg.BayesianGame(dg.NeuralPayoff(markets, shared=["rivals"]))
    >>> crossed = dg.CrossFitted(neural).fit(markets, jax.random.key(0))
    >>> bool(abs(crossed["rivals"] + 1.5) < 3 * crossed.std_error("rivals"))
    True
    """

    game: Any
    start: dict[str, Float[Array, ""]]
    fixed: dict[str, Float[Array, ""]]
    bounds: Limits = eqx.field(static=True)
    folds: int = eqx.field(static=True)
    learning_rate: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    _needs_key: ClassVar[bool] = True

    def __init__(
        self,
        game: AbstractGame,
        folds: int = 5,
        *,
        learning_rate: float = 0.03,
        start: Values = None,
        fixed: Values = None,
        max_steps: int = 20_000,
        bounds: Bounds = None,
    ) -> None:
        pairings.require(self, game)
        require_count("folds", folds, 2, most=limits.COPIES)
        require_count("max_steps", max_steps)
        self.game, self.folds, self.max_steps = game, folds, max_steps
        self.learning_rate = as_positive("learning_rate", learning_rate)
        effects = self.game.payoff.interaction
        self.start = checked_values("start", start, effects)
        self.fixed = checked_values("fixed", fixed, effects)
        self.bounds = checked(bounds, self.start, self.fixed)
        require_named(bounds, effects.param_names())

    @property
    def _effects(self) -> Unknowns:
        return Unknowns(self.game.payoff.interaction, self.start, self.fixed, self.bounds)

    def _game_at(self, effects: Effects, networks: tuple[Network, ...]) -> Any:
        parts = dict(interaction=self._effects.game_at(effects), networks=networks)
        return replaced(self.game, payoff=replaced(self.game.payoff, **parts))

    def _problem(self, market: Market, effects: Effects, baseline: Array) -> Simultaneous:
        interaction = self._effects.game_at(effects)
        problem = self.game.belief_problem(market)
        return problem._replace(
            gains=lambda acting: baseline[:, None] + interaction.action_gains(market, acting)
        )

    def _losses(self, model: Model, batch: Market) -> Float[Array, " markets"]:
        return -self._game_at(*model).block_log_likelihoods(batch)

    def _task(self, split: _Split, fold: Array) -> tuple[training.Task, Model]:
        """What to train without this fold, and from where."""
        rows, mass, held = split.markets.rows(), split.mass_without(fold), split.held
        key = jax.random.fold_in(split.key, fold)
        for_batches, *for_players = jax.random.split(key, 1 + len(rows.players))
        networks = tuple(
            Network(old.inputs, tuple(layer.out_features for layer in old.hidden), own)
            for old, own in zip(self.game.payoff.networks, for_players, strict=True)
        )
        effects = jnp.array([self.start.get(name, 0.0) for name in self._effects.names], float)
        data = driver.as_tree(self._losses), rows, mass * ~held, mass * held
        return training.Task(*data, for_batches, self.learning_rate), (effects, networks)

    def _slopes(self, market: Market, effects: Effects, baseline: Array) -> _Slopes:
        def acting(effects: Effects, baseline: Array) -> tuple[Array, Array]:
            return (self._problem(market, effects, baseline).default(),) * 2

        slopes, chances = jax.jacfwd(acting, (0, 1), has_aux=True)(effects, baseline)
        weights = jax.lax.rsqrt(jnp.maximum(chances * (1 - chances), 1e-12))
        residuals = weights * (market.actions - chances)
        return _Slopes(weights[:, None] * slopes[0], weights[:, None] * slopes[1], residuals)

    def _offsets(
        self, rows: Market, mass: Array, effects: Effects, networks: tuple[Network, ...]
    ) -> tuple[Offsets, Effects]:
        """The changes of baseline that best mimic a change in each effect, in Fisher's metric, and
        the scoring step of the effects with those offsets applied."""
        payoff = self._game_at(effects, networks).payoff

        def regression(market: Market) -> tuple[Array, Array, Array]:
            slopes = self._slopes(market, effects, payoff.baseline(market))
            columns = [
                slopes.in_baseline[:, i, None] * own[None]
                for i, own in enumerate(_features(networks, market))
            ]
            return jnp.concatenate(columns, axis=1), slopes.in_effects, slopes.residuals

        design, targets, residuals = blocks.map_rows(regression, rows)
        weighted = mass[:, None, None] * design
        gram = jnp.einsum("nia,nib->ab", weighted, design)
        # Features are of order 1, so this is a weak prior that tames nearly collinear units.
        solved = linear.inverse(gram + 1e-3 * jnp.eye(len(gram))) @ jnp.einsum(
            "nia,nie->ae", weighted, targets
        )
        left = targets - design @ solved
        score = jnp.einsum("n,nie,ni->e", mass, left, residuals)
        step = linear.inverse(_information(mass, left)) @ score
        ends = np.cumsum([1 + net.output.weight.size for net in networks])[:-1]
        return jnp.split(solved, ends), step / jnp.maximum(jnp.linalg.norm(step), 1.0)

    def _recentred(self, rows: Market, mass: Array, model: Model) -> tuple[Model, Offsets]:
        """The model at its best fit along the offsets, and the offsets there.

        The loss is nearly level in that direction, so training stops well short of it.
        """

        def advance(model: PyTree, _: None) -> tuple[PyTree, PyTree]:
            offsets, step = self._offsets(rows, mass, *model)
            networks = tuple(map(_shifted, model[1], (-own @ step for own in offsets)))
            return (model[0] + step, networks), (model, offsets)

        path = jax.lax.scan(advance, model, length=1 + RECENTRINGS)[1]
        return jax.tree.map(lambda leaf: leaf[-1], path)

    def _check(self, markets: Markets) -> None:
        validity.check(self.game, markets)

    def _split(self, markets: Markets, key: PRNGKeyArray) -> _Split:
        n, (for_split, for_training) = markets.n_markets, jax.random.split(key)
        units = jnp.arange(n) if markets.clusters is None else markets.clusters.reshape(n, -1)[:, 0]
        draws = jax.random.uniform(for_split, (2, n))[:, units]
        folds, held = jnp.floor(draws[0] * self.folds).astype(int), draws[1] < VALIDATION
        return _Split(*_standardised(markets), folds, held, for_training)

    def _predicted(
        self, split: _Split, fold: Array, trained: training.Trained
    ) -> tuple[training.Trained, Offsets, Array, Array]:
        """One fold's training and offsets, and each market's baseline and offsets by them."""
        rows = split.markets.rows()
        model, offsets = self._recentred(rows, split.mass_without(fold), trained.model)

        def predict(market: Market) -> tuple[Array, Array]:
            pairs = zip(_features(model[1], market), offsets, strict=True)
            offset = jnp.stack([own @ weights for own, weights in pairs])
            return self._game_at(*model).payoff.baseline(market) + offset @ model[0], offset

        return trained._replace(model=model), offsets, *jax.vmap(predict)(rows)

    def _objective(self, rows: PyTree, mass: Array) -> Objective:
        return objectives.likelihood(self._log_likelihood, rows, mass)

    def _log_likelihood(self, effects: Effects, row: tuple[Market, Array, Array]) -> Array:
        market, baseline, offset = row
        problem = self._problem(market, effects, baseline - offset @ effects)
        return problem.log_likelihood(problem.default(), market.actions)

    def _influence(self, rows: PyTree, mass: Array, optimum: Optimum) -> Float[Array, "markets e"]:
        def left(row: tuple[Market, Array, Array]) -> Float[Array, "players effects"]:
            market, baseline, offset = row
            slopes = self._slopes(market, optimum.params, baseline - offset @ optimum.params)
            return slopes.in_effects - slopes.in_baseline @ offset

        # The Hessian also holds the networks' misfit times the bend that a straight offset misses.
        information = _information(mass, blocks.map_rows(left, rows))
        return optimum.local.aux @ linear.inverse(boxes.freed(information, optimum.held))

    @driver.portable
    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        def learn(fold: Array) -> tuple[training.Trained, Offsets, Array, Array]:
            task, model = driver.run(self._task, split, fold)
            trained = training.train(task, model, self.max_steps)
            return driver.run(self._predicted, split, fold, trained)

        markets = without_derivatives(markets)
        split = driver.run(self._split, markets, key)
        # The last round leaves nothing out. Each market takes what networks that never saw it give.
        trained, offsets, *predicted = driver.each(learn, xp.arange(self.folds + 1))
        unseen = (each[split.folds, np.arange(markets.n_markets)] for each in predicted)
        rows = (split.markets.rows(), *unseen)
        objective = driver.kernel(self._objective, rows, markets.mass)
        optimum = minimise(objective, trained.model[0][-1], box=self._effects.box)
        return driver.run(self._concluded, markets, split, trained, offsets, rows, optimum)

    def _concluded(
        self,
        markets: Markets,
        split: _Split,
        trained: training.Trained,
        offsets: Offsets,
        rows: PyTree,
        optimum: Optimum,
    ) -> Fit:
        (effects, networks), offsets = jax.tree.map(lambda x: x[-1], (trained.model, offsets))
        shifts = (weights @ (effects - optimum.params) for weights in offsets)
        shifted = map(_shifted, networks, shifts)
        networks = tuple(map(_in_own_units, shifted, split.centres, split.scales))
        game = self._game_at(optimum.params, networks)
        status = first_failure(
            fail_if(~jnp.isfinite(trained.loss).all(), Status.NOT_FINITE),
            fail_if(~trained.stopped.all(), Status.TOO_MANY_STEPS),
            optimum.status,
        )
        found = {"folds": jnp.int32(self.folds), "training_steps": trained.steps.mean()}
        several = None
        if game.assumed_rule():
            # A wrong rule can hide itself, by making the effects of rivals look weaker.
            probes = optimum.params * np.array([[1.0], [1 + unique.MARGINS[0]]])
            each = jax.lax.map(lambda x: self._game_at(x, networks).has_several(markets), probes)
            several, found["near_several"] = each[0], markets.occurrences @ each.any(0)
        fit = assemble(
            markets,
            title=f"Cross-fitted networks: {game.describe()}",
            names=game.payoff.interaction.names,
            estimates=game.payoff.interaction.coefficients,
            influence=self._influence(rows, markets.mass, optimum),
            status=status,
            suspects=optimum.suspects,
            objective=optimum.local.value,
            log_likelihood=-optimum.local.value,
            fixed=tuple(self.fixed),
            limits=self.bounds,
            diagnostics=found,
            notes=(NOTE, *game.summary_notes(), SEVERAL),
            game=game,
        )
        return diagnostics.attach(fit, markets, markets, several)


def _information(mass: Array, slopes: Float[Array, "markets players effects"]) -> Array:
    return jnp.einsum("n,nie,nif->ef", mass, slopes, slopes)


def _features(networks: tuple[Network, ...], market: Market) -> list[Float[Array, " features"]]:
    pairs = zip(networks, market.covariates, strict=True)
    return [jnp.append(network.features(terms), 1.0) for network, terms in pairs]


def _standardised(
    markets: Markets,
) -> tuple[Markets, Float[Array, "players terms"], Float[Array, "players terms"]]:
    """The markets with each player's terms standardised, and the old means and scales."""
    mass = markets.mass[:, None] * markets.available
    centres, scales = jax.vmap(bandwidths.mean_and_deviation, 1)(markets.covariates, mass)
    covariates = (markets.covariates - centres[None]) / scales[None] * markets.available[:, :, None]
    return markets._replace(covariates=covariates), centres, scales


def _shifted(network: Network, shift: Float[Array, " features"]) -> Network:
    """The network with `shift` added to its output's weights, and the last to its constant."""
    weight, bias = network.output.weight, jnp.asarray(network.output.bias)
    output = replaced(network.output, weight=weight + shift[None, :-1], bias=bias + shift[-1])
    return replaced(network, output=output)


def _in_own_units(network: Network, centres: Array, scales: Array) -> Network:
    """The network as a function of the raw terms."""
    centres, scales = (each[np.array(network.inputs)] for each in (centres, scales))

    def unscaled(layer: Any) -> eqx.nn.Linear:
        weight = layer.weight.at[:, : len(scales)].divide(scales[None])
        return replaced(layer, weight=weight, bias=layer.bias - weight[:, : len(scales)] @ centres)

    hidden = (unscaled(network.hidden[0]), *network.hidden[1:])
    return replaced(network, hidden=hidden, output=unscaled(network.output))
