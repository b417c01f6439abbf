"""Predictions, criteria and tests between fits, against the closed forms of a plain logit."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import diffgames as dg

# With a dummy, a logit's fitted probabilities are each group's share: 30 of 100, and 60 of 100.
TABLE = pd.DataFrame(
    {
        "y": np.repeat([1, 0, 1, 0], [30, 70, 60, 40]),
        "x": np.repeat([0, 1], 100),
        "z": np.random.default_rng(0).integers(2, size=200),
    },
    index=pd.Index([f"town {k}" for k in range(200)], name="town"),
)


def logit(formula="y ~ x", table=TABLE, **options):
    markets = dg.Markets.from_table(table, formula)
    game = dg.BayesianGame(dg.LinearPayoff(markets))
    return dg.MaximumLikelihood(game, **options).fit(markets), markets


def by_group(column):
    """Each row's log-likelihood."""
    shares = TABLE.groupby(column).y.transform("mean")
    return np.log(np.where(TABLE.y, shares, 1 - shares))


@pytest.mark.slow
def test_predictions_and_criteria_are_a_plain_logits():
    fit, markets = logit()
    expected = TABLE.groupby("x").y.transform("mean").to_frame()
    pd.testing.assert_frame_equal(fit.predict(markets), expected)
    new = pd.DataFrame({"x": [0.5, np.nan, 1.0], "z": 0}, index=[7, 8, 9])
    with pytest.warns(dg.DiffgamesWarning, match="missing"):
        found = fit.predict(new).y.to_dict()
    assert found == pytest.approx({7: special.expit(special.logit([0.3, 0.6]).mean()), 9: 0.6})
    deviance = -2 * by_group("x").sum()
    np.testing.assert_allclose([fit.aic, fit.bic], deviance + np.array([4, 2 * np.log(200)]))
    assert f"{deviance + 4:.3f}" in dg.table(fit, criteria=True).to_text()
    np.testing.assert_allclose(dg.outcome_table(fit, markets), [[110, 110], [90, 90]])


def test_a_long_table_is_labelled_by_its_markets_and_no_index_is_anothers():
    long = TABLE.assign(route=np.arange(200)[::-1], firm="y")
    markets = dg.Markets.from_table(long, "y ~ x", market="route", player="firm")
    assert markets.labels.index().equals(pd.Index(long.route))
    same, first, second = jax.jit(lambda m: m), logit()[1], logit(table=TABLE[::-1])[1]
    assert same(first).labels.index().equals(TABLE.index)
    assert same(second).labels.index() is None


@pytest.mark.slow
def test_the_likelihood_ratio_is_the_g_test():
    test = dg.likelihood_ratio_test(logit(fixed={"y.x": 0.0})[0], logit()[0])
    expected = stats.chi2_contingency([[30, 70], [60, 40]], False, "log-likelihood")
    np.testing.assert_allclose([test.statistic, test.p_value], expected[:2], rtol=1e-7)
    assert "<p>Likelihood ratio test" in test._repr_html_()


@pytest.mark.slow
def test_weights_divide_the_likelihood_ratio_by_their_design_effect():
    weights = np.tile([1.0, 4.0], 100)
    markets = dg.Markets.from_table(TABLE, "y ~ 1", weights=weights)
    game = dg.BayesianGame(dg.LinearPayoff(markets))
    held, full = (
        dg.MaximumLikelihood(game, fixed=x).fit(markets) for x in ({"y.Intercept": 0}, {})
    )
    # Kish's effect of unequal weights, as both have the same share of 45% who act.
    expected = 400 * (np.log(2) - stats.entropy([0.45, 0.55])) / (np.mean(weights**2) / 2.5**2)
    test = dg.likelihood_ratio_test(held, full)
    np.testing.assert_allclose(
        [test.statistic, test.p_value], [expected, stats.chi2.sf(expected, 1)]
    )


@pytest.mark.slow
def test_no_market_effect_is_tested_at_its_boundary(design):
    markets = design.draw(0, 400)
    game = dg.BayesianGame(dg.LinearPayoff(markets, ["size", "cost", "rivals"]), market_effect=True)
    markets = game.with_params(design.params | {"market_effect": 1.0}).simulate(markets, 1)
    full = dg.MaximumLikelihood(game).fit(markets)
    for fixed, fewer in (({}, 0), ({"size": 1.0}, 1)):
        held = dg.MaximumLikelihood(design.estimator.game, fixed=fixed).fit(markets)
        ratio = 2 * float(full.log_likelihood - held.log_likelihood)
        expected = (stats.chi2.sf(ratio, 1 + fewer) + fewer * stats.chi2.sf(ratio, 1)) / 2
        assert ratio > 0.01
        np.testing.assert_allclose(dg.likelihood_ratio_test(held, full).p_value, expected)


def test_vuongs_test_first_asks_whether_the_games_differ():
    # In a balanced table, neither term matters much, so each gap is nearly one score's.
    table = pd.DataFrame({"x": np.repeat([0, 1], 200), "z": np.tile(np.repeat([0, 1], 100), 2)})
    table["y"] = np.tile(np.arange(100), 4) < np.repeat([47, 47, 53, 53], 100)
    (first, markets), (second, others) = logit(table=table), logit("y ~ z", table)
    test = dg.vuong_test(first, second, (markets, others))
    # The squared gaps add up to Pearson's statistic for x, whose null is two squared normals.
    np.testing.assert_allclose(test.parts["variance"].p_value, stats.chi2.sf(1.44, 2), rtol=0.01)
    assert test.p_value == max(part.p_value for part in test.parts.values())


def test_vuongs_statistic_is_the_t_ratio_of_the_gaps():
    (first, markets), (second, others) = logit(), logit("y ~ z")
    gaps = by_group("x") - by_group("z")
    test = dg.vuong_test(first, second, (markets, others))
    assert test.statistic == pytest.approx(gaps.mean() / gaps.std() * 200**0.5)
    with pytest.raises(dg.DataError, match="same probabilities"):
        dg.vuong_test(first, first, markets)
    with pytest.raises(dg.DataError, match="not the markets"):
        dg.vuong_test(first, first, markets.with_actions(markets.actions[::-1]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(table=TABLE[1:]), "different markets"),
        (dict(table=TABLE.assign(y=np.roll(TABLE.y, 1))), "different markets"),
        (dict(where=np.arange(200) > 0), "set different markets aside"),
        ({}, "more free parameters"),
    ],
)
def test_fits_that_cannot_be_compared_are_refused(options, message):
    with pytest.raises(dg.DataError, match=message):
        dg.likelihood_ratio_test(logit()[0], logit(**options)[0])


def test_results_show_as_tables_in_a_notebook():
    shown = dg.Estimates(("<b>",), np.ones(1), np.eye(1))._repr_html_()
    assert "<td>&lt;b&gt;</td><td>1.0000</td>" in shown
