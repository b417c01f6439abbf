"""Like firms, and their entry thresholds."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import diffgames as dg

SIZE = ["TPOP", "OPOP", "NGRW", "PGRW", "OCTY"]
DESIGN = dg.designs.like_firms()


@pytest.fixture(scope="module")
def towns():
    return DESIGN.draw(0, 400)


@pytest.fixture(scope="module")
def ordered(towns):
    return dg.MaximumLikelihood(dg.SymmetricEntryGame(towns)).fit(towns)


@pytest.fixture(scope="module")
def tires(reference):
    return pd.read_csv(reference / "data/bresnahan_reiss1991_tires/tire_dealers.csv")


@pytest.mark.slow
def test_it_is_an_ordered_probit(towns):
    index = np.asarray(towns.covariates[:, 0]) @ [-1.0, 1.0, 0.5]
    at_least = np.c_[np.ones(400), stats.norm.cdf(index[:, None] - [0, 1, 2]), np.zeros(400)]
    np.testing.assert_allclose(DESIGN.game.probabilities(towns), -np.diff(at_least), atol=1e-14)


@pytest.mark.slow
def test_thresholds_of_a_term_have_a_closed_form(towns, ordered):
    income = float(towns.covariates[:, 0, 2].mean())

    def second(p):
        return -(p["Intercept"] + p["income"] * income + p["rivals[2]"]) / p["people"]

    found, expected = (
        dg.entry_thresholds(ordered, towns, "people"),
        dg.delta_method(ordered, second),
    )
    assert found["threshold[2]"] == pytest.approx(expected.estimate) == 2 * found["per_firm[2]"]
    assert found.std_error("threshold[2]") == pytest.approx(expected.std_error())
    assert found["ratio[2]"] == pytest.approx(found["per_firm[2]"] / found["per_firm[1]"])
    traced = jax.jit(lambda fit, markets: dg.entry_thresholds(fit, markets, "people"))
    assert traced(ordered, towns).test.p_value == pytest.approx(float(found.test.p_value))
    assert found.test.p_value > 0.01 and "proportional" in repr(found)
    drawn = dg.plot.entry_thresholds(found).axes[1].lines[0].get_ydata()
    np.testing.assert_allclose(drawn, found.estimates[3:6])


@pytest.mark.slow
def test_a_ratio_is_tested_against_1(towns, ordered):
    found = dg.entry_thresholds(ordered, towns, "people")
    printed = {line.split()[0]: line.split() for line in repr(found).splitlines() if line}
    for name, null in [("per_firm[2]", 0), ("ratio[2]", 1), ("ratio[3]", 1)]:
        z = (found[name] - null) / found.std_error(name)
        p_value, row = 2 * stats.norm.sf(abs(z)), found.to_frame().loc[name]
        assert [row.estimate, row.z, row.p_value] == pytest.approx([found[name], z, p_value])
        assert printed[name][3:5] == [f"{z:.2f}", f"{p_value:.3f}"]
    table = dg.table(found, names=["ratio[2]"], stars=True).to_text().splitlines()
    assert "*" not in table[2] and table[-1] == "Each ratio is tested against 1."


@pytest.mark.slow
def test_the_marginal_effect_is_that_of_the_mean_number_of_firms(towns, ordered):
    index = np.asarray(towns.covariates[:, 0]) @ ordered.estimates[:3]
    cuts = index[:, None] + np.cumsum([0.0, *ordered.estimates[3:]])
    # The mean is the sum over n of the probability of at least n.
    expected = ordered["people"] * stats.norm.pdf(cuts).sum(1).mean()
    effects = dg.marginal_effects(ordered, towns, ["people"])
    assert effects.names == ("firms.people",) and effects.estimate == pytest.approx(expected)
    grown = dg.counterfactual(ordered, towns, towns.with_term("people", lambda x: x + 1e-5))
    assert effects.std_error() == pytest.approx(grown.std_error("firms") / 1e-5, rel=1e-3)


@pytest.mark.slow
def test_other_estimators_and_what_follows_a_fit_pool_the_counts(towns, tmp_path):
    game = dg.SymmetricEntryGame(towns, most=2)
    fit = dg.MaximumLikelihood(game).fit(towns)
    assert fit.diagnostics["pooled"] == np.sum(towns.actions == 3)
    for estimator in (dg.GMM, dg.SieveMinimumDistance):
        other = estimator(game).fit(towns)
        assert other.converged and np.all(np.abs(other.estimates - fit.estimates) < fit.std_errors)
    grown = dg.counterfactual(fit, towns, towns.with_term("people", lambda x: x + 1))
    assert grown["firms"] == pytest.approx(grown["count[1]"] + 2 * grown["count[2]"])
    assert len(dg.plot.calibration(fit, towns).axes[1].patches) == 6
    fit.save(tmp_path / "fit")
    assert dg.load(tmp_path / "fit").game.log_likelihood(towns).sum() == pytest.approx(
        float(fit.log_likelihood)
    )


@pytest.mark.slow
def test_with_no_fixed_steps_the_default_start_reaches_the_maximum():
    random = np.random.default_rng(0)
    people = random.lognormal(0.5, 1.0, 600)

    def cuts(params):
        return people[:, None] * np.cumsum(params[:3]) + params[3]

    truth = np.array([1.5, -0.6, -0.4, -1.5])
    firms = np.sum(cuts(truth) > random.normal(size=(600, 1)), axis=1)

    def loss(params):
        at_least = np.c_[np.ones(600), stats.norm.cdf(cuts(params)), np.zeros(600)]
        return -np.log(np.maximum(-np.diff(at_least)[np.arange(600), firms], 1e-300)).sum()

    best = optimize.minimize(loss, truth, method="Nelder-Mead", tol=1e-8)
    towns = dg.Markets.from_table({"n": firms, "people": people}, "n ~ people")
    game, fixed = (
        dg.SymmetricEntryGame(towns, size="people"),
        ["fixed.rivals[2]", "fixed.rivals[3]"],
    )
    fit = dg.MaximumLikelihood(game, fixed=dict.fromkeys(fixed, 0.0)).fit(towns)
    assert fit.converged
    np.testing.assert_allclose(fit.estimates[:4], best.x, atol=1e-5)


def test_the_tire_dealers_as_an_ordered_probit(tires):
    towns = dg.Markets.from_table(tires, "TIRE ~ log(TPOP) + ELD + PINC")
    fit = dg.MaximumLikelihood(dg.SymmetricEntryGame(towns, most=5)).fit(towns)
    assert fit.log_likelihood == pytest.approx(-258.898, abs=1e-3)
    expected = [0.5826, 1.2922, -3.965, 0.0442, -0.8949, -0.8256, -0.5877, -0.4012]
    np.testing.assert_allclose(fit.estimates, expected, atol=1e-4)

    def first(p):
        others = p["Intercept"] + p["ELD"] * tires.ELD.mean() + p["PINC"] * tires.PINC.mean()
        return jax.numpy.exp(-others / p["log(TPOP)"])

    found, by_hand = dg.entry_thresholds(fit, towns, "TPOP"), dg.delta_method(fit, first)
    assert found["threshold[1]"] == pytest.approx(by_hand.estimate)
    assert found.std_error("threshold[1]") == pytest.approx(by_hand.std_error())
    with pytest.warns(dg.DiffgamesWarning, match="or do not exist"):
        assert np.isnan(dg.entry_thresholds(fit, towns, "ELD").estimates).all()


def test_the_tire_dealers_in_the_papers_form(tires):
    towns = dg.Markets.from_table(tires, "TIRE ~ ELD + PINC + LNHDD + FFRAC + LANDV", keep=SIZE)
    game = dg.SymmetricEntryGame(towns, most=5, size=SIZE, costs="LANDV")
    fit = dg.MaximumLikelihood(game).fit(towns)
    assert "fitted size is not positive: 2" in fit.summary()
    assert fit.converged and fit.log_likelihood == pytest.approx(-263.091, abs=1e-3)
    assert fit["rivals[4]"] == 0 and np.isnan(fit.conf_int("rivals[4]")).all()
    found = dg.entry_thresholds(fit, towns, "TPOP")
    np.testing.assert_allclose(found.estimates[:5], [0.49, 1.78, 3.41, 4.74, 6.10], atol=0.005)
    assert np.isfinite(found.std_errors).all()


def test_a_size_so_negative_that_rivals_raise_profit_leaves_no_standard_errors(tires):
    towns = dg.Markets.from_table(tires, "TIRE ~ ELD + PINC + LNHDD + FFRAC + LANDV", keep=SIZE)
    game = dg.SymmetricEntryGame(towns, most=5, size=SIZE, costs="LANDV")
    # With no fixed step, the fifth firm's effect on profit has the sign of minus the size.
    with pytest.warns(dg.DiffgamesWarning, match="a further rival raises profit"):
        fit = dg.MaximumLikelihood(game, fixed={"size.OPOP": -3.0, "fixed.rivals[5]": 0.0}).fit(
            towns
        )
    assert fit.status == dg.Status.SEVERAL_EQUILIBRIA and np.isnan(fit.std_error("PINC"))
    slopes = [1.0, *(fit[f"size.{name}"] for name in SIZE[1:])]
    assert fit.diagnostics["rising_profits"] == np.sum(tires[SIZE] @ np.array(slopes) < 0) > 0


def test_bad_input(towns, ordered, fit, markets):
    def fitted(counts, **options):
        towns = dg.Markets.from_table({"n": counts, "x": [0.0, 3.0, 2.0, 5.0]}, "n ~ x")
        return dg.MaximumLikelihood(dg.SymmetricEntryGame(towns, **options)).fit(towns)

    refusals = {
        "is -1 in market 1.*must be 0, 1": lambda: fitted([-1, 0, 1, 2]),
        "is 1.5 in market 2.*must be 0, 1": lambda: fitted([0, 1.5, 1, 2]),
        "No market has 3 firms.*most=2": lambda: fitted([0, 1, 2, 4]),
        "No market has 3 firms.*Pool": lambda: fitted([0, 1, 2, 2], most=3),
        "No market has 0 firms.*recode": lambda: fitted([1, 1, 2, 2]),
        "'x' is not positive in 1 markets. Drop": lambda: fitted([0, 1, 2, 2], size="x"),
        "costs= needs size=": lambda: fitted([0, 1, 2, 2], costs="x"),
        "one formula": lambda: dg.SymmetricEntryGame(markets),
        "fit of a SymmetricEntryGame": lambda: dg.entry_thresholds(fit, markets, "size"),
        "Name the measure of size": lambda: dg.entry_thresholds(ordered, towns),
        "term or column": lambda: dg.entry_thresholds(ordered, towns, "peple"),
    }
    for message, call in refusals.items():
        with pytest.raises(dg.DataError, match=message):
            call()
