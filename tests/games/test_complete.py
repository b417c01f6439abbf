import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import diffgames as dg
from benchmarks.studies.complete import entry_game, frequencies, repeated, weighted
from diffgames.experiments.designs.complete import complete_entry
from diffgames.games.drawn import Law

COUNT = 40_000


def assert_near(probabilities, shares, draws=COUNT):
    probabilities = np.ravel(probabilities)
    errors = np.sqrt(probabilities * (1 - probabilities) / draws)
    assert np.all(np.abs(probabilities - shares) <= 4 * errors + 1e-4)


def pair(rule, **options):
    _, market = entry_game(2)
    payoff = dg.LinearPayoff(market, shared=["size", "cost"])
    game = dg.CompleteInformationGame(payoff, "action", rule, **options)
    values = {name: 1.0 for name in game.params if "selection" in name or "effect" in name}
    return game.with_params(values), market


def with_effects(game, first, second):
    # The intercepts put much of the mass where both players respond.
    centres = {"A.Intercept": -0.4 * first, "B.Intercept": -0.6 * second}
    return game.with_params(centres | {"A.rivals": first, "B.rivals": second})


@pytest.mark.parametrize(
    ("rule", "effect"),
    [
        (dg.LogitSelection(["pure", "joint_profit", "nash_product", "dominated"]), False),
        pytest.param(dg.NearestTo([0.9, 0.4]), False, marks=pytest.mark.slow),
        pytest.param(dg.BestFor("B"), True, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_exact_probabilities_match_solving_each_drawn_game(rule, effect):
    blank, market = pair(rule, market_effect=effect)
    for effects in [(-2.0, -3.0), (2.5, 1.5), (-2.0, 3.0)]:
        game = with_effects(blank, *effects)
        exact = game.probabilities(market)
        assert exact.sum() == pytest.approx(1, abs=1e-9)
        assert_near(exact, frequencies(game, market, COUNT))


def test_a_first_mover_and_an_absent_rival_have_closed_forms():
    blank, market = pair(dg.BestFor("A"))
    game, cdf = with_effects(blank, -2.0, -3.0), stats.norm.cdf
    neither, both = cdf(-0.8) * cdf(-1.8), cdf(-1.2) * cdf(-1.2)
    only_first = cdf(0.8) * cdf(1.2)
    expected = [neither, 1 - neither - both - only_first, only_first, both]
    np.testing.assert_allclose(np.ravel(game.probabilities(market)), expected, atol=1e-12)
    alone = game.probabilities(market.without("B"))
    np.testing.assert_allclose(np.ravel(alone), [cdf(-0.8), 0, cdf(0.8), 0], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("players", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_simulated_and_reweighted_probabilities_match_plain_simulation(players):
    game, market = entry_game(players, draws=4096, market_effect=players == 2)
    proposal = game.with_params({"rivals": -1.3, "selection.pure": 0.0})
    if players == 2:
        game = game.with_params({"market_effect": 0.8})
        proposal = proposal.with_params({"market_effect": 1.0})
    plain = frequencies(game, market, COUNT)
    assert_near(game.probabilities(market), plain, 10_000)
    assert_near(weighted(game, proposal, repeated(market, 200), 256).mean(0), plain, 20_000)


def test_the_papers_design_has_its_reference_probabilities():
    design = complete_entry()
    levels = 1 + stats.norm.ppf((np.arange(20) + 0.5) / 20)
    grid = np.stack(np.meshgrid(levels, levels), axis=-1).reshape(400, 2)
    markets = design.sampler(jax.random.key(0), 400).with_term("x", lambda _: grid)
    means = design.game.probabilities(markets).mean(0)
    np.testing.assert_allclose(means.ravel(), [0.237, 0.369, 0.367, 0.027], atol=0.004)


@pytest.mark.slow
@pytest.mark.parametrize(("players", "shock_per"), [(2, "profile"), (3, "action")])
def test_simulated_derivatives_match_differences(players, shock_per):
    game, market = entry_game(players, draws=8192 if players == 2 else 2048, shock_per=shock_per)

    def entry(shift):
        moved = {"rivals": -1.5 + shift, "selection.pure": -1.0 + shift}
        return game.with_params(moved).choice_probabilities(market)[0, :, 1].sum()

    value_and_slope = jax.jit(jax.value_and_grad(entry))
    expected = float(value_and_slope(0.25)[0] - value_and_slope(-0.25)[0]) / 0.5
    assert expected > 0.1 and value_and_slope(0.0)[1] == pytest.approx(expected, rel=0.1)


@pytest.mark.slow
def test_three_actions_and_an_absent_rival_give_a_multinomial_probit():
    market = dg.Markets.from_arrays(np.zeros((1, 2)), np.ones((1, 2, 1)), n_actions=3)
    game = dg.CompleteInformationGame(
        dg.LinearPayoff(market), selection=dg.BestFor(market.players[0])
    )
    chances = game.choice_probabilities(market.without(market.players[1]))[0]
    np.testing.assert_allclose(chances, [[0.25, 0.375, 0.375], [1, 0, 0]], atol=0.02)


def test_the_density_with_factors_is_the_multivariate_normal():
    random = np.random.default_rng(0)
    mean, factors, gains = (random.normal(size=shape) for shape in [4, (2, 4), (4, 5)])
    found = Law(jnp.array(mean), jnp.array(factors), jnp.ones(4, bool)).log_density(gains)
    expected = stats.multivariate_normal(mean, np.eye(4) + factors.T @ factors).logpdf(gains.T)
    np.testing.assert_allclose(found - 2 * np.log(2 * np.pi), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("firm", "log_likelihood", "rivals"),
    [("WalMart", -1278.7751, -0.3957), ("Kmart", -1277.8040, -0.3823)],
)
def test_walmart_and_kmart(reference, firm, log_likelihood, rivals):
    markets = dg.Markets.from_table(
        reference / "data/jia2008_walmart_kmart/jiadata2R.csv",
        [
            "WalMart ~ population + SPC + urban + dBenton + southern",
            "Kmart ~ population + SPC + urban + MidWest",
        ],
    )
    payoff = dg.LinearPayoff(markets, shared=["population", "SPC", "urban", "rivals"])
    game = dg.CompleteInformationGame(payoff, "action", dg.BestFor(firm))
    fit = dg.MaximumLikelihood(game).fit(markets)
    assert fit.converged
    assert (float(fit.log_likelihood), fit["rivals"]) == pytest.approx(
        (log_likelihood, rivals), abs=1e-4
    )


def test_wrong_pairings_and_sizes_name_what_works(markets, game):
    complete = dg.CompleteInformationGame(game.payoff)
    with pytest.raises(dg.DataError, match="Use SimulatedMoments"):
        dg.MaximumLikelihood(complete)
    with pytest.raises(dg.DataError, match="Use SimulatedMoments"):
        dg.GMM(complete).fit(markets)
    with pytest.raises(dg.DataError, match="Did you mean 'profile'"):
        dg.CompleteInformationGame(game.payoff, "profiles")
    six = dg.Markets.from_arrays(np.zeros((1, 6)), np.ones((1, 6, 1)), n_actions=2)
    with pytest.raises(dg.DataError, match="5 players with 2"):
        dg.CompleteInformationGame(dg.LinearPayoff(six)).probabilities(six)
