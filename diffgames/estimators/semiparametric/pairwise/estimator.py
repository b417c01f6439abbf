"""`PairwiseDifference`: the published estimator, and a default that removes its smoothing bias."""

import functools
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from diffgames.data.markets import Markets, require_names
from diffgames.estimators.assembly import assemble
from diffgames.estimators.bounds import Bounds, Limits, box_of, checked, nearest, require_named
from diffgames.estimators.estimator import AbstractEstimator
from diffgames.estimators.semiparametric import variables
from diffgames.estimators.semiparametric.details import IndexDetails, Sampling
from diffgames.estimators.semiparametric.pairwise import model as models
from diffgames.estimators.semiparametric.pairwise import orthogonal, published
from diffgames.estimators.semiparametric.pairwise.model import Model
from diffgames.estimators.semiparametric.pairwise.orthogonal import Solution
from diffgames.estimators.semiparametric.variables import PerPlayer
from diffgames.games import Note
from diffgames.inputs import DataError, checks
from diffgames.inputs.options import as_names, as_positive, as_tail_share
from diffgames.numerics import Status, driver, fail_if, first_failure
from diffgames.parameters import as_part
from diffgames.payoffs import AbstractPayoff, LinearPayoff
from diffgames.results import Fit
from diffgames.smoothing import bandwidths as rules
from diffgames.smoothing import kernels, single_index
from diffgames.smoothing.single_index import Solved

Names = str | Sequence[str]

PUBLISHED_TRIM = 0.025
FEWEST_MARKETS_PER_PARAMETER = 5

NOTES = (
    Note("Intercepts are not identified: the shock distribution absorbs them."),
    Note("Share of markets trimmed: {trimmed}", when="trimmed"),
    Note("A unit term lowers the payoff, so its coefficient is -1.", when="unit_lowers_payoff"),
    variables.DIMENSION_NOTE,
    variables.UNSETTLED_NOTE,
)


class PairwiseDetails(IndexDetails):
    """The details of a `PairwiseDifference` fit, with what `specification_test` needs."""

    state: Float[Array, "markets variables"]
    # How errors in generated terms or in beliefs from signals can move the index and the controls.
    first_stages: Float[Array, "markets players given columns"] | None


