"""`bounds=`. A bound that binds gives the estimates with that parameter fixed there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import diffgames as dg
from diffgames.numerics import Local, minimise
from diffgames.numerics.boxes import Box

BINDING = {"rivals": (-0.7, None), "size": (0.0, 5.0)}
SLOW = pytest.mark.slow


def test_the_optimiser_solves_random_bounded_least_squares():
    box = Box((-0.3, 0.0, -np.inf, -1.0, 0.0, -np.inf), (0.3, np.inf, 0.0, -0.5, 0.1, np.inf))

    @jax.jit
    def solve(design, target):
        def objective(x):
            gap, gram = design @ x - target, design.T @ design
            inside = jnp.where(jnp.all(x == box.clip(x)), 0.0, jnp.nan)
            return Local(gap @ gap / 2 + inside, design.T @ gap, gram, gram)

        return minimise(objective, jnp.zeros(6), box=box)

    for random in map(np.random.default_rng, range(50)):
        design = random.normal(size=(9, 6)) + 3 * random.normal(size=(9, 1))
        target = 3 * random.normal(size=9)
        found, expected = solve(design, target), optimize.lsq_linear(design, target, box, "bvls")
        assert found.status == dg.Status.CONVERGED and found.steps < 25
        np.testing.assert_allclose(found.params, expected.x, atol=1e-8)
        np.testing.assert_array_equal(found.held, expected.active_mask != 0)


def assert_held(fit, fixed, name="rivals", tolerance=1e-5):
    """The bounded fit has the other's estimates, to this share of an error."""
    assert fit.converged and fixed.converged, fit.message
    others = np.array([each != name and each not in fit.fixed for each in fit.names])
    assert fit[name] == fixed[name] and np.isnan([fit.std_error(name), *fit.conf_int(name)]).all()
    gaps = np.abs(fit.estimates - fixed.estimates)[others]
    assert np.all(gaps <= tolerance * fixed.std_errors[others])
    assert np.all(fit.std_errors[others] > (1 - max(tolerance, 0.05)) * fixed.std_errors[others])
    assert "(boundary)" in fit.summary() and "(boundary)" in dg.table(fit).to_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (dg.MaximumLikelihood, {}),
        (dg.MaximumLikelihood, {"covariance": "hessian"}),
        (dg.PseudoLikelihood, {}),
        (dg.PseudoLikelihood, {"steps": 1}),
        (dg.GMM, {}),
        (dg.GMM, {"weighting": "one-step"}),
        (dg.SieveMinimumDistance, {}),
    ],
)
def test_a_bound_that_binds_fixes_its_parameter(kind, options, game, markets):
    fit = kind(game, bounds=BINDING, **options).fit(markets)
    fixed = kind(game, fixed={"rivals": -0.7}, **options).fit(markets)
    assert_held(fit, fixed)
    # The intercepts trade off against `rivals`, so taking it as known would shrink their errors.
    assert fit.std_error("A.Intercept") > 1.4 * fixed.std_error("A.Intercept")
    if kind is dg.MaximumLikelihood and not options:
        np.testing.assert_allclose(fit.std_errors[0], kind(game).fit(markets).std_errors[0], 0.15)
    for name in {"j_degrees", "j_statistic"} & set(fixed.diagnostics):
        np.testing.assert_allclose(fit.diagnostics[name], fixed.diagnostics[name], 1e-5)


@pytest.mark.slow
def test_a_bound_that_is_slack_changes_nothing(game, fit):
    other = dg.designs.two_player_entry(0.5).draw(0, 400)
    bounded = dg.MaximumLikelihood(game, bounds=BINDING).fit(other)
    free = dg.MaximumLikelihood(game).fit(other)
    np.testing.assert_allclose(bounded.estimates, free.estimates, atol=1e-8)
    np.testing.assert_allclose(bounded.covariance, free.covariance, 1e-6)
    assert "bound" not in bounded.summary()


