"""What the simulated estimators share: a proposal that finds its own way to the estimate."""

from __future__ import annotations

import abc
import functools
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from diffgames.arrays import xp
from diffgames.data import Market, Markets
from diffgames.estimators.bounds import Bounds
from diffgames.estimators.simulated import importance
from diffgames.estimators.simulated import instruments as optimal
from diffgames.estimators.simulated.importance import Sample
from diffgames.estimators.simulated.instruments import Instruments, Survey
from diffgames.estimators.structural import Criterion, StructuralEstimator
from diffgames.estimators.unique import Solution
from diffgames.estimators.unknowns import Values
from diffgames.games import Note, drawn
from diffgames.inputs import DataError, require_count
from diffgames.numerics import boxes, driver, lapack, linear, minimise, objectives
from diffgames.numerics.custom_rules import without_derivatives
from diffgames.numerics.objectives import Params
from diffgames.numerics.status import Status, fail_if, first_failure
from diffgames.results import Fit
from diffgames.selection import LogitSelection

if TYPE_CHECKING:
    from diffgames.games import AbstractGame

MOST_ROUNDS = 30
SETTLED = 0.25  # of a standard error
LONGEST_STEP = 1.5  # the most that a round moves a typical gain, in standard deviations of a shock
WIDENING = 3.0  # the spread of the parameters behind a proposal for MCMC, in standard errors
COLLAPSED = 0.1  # the least share of the draws that must stay effective

NOTES = (
    Note("Draws per market: {draws}, of which effective: {effective_draws}. Rounds: {rounds}"),
    Note("Share of drawn games whose list of equilibria may be incomplete: {incomplete_lists}"),
    Note(
        "Over 1% of the drawn games may have equilibria that were not listed, which biases the "
        "probabilities. Look for payoffs that are not finite or are far larger than the shocks, "
        "and rescale their terms or pass start=. Otherwise use fewer players or actions.",
        when="many_incomplete",
        fails=Status.ASSUMPTION_FAILS,
    ),
)


class Round(NamedTuple):
    """Games drawn around `centre`, and what they say there."""

    centre: Params
    sample: Sample
    instruments: Instruments
    weight: Float[Array, "moments moments"]
    information: Float[Array, "params params"]
    influence: Float[Array, "markets params"]  # of each market on the moments' estimate
    unidentified: Bool[Array, " params"]
    step: Params
    settled: Bool[Array, ""]


def observed(markets: Markets | Market) -> Float[Array, "*markets profiles"]:
    """1 at the profile that was played."""
    n_players = len(markets.players)
    places = markets.actions @ markets.n_actions ** np.arange(n_players)[::-1]
    return jax.nn.one_hot(places, markets.n_actions**n_players)


