"""Intervals that invert an estimator's test, against closed forms and brute force."""

import csv
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import diffgames as dg
from benchmarks import datasets
from benchmarks.studies import intervals as studies

CUT = stats.chi2.ppf(0.95, 1)
SLOW = pytest.mark.slow


def binary(y, x=None, **options):
    x = np.zeros(len(y)) if x is None else x
    covariates = np.stack([np.ones(len(y)), x], axis=-1)[:, None]
    names = dict(players=["A"], terms=["Intercept", "x"])
    return dg.Markets.from_arrays(np.reshape(y, (-1, 1)), covariates, **names, **options)


def logit(markets, **options):
    game = dg.BayesianGame(dg.LinearPayoff(markets, markets.terms))
    return dg.MaximumLikelihood(game, **{"covariance": "hessian"} | options)


def binomial_interval(k, n, cut=CUT):
    def excess(p):
        return 2 * (stats.binom.logpmf(k, n, k / n) - stats.binom.logpmf(k, n, p)) - cut

    return [optimize.brentq(excess, *ends) for ends in ((1e-9, k / n), (k / n, 1 - 1e-9))]


X = np.arange(40) >= 20
SKEWED = binary(np.isin(np.arange(40), [0, 1, 2, *range(20, 32)]), X)


@pytest.mark.slow
def test_a_probability_has_the_binomial_interval_and_its_log_odds_the_same():
    names = {"odds": "Intercept", "chance": lambda p: jax.nn.sigmoid(p["Intercept"] + p["x"])}
    found = dg.profile_intervals(logit(SKEWED), SKEWED, names, 0.9)
    cut = stats.chi2.ppf(0.9, 1)
    expected = special.logit(binomial_interval(3, 20, cut))
    np.testing.assert_allclose(found.conf_int("odds"), expected, atol=3e-3)
    np.testing.assert_allclose(found.conf_int("chance"), binomial_interval(12, 20, cut), atol=1e-3)
    assert found.converged and not found.empty and "90%" in str(found)


def test_under_separation_one_end_is_infinite_and_the_other_exact():
    markets = binary(np.isin(np.arange(40), range(20, 32)), X)
    found = dg.profile_intervals(logit(markets), markets, "Intercept")
    low, high = found.conf_int()
    assert low == -np.inf and high == pytest.approx(special.logit(1 - np.exp(-CUT / 40)), abs=3e-3)
    assert "do not bound 'Intercept' from below" in found.message


@pytest.mark.slow
def test_an_end_at_a_bound_is_that_bound():
    estimator = logit(SKEWED, bounds={"Intercept": (-1.5, None)})
    low, high = dg.profile_intervals(estimator, SKEWED, "Intercept").conf_int()
    lost = 2 * (stats.binom.logpmf(3, 20, 0.15) - stats.binom.logpmf(3, 20, special.expit(-1.5)))
    expected = special.logit(binomial_interval(3, 20, CUT + lost)[1])
    assert low == -1.5 and high == pytest.approx(expected, abs=3e-3)


class Square(dg.AbstractGame):
    """Only the square of `root` is identified, and only the sum of `one` and `two`."""

    root: float = 0.5
    one: float = 0.0
    two: float = 0.0

    def play(self, market):
        x = market["x"][0]
        p = jax.nn.sigmoid(x * (self.root**2 - 3) + (1 - x) * (self.one + self.two))
        return jnp.array([1 - p, p])


@pytest.mark.slow
def test_a_set_in_pieces_and_one_along_a_ridge():
    names = {"root": "root", "one": "one", "sum": lambda p: p["one"] + p["two"]}
    found = dg.profile_intervals(dg.MaximumLikelihood(Square()), SKEWED, names)
    roots = np.sqrt(3 + special.logit(binomial_interval(12, 20)))
    np.testing.assert_allclose(found.pieces("root"), [-roots[::-1], roots], atol=3e-3)
    assert found.conf_int("one") == (-np.inf, np.inf)
    expected = special.logit(binomial_interval(3, 20))
    np.testing.assert_allclose(found.conf_int("sum"), expected, atol=3e-3)
    assert "'root' is in pieces" in found.message


