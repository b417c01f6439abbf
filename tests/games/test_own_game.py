"""A game with only `play` gets everything, and each further method adds what it says."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffgames as dg
from tests.games.own import SOURCE, TRUTH, Cartel, Entry, cartel_markets, outer

MARKETS = dg.designs.two_player_entry().draw(0, 400)
PAYOFF = dg.LinearPayoff(MARKETS, ["Intercept", "size", "cost", "rivals"])
OURS = dg.BayesianGame(PAYOFF)


def assert_alike(found, expected):
    np.testing.assert_allclose(found.estimates, expected.estimates, atol=1e-6, rtol=0)
    np.testing.assert_allclose(found.std_errors, expected.std_errors, atol=1e-6, rtol=0)


@pytest.fixture(scope="module")
def fit():
    return dg.MaximumLikelihood(Entry()).fit(MARKETS)


class Told(Entry):
    """The same game, with what it knows of itself."""

    def acts_independently(self):
        return True

    def best_reply(self, market, beliefs):
        acting = self.reply(beliefs[:, 1], market)
        return jnp.stack([1 - acting, acting], axis=1)


class TestOursRewritten:
    @pytest.mark.slow
    def test_likelihood_counterfactual_and_total_effects(self, fit):
        ours = dg.MaximumLikelihood(OURS).fit(MARKETS)
        assert_alike(fit, ours)
        own, built = (dg.counterfactual(f, MARKETS, MARKETS.without("A")) for f in (fit, ours))
        assert built.names == (*own.names, "profit.A", "profit.B")  # which need a payoff
        np.testing.assert_allclose(own.estimates, built.estimates[:-2], atol=1e-6)
        np.testing.assert_allclose(own.std_errors, built.std_errors[:-2], atol=1e-6)
        own, built = (dg.marginal_effects(f, MARKETS, ["size"]) for f in (fit, ours))
        assert own["A.size"] == pytest.approx(built["A.size"], abs=1e-6)

    @pytest.mark.slow
    @pytest.mark.parametrize(
        ("estimator", "game"),
        [(dg.SieveMinimumDistance, Entry), (dg.GMM, Told), (dg.PseudoLikelihood, Told)],
    )
    def test_other_estimators(self, estimator, game):
        assert_alike(estimator(game()).fit(MARKETS), estimator(OURS).fit(MARKETS))

    @pytest.mark.slow
    def test_quasi_bayes_studies_and_plots(self, fit, tmp_path):
        estimator = dg.MaximumLikelihood(Entry())
        sampled = dg.QuasiBayes(estimator, chains=2, draws=300).fit(MARKETS, 0)
        assert sampled.converged and np.abs(sampled.estimates - fit.estimates).max() < 0.1
        design = dg.designs.Design(dg.designs.two_player_entry().sampler, fit.game)
        options = dict(n_markets=400, replications=30, key=0, checkpoint=tmp_path / "study")
        study = dg.monte_carlo(design, estimator, **options)
        bias, error = study.statistics("rivals")["bias"]
        assert study.converged.all() and abs(bias) < 3 * error
        assert len(dg.plot.calibration(fit, MARKETS).axes) == 2
        crossing = dg.plot.best_replies(Told(**fit.params), MARKETS).axes[0].lines[2].get_xydata()
        np.testing.assert_allclose(crossing[0], fit.game.choice_probabilities(MARKETS)[0, :, 1])


@pytest.mark.slow
def test_the_manuals_game_is_short_and_both_estimators_recover_it():
    assert len(SOURCE[SOURCE.index("class ") :].splitlines()) < 25
    markets = cartel_markets(0, 5000)
    for estimator in (dg.MaximumLikelihood, dg.GMM):
        fit = estimator(Cartel()).fit(markets)
        assert fit.converged and dg.wald(fit, TRUTH).p_value > 0.01
    # Alone, a firm enters by a plain logit whether or not it would have colluded.
    alone = jax.nn.sigmoid(fit["intercept"] + fit["cost"] * markets.rows()["cost"][:, 1]).mean()
    assert dg.counterfactual(fit, markets, markets.without("A")).after[1] == pytest.approx(
        float(alone)
    )


def game_of(play, **fields):
    annotations = dict.fromkeys(fields, float)
    return type(
        "Own", (dg.AbstractGame,), {"play": play, "__annotations__": annotations} | fields
    )()


def chances(self, market):
    return jax.nn.sigmoid(self.slope * market["cost"])


FAULTY = {
    "shape \\[2, 2\\], not \\[2\\]": chances,
    "shape \\[2, 2\\], not \\[\\]": lambda self, market: None,
    "negative probability in 400 of 400": lambda s, m: outer(chances(s, m) - 1),
    "not sum to 1 in 400 of 400": lambda s, m: 0.99 * outer(chances(s, m)),
}
USES = {
    "probabilities": lambda game: game.probabilities(MARKETS),
    "simulate": lambda game: game.simulate(MARKETS, 0),
    "likelihood": lambda game: dg.MaximumLikelihood(game).fit(MARKETS),
}


class TestFaults:
    @pytest.mark.slow
    @pytest.mark.parametrize("use", USES)
    @pytest.mark.parametrize("fault", FAULTY)
    def test_each_is_named(self, fault, use):
        with pytest.raises(dg.DataError, match=f"Own.play .*{fault}"):
            USES[use](game_of(FAULTY[fault], slope=0.0))

    def test_ignoring_who_is_available_is_refused_once_someone_is_not(self):
        game = game_of(lambda s, m: outer(chances(s, m)), slope=0.0)
        fit, fewer = dg.MaximumLikelihood(game).fit(MARKETS), MARKETS.without("A")
        assert fit.converged
        for use in (game.choice_probabilities, lambda m: dg.counterfactual(fit, MARKETS, m)):
            with pytest.raises(dg.DataError, match=r"market\.available rules out, in 400"):
                use(fewer)

    def test_a_sum_that_is_right_only_at_the_start(self):
        game = game_of(lambda s, m: jnp.exp(s.slope * jnp.outer(m["cost"], m["cost"])) / 4, slope=0)
        with pytest.raises(dg.DataError, match=r"not sum to 1 .* beside the last point"):
            dg.MaximumLikelihood(game).fit(MARKETS)

    def test_under_a_trace_it_is_nan_and_the_fit_fails(self):
        game = game_of(FAULTY["not sum to 1 in 400 of 400"], slope=0.0)
        assert np.isnan(jax.jit(lambda markets: game.probabilities(markets))(MARKETS)).all()
        assert not jax.jit(dg.MaximumLikelihood(game).fit)(MARKETS).converged

    def test_an_equilibrium_that_was_not_found_is_no_probability(self):
        def flip(p, _):
            return jnp.where(p > 0.5, 0.1, 0.9)

        game = game_of(lambda s, m: outer(dg.fixed_point(flip, jnp.full(2, 0.5)).value))
        with pytest.warns(dg.DiffgamesWarning, match="not solved in 400 markets"):
            assert np.isnan(game.probabilities(MARKETS)).all()
        assert np.isfinite(dg.fixed_point(flip, 0.5).value)

    def test_half_a_pair_and_a_changed_built_in_game_are_refused(self):
        with pytest.raises(dg.DataError, match=r"only one of.*Define 'assumed_rule'"):
            type("Half", (Entry,), {"has_several": lambda self, markets: None})()
        with pytest.raises(dg.DataError, match=r"changes the play of BayesianGame"):
            type("Changed", (dg.BayesianGame,), {"play": chances})(PAYOFF)

    def test_a_missing_method_is_named(self):
        for use, method in (
            (lambda game: dg.PseudoLikelihood(game), "best_reply.* Use MaximumLikelihood or GMM"),
            (lambda game: game.equilibria(MARKETS), "equilibria_in"),
            (lambda game: dg.GMM(game, where="unique").fit(MARKETS), "has_several"),
            (lambda game: dg.GMM(type(game)), "not the class Entry"),
        ):
            with pytest.raises(dg.DataError, match=method):
                use(Entry())


def test_the_built_in_best_reply_is_the_users():
    values, beliefs = dict(size=1.0, cost=-1.0, rivals=-2.0), jnp.array([[0.2, 0.8], [0.7, 0.3]])
    games = OURS.with_params(values), Told(**values)
    np.testing.assert_allclose(*(game.best_reply(MARKETS.market(0), beliefs) for game in games))


@pytest.mark.slow
def test_a_game_that_knows_where_it_has_several_equilibria_can_set_those_aside():
    class Knowing(Entry):
        def has_several(self, markets):
            return markets.rows()["size"][:, 0] > 1

        def assumed_rule(self):
            return "that the first is played"

    small = ~Knowing().has_several(MARKETS)
    unique = dg.MaximumLikelihood(Knowing()).fit(MARKETS)
    assert_alike(unique, dg.MaximumLikelihood(Entry(), where=small).fit(MARKETS))
    # It does not say what its other equilibria are, so nothing bounds a counterfactual.
    with pytest.warns(dg.DiffgamesWarning, match="several equilibria"):
        alone = dg.counterfactual(unique, MARKETS, MARKETS.without("A"))
    assert np.isnan([alone["B"], *alone.conf_int("B")]).all()


def test_a_whole_number_in_a_float_field_is_a_parameter():
    assert Entry(size=1).params == dict(intercept=0.0, size=1.0, cost=0.0, rivals=0.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bayesian", "complete", "sequential"])
def test_our_own_games_pass_the_checks_that_they_are_spared(name):
    class Wrapped(dg.AbstractGame):
        inner: dg.AbstractGame

        def play(self, market):
            return self.inner.play(market)

    payoff = PAYOFF.with_params({"size": 1.0, "cost": -1.0, "rivals": -2.0})
    game = {
        "bayesian": dg.BayesianGame(payoff, market_effect=True).with_params({"market_effect": 1.0}),
        "complete": dg.CompleteInformationGame(payoff, "action"),
        "sequential": dg.SequentialGame(payoff, ["A > B", "A = B"]),
    }[name]
    available = np.random.default_rng(0).random((400, 2)) < 0.7
    markets = dataclasses.replace(MARKETS, available=jnp.asarray(available))
    found, expected = (each.choice_probabilities(markets) for each in (Wrapped(game), game))
    np.testing.assert_allclose(found, expected, atol=1e-12)


class FromParts(dg.AbstractGame):
    payoff: dg.LinearPayoff
    shock: dg.AbstractShock
    rounds: int = eqx.field(static=True, default=200)

    def play(self, market):
        def reply(p, _):
            values = self.payoff.expected(market, jnp.stack([1 - p, p], axis=1))
            return market.available * self.shock.cdf(values[:, 1])

        return outer(dg.fixed_point(reply, jnp.full(2, 0.5), max_steps=self.rounds).value)


class TestParts:
    def test_a_payoff_refuses_other_markets(self):
        other = dataclasses.replace(MARKETS, terms=("Intercept", "cost", "size"))
        with pytest.raises(dg.DataError, match="built for terms"):
            FromParts(PAYOFF, dg.Normal()).probabilities(other)

    @pytest.mark.slow
    def test_a_flexible_law_is_penalised_in_any_game(self):
        law, options = dg.FlexibleShock(knots=3, penalty=5.0), dict(fixed={"cost": -1.0})
        own, ours = (
            dg.MaximumLikelihood(kind(PAYOFF, law), **options).fit(MARKETS)
            for kind in (FromParts, dg.BayesianGame)
        )
        np.testing.assert_allclose(own.estimates, ours.estimates, atol=1e-5)
        assert dg.shock_law(own).cdf(1.0) == pytest.approx(float(dg.shock_law(ours).cdf(1.0)), 1e-4)


@pytest.mark.slow
def test_several_starts_find_the_better_optimum():
    def play(self, market):
        # Near 0 the slope cannot be negative, as the data's is. Past 2 it can.
        return outer(jax.nn.sigmoid((self.x**2 / 2 - self.x**4 / 8) * market["cost"]))

    game = game_of(play, x=0.1)
    one, many = (dg.MaximumLikelihood(game, starts=n).fit(MARKETS) for n in (1, 3))
    assert many.log_likelihood > one.log_likelihood + 10 and many.diagnostics["other_optima"] > 0


class TestSaving:
    def test_the_game_returns_only_with_its_class(self, fit, tmp_path):
        fit.save(path := tmp_path / "fit", with_data=True)
        bare, whole = dg.load(path), dg.load(path, classes=[Cartel, Entry])
        assert bare.game is None and str(bare) == str(fit) and eqx.tree_equal(whole, fit)
        with pytest.raises(dg.DataError, match=r"classes=\["):
            dg.counterfactual(bare, MARKETS, MARKETS)
        with pytest.raises(dg.DataError, match="classes themselves"):
            dg.load(path, classes=[Entry()])

    def test_a_class_whose_fields_have_changed_is_not_used(self, fit, tmp_path):
        fit.save(path := tmp_path / "fit")
        with pytest.warns(dg.DiffgamesWarning, match="'Entry', with the fields 'intercept'"):
            assert dg.load(path, classes=[type("Entry", (Cartel,), {})]).game is None

    def test_a_function_is_left_out_with_a_warning(self, fit, tmp_path):
        rule = dg.LogitSelection({"mine": chances})
        with pytest.warns(dg.DiffgamesWarning, match="your own chances"):
            dataclasses.replace(fit, game=rule).save(tmp_path / "fit")
        assert dg.load(tmp_path / "fit").params == fit.params