class SimulatedEstimator(StructuralEstimator):
    """An estimator of a complete-information game, from games that are drawn and solved first."""

    draws: int = eqx.field(static=True)
    rounds: int | None = eqx.field(static=True)
    _needs_key: ClassVar[bool] = True

    def __init__(
        self,
        game: AbstractGame,
        draws: int,
        rounds: int | None,
        start: Values,
        fixed: Values,
        bounds: Bounds,
        max_steps: int,
    ) -> None:
        super().__init__(game, start, fixed, bounds, max_steps)
        name = type(self).__name__
        require_count("draws", draws, 8)
        if rounds is not None:
            require_count("rounds", rounds)
        if not self._unknowns.names:
            raise DataError(f"Every parameter is fixed, so {name} has none to estimate. Free one.")
        self.draws, self.rounds = int(draws + draws % 2), rounds

    def _check(self, markets: Markets) -> None:
        super()._check(markets)
        importance.require_room(markets, self.draws, len(self._unknowns.names))

    def _first_params(self, markets: Markets) -> Params:
        """The same payoff's fit with private shocks, as in the paper."""
        plain, given = self._unknowns.starts(markets, 1)[0], self.start | self.fixed
        in_payoff = set(self.game.payoff.param_names()) - set(given)
        places = np.flatnonzero([name in in_payoff for name in self._unknowns.names])
        if not len(places):
            return plain

        def log_likelihoods(values: Array, rows: Market) -> Array:
            return self._game_at(plain.at[places].set(values)).private_log_likelihoods(rows)

        objective = objectives.block_likelihood(log_likelihoods, markets.rows(), markets.mass)
        private = minimise(objective, plain[places], 20)
        useless = (private.status == Status.SEPARATION) | (private.status == Status.NOT_FINITE)
        return jnp.where(useless, plain, plain.at[places].set(private.params))

    def _instruments(self, markets: Markets, centre: Params, spare: Survey) -> Instruments:
        def stability(params: Params, market: Market) -> tuple[Array, Array]:
            mean = self._game_at(params).law_of_gains(market).mean
            player, _, action, _ = drawn.layout_of(market)
            own = np.unique(player * market.n_actions + action, return_inverse=True)[1]
            table = drawn.table_of(mean, market)
            return optimal.log_stability(table), mean @ np.eye(own.max() + 1)[own]

        slopes = jax.vmap(jax.jacfwd(stability, has_aux=True), (None, 0))
        guides, indices = slopes(centre, markets.rows())
        return optimal.estimate(spare, guides, indices, markets.mass, self.draws)

    def _levers(self, params: Params, market: Market) -> Float[Array, " levers"]:
        """What the parameters move, in units in which 1 is a large change."""
        game = self._game_at(params)
        law, rule = game.law_of_gains(market), game.selection
        logit = type(rule) is LogitSelection
        odds = rule.feature_weights(market) if logit else rule.param_vector()
        return jnp.concatenate([law.mean / np.sqrt(len(law.mean)), 3 * law.factors[:, 0], odds])

    def _round(self, markets: Markets, key: PRNGKeyArray, centre: Params) -> Round:
        """Draw and solve games around `centre`, and take one bounded Gauss-Newton step."""
        game, mass = self._game_at(centre), markets.mass
        keys = jax.random.split(key, markets.n_markets)

        def survey(market: Market, key: PRNGKeyArray) -> tuple[Sample, Survey]:
            sample = importance.draw(game, market, key, self.draws, spare=True)

            def probabilities(params: Params) -> tuple[Array, Array]:
                sums = importance.sums(self._game_at(params), market, sample)
                return (sums / sums.sum(1, keepdims=True),) * 2

            slopes, values = jax.jacfwd(probabilities, has_aux=True)(centre)
            return jax.tree.map(lambda leaf: leaf[:2], sample), Survey(values, slopes)

        sample, sets = importance.over_markets(survey, markets, 2 * self.draws, keys)
        probabilities, slopes = (leaf[:, :2].mean(1) for leaf in sets)
        spare = Survey(*(leaf[:, 2:] for leaf in sets))
        instruments = self._instruments(markets, centre, spare)
        moments = jnp.einsum("npm,np->nm", instruments, observed(markets) - probabilities)
        jacobian = jnp.einsum("npm,npk->mk", mass[:, None, None] * instruments, slopes)
        spread = optimal.variance(instruments, probabilities, mass)
        weight, _ = linear.generalised_inverse(spread)

        levers = jax.vmap(jax.jacfwd(self._levers), (None, 0))(centre, markets.rows())
        reach = jnp.einsum("n,nlk,nlj->kj", mass / mass.sum(), levers, levers)
        information, scores = jacobian.T @ weight @ jacobian, moments @ (weight @ jacobian)
        step, whole = self._step(centre, information, mass @ scores, reach)
        covariance, _ = linear.generalised_inverse(information)
        errors = jnp.sqrt(jnp.diagonal(covariance))
        # A step that is small beside a huge error may still be too far for the weights.
        shift = jnp.sum((levers[:, : sample.games.gains.shape[2]] @ step) ** 2, axis=1)
        near = mass @ shift / mass.sum() * sample.games.gains.shape[2] < 0.5
        return Round(
            centre,
            sample,
            instruments,
            weight,
            information,
            scores @ covariance,
            optimal.unidentified(instruments, weight, jacobian, spare, mass),
            step,
            whole & near & jnp.all(jnp.abs(step) <= SETTLED * errors + 1e-9 * jnp.abs(centre)),
        )

    def _step(
        self, centre: Params, information: Array, slope: Params, reach: Array
    ) -> tuple[Params, Bool[Array, ""]]:
        def holding(held: Array) -> tuple[Params, Array]:
            own, far = (boxes.apart(each, held) for each in (information, reach))
            step, whole = _bounded_step(own, jnp.where(held, 0.0, slope), far)
            return jnp.where(held, 0.0, step), whole

        if (box := self._unknowns.box) is None:
            return _bounded_step(information, slope, reach)
        return box.holding(centre, slope, holding)[1]

    def _recentre(self, markets: Markets, key: PRNGKeyArray) -> tuple[Round, Int[Array, ""]]:
        """Move the proposal until the estimate stays put. Every round reuses the same shocks."""
        start = driver.run(self._first_params, markets)
        folds, box = self._unknowns.deviations, self._unknowns.box

        def unfinished(state: tuple[Round, Array, Array]) -> Array:
            last, _, count = state
            moving = ~last.settled & xp.isfinite(last.step).all()
            return moving & (count < (self.rounds or MOST_ROUNDS))

        def advance(state: tuple[Round, Array, Array]) -> tuple[Round, Array, Array]:
            last, share, count = state
            centre = last.centre + share * last.step
            centre = centre if box is None else box.clip(centre)
            new = driver.run(self._round, markets, key, xp.where(folds, xp.abs(centre), centre))
            # A parameter that turns back has overshot, so its next step is shorter.
            turned = new.step * last.step < -0.5 * last.step**2
            return new, xp.where(turned, share / 2, xp.minimum(1.5 * share, 1.0)), count + 1

        blank = driver.blank(self._round, markets, key, start) or Round._make(
            [None] * len(Round._fields)
        )
        first = blank._replace(centre=start, step=xp.zeros_like(start), settled=xp.bool_(False))
        last, _, count = driver.loop(unfinished, advance, (first, xp.ones_like(start), xp.int32(0)))
        return last, count

    @abc.abstractmethod
    def _optimise(self, markets: Markets, last: Round) -> tuple[Solution, dict[str, PyTree]]:
        """The solution, and the fit's `method`, `notes` and other fields."""

    @abc.abstractmethod
    def _criterion_on(self, markets: Markets, fit: Fit, sample: Sample) -> Criterion:
        """The criterion of `fit`, simulated from these games."""

    def _health(self, markets: Markets, params: Params, sample: Sample) -> dict[str, Array]:
        inspect = functools.partial(importance.health, self._game_at(params))
        health = importance.over_markets(inspect, markets, self.draws, sample)
        return {name: markets.mass @ each / markets.mass.sum() for name, each in health.items()}

    @driver.portable
    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        estimator, data = without_derivatives((self, markets))
        last, rounds = estimator._recentre(data, key)
        (optimum, influence, own, _), fields = driver.run(self._optimise, markets, last)

        health = driver.run(
            estimator._health, data, *without_derivatives((optimum.params, last.sample))
        )
        # A search that failed far from its proposal did so because the weights could not follow.
        least = xp.where(optimum.status == Status.CONVERGED, COLLAPSED, 0.5)
        collapsed = health["effective_draws"] - 1 < least * (self.draws - 1)
        status = first_failure(
            fail_if(~xp.isfinite(last.step).all(), Status.NOT_FINITE),
            fail_if(last.unidentified.any(), Status.NOT_IDENTIFIED),
            fail_if(~last.settled & (self.rounds is None), Status.UNSETTLED),
            fail_if(collapsed, Status.COLLAPSED_WEIGHTS),
            optimum.status,
        )
        suspects = xp.where(last.unidentified.any(), last.unidentified, optimum.suspects)
        diagnostics = {"draws": xp.asarray(self.draws), "rounds": rounds, **health}
        diagnostics |= {"many_incomplete": health["incomplete_lists"] > 0.01}
        fields["notes"] += NOTES
        optimum = optimum._replace(status=status, suspects=suspects)
        solution = Solution(optimum, influence, diagnostics | own)
        return self._assemble(markets, solution=solution, **fields)

    def criterion(self, markets: Markets, fit: Fit, key: PRNGKeyArray) -> Criterion:
        """The criterion from a wide proposal, a mixture over the parameters that are plausible."""
        places, fit = self._unknowns.places, without_derivatives(fit)
        centre, covariance = fit.estimates[places], fit.covariance[np.ix_(places, places)]
        unknowns, data = without_derivatives((self._unknowns, markets))
        game, axes = unknowns.game_at(centre), WIDENING * lapack.cholesky(covariance)

        def widely(market: Market, key: PRNGKeyArray) -> Sample:
            law = game.law_of_gains(market)
            slopes = jax.jacfwd(lambda x: unknowns.game_at(x).law_of_gains(market).mean)(centre)
            wide = law._replace(factors=jnp.concatenate([law.factors, (slopes @ axes).T]))
            return importance.draw(game, market, key, self.draws, spare=False, wide=wide)

        keys = jax.random.split(key, markets.n_markets)
        sample = importance.over_markets(widely, data, self.draws, keys)
        return self._criterion_on(markets, fit, sample)

    def _solves_the_game(self) -> bool:
        return False


def _bounded_step(
    information: Float[Array, "params params"], slope: Params, reach: Float[Array, "params params"]
) -> tuple[Params, Bool[Array, ""]]:
    """The least damped step whose length under `reach` is in bounds, and whether it is undamped."""
    scale = linear.diagonal_scale(reach)
    scales = jnp.outer(scale, scale)
    floor = jnp.finfo(scale.dtype).eps ** 0.5
    white = lapack.inverse(lapack.cholesky(reach / scales + floor * jnp.eye(len(scale))))
    sizes, axes = lapack.eigh(white @ (information / scales) @ white.T)
    pulls = jnp.where(sizes > floor * sizes.max(), axes.T @ white @ (slope / scale), 0.0)
    dampings = np.append(0.0, 1.3 ** np.arange(-60.0, 1.0)) * jnp.linalg.norm(pulls) / LONGEST_STEP
    moves = jnp.where(pulls[None] == 0, 0.0, pulls[None] / (sizes[None] + dampings[:, None]))
    too_long = jnp.sum(jnp.linalg.norm(moves[:-1], axis=1) > LONGEST_STEP)
    return white.T @ axes @ moves[too_long] / scale, too_long == 0