@pytest.mark.slow
def test_copies_in_one_cluster_add_nothing_and_counts_are_repeats():
    def search(markets):
        return dg.profile_intervals(logit(markets, covariance="sandwich"), markets, "x").conf_int()

    alone = dataclasses.replace(SKEWED, clusters=jnp.arange(40))
    paired = alone.with_counts(np.full(40, 4))
    np.testing.assert_allclose(search(paired), search(alone), atol=5e-3)
    assert np.ptp(search(alone)) > np.ptp(search(SKEWED))  # by the jackknife and Student's t
    repeated = jax.tree.map(lambda x: jnp.repeat(x, 4, 0) if x.ndim else x, SKEWED)
    counted = SKEWED.with_counts(np.full(40, 4)).with_weights(np.full(40, 7.0))
    np.testing.assert_allclose(search(counted), search(repeated), atol=3e-3)
    assert np.ptp(search(counted)) < 0.6 * np.ptp(search(SKEWED))


@pytest.mark.slow
def test_with_many_markets_robust_intervals_are_walds():
    random = np.random.default_rng(0)
    x = random.normal(size=6000)
    weights = np.exp(random.normal(size=6000) / 2)
    markets = binary(random.logistic(size=6000) < np.sin(2 * x) + x / 4, x, weights=weights)
    estimator = logit(markets, covariance="sandwich")
    fit, found = estimator.fit(markets), dg.profile_intervals(estimator, markets, "x")
    np.testing.assert_allclose(found.conf_int(), fit.conf_int("x"), atol=0.04 * fit.std_error("x"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [dg.GMM, pytest.param(dg.SieveMinimumDistance, marks=SLOW)])
def test_saturated_moments_give_wilsons_interval(kind):
    found = dg.profile_intervals(kind(logit(SKEWED).game), SKEWED, "Intercept")
    expected = stats.binomtest(3, 20).proportion_ci(method="wilson")
    # The sieve's variances have a floor of one market's worth.
    reach = 1e-3 if kind is dg.GMM else 0.01
    np.testing.assert_allclose(special.expit(found.conf_int()), expected, atol=reach)


def test_a_weak_instrument_gives_anderson_and_rubins_two_rays():
    random = np.random.default_rng(3)
    z, noise, other = random.normal(size=(3, 100))
    d, y = 0.02 * z + noise, 0.6 * z + other

    def moments(game, markets):
        return (z * (y - game.params["x"] * d))[:, None]

    markets = binary(z > 0, z)
    estimator = dg.GMM(logit(markets).game, moments=moments, fixed={"Intercept": 0.0})
    a, b = z * y, z * d
    form = [
        b.sum() ** 2 - CUT * b @ b,
        -2 * (a.sum() * b.sum() - CUT * a @ b),
        a.sum() ** 2 - CUT * a @ a,
    ]
    low, high = np.sort(np.roots(form))
    assert form[0] < 0
    found = dg.profile_intervals(estimator, markets, "x")
    np.testing.assert_allclose(found.pieces(), [(-np.inf, low), (high, np.inf)], rtol=5e-3)


@pytest.mark.slow
def test_moments_that_reject_everything_leave_an_empty_set():
    estimator = dg.GMM(logit(SKEWED).game, fixed={"x": -3.0})
    with pytest.warns(dg.DiffgamesWarning, match="reject every value"):
        found = dg.profile_intervals(estimator, SKEWED)
    assert found.empty and np.isnan(found.conf_int("Intercept")).all() and "empty" in str(found)
    assert dg.plot.profile(found).axes and "empty" in dg.table([found]).to_text()


@SLOW
def test_moments_are_not_met_where_probabilities_round_to_0_or_1():
    design = dg.designs.incumbent_entry()
    markets = design.draw(jax.random.split(jax.random.fold_in(jax.random.key(0), 0), 3)[0], 230)
    found = dg.profile_intervals(design.estimator, markets, "Intercept")
    assert found.converged and found.profile().curve[:, 1].min() > 1
    assert -5 < found.conf_int()[0] < design.params["Intercept"] < found.conf_int()[1] < 20


@SLOW
def test_the_two_airlines_have_their_reference_intervals(reference):
    markets, game = datasets.two_airlines(eight=True)
    names = {player: studies.on_their_scale(f"{player}.rivals") for player in markets.players}
    found = dg.profile_intervals(dg.MaximumLikelihood(game, covariance="hessian"), markets, names)
    assert "-6807.26" in found.message
    np.testing.assert_allclose(found.conf_int("OA"), [-1.541, -1.300], atol=0.003)
    np.testing.assert_allclose(found.conf_int("LCC"), [-1.503, -1.246], atol=0.01)


@pytest.fixture(scope="module")
def joint():
    return dg.profile_intervals(logit(SKEWED), SKEWED, joint=True)


def test_a_joint_region_holds_the_likelihood_ratio(joint):
    first, second, excess = joint.region
    chances = special.expit([first[:, None] + 0 * second[None], first[:, None] + second[None]])
    lost = sum(
        stats.binom.logpmf(k, 20, k / 20) - stats.binom.logpmf(k, 20, p)
        for k, p in zip((3, 12), chances, strict=True)
    )
    np.testing.assert_allclose(excess, 2 * lost - stats.chi2.ppf(0.95, 2), atol=0.01)
    assert dg.plot.region(joint).axes[0].collections and "edge" not in joint.message


def test_sets_are_saved_whole_and_shown_beside_fits(joint, tmp_path):
    joint.save(tmp_path / "sets.npz")
    again = dg.load(tmp_path / "sets.npz")
    assert str(again) == str(joint) and again.pieces("x") == joint.pieces("x")
    np.testing.assert_array_equal(again.region.excess, joint.region.excess)
    endless = dg.profile_intervals(dg.MaximumLikelihood(Square()), SKEWED, ["root", "one"])
    columns = {"fit": logit(SKEWED).fit(SKEWED), "sets": again, "ridge": endless}
    table, (low, high) = dg.table(columns, stars=True), joint.conf_int("x")
    assert f"[{low:.3f}, {high:.3f}]" in table.to_text()
    assert r"$[-\infty, \infty]$" in table.to_latex() and r"\cup" in table.to_latex()
    rows = list(csv.reader(table.to_csv().splitlines()))
    assert len(set(map(len, rows))) == 1 and float(rows[2][rows[0].index("sets upper")]) == high
    panel = dg.plot.coefficients(columns).axes[0]
    assert panel.get_xlim()[1] > high and [line.get_marker() for line in panel.lines][-2:] == [
        "<",
        ">",
    ]
    assert len(dg.plot.profile(endless).axes) == 2 and joint.to_frame().loc["x", "upper"] == high
    assert "<table>" in joint._repr_html_()


@pytest.mark.slow
def test_a_study_keeps_each_samples_set_and_resumes(design, tmp_path):
    search = functools.partial(dg.profile_intervals, design.estimator, names="rivals")
    options = dict(n_markets=400, key=0, intervals=search, checkpoint=tmp_path / "study.npz")
    dg.monte_carlo(design, design.estimator, replications=2, **options)
    study = dg.monte_carlo(design, design.estimator, replications=4, **options)
    plain = dg.monte_carlo(design, n_markets=400, replications=4, key=0)
    np.testing.assert_allclose(study.estimates, plain.estimates, atol=1e-6)
    sets, k = study.intervals["intervals"], study.names.index("rivals")
    reach = 1.96 * plain.std_errors[:, k, None] * np.array([[-1, 1]])
    np.testing.assert_allclose(sets.pieces[:, 0, 0], plain.estimates[:, k, None] + reach, atol=0.15)
    assert sets.coverage("rivals", -9, 9)[0] == 0 and "median width" in str(study)
    assert study.to_frame().loc[("intervals", "rivals"), "unbounded"] == 0


@pytest.mark.slow
def test_bad_input(joint):
    estimator = logit(SKEWED, fixed={"x": 1.0})
    search = functools.partial(dg.profile_intervals, estimator, SKEWED)
    refusals = {
        "estimator itself.*not Fit": lambda: dg.profile_intervals(estimator.fit(SKEWED), SKEWED),
        "not PseudoLikelihood": lambda: dg.profile_intervals(
            dg.PseudoLikelihood(estimator.game), SKEWED
        ),
        "'x' is fixed": lambda: search("x"),
        "parameter 'z'": lambda: search("z"),
        "its label": lambda: search(lambda p: p["x"]),
        "returns 2 numbers": lambda: search({"both": lambda p: jnp.ones(2)}),
        "NaN or infinite at every start": lambda: search({"bad": lambda p: jnp.nan * p["x"]}),
        "between 0 and 1": lambda: search("Intercept", 95),
        "two names": lambda: search(joint=True),
        "cannot run under": lambda: jax.jit(lambda m: dg.profile_intervals(estimator, m))(SKEWED),
        "level of 0.95": lambda: joint.conf_int("x", 0.9),
        "several sets": joint.conf_int,
        "joint=True": lambda: dg.plot.region(search()),
    }
    for message, call in refusals.items():
        with pytest.raises(dg.DataError, match=message):
            call()
