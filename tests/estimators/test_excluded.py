import jax.numpy as jnp
import numpy as np
import pytest

import diffgames as dg
from benchmarks.studies.excluded import curved_effect, with_curved_effect
from diffgames.estimators.semiparametric.excluded import solution
from diffgames.experiments.designs import excluded as designs
from diffgames.experiments.designs.design import layout

pytestmark = pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")

N = 8000
# Every test of the default on two players shares this one compiled fit.
DEFAULT = dg.ExcludedRegressors("cost", where="chosen")


def fitted(markets, chosen=True):
    return DEFAULT.fit(markets.with_column("chosen", np.broadcast_to(chosen, N)))


def assert_recovers(fit, truth, most_error):
    """Within three standard errors, which are small enough for that to mean something."""
    assert fit.converged, fit.message
    for name in fit.names:
        assert fit.std_error(name) < most_error, name
        assert fit[name] == pytest.approx(truth[name], abs=3 * fit.std_error(name)), name


@pytest.fixture(scope="module")
def uniform():
    return designs.excluded_uniform().draw(0, N)


@pytest.fixture(scope="module")
def small():
    return designs.excluded_biweight().draw(0, 400)


@pytest.mark.slow
class TestDefault:
    def test_it_recovers_the_payoffs_and_the_law_and_warns_of_nothing(self, uniform, tmp_path):
        fit = fitted(uniform)
        assert_recovers(fit, designs.excluded_uniform().params, 0.12)
        assert not any(fit.diagnostics[note.when].any() for note in fit.notes if note.warns)
        fit.save(tmp_path / "fit.npz")
        law, costs = dg.shock_law(dg.load(tmp_path / "fit.npz"), "A"), np.linspace(-1.6, 1.6, 9)
        np.testing.assert_allclose(law.cdf(costs), (costs + 2) / 4, atol=0.05)
        assert law.quantile(0.25) == pytest.approx(-1.0, abs=0.2)
        assert np.isnan(law.cdf(5.0))

    def test_negating_the_excluded_term_flips_its_sign_alone(self, uniform):
        fit, other = fitted(uniform), fitted(uniform.with_term("cost", lambda x: -x, player="B"))
        flips = np.array([-1 if name == "B.cost" else 1 for name in fit.names])
        np.testing.assert_allclose(other.estimates, flips * fit.estimates, atol=1e-6)

    def test_a_spread_that_varies_with_another_term(self):
        design = designs.excluded_heteroskedastic()
        fit = fitted(design.draw(0, N))
        assert_recovers(fit, design.params, 0.12)
        for size in (0.5, 1.0):
            law = dg.shock_law(fit, "B", {"size": size})
            assert law.quantile(0.75) - law.quantile(0.25) == pytest.approx(2 * size, rel=0.15)

    def test_a_mean_payoff_that_is_not_linear(self, uniform):
        size = np.random.default_rng(0).uniform(0, 2, (N, 1))
        curved = uniform.with_term("size", lambda _: 2 - 1.2 * (size - 1) ** 2)
        markets = designs.excluded_uniform().game.simulate(curved, 0)
        at = np.array([0.2, 1.0, 1.8])
        fit = fitted(markets.with_term("size", lambda _: size))
        expected = 1.6 + 0.8 * (2 - 1.2 * (at - 1) ** 2)
        np.testing.assert_allclose(dg.mean_payoff(fit, "B", {"size": at}), expected, atol=0.25)
        assert np.isnan(dg.mean_payoff(fit, "B", {"size": 3.0}))

    def test_markets_outside_the_set_play_no_part(self, uniform):
        chosen = np.asarray(uniform.rows()["cost"].sum(1) < 8)
        fit = fitted(uniform, chosen)
        other = fitted(uniform.with_actions(np.where(chosen[:, None], uniform.actions, 1)), chosen)
        np.testing.assert_allclose(other.estimates, fit.estimates, atol=1e-9)
        assert not fit.influence[~chosen].any()
        assert f"| Markets | {chosen.sum()} |" in dg.table(fit).to_markdown()
        assert_recovers(fit, designs.excluded_uniform().params, 0.15)

    def test_without_large_support_only_rivals_is_given(self, uniform):
        with pytest.warns(dg.DiffgamesWarning, match="are NaN. `rivals` does not need"):
            fit = fitted(uniform, np.asarray(uniform.rows()["cost"][:, 0] > 1.5))
        assert fit.converged and fit.diagnostics["small_support"].tolist() == [True, False]
        assert fit["A.rivals"] == pytest.approx(-1.3, abs=3 * fit.std_error("A.rivals"))
        lost = [name in ("A.Intercept", "A.size") for name in fit.names]
        assert np.isnan(fit.estimates).tolist() == lost == np.isnan(fit.std_errors).tolist()
        assert fit["B.size"] == pytest.approx(0.8, abs=3 * fit.std_error("B.size"))
        assert all(x.count("(not identified)") == 2 for x in (str(fit), str(dg.table(fit))))
        assert dg.rival_effect(fit, "A", {}).std_error() == pytest.approx(fit.std_error("A.rivals"))
        assert dg.wald(fit, lambda params: params["A.rivals"]).p_value < 0.01
        at = {"size": 1.0}
        with pytest.warns(dg.DiffgamesWarning, match="of 'A' is not identified"):
            law, band = dg.shock_law(fit, "A"), dg.mean_payoff_band(fit, "A", at)
            values = [dg.mean_payoff(fit, "A", at), band.estimate, band.std_error()]
        assert np.isnan([*values, law.cdf(0.0), law.quantile(0.5), *law.low, *law.high]).all()
        assert np.isfinite([dg.mean_payoff(fit, "B", at), dg.shock_law(fit, "B").cdf(0.0)]).all()

    def test_noise_alone_withholds_nothing(self):
        design = designs.excluded_uniform()
        fits = [design.estimator.fit(design.draw(key, 400)) for key in range(20)]
        assert all(np.isfinite(fit.estimates).all() for fit in fits)

    def test_too_few_markets_fail_and_say_so(self, uniform):
        fit = fitted(uniform, np.arange(N) < 25)
        assert fit.status == dg.Status.TOO_FEW_MARKETS and "too few markets" in fit.message

    def test_the_influence_is_what_a_change_of_counts_does(self, uniform):
        fit = fitted(uniform)
        for name in ("A.Intercept", "A.rivals"):
            own = np.asarray(fit.influence[:, fit.names.index(name)])
            change = 0.02 * np.clip(own / own.std(), -3, 3)
            up, down = (fitted(uniform.with_counts(1 + side * change)) for side in (1, -1))
            assert (up[name] - down[name]) / 2 == pytest.approx(change @ own, rel=0.15)

    def test_each_player_has_its_own_markets_and_its_own_response(self, uniform):
        cost = np.asarray(uniform.rows()["cost"])
        where = {"A": cost[:, 1] < 4.5, "B": cost[:, 0] < 4.5}
        doubled = dg.ExcludedRegressors(
            "cost", where=where, rivals=lambda actions: actions.sum() * jnp.array([2.0, 1.0])
        )
        fit = doubled.fit(uniform)
        assert_recovers(fit, designs.excluded_uniform().params | {"A.rivals": -0.65}, 0.15)
        assert not fit.influence[~(where["A"] | where["B"])].any()
        np.testing.assert_array_equal(fit.details.sample.used, np.c_[where["A"], where["B"]])

    def test_an_effect_of_rivals_that_is_not_linear(self, tmp_path):
        design, sizes = with_curved_effect(), np.array([0.1, 0.5, 0.9])
        design.estimator.fit(design.draw(0, 12_000)).save(tmp_path / "fit.npz")
        effect = dg.rival_effect(dg.load(tmp_path / "fit.npz"), "B", {"size": sizes})
        assert effect.std_errors.max() < 0.25
        assert np.all(np.abs(effect.estimates - curved_effect(sizes)) < 3 * effect.std_errors)

    def test_one_player_is_a_binary_choice_with_a_special_regressor(self):
        random = np.random.default_rng(0)
        cost, size = random.uniform(-4, 4, 2000), random.uniform(0, 1, 2000)
        table = dict(cost=cost, size=size, A=0.5 + size - cost > size * random.normal(size=2000))
        fit = dg.ExcludedRegressors("cost").fit(dg.Markets.from_table(table, "A ~ size + cost"))
        assert_recovers(fit, {"A.Intercept": 0.5, "A.size": 1.0, "A.cost": -1.0}, 0.2)
        useless = dg.Markets.from_table(table | {"cost": cost[::-1]}, "A ~ size + cost")
        fit = dg.ExcludedRegressors("cost").fit(useless)
        assert fit.status == dg.Status.ASSUMPTION_FAILS and "hardly moves" in fit.message

    def test_three_players_who_respond_to_any_rival_with_an_effect_that_varies(self):
        base = designs.excluded_three_players()
        options = dict(rivals="any", rivals_by=["size"])
        effects = {
            f"{p}.{k}": x for p in "ABC" for k, x in (("rivals", 0.0), ("rivals:size", -1.0))
        }
        payoff = dg.LinearPayoff(layout(base.sampler), **options).with_params(base.params | effects)
        design = dg.designs.Design(base.sampler, dg.BayesianGame(payoff, designs.Biweight()))
        fit = dg.ExcludedRegressors("cost", **options).fit(design.draw(0, 6000))
        assert_recovers(fit, design.params, 0.45)


