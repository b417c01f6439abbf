"""Clustering in two ways is the sum of the two, less their intersection."""

import jax
import numpy as np
import pandas as pd
import pytest

import diffgames as dg
from diffgames.numerics import sandwich


@pytest.mark.slow
def test_a_logit_has_the_errors_of_the_textbook_formula():
    random, n = np.random.default_rng(0), 900
    state, year = random.integers(0, 40, n), random.integers(0, 12, n)
    x = random.normal(size=40)[state] + random.normal(size=12)[year] + random.normal(size=n)
    shock = random.normal(size=40)[state] + random.normal(size=12)[year] + random.logistic(size=n)
    table = pd.DataFrame(dict(y=x > shock, x=x, state=state, year=year))
    markets = dg.Markets.from_table(table, "y ~ x", cluster=["state", "year"])
    estimator = dg.MaximumLikelihood(dg.BayesianGame(dg.LinearPayoff(markets)))
    fit = estimator.fit(markets)

    terms = np.c_[np.ones(n), x]
    p = 1 / (1 + np.exp(-terms @ np.asarray(fit.estimates)))
    bread = np.linalg.inv(terms.T * (p * (1 - p)) @ terms)
    scores = terms * (table.y.to_numpy() - p)[:, None]

    def jackknife(way):
        rests = [way != group for group in np.unique(way)]
        hessians = [terms[rest].T * (p * (1 - p))[rest] @ terms[rest] for rest in rests]
        steps = np.linalg.solve(
            hessians, np.array([scores[rest].sum(0) for rest in rests])[..., None]
        )
        return (1 - 1 / len(rests)) * steps[..., 0].T @ steps[..., 0]

    both = (state[:, None] == state) & (year[:, None] == year)
    twice = 12 / 11 * bread @ scores.T @ both @ scores @ bread
    np.testing.assert_allclose(fit.covariance, jackknife(state) + jackknife(year) - twice, 1e-6)
    assert fit.degrees_of_freedom == 11
    assert "clustered in two ways, 40 by 12 clusters" in fit.summary()
    with pytest.raises(dg.DataError, match="one kind of cluster"):
        dg.bootstrap(estimator, markets, key=0)


@pytest.mark.slow
def test_a_negative_variance_becomes_the_sum_of_the_two_ways():
    influence = np.array([[1.5], [-1.0], [-1.0], [0.5]])
    clusters = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    matrix, mended = jax.jit(sandwich.in_two_ways)(influence, np.ones(4), clusters)
    assert mended and matrix[0, 0] == pytest.approx(4 * 0.5**2)
