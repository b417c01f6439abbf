import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit, ndtr, softmax

import diffgames as dg
from benchmarks.studies.pairwise import numpy_estimate
from diffgames.experiments.designs.pairwise import NormalPlusUniform, pairwise_1b

pytestmark = pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")

PUBLISHED = dg.PairwiseDifference("w", method="published")
N = 3000


@pytest.fixture(scope="module")
def sample():
    return pairwise_1b().draw(0, 400)


@pytest.fixture
def random():
    return np.random.default_rng(0)


def played(random, reply, shape):
    """Actions drawn from the fixed point of `reply`, which must be a contraction."""
    beliefs = np.zeros(shape)
    for _ in range(100):
        beliefs = reply(beliefs)
    return random.uniform(size=shape) < beliefs


def markets_of(actions, common=(), columns=None, **terms):
    covariates = np.stack([np.broadcast_to(x, actions.shape) for x in terms.values()], axis=-1)
    players = list("ABC")[: actions.shape[1]]
    return dg.Markets.from_arrays(
        actions.astype(int),
        covariates,
        players=players,
        terms=list(terms),
        common=common,
        columns=columns,
    )


def assert_recovers(fit, truth, most_error):
    """Within three standard errors, which are small enough for that to mean something."""
    assert fit.converged, fit.message
    for name, value in truth.items():
        assert fit.std_error(name) < most_error, name
        assert fit[name] == pytest.approx(value, abs=3 * fit.std_error(name)), name


def assert_influence_matches_a_change_of_counts(estimator, markets, tolerance):
    fit = estimator.fit(markets)
    # This direction moves the estimate most, and keeps the total count.
    last = np.asarray(fit.influence[:, -1])
    change = (last - last.mean()) / np.abs(last).max() * 0.02
    up, down = (estimator.fit(markets.with_counts(1 + side * change)) for side in (1, -1))
    moved = (up.estimates - down.estimates)[-1] / 2
    assert moved == pytest.approx(change @ last, rel=tolerance)


@pytest.mark.slow
def test_the_published_estimate_is_equation_5_summed_over_pairs(sample):
    actions, (_, w, v) = np.asarray(sample.actions, float), np.asarray(sample.covariates).T
    fit = PUBLISHED.fit(sample)
    np.testing.assert_allclose(fit.estimates, numpy_estimate(actions, w.T, v.T), atol=1e-9)

    beliefs, kept = np.asarray(fit.details.beliefs)[..., 0].T, np.asarray(fit.details.sample.used)
    quartiles = np.quantile(beliefs[0], [0.25, 0.75], method="inverted_cdf")
    width = 0.5 * 0.9 * min(beliefs[0].std(), np.ptp(quartiles) / 1.34) * 400**-0.2
    i, j = np.triu_indices(400, 1)
    weight = np.exp(-(((beliefs[0, i] - beliefs[0, j]) / width) ** 2) / 2) * kept[i, 0] * kept[j, 0]
    z = np.stack([v[0, i] - v[0, j], beliefs[1, i] - beliefs[1, j]])
    expected = -np.linalg.solve((weight * z) @ z.T, (weight * z) @ (w[0, i] - w[0, j]))
    np.testing.assert_allclose([fit["A.v"], fit["A.rivals"]], expected, atol=1e-9)
    assert fit.fixed == ("A.w", "B.w") and "A.Intercept" not in fit


@pytest.mark.slow
def test_a_rate_and_a_trimming_function_enter_equation_5(sample):
    def smooth(markets):
        return jnp.exp(-jnp.sum(markets.state() ** 2, axis=1) / 8)

    actions, (_, w, v) = np.asarray(sample.actions, float), np.asarray(sample.covariates).T
    fit = dg.PairwiseDifference("w", method="published", rate=(0.3, 0.1), trim=smooth).fit(sample)
    constants = (0.5 * 400**-0.1, 2.35 * 400**0.1)
    expected = numpy_estimate(actions, w.T, v.T, constants, kept=np.asarray(smooth(sample)))
    np.testing.assert_allclose(fit.estimates, expected, atol=1e-9)


@pytest.mark.slow
def test_published_errors_follow_the_mass_through_both_stages(sample):
    # Without trimming, whose edge jumps with the counts. The bandwidths still move a little.
    estimator = dg.PairwiseDifference(
        "w", method="published", trim=0, kernel="biweight", bandwidth=(3, 9)
    )
    assert_influence_matches_a_change_of_counts(estimator, sample, 0.1)


