import itertools

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, logit

import diffgames as dg
from diffgames.experiments.designs.incumbent import TRUTH
from diffgames.games.incumbent import moments as incumbent_moments

DESIGN = dg.designs.incumbent_entry()
PUBLISHED = {"moments": dg.incumbent.published_moments}
# Entrants gain a lot from the share that other entrants take, so the reply is not monotone.
WAVY = TRUTH | {
    "Intercept": 8.0,
    "quality": 0.2,
    "share.entrants": -2.5,
    "incumbent_share": -22.0,
    "rivals": -2.2,
}
GRID = np.linspace(0, 1, 4001)[:, None]


@pytest.fixture(scope="module")
def sample():
    return DESIGN.draw(0, 60)


def equation_12(params, markets, belief):
    """The index and the expected share, as the paper writes them."""
    beta = [params[name] for name in markets.terms]
    eta, gamma = params["quality"], -params["share.entrants"]
    entrants, size = np.asarray(markets.actions[:, 0]), np.asarray(markets.columns["potential"])
    inverted = logit(np.asarray(markets.columns["share"]))
    share = sum(
        stats.binom.pmf(q, size - 1, belief) * expit(inverted + gamma * (entrants - q - 1))
        for q in range(5)
    )
    index = np.asarray(markets.covariates[:, 0]) @ beta + eta * (inverted + gamma * entrants)
    return index + params["incumbent_share"] * share + params["rivals"] * (size - 1) * belief, share


@pytest.mark.slow
def test_equilibria_bounds_and_uniqueness_match_a_fine_grid(sample):
    game = DESIGN.game.with_params(WAVY)
    replies = expit(equation_12(WAVY, sample, GRID)[0])
    above = replies > GRID
    listed, outer = game.equilibria(sample), np.asarray(game.equilibrium_bounds(sample))
    np.testing.assert_array_equal(listed.count, np.sum(above[1:] != above[:-1], axis=0))
    assert listed.count.max() == 3 and listed.complete.all()
    low, high = np.zeros(60), np.ones(60)
    for rounds in (1, 2, 3):
        inside = expit(equation_12(WAVY, sample, low + GRID * (high - low))[0])
        found = np.asarray(game.rationalizable_bounds(sample, rounds))
        np.testing.assert_allclose(found, np.c_[inside.min(0), inside.max(0)], atol=1e-5)
        assert np.all((low - 1e-12 <= found[:, 0]) & (found[:, 0] <= outer[:, 0] + 1e-12))
        assert np.all((outer[:, 1] - 1e-12 <= found[:, 1]) & (found[:, 1] <= high + 1e-12))
        low, high = found.T
    measure = np.minimum(np.diff(GRID - replies, axis=0), 0).sum(0).mean()
    assert measure < 0 and float(incumbent_moments.uniqueness(game, sample)) == pytest.approx(
        measure, rel=0.03
    )


def test_autodiff_matches_the_papers_jacobian(sample):
    entry = np.asarray(DESIGN.game.entry_probabilities(sample))
    index, share = equation_12(TRUTH, sample, entry)
    np.testing.assert_allclose(expit(index), entry)
    np.testing.assert_allclose(DESIGN.game.expected_share(sample), share)
    size, entrants = np.asarray(sample.columns["potential"]), np.asarray(sample.actions[:, 0])
    inverted, q = logit(np.asarray(sample.columns["share"])), np.arange(5)[:, None]
    sigma, after = stats.binom.pmf(q, size - 1, entry), expit(inverted + entrants - q - 1)
    in_belief = np.sum(sigma * (q - (size - 1) * entry) * after, 0) / (entry * (1 - entry))
    in_gamma = np.sum(sigma * after * (1 - after) * (entrants - q - 1), 0)
    density = entry * (1 - entry)
    factor = density / (1 + density * (3 * in_belief + size - 1))
    slopes = np.c_[
        sample.covariates[:, 0],
        inverted + entrants,
        3 * in_gamma - entrants,
        share,
        (size - 1) * entry,
    ]
    found = jax.jit(jax.jacfwd(lambda p: DESIGN.game.with_params(p).entry_probabilities(sample)))(
        TRUTH
    )
    np.testing.assert_allclose(
        np.stack([found[name] for name in TRUTH], 1), factor[:, None] * slopes, atol=1e-10
    )


def test_simulation_keeps_quality_and_the_outright_share_is_a_binomial_mean(sample):
    game = DESIGN.game
    quality, size = np.asarray(game.quality(sample)), np.asarray(sample.columns["potential"])
    np.testing.assert_allclose(game.quality(game.simulate(sample, 1)), quality)
    chances = stats.binom.pmf(np.arange(6)[:, None], size, game.entry_probabilities(sample))
    np.testing.assert_allclose(game.probabilities(sample), chances.T, atol=1e-14)
    expected = np.sum(chances * expit(quality - np.arange(6)[:, None]), axis=0)
    np.testing.assert_allclose(game.expected_share(sample, conditional=False), expected)