def test_an_interval_stops_at_its_bound(game, markets, fit):
    low, high = fit.conf_int("rivals")
    assert low < -2 < fit["rivals"] < -0.7 < high < 0
    inside = dg.MaximumLikelihood(game, bounds=BINDING | {"rivals": (-2.0, 0.0)}).fit(markets)
    expected = pytest.approx((-2.0, high))
    assert inside.conf_int("rivals") == expected and "-2.0000" in inside.summary()
    assert tuple(inside.to_frame().loc["rivals", ["lower", "upper"]]) == expected
    assert jax.jit(lambda traced: traced.conf_int("rivals"))(inside) == expected
    assert dg.projection_interval(inside, "rivals")[0] == -2.0


def test_what_follows_from_an_estimate_at_its_bound(game, markets, tmp_path):
    fit = dg.MaximumLikelihood(game, bounds=BINDING).fit(markets)
    found = dg.delta_method(
        fit, lambda p: {"alone": 2 * p["rivals"], "sum": p["rivals"] + p["size"]}
    )
    assert np.isnan(found.std_error("alone"))
    both = np.isin(fit.names, ["rivals", "size"])
    assert found.std_error("sum") == pytest.approx(np.sqrt(both @ fit.covariance @ both))
    fit.save(tmp_path / "fit")
    assert dg.load(tmp_path / "fit").summary() == fit.summary()


@SLOW
def test_the_gradient_in_the_data_holds_it_there(game, markets):
    def estimates(scale):
        moved = markets.with_term("cost", lambda x: x + scale * x**2)
        return dg.MaximumLikelihood(game, bounds=BINDING).fit(moved).estimates

    expected = (estimates(1e-5) - estimates(-1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.jacrev(estimates))(0.0), expected, 1e-4, 1e-9)


@SLOW
@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
@pytest.mark.parametrize("kind", ["moments", "likelihood", "network", "pairwise"])
def test_estimators_that_simulate_or_smooth_come_near_the_fixed_fit(kind, payoff_markets):
    markets, payoff = payoff_markets
    complete, name, bound = dg.CompleteInformationGame(payoff), "rivals", -0.3

    def fitted(**held):
        if kind == "pairwise":
            estimator = dg.PairwiseDifference("cost", payoff=payoff, **held)
        elif kind == "network":
            estimator = dg.CrossFitted(dg.BayesianGame(dg.NeuralPayoff(markets)), folds=2, **held)
        else:
            simulating = dg.SimulatedMoments if kind == "moments" else dg.SimulatedLikelihood
            estimator = simulating(complete, 64, **held)
        return estimator.fit(markets, 0)

    name = "A.rivals" if kind == "network" else name
    ends = (None, bound) if kind in ("moments", "likelihood") else (bound, None)
    assert_held(fitted(bounds={name: ends}), fitted(fixed={name: bound}), name, 0.6)


@pytest.fixture(scope="module")
def payoff_markets(markets):
    markets = markets.with_term("cost", lambda cost: -cost)
    return markets, dg.LinearPayoff(markets, ["size", "cost", "rivals"])


def test_bad_input(game, markets):
    refusals = {
        "start= puts 'rivals' at -1, outside.*Move it": dict(start={"rivals": -1}, bounds=BINDING),
        "fixed= puts 'size' at 6, outside": dict(fixed={"size": 6}, bounds=BINDING),
        "first must be the lower.*fixed=": dict(bounds={"size": (1, 1)}),
        "two plain numbers": dict(bounds={"size": 0.0}),
        "must be a dict": dict(bounds=[(0, 1)]),
        "parameter 'rival'": dict(bounds={"rival": (0, 1)}),
        "size": dict(bounds={"size": (np.nan, 1)}),
    }
    for message, options in refusals.items():
        with pytest.raises(dg.DataError, match=message):
            dg.MaximumLikelihood(game, **options)
    with pytest.raises(dg.DataError, match="knows no bounds"):
        dg.QuasiBayes(dg.GMM(game, bounds=BINDING))