def test_a_unit_that_lowers_the_payoff_is_equation_5_negated(sample):
    costs = sample.with_term("w", lambda w: -w)
    actions, (_, w, v) = np.asarray(costs.actions, float), np.asarray(costs.covariates).T
    expected = -np.asarray(numpy_estimate(actions, w.T, v.T))
    np.testing.assert_allclose(PUBLISHED.fit(costs).estimates, expected, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        dg.PairwiseDifference("w"),
        # Without trimming, whose quantiles fall one market differently in the two tails.
        dg.PairwiseDifference("w", method="published", trim=0, fixed={"B.rivals": -1.0}),
    ],
)
def test_negating_a_unit_flips_its_sign_alone(sample, estimator):
    fit, other = (
        estimator.fit(sample),
        estimator.fit(sample.with_term("w", lambda w: -w, player="B")),
    )
    assert other.converged and (fit["B.w"], other["A.w"], other["B.w"]) == (1, 1, -1)
    flips = np.array([-1 if name == "B.w" else 1 for name in fit.names])
    np.testing.assert_allclose(other.estimates, flips * fit.estimates, atol=1e-6)
    np.testing.assert_allclose(other.std_errors, fit.std_errors, atol=1e-6)
    assert "is -1" in other.summary() and "is -1" not in fit.summary()


@pytest.mark.slow
def test_a_shared_unit_has_one_sign_or_the_fit_fails(sample):
    payoff = dg.LinearPayoff(sample, shared=["w"])
    estimator = dg.PairwiseDifference("w", method="published", payoff=payoff)
    both = estimator.fit(sample.with_term("w", lambda w: -w))
    assert both.converged and both["w"] == -1 and both["A.v"] < 0
    one = estimator.fit(sample.with_term("w", lambda w: -w, player="B"))
    assert one.status == dg.Status.NOT_IDENTIFIED and "opposite ways" in one.message


def test_too_few_markets_for_the_covariates_fail(sample):
    assert not PUBLISHED.fit(sample).diagnostics["too_many_covariates"]
    with pytest.warns(dg.DiffgamesWarning, match="4 continuous covariates are too many"):
        fit = PUBLISHED.fit(sample.with_counts(np.arange(400) < 100))
    assert fit.status == dg.Status.TOO_FEW_MARKETS and np.isnan(fit.std_error("A.v"))
    assert (
        PUBLISHED.fit(sample.with_counts(np.arange(400) < 13)).status == dg.Status.TOO_FEW_MARKETS
    )


def test_a_collinear_term_is_named(sample):
    copied = sample.with_term("v", lambda _: 2 * sample.rows()["w"])
    with pytest.raises(dg.DataError, match=r"A\.v.*collinear"):
        PUBLISHED.fit(copied)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        (dict(unit="ww"), None, "Did you mean 'w'"),
        (dict(unit="w"), jnp.sign, "only 2 distinct values"),
        (dict(unit=["w", "v", "w"]), None, "3 entries for 2 players"),
        (dict(), None, "needs a unit"),
        (dict(unit="w", kernel="biweight"), None, "method='published'"),
        (dict(unit="w", method="published", kernel="box"), None, "no kernel 'box'"),
        (dict(unit="w", rate=0.1), None, "method='published'"),
        (dict(unit="w", method="published", rate=5), None, "between 0 and 1"),
        (dict(unit="w", method="published", trim=lambda m: m.counts + 1), None, "from 0 to 1"),
        (dict(unit="w", trim=0.5), None, "trim must be"),
        (dict(unit="w", fixed={"A.w": 2.0}), None, "already fixes"),
        (dict(unit="w", beliefs=["B.x"]), None, "keep="),
    ],
)
def test_bad_input_is_refused(sample, options, change, message):
    with pytest.raises(dg.DataError, match=message):
        dg.PairwiseDifference(**options).fit(sample.with_term("w", change) if change else sample)


def test_a_player_with_no_term_of_its_own_is_named(random):
    table = dict(zip("xyAB", random.normal(size=(4, 50)), strict=True))
    markets = dg.Markets.from_table(table, ["I(A > 0) ~ x + y", "I(B > 0) ~ x"])
    with pytest.raises(dg.DataError, match=r"'A\.rivals' is not identified, because B has no term"):
        dg.PairwiseDifference("x").fit(markets)


def test_the_skewed_law_is_a_normal_averaged_over_a_uniform():
    costs, shifts = np.linspace(-3, 4, 15), (np.arange(2000) + 0.5) / 2000
    expected = ndtr(costs[:, None] - shifts[None]).mean(1)
    np.testing.assert_allclose(NormalPlusUniform().cdf(jnp.asarray(costs)), expected, atol=1e-7)


