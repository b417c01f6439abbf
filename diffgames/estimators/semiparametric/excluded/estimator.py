"""`ExcludedRegressors`: its options, and the way from a solution to a `Fit`."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from diffgames.data import Markets, Subset, Where
from diffgames.data.markets import require_names
from diffgames.estimators import refinement
from diffgames.estimators.assembly import assemble
from diffgames.estimators.estimator import AbstractEstimator
from diffgames.estimators.semiparametric import variables
from diffgames.estimators.semiparametric.details import Sampling
from diffgames.estimators.semiparametric.excluded import binning as grids
from diffgames.estimators.semiparametric.excluded import model as models
from diffgames.estimators.semiparametric.excluded import orthogonal, published, solution
from diffgames.estimators.semiparametric.excluded.model import Model, Response
from diffgames.estimators.semiparametric.excluded.solution import ExcludedDetails, Solution
from diffgames.estimators.semiparametric.variables import PerPlayer
from diffgames.estimators.unique import PICKED
from diffgames.inputs import require_known
from diffgames.inputs.options import as_names, as_positive, as_tail_share
from diffgames.numerics import Status, driver, fail_if, first_failure
from diffgames.results import Fit
from diffgames.sieves import Sieve
from diffgames.smoothing import kernels
from diffgames.smoothing.single_index import Sample, Solved

FEWEST_MARKETS = 30  # that trimming may leave a player


class ExcludedRegressors(AbstractEstimator):
    """Estimate payoffs when the shocks' distribution is unknown and may vary with other terms.

    `dg.shock_law` and `dg.mean_payoff` give the rest from the fit.

    Args:
        excluded: A continuous term that moves only its own player's payoff, or one for each
            player in a list or a dict. Its coefficient is +1 or -1, and its sign is estimated.
        method: "orthogonal" corrects for smoothing bias. "published" is equations 14 to 19.
        rivals: What a player responds to: the "count" of rivals who act, "any" or "all". Or your
            own `function(actions)`, which gets a 0 or 1 for each player, with 0 for the one who
            responds, and returns a number, or one for each player.
        rivals_by: Terms in which the effect of rivals is linear, or a sieve from `dg.sieves` for
            any smooth function of them. `dg.rival_effect` evaluates it.
        where: The markets to estimate from, such as those with one equilibrium: a kept 0/1
            column, a mask, or a `function(markets)` that returns one; or a dict of them by player.
        smoothing: A factor on every bandwidth.
        trim: How far from 0 a probability or a divisor must be in equations 18 and 19.
        kernel: As published: "triweight", or any that `PairwiseDifference` takes.
        bandwidth: As published: in standard deviations. The default is by cross-validation.
        binning: False takes the first stage and the densities from exact sums, not from a grid.
            By default a fit turns to those if it finds its grid too coarse.
        ratio: As published: equation 19's "mean" of ratios, which has heavy tails, or the ratio of
            "sums", which has the same limit and trims on the probabilities alone.

    >>> fit = dg.ExcludedRegressors(excluded="cost", method="published").fit(markets)
    >>> float(fit["A.cost"]), fit.fixed
    (-1.0, ('A.cost', 'B.cost'))
    """

    where: Subset | dict[str, Subset]
    sieve: Sieve | None
    excluded: PerPlayer = eqx.field(static=True)
    method: str = eqx.field(static=True)
    rivals: str | Response = eqx.field(static=True)
    rivals_by: tuple[str, ...] = eqx.field(static=True)
    smoothing: float = eqx.field(static=True)
    trim: float = eqx.field(static=True)
    kernel: str = eqx.field(static=True)
    bandwidth: float | None = eqx.field(static=True)
    binning: bool = eqx.field(static=True)
    binning_given: bool = eqx.field(static=True)
    ratio: str = eqx.field(static=True)

    def __init__(
        self,
        excluded: str | Sequence[str] | Mapping[str, str],
        *,
        method: str = "orthogonal",
        rivals: str | Response = "count",
        rivals_by: str | Sequence[str] | Sieve = (),
        where: Where | Mapping[str, Where] = None,
        smoothing: float = 1.0,
        trim: float = 0.01,
        kernel: str | None = None,
        bandwidth: float | None = None,
        binning: bool | None = None,
        ratio: str | None = None,
    ) -> None:
        variables.only_published(method, kernel=kernel, bandwidth=bandwidth, ratio=ratio)
        if not callable(rivals):
            require_known("form of rivals", [rivals], ["count", "any", "all"])
        self.ratio = "mean" if ratio is None else ratio
        require_known("kind of ratio", [self.ratio], ["mean", "sums"])
        self.excluded = variables.per_player("excluded", excluded)
        self.method, self.rivals = method, rivals
        self.sieve = rivals_by if isinstance(rivals_by, Sieve) else None
        self.rivals_by = () if isinstance(rivals_by, Sieve) else as_names(rivals_by)
        if isinstance(where, Mapping):
            self.where = {str(player): Subset(own) for player, own in where.items()}
        else:
            self.where = Subset(where)
        self.smoothing = as_positive("smoothing", smoothing)
        self.trim = as_tail_share("trim", trim)
        self.kernel = "triweight" if kernel is None else kernel
        self.bandwidth = None if bandwidth is None else as_positive("bandwidth", bandwidth)
        self.binning, self.binning_given = binning is None or bool(binning), binning is not None
        kernels.named(self.kernel)

    def _model(self, markets: Markets) -> Model:
        by = self.sieve or self.rivals_by
        return models.build(markets, self.excluded, self.rivals, by, self.where)

    def _check(self, markets: Markets) -> None:
        require_names(markets, "ExcludedRegressors")
        self._model(markets)

    def _finer(self, markets: Markets) -> refinement.Sizes:
        may = self.binning and not self.binning_given and markets.n_markets <= grids.MOST_EXACT
        return {"coarse_binning": {"binning": False}} if may else {}

    def _explain(self, markets: Markets, fit: Fit) -> None:
        self._model(markets).payoff.explain_failure(markets, fit.names)

    @driver.portable
    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        if self.method == "published":
            return driver.run(self._published, markets)
        model, sample, first = driver.run(self._started, markets)
        solved = orthogonal.solve(model, sample, first)
        return driver.run(self._concluded, model, sample, first, solved)

    def _sample(self, model: Model) -> Sample:
        given = (model.acts[..., None], model.others(intercept=False), model.used)
        return variables.sample(model.markets, *given, self.smoothing, model.inside)

    def _published(self, markets: Markets) -> Fit:
        sample = self._sample(model := self._model(markets))
        options = (kernels.named(self.kernel), self.bandwidth, self.smoothing, self.binning)
        smoother, bandwidth = published.first_stage(model, sample.size, *options)
        found, influence = published.estimate(model, smoother, self.trim, self.ratio)
        found = found._replace(diagnostics={"bandwidth": bandwidth})
        return self._checked(model, sample, found, influence)

    def _started(self, markets: Markets) -> tuple[Model, Sample, orthogonal.Start]:
        sample = self._sample(model := self._model(markets))
        return model, sample, orthogonal.start(model, sample, self.trim, self.binning)

    def _concluded(
        self, model: Model, sample: Sample, first: orthogonal.Start, solved: Solved | None
    ) -> Fit:
        found = orthogonal.conclude(model, sample, first, solved, self.binning)
        return self._checked(model, sample, *found)

    def _checked(self, model: Model, sample: Sample, found: Solution, influence: Array) -> Fit:
        fit = self._assemble(model, sample, found, influence)
        fit = solution.identified(fit, model, self.method == "published")
        return fit if found.finer is None else grids.checked(fit, found.finer)

    def _assemble(self, model: Model, sample: Sample, found: Solution, influence: Array) -> Fit:
        markets, mass = model.markets, model.markets.mass * model.inside
        names, fixed = model.names, model.sign_names()
        left = (markets.counts * (mass > 0)) @ found.kept.astype(float)
        special = model.special(found.signs, found.effects, found.beliefs)
        linear = jnp.sum(model.others() * found.coefficients[None], axis=2)
        return assemble(
            markets,
            title=f"Excluded regressors ({self.method}): unknown shock distribution",
            names=names,
            estimates=model.vector(found.signs, found.effects, found.coefficients),
            influence=influence[:, np.flatnonzero([name not in fixed for name in names])],
            status=first_failure(
                fail_if(jnp.any(left < FEWEST_MARKETS), Status.TOO_FEW_MARKETS),
                fail_if(model.collinear(), Status.NOT_IDENTIFIED),
                found.status,
            ),
            objective=jnp.sum(sample.mass @ (model.used * (found.payoffs - linear) ** 2))
            / mass.sum(),
            fixed=fixed,
            diagnostics={
                "unsettled": found.status == Status.UNSETTLED,
                "set_aside": markets.occurrences @ (model.inside == 0),
                **found.diagnostics,
                **solution.diagnose(model, found, sample),
                **variables.dimension_diagnostics(
                    variables.count_continuous(model.state(), mass), sample.size
                ),
            },
            notes=(
                PICKED,
                *solution.notes(self.method == "published"),
                variables.DIMENSION_NOTE,
                variables.UNSETTLED_NOTE,
            ),
            details=ExcludedDetails(
                index=(special + linear)[..., None],
                beliefs=found.beliefs[..., None],
                sample=sample,
                players=markets.players,
                controls=model.other_terms(intercept=False),
                payoffs=found.payoffs,
                sampling=Sampling.of(markets),
                **solution.sensitivities(model, found),
                effect_sieve=self.sieve,
            ),
        )
