"""`where=`, and what a fit does about several equilibria when no rule is named."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffgames as dg
from benchmarks import datasets

pytestmark = pytest.mark.slow
quietly = pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
silently = pytest.mark.filterwarnings("error::diffgames.DiffgamesWarning")
N = 1000


@pytest.fixture(scope="module")
def coin():
    design, game = datasets.coin()
    return design.draw(0, N), game


def several(game, markets):
    return np.asarray(game.equilibria(markets).found).sum(1) > 1


def take(markets, mask):
    return jax.tree.map(lambda leaf: leaf[np.asarray(mask)] if leaf.ndim else leaf, markets)


def assert_same(one, other):
    assert one.converged and other.converged
    np.testing.assert_allclose(one.estimates, other.estimates, rtol=1e-6)
    np.testing.assert_allclose(one.covariance, other.covariance, rtol=1e-5)


@silently
@pytest.mark.parametrize("estimator", [dg.MaximumLikelihood, dg.GMM])
def test_unique_markets_recover_the_coin_design(coin, estimator):
    markets, game = coin
    fit = estimator(game).fit(markets)
    assert fit.converged and abs(fit["rivals"] + 5) < 2.5 * fit.std_error("rivals")
    assert fit.diagnostics["set_aside"] == N - fit.used.sum() > several(fit.game, markets).sum() > 0
    assert not (several(fit.game, markets) & fit.used).any() and "set aside" in str(fit)
    assert not fit.influence[~fit.used].any()
    assert_same(fit, estimator(game, where=fit.used).fit(markets))


@silently
def test_the_sieve_estimator_assumes_no_rule_either(coin):
    markets, game = coin
    fit = dg.SieveMinimumDistance(game).fit(markets)
    assert fit.converged and abs(fit["rivals"] + 5) < 2.5 * fit.std_error("rivals")
    assert 0 < several(fit.game, markets).sum() == (several(fit.game, markets) & ~fit.used).sum()


@silently
def test_a_named_rule_uses_every_market(coin):
    markets, game = coin
    path = dg.BayesianGame(game.payoff, selection=dg.BestReplyPath())
    fit = dg.MaximumLikelihood(path).fit(markets)
    # The rule is wrong here, which makes rivals look weaker.
    assert fit.converged and fit.used.all() and fit["rivals"] > -4.7
    assert fit.diagnostics["multiple_equilibria"] == several(fit.game, markets).sum() > 0
    unnamed = game.with_params(fit.params)
    np.testing.assert_array_equal(unnamed.probabilities(markets), fit.game.probabilities(markets))


def test_a_mask_sets_nothing_aside_and_fails_on_several_equilibria(coin):
    markets, game = coin
    with pytest.warns(dg.DiffgamesWarning, match="No selection rule was named"):
        fit = dg.MaximumLikelihood(game, where=np.arange(N) >= 0).fit(markets)
    assert fit.status == dg.Status.SEVERAL_EQUILIBRIA and fit.used.all()
    assert np.isnan(fit.std_errors).all() and np.isfinite(fit.estimates).all()
    assert f"{several(fit.game, markets).sum()} of the markets" in fit.message


@silently
def test_the_remedy_for_a_test_between_fits_works(coin):
    markets, game = coin
    options = [dict(fixed={"rivals": -5.5}), {}]
    first, second = (dg.MaximumLikelihood(game, **own).fit(markets) for own in options)
    with pytest.raises(dg.DataError, match=r"where=first.used & second.used\."):
        dg.likelihood_ratio_test(first, second)
    both = first.used & second.used
    first, second = (dg.MaximumLikelihood(game, where=both, **own).fit(markets) for own in options)
    test = dg.likelihood_ratio_test(first, second)
    assert test.statistic == pytest.approx(2 * (second.log_likelihood - first.log_likelihood))


@silently
def test_an_estimate_just_short_of_several_equilibria_sets_aside_those_near(coin):
    markets, game = datasets.coin(rivals=-3.85)[0].draw(0, N), coin[1]
    fit = dg.MaximumLikelihood(game).fit(markets)
    assert fit.diagnostics["multiple_equilibria"] == 0 < fit.diagnostics["set_aside"]


@silently
def test_far_from_multiplicity_nothing_changes_and_nothing_warns(coin):
    markets, game = datasets.coin(rivals=-2.0)[0].draw(0, N), coin[1]
    path = dg.BayesianGame(game.payoff, selection=dg.BestReplyPath())
    plain, unique = (dg.MaximumLikelihood(each).fit(markets) for each in (path, game))
    assert_same(plain, unique)
    assert unique.diagnostics["set_aside"] == 0 and "set aside" not in str(unique)


@quietly
def test_unique_markets_under_jit_vmap_and_grad(coin):
    markets, game = coin
    estimator, other = dg.MaximumLikelihood(game), datasets.coin()[0].draw(1, N)
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), markets, other)
    lowered = jax.jit(jax.vmap(estimator.fit)).lower(batch)
    fits = lowered.compile()(batch)
    for k, sample in enumerate((markets, other)):
        assert_same(jax.tree.map(lambda leaf, k=k: leaf[k], fits), estimator.fit(sample))

    def slope(scale):
        return estimator.fit(markets.with_term("x", lambda x: scale * x))["x"]

    assert jax.jit(jax.grad(slope))(1.0) == pytest.approx(-estimator.fit(markets)["x"], rel=1e-6)


def test_the_rounds_share_one_copy_of_the_optimiser(coin):
    markets, game = coin
    named = dg.BayesianGame(game.payoff, selection=dg.BestFor("A"))  # has no rounds by default
    programs = (
        str(jax.make_jaxpr(dg.MaximumLikelihood(named, where=where).fit)(markets))
        for where in (None, "unique")
    )
    once, rounds = (program.count("eigh") for program in programs)
    assert rounds == once > 0


@quietly
def test_every_form_of_where_equals_dropping_the_rest(markets, game):
    random = np.random.default_rng(0)
    markets = markets.with_weights(random.uniform(0.5, 2, 400))
    markets = dataclasses.replace(markets, clusters=jnp.arange(400) // 4)
    keep = np.asarray(markets.covariates[:, 0, 1] > -0.5) & (np.arange(400) > 40)
    dropped = take(markets, keep)
    expected = dg.MaximumLikelihood(game).fit(dropped)
    # A kept column wins, whatever its name.
    markets = markets.with_column("unique", keep)
    for where in (keep, "unique", lambda each: each.columns["unique"] > 0):
        fit = dg.MaximumLikelihood(game, where=where).fit(markets)
        assert_same(fit, expected)
        assert fit.diagnostics["set_aside"] == (~keep).sum()
        for name in ("clusters", "correlation_z"):
            assert fit.diagnostics[name] == pytest.approx(float(expected.diagnostics[name]))
    gmm = dg.GMM(game, degree=1, where=keep).fit(markets)
    assert_same(gmm, dg.GMM(game, degree=1).fit(dropped))


def test_refusals_name_the_cause(markets, game):
    complete = dg.CompleteInformationGame(game.payoff, shock_per="action")
    estimated = dg.BayesianGame(game.payoff, selection=dg.LogitSelection(["joint_profit"]))
    for estimator in (dg.MaximumLikelihood, dg.GMM):
        with pytest.raises(dg.DataError, match="needs private shocks"):
            estimator(complete, where="unique").fit(markets)
        with pytest.raises(dg.DataError, match="cannot be estimated"):
            estimator(estimated, where="unique").fit(markets)


@quietly
def test_a_fit_says_so_when_no_market_is_unique(coin):
    markets, game = coin
    alike = markets.with_term("x", lambda x: 0.01 * x)
    fit = dg.MaximumLikelihood(game, fixed={"x": 1.0, "rivals": -12.0}, where="unique").fit(alike)
    assert fit.status == dg.Status.FEW_UNIQUE and jnp.isnan(fit.std_error("Intercept"))


@silently
def test_a_sequential_game_is_unique_if_every_order_is(coin):
    markets, game = coin
    mixed = dg.SequentialGame(game.payoff, ["A = B", "A > B"])
    truth = {"Intercept": 2.5, "x": 1.5, "rivals": -5.0}
    markets = mixed.with_params(truth).simulate(markets, 0)
    fit = dg.MaximumLikelihood(mixed, starts=1, start=truth).fit(markets)
    tied = several(game.with_params({name: fit[name] for name in truth}), markets)
    assert fit.converged and tied.sum() == fit.diagnostics["multiple_equilibria"] > 0
    assert not (tied & fit.used).any()


@quietly
def test_a_market_effect_counts_equilibria_away_from_zero(coin):
    markets, game = coin
    params = {"Intercept": 2.5, "x": 1.5, "rivals": -5.0}
    effect = dg.BayesianGame(game.payoff, market_effect=True)
    fit = dg.MaximumLikelihood(effect, fixed=params | {"market_effect": 0.5}).fit(markets)
    shifted = (game.with_params(params | {"Intercept": x}) for x in np.linspace(1, 4, 13))
    each = [several(at, markets) for at in shifted]
    assert fit.diagnostics["multiple_equilibria"] == np.any(each, 0).sum() > each[6].sum()


@quietly
def test_the_incumbents_game_sets_aside_markets_with_several_equilibria():
    design = dg.designs.incumbent_entry()
    truth = design.params | {"Intercept": -2.5, "rivals": 1.5}
    markets = design.game.with_params(truth).simulate(design.draw(0, 500), 1)
    fixed = {name: value for name, value in truth.items() if name not in ("x1", "x2")}
    fit = dg.GMM(design.game, fixed=fixed, starts=1).fit(markets)
    found = several(fit.game, markets)
    assert fit.converged and found.any() and not (found & fit.used).any()


@quietly
@pytest.mark.parametrize(
    ("name", "rivals", "most"),
    [("lowes", 4.11, 0.1), ("burgers", -3.59, 0.02), ("airlines", -3.89, 0.1)],
)
def test_real_data_give_errors_only_with_the_whole_margin(reference, name, rivals, most):
    markets, game = datasets.jumping(name)
    fit = dg.MaximumLikelihood(game).fit(markets)
    assert fit["rivals"] == pytest.approx(rivals, abs=0.15)  # a prototype's
    assert 0 < fit.diagnostics["set_aside"] < most * markets.n_markets
    assert not (several(fit.game, markets) & fit.used).any()
    assert fit.converged == (name == "burgers") == np.isfinite(fit.std_error("rivals"))
    if not fit.converged:
        assert fit.status == dg.Status.SEVERAL_EQUILIBRIA and "steps=1" in fit.message
        assert ("confidence_set" in fit.message) == (markets.n_players == 2)
        two_step = dg.PseudoLikelihood(game, steps=1).fit(markets)
        assert two_step.converged and "assumes one equilibrium in the data" in str(two_step)


@quietly
def test_the_remedy_for_a_stall_works(reference):
    markets, game = datasets.jumping("burgers")
    path = dg.BayesianGame(game.payoff, selection=dg.BestReplyPath())
    stalled = dg.MaximumLikelihood(path).fit(markets)
    assert stalled.status == dg.Status.STALLED and stalled.used.all()
    assert 'MaximumLikelihood with where="unique"' in stalled.message
    assert dg.MaximumLikelihood(path, where="unique").fit(markets).converged


def test_a_rule_fails_when_its_list_of_equilibria_is_provably_short():
    markets = dg.designs.market_effect_entry().draw(0, 100)
    params = {"Intercept": 6.0, "size": 1.0, "cost": -1.0, "rivals": -6.0}
    game = dg.BayesianGame(dg.LinearPayoff(markets, list(params)), dg.Normal(), dg.BestFor("A"))
    with pytest.warns(dg.DiffgamesWarning, match="provably missed"):
        fit = dg.MaximumLikelihood(game, fixed=params).fit(markets)
    even = np.asarray(fit.game.equilibria(markets).found).sum(1) % 2 == 0
    assert fit.diagnostics["missed_equilibria"] >= even.sum() > 0
    assert fit.status == dg.Status.SEVERAL_EQUILIBRIA


@quietly
def test_the_incumbents_checks_use_only_the_chosen_markets():
    design = dg.designs.incumbent_entry()
    markets, keep = design.draw(0, 400), np.arange(400) < 300
    # The rest are far from binomial, which the checks would notice.
    extreme = markets.columns["potential"] * (np.arange(400) % 2)
    spoiled = markets._replace(
        actions=jnp.where(keep, markets.actions.T, extreme).T.astype("int32")
    )
    fixed = {name: value for name, value in design.params.items() if name != "x1"}
    chosen, dropped, everything = (
        dg.GMM(design.game, where=mask, fixed=fixed, starts=1).fit(sample)
        for mask, sample in (
            (keep, spoiled),
            (keep | True, spoiled.with_counts(1.0 * keep)),
            (keep | True, spoiled),
        )
    )
    for name in ("hump", "dispersion", "dispersion_z"):
        assert chosen.diagnostics[name] == pytest.approx(float(dropped.diagnostics[name]), abs=0.03)
    assert everything.diagnostics["dispersion"] > chosen.diagnostics["dispersion"] + 0.1