@pytest.mark.slow
def test_the_published_estimate_is_equations_14_to_19(small):
    fit = dg.ExcludedRegressors("cost", method="published", bandwidth=1.6).fit(small)
    acts, cost = np.asarray(small.actions, float), np.asarray(small.rows()["cost"])
    terms = np.asarray(small.covariates[:, 0, :2])
    widths, same = 1.6 * cost.std(0), terms[:, 1, None] == terms[None, :, 1]

    def kernels(points):
        gaps = (points[:, None] - cost[None]) / widths
        return 35 / 32 * np.maximum(1 - gaps**2, 0) ** 3 / widths

    def probabilities(points):
        weights = kernels(points).prod(-1) * same
        total = weights.sum(1, keepdims=True)
        return np.where(total > 0, weights @ acts / np.maximum(total, 1e-300), acts.mean(0))

    p = probabilities(cost)
    by_own, by_rival = (
        (probabilities(cost + s) - probabilities(cost - s)) / 2e-6 for s in 1e-6 * np.eye(2)
    )
    determinant = by_own[:, 0] * by_rival[:, 1] - by_own[:, 1] * by_rival[:, 0]
    kept = (np.minimum(p, 1 - p) > 0.01).all(1) & (np.abs(by_rival[:, 1]) * cost[:, 1].std() > 0.01)
    kept &= np.abs(determinant) * cost.std(0).prod() > 0.01
    sign = np.sign(np.sum(determinant[kept] / by_rival[kept, 1]))
    effect = sign * np.mean(by_rival[kept, 0] / determinant[kept])

    ends = [
        np.stack([np.full(400, end), cost[:, 1]], 1) for end in (cost[:, 0].max(), cost[:, 0].min())
    ]
    low, high = (sign * end[:, 0] + effect * probabilities(end)[:, 1] for end in ends)
    u = np.clip(2 * (sign * cost[:, 0] + effect * p[:, 1] - low) / (high - low) - 1, -1, 1)
    density = (kernels(cost).prod(-1) * same).sum(1) / (kernels(cost)[..., 1] * same).sum(1)
    outcome = (acts[:, 0] - (8 + 15 * u - 10 * u**3 + 3 * u**5) / 16) / density
    outcome = outcome * (1 + sign * effect * by_own[:, 1]) - (low + high) / 2
    expected = [*np.linalg.lstsq(terms, outcome)[0], sign, effect]
    np.testing.assert_allclose(fit.estimates[:4], expected, atol=1e-6)
    not_monotone = np.mean(1 + sign * effect * by_own[:, 1] <= 0)
    assert fit.diagnostics["not_monotone"][0] == pytest.approx(not_monotone)
    assert fit.diagnostics["trimmed"][0] == pytest.approx(1 - kept.mean())


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        (dict(excluded="cots"), None, "Did you mean 'cost'.*The method needs"),
        (dict(excluded="size"), None, "only 2 distinct values.*The method needs"),
        (dict(excluded="cost"), lambda x: x[:, :1] * jnp.ones(2), "same column.*The method needs"),
        (dict(excluded="cost", rivals_by="cost"), None, "cannot vary with the excluded"),
        (dict(excluded="cost", rivals="each"), None, "no form of rivals"),
        (dict(excluded="cost", where="west"), None, "keep="),
        (dict(excluded="cost", where=np.zeros(400)), None, "true in some"),
        (dict(excluded="cost", ratio="sums"), None, "method='published'"),
        (dict(excluded="cost", where={"A": None}), None, "an entry for 'B'"),
        (dict(excluded="cost", bandwidth=1.0), None, "method='published'"),
    ],
)
def test_bad_input_is_refused(small, options, change, message):
    with pytest.raises(dg.DataError, match=message):
        dg.ExcludedRegressors(**options).fit(small.with_term("cost", change) if change else small)