@pytest.mark.parametrize(
    ("share", "entrants", "match"),
    [
        ([0.0, 1.0, 0.5], [0, 1, 2], "2 of 3 markets have a share of exactly 0 or 1"),
        ([40, 55, 70], [0, 1, 2], "3 of 3 markets .* divide it by 100"),
        ([0.4, 0.5, 0.6], [1, 1, 4], "1 of 3 markets have more entrants than potential"),
    ],
)
def test_bad_input_counts_the_markets(share, entrants, match):
    markets = dg.Markets.from_table({"n": entrants, "s": share}, "n ~ 1", keep=["s"])
    with pytest.raises(dg.DataError, match=match):
        dg.IncumbentGame(markets, share="s", potential=3)


def test_maximum_likelihood_points_to_gmm():
    with pytest.raises(dg.DataError, match="Use GMM"):
        dg.MaximumLikelihood(DESIGN.game)


@pytest.mark.slow
def test_the_confidence_set_holds_the_truth_and_says_where_it_is_open():
    markets = dg.designs.incumbent_wrong_beliefs().draw(0, 400)
    with pytest.warns(dg.DiffgamesWarning, match="edge of the region in 'Intercept'"):
        found = dg.incumbent.confidence_set(
            DESIGN.game, markets, {"Intercept": (-3.0, 1.2)}, key=0, points=1024
        )
    low, high = found.ranges["Intercept"]
    assert 0 < low < 1 < high


@pytest.mark.slow
def test_gmm_recovers_the_truth_and_what_follows_matches_finite_differences():
    markets = DESIGN.draw(0, 4000)
    fit = DESIGN.estimator.fit(markets)
    assert fit.converged and np.all(
        np.abs(fit.estimates - np.array(list(TRUTH.values()))) < 3 * fit.std_errors
    )

    def raised(step):
        return markets.with_column("share", expit(logit(markets.columns["share"]) + step))

    share = [
        float(fit.game.expected_share(raised(step)).mean()) for step in (1e-5, -1e-5, 0.5, 0.0)
    ]
    test = dg.incumbent_test(fit, markets)
    assert float(test.diagnostics["slope"]) == pytest.approx((share[0] - share[1]) / 2e-5)
    assert float(
        test.p_value + dg.incumbent_test(fit, markets, direction="decreasing").p_value
    ) == pytest.approx(1)
    rise = dg.incumbent.quality_rise(fit, markets, 0.5, proportional=False)["share"]
    assert (
        float(rise.estimate) == pytest.approx(share[2] - share[3])
        and rise.low < rise.estimate < rise.high
    )
    entry = np.asarray(fit.game.entry_probabilities(markets))
    expected = np.median(expit(logit(entry) + 0.1 * fit["incumbent_share"]) - entry)
    assert float(dg.incumbent.belief_shift(fit, markets, 0.1).estimate) == pytest.approx(expected)


@pytest.mark.slow
def test_a_quality_that_does_not_move_entry_leaves_the_share_effect_in_doubt():
    game = DESIGN.game.with_params({"quality": 0.0, "incumbent_share": 0.0})
    with pytest.warns(dg.DiffgamesWarning) as caught:
        fit = DESIGN.estimator.fit(game.simulate(DESIGN.draw(0, 4000), 1))
    assert fit.diagnostics["hump"] < 3
    assert any("weakly identified" in str(warning.message) for warning in caught)
    assert fit.status == dg.Status.WEAKLY_IDENTIFIED and "profile_intervals" in fit.message
    assert np.isnan([*fit.std_errors, *fit.diagnostics["uniqueness_interval"]]).all()


@pytest.mark.slow
@pytest.mark.parametrize("degree", [None, 2])
def test_the_published_moments_have_mean_zero_at_the_truth_only(degree):
    markets = DESIGN.draw(0, 4000)

    def scores(game):
        each = np.asarray(dg.incumbent.published_moments(game, markets, degree))
        return np.abs(each.mean(0) / each.std(0)) * len(each) ** 0.5

    assert scores(DESIGN.game).max() < 3.5 < scores(DESIGN.game.with_params({"x1": 0.0})).max()


@pytest.mark.parametrize(
    ("kind", "options", "says"),
    [
        (dg.GMM, PUBLISHED, True),
        (dg.GMM, PUBLISHED | {"fixed": {"share.entrants": -1.0}}, False),
        (dg.GMM, {}, False),
        (dg.SieveMinimumDistance, PUBLISHED, True),
    ],
)
@pytest.mark.slow
def test_a_fit_says_when_the_mean_alone_may_identify_the_share_effect(kind, options, says):
    estimator = kind(DESIGN.game, starts=1, **options)
    fit = jax.eval_shape(estimator.fit, DESIGN.draw(0, 400))
    assert any("mean alone" in note.text for note in fit.notes) == says


@pytest.mark.slow
def test_a_confidence_set_has_no_ranges_until_they_have_stopped_growing():
    markets, region = DESIGN.draw(0, 1000), {"Intercept": (-5.0, 7.0), "x1": (-5.5, 6.5)}

    def search(points):
        return dg.incumbent.confidence_set(
            DESIGN.game, markets, region, key=0, rounds=6, points=points
        )

    with pytest.warns(dg.DiffgamesWarning, match="still growing.*points=2048"):
        hasty = search(512)
    assert np.isnan(hasty.ranges["x1"]).all()
    assert np.ptp(hasty.points[hasty.accepted, 1]) < 0.8 * np.ptp(search(None).ranges["x1"])


