"""Counterfactuals, marginal effects and predictions where no rule chooses the equilibrium."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import diffgames as dg
from benchmarks import datasets

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")]
N = 1000


@pytest.fixture(scope="module")
def coin():
    design, game = datasets.coin()
    markets = design.draw(0, N)
    return markets, dg.MaximumLikelihood(game).fit(markets)


def stable(params, x, shift=0.0):
    """By brute force: replies in turn, from either corner, reach the two stable equilibria."""
    alone, found = params["Intercept"] + shift + params["x"] * np.asarray(x), []
    for first in (np.zeros(len(x)), np.ones(len(x))):
        for _ in range(3000):
            second = expit(alone[:, 1] + params["rivals"] * first)
            first = expit(alone[:, 0] + params["rivals"] * second)
        found.append(np.column_stack([first, second]))
    return np.array(found)


def x_of(markets):
    return np.asarray(markets.covariates[:, :, 1])


def holding(fit, game):
    """A fit that holds this game, whose own further parameters are fixed."""
    names, size = game.param_names(), len(game.param_names())
    return dg.Fit(
        **vars(fit)
        | dict(game=game, names=names, estimates=game.param_vector(), fixed=names[1:])
        | dict(covariance=jnp.zeros((size, size)).at[0, 0].set(1e-12))
    )


def test_the_range_is_the_mean_of_each_markets_least_and_greatest(coin):
    markets, fit = coin
    touched = np.arange(N) % 2 == 0
    changed = markets.with_term("x", lambda x: x + 0.5 * touched[:, None], player="A")
    with pytest.warns(dg.DiffgamesWarning, match=r"range\(name\)"):
        result = dg.counterfactual(fit, markets, changed)
    before, after = (stable(fit.params, x_of(each)) for each in (markets, changed))
    for name, outcome in {"B": lambda p: p[..., 1], "count[2]": lambda p: p.prod(-1)}.items():
        old, new = outcome(before), outcome(after)
        ends = [np.mean(touched * x) for x in (new.min(0) - old.max(0), new.max(0) - old.min(0))]
        assert result.range(name) == pytest.approx(ends, abs=1e-5)
        assert result.conf_int(name)[0] < ends[0] < ends[1] < result.conf_int(name)[1]
    assert np.isnan([result["B"], result.std_error("B")]).all()
    assert f"B, {result.range('B')[0]:.4f} to" in str(dg.table([result]))
    assert result.to_frame().loc["B", "greatest"] == result.range("B")[1]


def test_a_narrow_range_gives_its_middle_and_the_truth_lies_in_a_wide_one(coin):
    markets, fit = coin
    result = dg.counterfactual(fit, markets, markets.without("A"))
    low, high = result.range("count[0]")
    assert 0 < high - low <= result.std_error("count[0]")
    assert result["count[0]"] == pytest.approx((low + high) / 2)
    truth = datasets.coin()[0].game.choice_probabilities
    true = np.mean(truth(markets.without("A"))[:, 1, 1] - truth(markets)[:, 1, 1])
    assert result.range("B")[0] < true < result.range("B")[1]


def test_no_change_is_no_change(coin):
    markets, fit = coin
    result = dg.counterfactual(fit, markets, markets)
    assert result.range("A") == pytest.approx((0, 0), abs=1e-12)
    assert result["A"] == pytest.approx(0, abs=1e-12)


def test_under_jit_the_result_is_the_same_with_or_without_several(coin):
    markets, fit = coin
    alone = jax.jit(lambda fit: dg.counterfactual(fit, markets, markets.without("A")))
    weak = dg.MaximumLikelihood(fit.game).fit(datasets.coin(rivals=-2.0)[0].draw(0, N))
    for each in (fit, weak):
        traced, plain = alone(each), dg.counterfactual(each, markets, markets.without("A"))
        assert traced.conf_int("B") == pytest.approx(plain.conf_int("B"))
    assert plain.range("B") == (plain["B"], plain["B"]) and "several" not in str(plain)


def test_marginal_effects_range_over_each_equilibriums_slope(coin):
    markets, fit = coin
    effects, rivals = dg.marginal_effects(fit, markets, ["x"]), fit["rivals"]
    chances = stable(fit.params, x_of(markets))
    own, other = np.moveaxis(chances * (1 - chances), -1, 0)
    direct = fit["x"] * own
    for name, slopes in {
        "A.x": direct / (1 - rivals**2 * own * other),
        "A.x.direct": direct,
    }.items():
        expected = slopes.min(0).mean(), slopes.max(0).mean()
        assert effects.range(name) == pytest.approx(expected, rel=1e-3)


def test_each_order_and_each_market_effect_has_its_own_choice(coin):
    markets, fit = coin
    markets = jax.tree.map(lambda leaf: leaf[:40] if leaf.ndim else leaf, markets)
    payoff, x = fit.game.payoff, x_of(markets)
    apart = expit(fit["Intercept"] + fit["x"] * x[:, 1]).mean()

    mixed = dg.SequentialGame(payoff, ["A = B", "A > B"])
    result = dg.counterfactual(holding(fit, mixed), markets, markets.without("A"))
    second = dg.SequentialGame(payoff, ["A > B"]).choice_probabilities(markets)[:, 1, 1].mean()
    tied = stable(fit.params, x)[:, :, 1]
    expected = [apart - (float(second) + end.mean()) / 2 for end in (tied.max(0), tied.min(0))]
    assert result.range("B") == pytest.approx(expected, abs=1e-6) and expected[0] < expected[1]

    effect = dg.BayesianGame(payoff, market_effect=True).with_params({"market_effect": 0.5})
    result = dg.counterfactual(holding(fit, effect), markets, markets.without("A"))
    shifts = np.linspace(-2, 2, 81)
    weights = np.exp(-2 * shifts**2) / np.exp(-2 * shifts**2).sum()
    each = stable(fit.params, np.tile(x, (81, 1)), shifts.repeat(40)[:, None])[:, :, 1]
    width = weights @ np.ptp(each, axis=0).reshape(81, 40).mean(1)
    assert np.ptp(result.range("B")) == pytest.approx(width, rel=0.05)


def test_the_incumbents_range_is_that_of_its_extreme_equilibria(coin):
    design = dg.designs.incumbent_entry()
    game = design.game.with_params(design.params | {"Intercept": -2.5, "rivals": 1.5})
    markets = design.draw(0, 100)
    result = dg.counterfactual(holding(coin[1], game), markets, params={"rivals": 0.0})
    after = float(game.with_params({"rivals": 0.0}).entry_probabilities(markets).mean())
    low, high = np.mean(np.asarray(game.equilibrium_bounds(markets)), 0)
    assert result.range("entry") == pytest.approx((after - high, after - low)) and low < high


def test_a_list_that_is_not_proved_complete_is_said_to_be(coin):
    markets = dg.designs.market_effect_entry().draw(0, 20)
    params = {"Intercept": 3.0, "size": 1.0, "cost": -1.0, "rivals": -6.0}
    game = dg.BayesianGame(dg.LinearPayoff(markets, list(params))).with_params(params)
    result = dg.counterfactual(holding(coin[1], game), markets, params={"size": 0.0})
    assert "In up to 20 markets the list of equilibria is not proved complete" in str(result)


def test_predictions_are_withheld_where_there_are_several(coin):
    markets, fit = coin
    several = np.asarray(fit.game.equilibria(markets).count) > 1
    with pytest.warns(dg.DiffgamesWarning, match=f"{several.sum()} of {N} markets"):
        predicted = fit.predict(markets)
    np.testing.assert_array_equal(predicted["A"].isna(), several)
    assert predicted.attrs["several_equilibria"] == several.sum()
    assert dg.outcome_table(fit, markets).sum().tolist() == pytest.approx([(~several).sum()] * 2)
    with pytest.warns(dg.DiffgamesWarning, match="several equilibria before or after"):
        assert np.isnan(dg.rival_response(fit, markets, "B", 0.01, at_means=False)["A"])
