"""Terms far from 0 give the fit that centring them gives."""

import numpy as np
import pandas as pd
import pytest

import diffgames as dg
from diffgames.payoffs.linear import Centred

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    year, (a, b) = random.integers(2016, 2021, 1500), random.normal(size=(2, 1500))
    bend = 0.3 * (year - 2018) - 0.2 * (year - 2018) ** 2
    acts = random.logistic(size=(2, 1500)) < 0.5 + bend + np.array([a, b])
    return pd.DataFrame(dict(A=acts[0], B=acts[1], xA=a, xB=b, year=year, t=year - 2018))


def fitted(table, terms, estimator, shared):
    markets = dg.Markets.from_table(
        table, f"{{player}} ~ {terms} + x{{player}}", players=["A", "B"]
    )
    shared = [term for term in markets.terms if shared and "**" in term]
    fit = estimator(dg.BayesianGame(dg.LinearPayoff(markets, [*shared, "rivals"]))).fit(markets)
    assert fit.converged, fit.message
    return fit, markets


@pytest.mark.parametrize(
    ("estimator", "shared"),
    [(dg.MaximumLikelihood, False), (dg.GMM, True), (dg.PseudoLikelihood, False)],
)
def test_a_year_and_its_square(table, estimator, shared):
    raw, markets = fitted(table, "year + I(year**2)", estimator, shared)
    centred, near = fitted(table, "t + I(t**2)", estimator, shared)
    square = [k for k, name in enumerate(raw.names) if "**" in name or name == "rivals"]
    for part in ("estimates", "std_errors"):
        found, expected = (np.asarray(getattr(fit, part))[square] for fit in (raw, centred))
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    found, expected = raw.game.probabilities(markets), centred.game.probabilities(near)
    np.testing.assert_allclose(found, expected, atol=1e-6)
    slope = dg.delta_method(raw, lambda p: p["A.year"] + 2 * 2018 * p[raw.names[square[0]]])
    assert slope.estimate == pytest.approx(centred["A.t"], rel=1e-4)
    assert slope.std_error() == pytest.approx(centred.std_error("A.t"), rel=1e-4)


def test_a_sum_that_was_rounded_is_still_collinear(table):
    table = table.assign(u=100 + table.xA, v=100 + table.xB)
    table["total"] = (table.u + table.v).astype("float32")
    columns = np.c_[np.ones(1500), table[["u", "v", "total"]]][:, None]
    terms = ["Intercept", "u", "v", "total"]
    markets = dg.Markets.from_arrays(table[["A"]].to_numpy(), columns, players=["A"], terms=terms)
    assert dg.LinearPayoff(markets).centring is None


@pytest.mark.parametrize("generic", [["square"], ["Intercept", "year", "square"]])
def test_centring_beside_generic_terms_and_terms_by_action_changes_no_payoff(generic):
    random = np.random.default_rng(0)
    year, rents = 2000.0 + random.integers(0, 9, 40), random.normal(size=(2, 40))
    markets = dg.Markets.from_arrays(
        np.arange(40)[:, None] % 3,
        np.column_stack([*rents, np.ones(40), year, year**2])[:, None],
        terms=["low", "high", "Intercept", "year", "square"],
        by_action={"rent": ["low", "high"]},
    )
    payoff = dg.LinearPayoff(markets, generic=generic)
    centred, matrix = Centred.of(payoff)
    values, market = random.normal(size=len(matrix)), markets.market(0)
    own, theirs = (
        x.with_vector(vector).action_gains(market, np.zeros((1, 2)))
        for x, vector in ((centred, values), (payoff, matrix @ values))
    )
    assert np.abs(matrix).max() > 1e6
    np.testing.assert_allclose(own, theirs, atol=1e-6)