def with_rule(sample, rule, **params):
    return dg.IncumbentGame(sample, "share", "potential", selection=rule).with_params(WAVY | params)


@pytest.mark.slow
def test_a_rule_mixes_binomials_and_the_moments_allow_for_it(sample):
    game, size = with_rule(sample, dg.LogitSelection()), np.asarray(sample.columns["potential"])
    listed, numbers = game.equilibria(sample), np.arange(6)[:, None]
    weights = np.asarray(listed.found / listed.count[:, None])
    laws = stats.binom.pmf(numbers[..., None], size[:, None], listed.strategies[:, :, 0, 1])
    chances = np.sum(weights * laws, axis=2)
    np.testing.assert_allclose(game.probabilities(sample), chances.T, atol=1e-12)

    # Each number of entrants, with the share that keeps the quality.
    quality, residuals = np.asarray(game.quality(sample)), jax.jit(type(game).block_residuals)
    mean = 0.0
    for number, chance in enumerate(chances):
        entered = sample.with_actions(np.full((60, 1), number))
        rows = entered.with_column("share", expit(quality - 2.5 * number)).rows()
        mean = mean + chance[:, None] * residuals(game, rows)
    assert listed.count.max() == 3
    np.testing.assert_allclose(mean, 0, atol=1e-8)

    highest = with_rule(sample, dg.NearestTo([1.0]))
    np.testing.assert_allclose(
        highest.entry_probabilities(sample), game.equilibrium_bounds(sample)[:, 1]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
def test_where_reaches_every_diagnostic_and_what_follows_from_the_fit():
    markets = DESIGN.draw(0, 4000)
    inside = np.asarray(markets.rows()["x1"][:, 0] < 1)
    fit = dg.GMM(DESIGN.estimator.game, where=inside).fit(markets)
    entry, size = np.asarray(fit.game.entry_probabilities(markets)), markets.columns["potential"]
    squares, binomial = (markets.actions[:, 0] - size * entry) ** 2, size * entry * (1 - entry)
    assert fit.diagnostics["dispersion"] == pytest.approx(inside @ squares / (inside @ binomial))
    alone = jax.tree.map(lambda leaf: leaf[inside] if leaf.ndim else leaf, markets)
    hump = jax.jit(incumbent_moments._hump)(fit.game, alone)[1].max()
    assert fit.diagnostics["hump"] == pytest.approx(float(hump))

    def following(markets):
        rise = dg.incumbent.quality_rise(fit, markets, 0.5)["entry"]
        shift = dg.incumbent.belief_shift(fit, markets, 0.1)
        return [dg.incumbent_test(fit, markets).statistic, *rise, *shift]

    spoiled = markets.with_actions(np.where(inside[:, None], markets.actions, 0))
    spoiled = spoiled.with_column("share", np.where(inside, markets.columns["share"], 0.9))
    np.testing.assert_allclose(following(spoiled), following(markets), rtol=1e-9)


@pytest.mark.slow
def test_the_plot_of_an_entrants_reply_is_equation_12_with_its_crossings(sample):
    game = DESIGN.game.with_params(WAVY)
    counts = np.asarray(game.equilibria(sample).count)
    shown = [int(counts.argmax()), int(counts.argmin())]
    for market, panel in zip(shown, dg.plot.best_replies(game, sample, shown).axes, strict=True):
        beliefs, replies = panel.lines[0].get_data()
        expected = expit(equation_12(WAVY, sample, beliefs[:, None])[0])[:, market]
        np.testing.assert_allclose(replies, expected, atol=1e-10)
        assert sum(len(line.get_xdata()) for line in panel.lines[2:]) == counts[market]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::diffgames.DiffgamesWarning")
def test_gmm_with_a_rule_recovers_the_truth_where_states_are_few():
    # Each distinct state, with each number of entrants as often as the game expects it.
    states = itertools.product((-1, 1), (-1, 1), (-1.0, 1.0, 3.0), range(2, 6), range(6))
    *x, quality, potential, entrants = np.array([row for row in states if row[4] <= row[3]]).T
    columns = {"share": expit(quality - 2.5 * entrants), "potential": potential}
    terms = np.stack([np.ones_like(quality), *x], axis=1)[:, None]
    grid = dg.Markets.from_arrays(
        entrants[:, None], terms, players=["entrants"], terms=list(TRUTH)[:3], columns=columns
    )
    true = with_rule(grid, dg.NearestTo([1.0]))
    chances = np.asarray(true.probabilities(grid))[np.arange(len(entrants)), entrants.astype(int)]
    blank = true.with_vector(0 * true.param_vector())
    fit = dg.GMM(blank).fit(grid.with_counts(np.round(1e5 * chances)))
    assert fit.converged and fit.diagnostics["multiple_equilibria"] > 1e6
    np.testing.assert_allclose(fit.estimates, true.param_vector(), rtol=0.01)
