import jax
import numpy as np
import pytest

import diffgames as dg
from diffgames.experiments.designs.excluded import excluded_two_equilibria, excluded_uniform

N = 3000


@pytest.mark.slow
def test_two_equilibria_are_found_where_they_are_and_not_elsewhere():
    mixed, single = (excluded_two_equilibria(share).draw(0, N) for share in (0.5, 1.0))
    large = np.asarray(mixed.rows()["size"][:, 0] == 1)
    markets = mixed.with_actions(np.where(large[:, None], mixed.actions, single.actions))
    test = dg.multiplicity_test(markets, large)
    assert test.p_value < 0.001 and test.parts["A, B"].statistic < 0
    assert dg.multiplicity_test(markets, lambda m: m.rows()["size"][:, 0] < 1).p_value > 0.01


@pytest.mark.slow
def test_the_statistic_is_standard_normal_with_one_equilibrium():
    tests = [dg.multiplicity_test(excluded_uniform().draw(seed, N)) for seed in range(30)]
    scores = np.array([test.parts["A, B"].statistic for test in tests])
    assert scores.mean() == pytest.approx(0, abs=3 / np.sqrt(30))
    assert scores.std() == pytest.approx(1, abs=3 / np.sqrt(60))


def test_without_covariates_it_is_a_test_of_correlation_that_honours_clusters():
    actions = np.random.default_rng(0).integers(0, 2, (300, 2))
    actions[:60, 1] = actions[:60, 0]
    once = dg.Markets.from_arrays(actions, np.ones((300, 2, 1)), terms=["Intercept"])
    products = np.prod(actions - actions.mean(0), axis=1)
    expected = 300 * products.mean() ** 2 / products.var(ddof=1)
    twice = jax.tree.map(lambda leaf: leaf.repeat(2, 0) if leaf.ndim else leaf, once)
    clustered = twice._replace(clusters=np.arange(600) // 2)
    assert dg.multiplicity_test(clustered).statistic == pytest.approx(expected, rel=1e-3)


def test_too_many_covariates_for_the_markets_give_no_p_value():
    random = np.random.default_rng(0)
    markets = dg.Markets.from_arrays(
        random.integers(0, 2, (100, 2)), random.normal(size=(100, 2, 5))
    )
    with pytest.warns(dg.DiffgamesWarning, match="10 continuous covariates are too many"):
        assert np.isnan(dg.multiplicity_test(markets).p_value)


def test_bad_input_is_refused():
    markets = excluded_uniform().draw(0, N)
    with pytest.raises(dg.DataError, match="at least 30 markets"):
        dg.multiplicity_test(markets, np.arange(N) < 10)
    with pytest.raises(dg.DataError, match="true or false"):
        dg.multiplicity_test(markets, np.arange(N))
    with pytest.raises(dg.DataError, match="one player"):
        dg.multiplicity_test(dg.Markets.from_arrays([[0], [1]], np.ones((2, 1, 1))))


@pytest.mark.slow
def test_the_published_statistic_is_equation_25():
    markets = excluded_uniform().draw(0, 300)
    acts, cost = np.asarray(markets.actions, float), np.asarray(markets.rows()["cost"])
    size, quartiles = markets.rows()["size"][:, 0], np.quantile(cost, [0.25, 0.75], axis=0)
    scaled = cost / (0.9 * np.minimum(cost.std(0), np.ptp(quartiles, axis=0) / 1.34) * 300**-0.2)
    weights = np.exp(-np.sum((scaled[:, None] - scaled[None]) ** 2, -1) / 2)
    weights *= np.equal.outer(size, size)
    fitted = weights @ acts / weights.sum(1, keepdims=True)
    part = dg.multiplicity_test(markets, method="published").parts["A, B"]
    assert part.diagnostics["covariance"] == pytest.approx(np.mean(acts.prod(1) - fitted.prod(1)))
