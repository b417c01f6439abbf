"""Few clusters: the jackknife and Student's t, against a logit written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import diffgames as dg
from diffgames.numerics import statistics

pytestmark = pytest.mark.slow


def sample(clusters=8, n=330):
    random = np.random.default_rng(0)
    group = random.integers(clusters, size=n)
    x, z = random.normal(size=(2, n)) + random.normal(size=(2, clusters))[:, group]
    y = x / 2 + random.normal(size=clusters)[group] / 2 > random.logistic(size=n)
    weights = random.uniform(0.5, 1.5, n)
    return pd.DataFrame(dict(y=y, x=x, z=z, g=group, first=1.0 * (group == 0), w=weights))


TABLE = sample()


def fitted(formula="y ~ x + z", table=TABLE, kind=dg.MaximumLikelihood, cluster="g", **options):
    markets = dg.Markets.from_table(table, formula, cluster=cluster, weights="w")
    return kind(dg.BayesianGame(dg.LinearPayoff(markets)), **options).fit(markets), markets


def logit(fit, table=TABLE):
    """Each row's terms, weighted residual and weighted variance."""
    terms = np.column_stack([table.assign(Intercept=1.0)[name[2:]] for name in fit.names])
    p, w = special.expit(terms @ np.asarray(fit.estimates)), table.w.to_numpy() / table.w.mean()
    return terms, w * (table.y.to_numpy() - p), w * p * (1 - p)


def jackknife(fit):
    terms, residuals, variances = logit(fit)
    steps = []
    for kept in np.arange(8)[:, None] != TABLE.g.to_numpy():
        hessian = terms[kept].T * variances[kept] @ terms[kept]
        steps.append(np.linalg.pinv(hessian) @ terms[kept].T @ residuals[kept])
    return 7 / 8 * np.transpose(steps) @ steps


def sandwich(fit, table):
    terms, residuals, variances = logit(fit, table)
    sums = pd.DataFrame(terms * residuals[:, None]).groupby(table.g).sum().to_numpy()
    moves = sums @ np.linalg.inv(terms.T * variances @ terms)
    return len(sums) / (len(sums) - 1) * moves.T @ moves


@pytest.mark.parametrize("options", [{}, dict(kind=dg.GMM, instruments=["x", "z"])])
def test_the_covariance_is_that_of_newton_steps_without_each_cluster(options):
    fit, _ = fitted(**options)
    np.testing.assert_allclose(fit.covariance, jackknife(fit), rtol=1e-6)
    assert "one-step jackknife" in fit.summary() and "P>|t|" in fit.summary()


def test_other_estimators_step_by_the_outer_product_of_their_scores():
    fit, _ = fitted(kind=dg.EfficientPseudoLikelihood)
    terms, residuals, variances = logit(fit)
    each = terms * residuals[:, None] @ np.linalg.inv(terms.T * variances @ terms)
    rests = [each[TABLE.g != group] for group in range(8)]
    steps = [each.T @ each @ np.linalg.solve(rest.T @ rest, rest.sum(0)) for rest in rests]
    np.testing.assert_allclose(fit.covariance, 7 / 8 * np.transpose(steps) @ steps, rtol=1e-6)


def test_above_100_clusters_it_is_the_scaled_sandwich():
    fit, _ = fitted(table=(table := sample(150)))
    np.testing.assert_allclose(fit.covariance, sandwich(fit, table), rtol=1e-6)
    assert fit.degrees_of_freedom == table.g.nunique() - 1 > 100


@pytest.mark.parametrize("clusters", [8, 150])
def test_a_clusters_own_dummy_has_no_error(clusters):
    table = TABLE if clusters == 8 else sample(150).assign(g=lambda t: t.g * (t.g > 9))
    fit, _ = fitted("y ~ x + first", table := table.assign(first=1.0 * (table.g == 0)))
    expected = jackknife(fit) if clusters == 8 else sandwich(fit, table)
    np.testing.assert_allclose(fit.covariance[:2, :2], expected[:2, :2], rtol=1e-6)
    assert np.isnan(fit.conf_int("y.first")).all() and "one cluster alone" in fit.summary()
    assert dg.delta_method(fit, lambda p: 2 * p["y.x"]).std_error() == 2 * fit.std_error("y.x")
    with pytest.raises(dg.DataError, match="one cluster alone"):
        dg.wald(fit, {"y.first": 0.0})