@pytest.mark.slow
def test_a_general_response_is_averaged_over_the_rivals_profiles():
    markets = designs.excluded_three_players().draw(0, 50)
    acting = np.random.default_rng(0).uniform(size=(50, 3))
    estimator = dg.ExcludedRegressors("cost", rivals=lambda actions: jnp.log1p(actions.sum()))
    p, q = np.roll(acting, 1, axis=1), np.roll(acting, 2, axis=1)
    expected = (p * (1 - q) + q * (1 - p)) * np.log(2) + p * q * np.log(3)
    np.testing.assert_allclose(estimator._model(markets).exposure(acting), expected)


@pytest.mark.slow
def test_a_published_regressor_that_folds_back_gives_only_the_effect_of_rivals(monkeypatch):
    monkeypatch.setattr(solution, "MOST_NOT_MONOTONE", 0.0)  # in a stable game only noise folds it
    markets = designs.excluded_uniform().draw(0, 1000)
    fit = dg.ExcludedRegressors("cost", method="published", bandwidth=0.5).fit(markets)
    assert (fit.diagnostics["not_monotone"] > 0).tolist() == [True, False]
    assert not np.any(fit.diagnostics["small_support"])
    assert np.isnan([fit["A.Intercept"], fit.std_error("A.size")]).all()
    assert np.isfinite([fit.std_error("A.rivals"), fit.std_error("B.size")]).all()
    with pytest.warns(dg.DiffgamesWarning, match="is NaN.*not monotone"):
        dg.shock_law(fit, "A")