@pytest.mark.slow
class TestExtensions:
    def test_a_known_effect_of_rivals_needs_no_term_of_ones_own(self, random):
        a, b = random.normal(size=(2, N, 1))
        actions = played(random, lambda p: ndtr(a + b + np.array([-1, 1]) * p[:, ::-1]), (N, 2))
        estimator = dg.PairwiseDifference("a", fixed={"A.rivals": -1.0, "B.rivals": 1.0})
        fit = estimator.fit(markets_of(actions, common=["a", "b"], a=a, b=b))
        assert_recovers(fit, {"A.b": 1.0, "B.b": 1.0}, 0.06)
        law = dg.shock_law(fit, "A")
        np.testing.assert_allclose(law.cdf(np.array([-1.0, 0, 1])), ndtr([-1, 0, 1]), atol=0.05)

    def test_a_payoff_that_is_nonlinear_in_its_parameters(self, random):
        class Curved(dg.AbstractPayoff):
            power: float = 1.0
            rivals: float = 0.0

            def realised(self, market, actions):
                return actions * (
                    market["w"] - market["v"] ** self.power + self.rivals * actions[::-1]
                )

        w, v = 2 + random.normal(size=(N, 2)), random.uniform(0.2, 2, size=(N, 1))
        actions = played(random, lambda p: ndtr(w - v**1.6 - p[:, ::-1]), (N, 2))
        fit = dg.PairwiseDifference(payoff=Curved()).fit(
            markets_of(actions, common=["v"], w=w, v=v)
        )
        assert_recovers(fit, {"power": 1.6, "rivals": -1.0}, 0.15)

    def test_a_control_removes_the_bias_of_an_endogenous_term(self, random):
        # Ignoring the control would make the slope on v about 0.
        w, (instrument, control) = random.normal(size=(N, 2)), random.normal(size=(2, N, 1))
        v = instrument + control
        actions = played(random, lambda p: ndtr(w - 0.5 * v + control - p[:, ::-1]), (N, 2))
        markets = markets_of(actions, common=["v"], columns={"u": control[:, 0]}, w=w, v=v)
        fit = dg.PairwiseDifference("w", control="u").fit(markets)
        assert_recovers(fit, {"A.v": -0.5, "B.v": -0.5, "A.rivals": -1.0, "B.rivals": -1.0}, 0.2)

    def test_three_players_whose_beliefs_use_only_some_terms(self, random):
        # Each sees only its own v, which adds its variance to the shock as the others see it.
        w, v = random.normal(size=(2, N, 3))
        beliefs = np.zeros((N, 3))
        for _ in range(100):
            known = 1 + w - (beliefs.sum(1, keepdims=True) - beliefs)
            beliefs = ndtr(known / np.sqrt(2))
        markets = markets_of(known - v > random.normal(size=(N, 3)), w=w, v=v)
        fit = dg.PairwiseDifference("w", beliefs="w").fit(markets)
        assert_recovers(fit, {f"{p}.{term}": -1.0 for p in "ABC" for term in ("v", "rivals")}, 0.15)

    def test_three_actions(self, random):
        first, second = 1.5 * random.normal(size=(2, N, 2))
        beliefs = np.zeros((N, 2, 3))
        alone = np.stack([0 * first, first, second], axis=-1)
        for _ in range(100):
            beliefs = softmax(alone + np.array([0, -1.5, -1]) * beliefs[:, ::-1], axis=-1)
        actions = np.sum(random.uniform(size=(N, 2, 1)) > beliefs.cumsum(-1)[..., :2], axis=-1)
        estimator = dg.PairwiseDifference({"A": ["x", "y"], "B": ["x", "y"]})
        fit = estimator.fit(markets_of(actions, x=first, y=second))
        truth = {f"{p}.rivals[{a}]": value for p in "AB" for a, value in ((1, -1.5), (2, -1.0))}
        assert_recovers(fit, truth, 0.3)
        assert (fit["A.x[1]"], fit["A.x[2]"]) == (1, 0)

    def test_one_agent_with_a_generated_regressor_and_its_share_of_the_error(self, random):
        w, signal, noise = random.normal(size=(3, N, 1))
        expected = signal + np.tanh(signal)
        acts = random.uniform(size=(N, 1)) < expit(2 * (w + 0.8 * expected))
        markets = markets_of(acts, columns={"z": signal[:, 0]}, w=w, income=expected + 3 * noise)
        estimator = dg.PairwiseDifference("w", generated={"income": "z"})
        assert_recovers(estimator.fit(markets), {"A.income": 0.8}, 0.08)
        assert_influence_matches_a_change_of_counts(estimator, markets, 0.2)