class PairwiseDifference(AbstractEstimator):
    """Estimate payoffs up to location and scale, whatever the distribution of the private shocks.

    Args:
        unit: The term whose coefficient is 1 or -1, as the data say, or one for each player in a
            list or a dict. With more than two actions, each player's is a list with a term for
            each action but 0.
        method: "orthogonal" corrects the estimate for smoothing bias. "published" is equation 5.
        payoff: A `LinearPayoff` with options, or your own, which must fix its own scale and
            takes no `unit`. Its values are where the search starts.
        fixed: Parameters to hold at these values, such as a known effect of rivals.
        bounds: `{name: (low, high)}`. The estimate moves inside them by the fewest standard errors.
        control: Terms or kept columns with which the shock distribution may vary.
        beliefs: The terms that beliefs about rivals use, or a dict of them by player. The default
            is all. A name is a term, one player's as in "B.cost", or a kept column.
        generated: A dict from a term or control to the names that its mean is conditioned on.
            That mean takes its place.
        smoothing: A factor on every bandwidth.
        trim: The share of each tail of each continuous covariate to leave out of the last stage.
            The default is 0, and 0.025 as published. There it may also be the paper's trimming
            function: a `function(markets)` that gives each market a weight from 0 to 1.
        kernel: As published: "gaussian", "biweight" or "triweight", or of order 4 or 6, as in
            "gaussian6".
        bandwidth: As published: the constants for matching and for the first stage, which
            multiply Silverman's rule. The first may be "cv", to cross-validate it.
        rate: As published: the bandwidths fall with the number of markets to this power, or to one
            power for each. The default is 1/5.

    >>> fit = dg.PairwiseDifference(unit="cost", method="published").fit(markets)
    >>> fit.names[:3], fit.fixed, float(fit["A.cost"])
    (('A.size', 'A.cost', 'A.rivals'), ('A.cost', 'B.cost'), -1.0)
    """

    payoff: AbstractPayoff | None
    fixed: dict[str, Float[Array, ""]]
    bounds: Limits = eqx.field(static=True)
    unit: PerPlayer | None = eqx.field(static=True)
    method: str = eqx.field(static=True)
    control: tuple[str, ...] = eqx.field(static=True)
    beliefs: PerPlayer | None = eqx.field(static=True)
    generated: tuple[tuple[str, tuple[str, ...]], ...] = eqx.field(static=True)
    smoothing: float = eqx.field(static=True)
    trim: float | Callable[[Markets], ArrayLike] = eqx.field(static=True)
    kernel: str = eqx.field(static=True)
    bandwidth: tuple[float, ...] = eqx.field(static=True)
    cross_validates: bool = eqx.field(static=True)
    rate: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self,
        unit: str | Sequence[Names] | Mapping[str, Names] | None = None,
        *,
        method: str = "orthogonal",
        payoff: AbstractPayoff | None = None,
        fixed: Mapping[str, ArrayLike] | None = None,
        control: Names = (),
        beliefs: Names | Mapping[str, Names] | None = None,
        generated: Mapping[str, Names] | None = None,
        smoothing: float = 1.0,
        trim: float | Callable[[Markets], ArrayLike] | None = None,
        kernel: str | None = None,
        bandwidth: tuple[float | str, float] | None = None,
        rate: float | tuple[float, float] | None = None,
        bounds: Bounds = None,
    ) -> None:
        variables.only_published(method, kernel=kernel, bandwidth=bandwidth, rate=rate)
        variables.only_published(
            method, **{"A function in trim=": trim if callable(trim) else None}
        )
        if payoff is not None:
            payoff = as_part(payoff, AbstractPayoff, "payoff", "dg.LinearPayoff(markets)")
        if payoff is None or isinstance(payoff, LinearPayoff):
            if unit is None:
                raise DataError(f"PairwiseDifference needs a unit. {models.UNIT_NEEDS}")
        elif unit is not None:
            raise DataError(
                "Your own payoff sets its own scale, so leave out unit=. Give one term a "
                "coefficient of 1 in its code, or hold a parameter with fixed=."
            )
        if not isinstance(generated, Mapping | None):
            raise DataError(f"generated must be a dict by name, not {generated!r}.")
        self.bandwidth, self.cross_validates, self.rate = published.options(bandwidth, rate)
        if beliefs is not None and not isinstance(beliefs, Mapping):
            beliefs = [as_names(beliefs)]  # type: ignore[list-item]
        if trim is None:
            trim = PUBLISHED_TRIM if method == "published" else 0.0

        self.payoff, self.method, self.control = payoff, method, as_names(control)
        self.unit = None if unit is None else variables.per_player("unit", unit)
        self.beliefs = None if beliefs is None else variables.per_player("beliefs", beliefs)
        self.generated = tuple((k, as_names(given)) for k, given in (generated or {}).items())
        if not all(given for _, given in (*self.generated, *(self.beliefs or ()))):
            raise DataError("beliefs= and generated= need at least one name to condition on.")
        self.fixed = checks.named_numbers("fixed", fixed)
        self.bounds = checked(bounds, {}, self.fixed)
        self.smoothing = as_positive("smoothing", smoothing)
        self.trim = trim if callable(trim) else as_tail_share("trim", trim)
        self.kernel = "gaussian" if kernel is None else kernel
        kernels.named(self.kernel)

    def _model(self, markets: Markets) -> Model:
        options = (self.unit, self.fixed, self.control, self.beliefs, dict(self.generated))
        return models.build(markets, self.payoff, *options)

    def _check(self, markets: Markets) -> None:
        require_names(markets, "PairwiseDifference")
        require_named(self.bounds, self._model(markets).free)
        if callable(self.trim):
            published.trimming(self.trim, markets)

    def _explain(self, markets: Markets, fit: Fit) -> None:
        payoff = self._model(markets).payoff
        payoff.explain_failure(markets, payoff.param_names())

    @driver.portable
    def _estimate(self, markets: Markets, key: PRNGKeyArray | None) -> Fit:
        if self.method == "published":
            return driver.run(self._published, markets)
        first = driver.run(self._started, markets)
        return driver.run(self._concluded, markets, first, orthogonal.solve(first))

    def _kept(self, model: Model) -> Float[Array, " markets"]:
        if callable(self.trim):
            return published.trimming(self.trim, model.markets)
        return rules.interior(model.state(), model.markets.mass, self.trim).astype(float)

    def _published(self, markets: Markets) -> Fit:
        constants = tuple(self.smoothing * each for each in self.bandwidth)
        rule = published.Rule(
            kernels.named(self.kernel), constants, self.rate, self.cross_validates
        )
        used = markets.available * self._kept(model := self._model(markets))[:, None]
        return self._assemble(
            model, Solution(*published.estimate(model, model.state(), used, rule))
        )

    def _started(self, markets: Markets) -> orthogonal.Start:
        used = markets.available * self._kept(model := self._model(markets))[:, None]
        return orthogonal.start(model, used, self.smoothing)

    def _concluded(self, markets: Markets, first: orthogonal.Start, solved: Solved) -> Fit:
        return self._assemble(self._model(markets), orthogonal.conclude(first, solved))

    def _assemble(self, model: Model, solution: Solution) -> Fit:
        matched, influence, beliefs, inputs, signs, diagnostics = solution
        markets, state, kept = model.markets, model.state(), self._kept(model)
        mass, used = markets.mass, markets.available * kept[:, None]
        model = model.with_signs(signs)
        if box := box_of(self.bounds, model.free):
            inside, influence = nearest(box, matched.params, influence, markets)
            status = first_failure(matched.status, inside.status)
            matched = matched._replace(params=inside.params, status=status)

        params, index = matched.params, functools.partial(model.gains, inputs)
        details = PairwiseDetails(
            index=index(params, beliefs),
            beliefs=beliefs,
            sample=variables.sample(markets, model.chosen, inputs.controls, used, self.smoothing),
            players=markets.players,
            controls=(self.control,) * markets.n_players,
            state=state,
            gradient=jax.jacfwd(index)(params, beliefs),
            surprise=single_index.surprise(index, params, beliefs, model.chosen),
            sampling=Sampling.of(markets),
            first_stages=model.first_stage_errors(inputs, params, beliefs),
        )
        needed = FEWEST_MARKETS_PER_PARAMETER * (len(params) / markets.n_players + 1)
        too_few = jnp.any(markets.counts @ ((used > 0) & (mass > 0)[:, None]) < needed)
        slopes = model.slopes(details.index, inputs.controls, mass[:, None] * used)
        status = first_failure(fail_if(too_few, Status.TOO_FEW_MARKETS), matched.status)
        falls = (status == Status.CONVERGED) & jnp.any(slopes < 0)
        return assemble(
            markets,
            title=f"Pairwise differences ({self.method}): unknown shock distribution",
            names=model.names,
            estimates=model.listed(params),
            influence=influence,
            status=first_failure(status, fail_if(falls, Status.NOT_IDENTIFIED)),
            suspects=matched.suspects,
            objective=matched.objective,
            fixed=tuple(model.fixed),
            limits=self.bounds,
            diagnostics={
                "trimmed": mass @ (1 - kept) / mass.sum(),
                "unit_lowers_payoff": jnp.array([sign < 0 for sign in signs.values()], bool),
                "index_falls": falls,
                **variables.dimension_diagnostics(
                    variables.count_continuous(state, mass),
                    variables.size(markets),
                    self.method == "orthogonal",
                ),
                "unsettled": matched.status == Status.UNSETTLED,
                **diagnostics,
            },
            notes=NOTES,
            details=details,
        )