def test_intervals_and_p_values_are_students(tmp_path):
    fit, markets = fitted()
    fit.save(tmp_path / "fit")
    changed = dg.counterfactual(fit, markets, params={"y.x": 0.0})
    doubled = dg.delta_method(fit, lambda p: 2 * p["y.x"])
    effects = dg.marginal_effects(fit, markets, ["x"])
    for found in (fit, dg.load(tmp_path / "fit"), changed, doubled, effects):
        row = found.to_frame().iloc[0]
        expected = stats.t.interval(0.95, 7, row.estimate, row.std_error)
        np.testing.assert_allclose([row.lower, row.upper], expected)
        expected = 2 * stats.t.sf(abs(row.z), 7)
        np.testing.assert_allclose([row.p_value, found.p_value(row.name)], expected)
    traced = jax.jit(lambda fit: (*fit.conf_int("y.x"), fit.p_value("y.x")))(fit)
    np.testing.assert_allclose(traced, [*fit.conf_int("y.x"), fit.p_value("y.x")], rtol=1e-9)
    # For a linear function, the ellipsoid's radius is Hotelling's critical value.
    reach = (stats.f.ppf(0.95, 3, 5) * 3 * 7 / 5) ** 0.5 * fit.std_error("y.x")
    assert dg.projection_interval(fit, "y.x")[1] == pytest.approx(fit["y.x"] + reach)


def test_a_joint_test_is_hotellings_and_needs_more_clusters_than_restrictions():
    test = dg.wald(fitted()[0], {"y.x": 0.0, "y.z": 0.0})
    assert test.p_value == pytest.approx(stats.f.sf(test.statistic * 6 / (2 * 7), 2, 6))
    fit, _ = fitted(table=TABLE.assign(g=TABLE.g % 3))
    with pytest.raises(dg.DataError, match="With 3 clusters, a Wald test can take at most 2"):
        dg.wald(fit, dict.fromkeys(fit.names, 0.0))
    assert np.isnan(jax.jit(statistics.wald_p_value)(1.0, 3.0, 2))


def test_the_errors_have_derivatives_and_batch():
    markets = dg.Markets.from_table(TABLE, "y ~ x", cluster="g")
    estimator = dg.MaximumLikelihood(dg.BayesianGame(dg.LinearPayoff(markets)))

    def error(tilt):
        return estimator.fit(markets.with_weights(TABLE.w.to_numpy() ** tilt)).std_error("y.x")

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(error)))(jnp.array([0.999, 1, 1.001]))
    np.testing.assert_allclose(slopes[1], (values[2] - values[0]) / 0.002, rtol=1e-4)


def test_few_clusters_leave_gmms_estimate_alone_and_cannot_test_more_moments():
    fit, plain = (fitted(kind=dg.GMM, degree=3, cluster=way)[0] for way in ("g", None))
    np.testing.assert_allclose(fit.estimates, plain.estimates, rtol=1e-8)
    assert np.isnan(dg.overidentification_test(fit).p_value)
    assert "needs more clusters than the 10 moments" in fit.summary()


def test_the_likelihood_ratio_is_divided_by_the_design_effect():
    full, held = fitted()[0], fitted("y ~ x")[0]
    terms, _, variances = logit(full)
    effect = jackknife(full)[2, 2] / np.linalg.inv(terms.T * variances @ terms)[2, 2]
    expected = 2 * (full.log_likelihood - held.log_likelihood) / effect
    for test in (dg.likelihood_ratio_test, jax.jit(dg.likelihood_ratio_test)):
        found = test(held, full)
        np.testing.assert_allclose(
            [found.statistic, found.p_value], [expected, stats.f.sf(expected, 1, 7)], rtol=1e-6
        )
    # The same restriction, where the names do not show it.
    turned = fitted("y ~ a + b", TABLE.assign(a=TABLE.x + TABLE.z, b=TABLE.x - 2 * TABLE.z))[0]
    np.testing.assert_allclose(
        dg.likelihood_ratio_test(held, turned).statistic, expected, rtol=0.02
    )
