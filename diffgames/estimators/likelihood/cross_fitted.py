"""Cross-fitting with an orthogonal score (Chernozhukov and others, 2018), for a `NeuralPayoff`.

Raising the effect of rivals can be offset, in part, by lowering the baseline. Each fold's networks
give the baseline and that offset on the markets they never saw. The effect is then estimated with
the offset applied, so that a small error in the baseline does not move it.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from diffgames.data.markets import Market, Markets
from diffgames.estimators import pairings
from diffgames.estimators.estimator import AbstractEstimator, assemble
from diffgames.estimators.structural import Values, checked_values
from diffgames.games.bayesian.game import BayesianGame
from diffgames.games.game import SLOW_REPLIES, Note, rule_warning
from diffgames.games.private import Simultaneous
from diffgames.inputs import limits
from diffgames.inputs.options import as_positive, require_count
from diffgames.numerics import blocks, linear, objectives, training
from diffgames.numerics.custom_rules import without_derivatives
from diffgames.numerics.optimiser import minimise
from diffgames.numerics.status import Status, fail_if, first_failure
from diffgames.parameters import replaced
from diffgames.payoffs.neural import Network
from diffgames.results.fit import Fit
from diffgames.smoothing import bandwidths

Effects = Float[Array, " effects"]
# For each player, the offset per unit of each effect, as weights on a constant and its features.
Offsets = list[Float[Array, "features effects"]]

VALIDATION = 0.2
NOTE = Note("Networks: {folds} folds, each trained for {training_steps} steps on average")
ASSUMED_RULE = rule_warning(SLOW_REPLIES, "MaximumLikelihood, on a LinearPayoff and")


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

    game: BayesianGame
    start: dict[str, Float[Array, ""]]
    fixed: dict[str, Float[Array, ""]]
    folds: int = eqx.field(static=True)
    learning_rate: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    _needs_key: ClassVar[bool] = True

    def __init__(
        self,
        game: BayesianGame,
        folds: int = 5,
        *,
        learning_rate: float = 0.03,
        start: Values = None,
        fixed: Values = None,
        max_steps: int = 20_000,
    ) -> None:
        pairings.require("CrossFitted", game)
        require_count("folds", folds, 2, most=limits.COPIES)
        require_count("max_steps", max_steps)
        self.game, self.folds, self.max_steps = game, folds, max_steps
        self.learning_rate = as_positive("learning_rate", learning_rate)
        effects = self._payoff.interaction
        self.start = checked_values("start", start, effects)
        self.fixed = checked_values("fixed", fixed, effects)

    @property
    def _payoff(self) -> Any:
        return self.game.payoff

    def _places(self) -> np.ndarray:
        return np.flatnonzero([name not in self.fixed for name in self._payoff.interaction.names])

    def _interaction(self, effects: Effects) -> Any:
        linear_part = self._payoff.interaction.with_params(self.fixed)
        return linear_part._with_vector(linear_part.coefficients.at[self._places()].set(effects))

    def _game_at(self, effects: Effects, networks: tuple[Network, ...]) -> BayesianGame:
        payoff = replaced(self._payoff, interaction=self._interaction(effects), networks=networks)
        return replaced(self.game, payoff=payoff)

    def _problem(self, market: Market, effects: Effects, baseline: Array) -> Simultaneous:
        interaction = self._interaction(effects)
        problem = self.game._problem(market)
        return problem._replace(
            gains=lambda acting: baseline[:, None] + interaction._gains(market, acting)
        )

    def _train(self, rows: Market, mass: Array, held: Array, key: PRNGKeyArray) -> training.Trained:
        for_batches, *for_players = jax.random.split(key, 1 + len(rows.players))
        networks = tuple(
            Network(old.inputs, tuple(layer.out_features for layer in old.hidden), own)
            for old, own in zip(self._payoff.networks, for_players, strict=True)
        )
        names = [self._payoff.interaction.names[k] for k in self._places()]
        effects = jnp.array([self.start.get(name, 0.0) for name in names], float)

        def losses(model: tuple[Effects, tuple[Network, ...]], batch: Market) -> Array:
            return -self._game_at(*model)._log_likelihoods(batch)

        schedule = (for_batches, self.learning_rate, self.max_steps)
        return training.train(
            losses, (effects, networks), rows, mass * ~held, mass * held, *schedule
        )

    def _offsets(
        self, rows: Market, mass: Array, effects: Effects, networks: tuple[Network, ...]
    ) -> Offsets:
        """The changes of baseline that best mimic a change in each effect, in Fisher's metric."""
        payoff: Any = self._game_at(effects, networks).payoff

        def regression(market: Market) -> tuple[Array, Array]:
            def acting(effects: Effects, baseline: Array) -> tuple[Array, Array]:
                return (self._problem(market, effects, baseline).default(),) * 2

            slopes, chances = jax.jacfwd(acting, (0, 1), has_aux=True)(
                effects, payoff.baseline(market)
            )
            weights = jax.lax.rsqrt(jnp.maximum(chances * (1 - chances), 1e-12))[:, None]
            columns = [
                slopes[1][:, i, None] * own[None]
                for i, own in enumerate(_features(networks, market))
            ]
            return weights * jnp.concatenate(columns, axis=1), weights * slopes[0]

        design, targets = blocks.map_rows(regression, rows)
        weighted = mass[:, None, None] * design
        gram = jnp.einsum("nia,nib->ab", weighted, design)
        # Features are of order 1, so this is a weak prior that tames nearly collinear units.
        solved = linear.inverse(gram + 1e-3 * jnp.eye(len(gram))) @ jnp.einsum(
            "nia,nie->ae", weighted, targets
        )
        return jnp.split(solved, np.cumsum([1 + net.output.weight.size for net in networks])[:-1])

    def _check(self, markets: Markets) -> None:
        self.game._check(markets)

    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        assert key is not None
        markets, n = without_derivatives(markets), markets.n_markets
        scaled, centres, scales = _standardised(markets)
        rows, (for_split, for_training) = scaled.rows(), jax.random.split(key)
        units = jnp.arange(n) if markets.clusters is None else markets.clusters.reshape(n, -1)[:, 0]
        draws = jax.random.uniform(for_split, (2, n))[:, units]
        folds, held = jnp.floor(draws[0] * self.folds).astype(int), draws[1] < VALIDATION

        def learn(fold: Array) -> tuple[training.Trained, Offsets, Array, Array]:
            mass = markets.mass * (folds != fold)
            trained = self._train(rows, mass, held, jax.random.fold_in(for_training, fold))
            effects, networks = trained.model
            offsets = self._offsets(rows, mass, effects, networks)

            def predict(market: Market) -> tuple[Array, Array]:
                pairs = zip(_features(networks, market), offsets, strict=True)
                offset = jnp.stack([own @ weights for own, weights in pairs])
                payoff: Any = self._game_at(effects, networks).payoff
                return payoff.baseline(market) + offset @ effects, offset

            return trained, offsets, *jax.vmap(predict)(rows)

        # The last round leaves nothing out, and gives the networks that the fit keeps.
        trained, offsets, *predicted = jax.lax.map(learn, jnp.arange(self.folds + 1))
        unseen = [each[folds, jnp.arange(n)] for each in predicted]

        def log_likelihood(effects: Effects, row: tuple[Market, Array, Array]) -> Array:
            market, baseline, offset = row
            problem = self._problem(market, effects, baseline - offset @ effects)
            return problem.log_likelihood(problem.default(), market.actions)

        (effects, networks), last = jax.tree.map(lambda leaf: leaf[-1], (trained.model, offsets))
        optimum = minimise(
            objectives.likelihood(log_likelihood, (rows, *unseen), markets.mass), effects
        )
        shifts = (weights @ (effects - optimum.params) for weights in last)
        networks = tuple(map(_in_own_units, networks, shifts, centres, scales))
        game = self._game_at(optimum.params, networks)
        status = first_failure(
            fail_if(~jnp.isfinite(trained.loss).all(), Status.NOT_FINITE),
            fail_if(~trained.stopped.all(), Status.TOO_MANY_STEPS),
            optimum.status,
        )
        fit = assemble(
            markets,
            title=f"Cross-fitted networks: {game._describe()}",
            names=self._payoff.interaction.names,
            estimates=self._interaction(optimum.params).coefficients,
            influence=objectives.likelihood_influence(optimum.local),
            status=status,
            suspects=optimum.suspects,
            objective=optimum.local.value,
            log_likelihood=-optimum.local.value,
            fixed=tuple(self.fixed),
            diagnostics={
                "folds": jnp.int32(self.folds),
                "training_steps": trained.steps.mean(),
                **without_derivatives(game)._diagnostics(without_derivatives(markets)),
            },
            notes=(NOTE, *game._notes(), ASSUMED_RULE),
            game=game,
        )
        reviewed = game._review(*without_derivatives((markets, fit)))
        return replaced(fit, diagnostics=fit.diagnostics | reviewed)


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


def _in_own_units(network: Network, shift: Array, centres: Array, scales: Array) -> Network:
    """The network with `shift` added to its output's weights, as a function of the raw terms."""
    centres, scales = (each[np.array(network.inputs)] for each in (centres, scales))

    def unscaled(layer: Any) -> eqx.nn.Linear:
        weight = layer.weight.at[:, : len(scales)].divide(scales[None])
        return replaced(layer, weight=weight, bias=layer.bias - weight[:, : len(scales)] @ centres)

    output = replaced(
        network.output,
        weight=network.output.weight + shift[None, :-1],
        bias=jnp.asarray(network.output.bias) + shift[-1],
    )
    return replaced(
        network, hidden=(unscaled(network.hidden[0]), *network.hidden[1:]), output=unscaled(output)
    )
