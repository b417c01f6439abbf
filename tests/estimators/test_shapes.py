"""Spare rows and terms save compilation, and leave no trace in a fit."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import diffgames as dg
from diffgames.estimators import shapes
from diffgames.numerics import programs


def table(n=700):
    random = np.random.default_rng(0)
    found = pd.DataFrame(random.normal(size=(n, 4)), columns=list("wxyz"))
    found["A"] = 1 * (found.w + found.x + random.logistic(size=n) > 0)
    found["B"] = 1 * (found.w + found.y - found.A + random.logistic(size=n) > 0)
    return found.assign(firm=np.arange(n) // 7, weight=random.uniform(1, 2, n), some=found.z > -1)


def specified(table, more="", **options):
    markets = dg.Markets.from_table(table, [f"A ~ w + x{more}", "B ~ w + y"], **options)
    return markets, dg.BayesianGame(dg.LinearPayoff(markets, ["w"]))


@contextlib.contextmanager
def nothing_traced():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(programs, "_traced", None)
        yield


def assert_as_unpadded(estimator, markets):
    """Inside a jit, the markets keep their own shape."""
    found, expected = estimator.fit(markets), jax.jit(estimator.fit)(markets)
    assert found.converged
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert isinstance(one, jax.Array) and (one.shape, one.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(1.0 * one, 1.0 * other, rtol=1e-6, atol=1e-8)
    return found


def test_sizes_hold_the_sample_and_waste_little():
    sizes = np.array([shapes.size_for(n) for n in range(1, 20_000)])
    waste = (sizes / np.arange(1, 20_000))[143:]
    assert 1 <= waste.min() < waste.max() < 1.23 and len(set(sizes)) < 32


@pytest.mark.slow
def test_fewer_rows_other_names_and_one_more_term_trace_nothing():
    markets, game = specified(table())
    first = dg.MaximumLikelihood(game).fit(markets)
    for other, changed in (specified(table()[9:]), specified(table(), " + I(z**2)")):
        with nothing_traced():
            fit = dg.MaximumLikelihood(changed).fit(other)
        assert fit.converged and fit.names == changed.param_names()
        assert fit.influence.shape == (other.n_markets, len(fit.names))
        assert fit.log_likelihood == pytest.approx(fit.game.log_likelihood(other).sum())
    with nothing_traced():
        again = dg.MaximumLikelihood(game).fit(markets)
    np.testing.assert_array_equal(again.covariance, first.covariance)


@pytest.mark.slow
def test_a_likelihood_with_every_option_is_that_of_the_markets_as_they_are():
    markets, game = specified(table(), cluster="firm", weights="weight", keep=["some"])
    options = dict(fixed={"A.x": 1.0}, start={"B.rivals": -2.0, "w": 1.0}, starts=2, where="some")
    fit = assert_as_unpadded(dg.MaximumLikelihood(game, **options), markets)
    np.testing.assert_array_equal(fit.used, table().some)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [dg.GMM, dg.PseudoLikelihood, dg.SieveMinimumDistance])
def test_other_estimators_take_spare_rows(kind):
    markets, game = specified(table(), weights="weight")
    assert_as_unpadded(kind(game), markets)
    with nothing_traced():
        assert kind(game).fit(specified(table()[9:])[0]).n_markets == 691


@pytest.mark.slow
def test_a_users_functions_see_the_markets_as_they_are():
    markets, game = specified(table())
    own = jnp.asarray(table()[list("wxyz")].assign(one=1.0))

    def but_one(markets):
        return markets.counts.at[0].set(0)  # which NumPy's arrays cannot do

    fit = dg.GMM(game, instruments=lambda _: own, where=but_one).fit(markets)
    assert fit.converged and fit.used.sum() == markets.n_markets - 1
    picked = dg.MaximumLikelihood(game, where=lambda _: own[:, 3] > 0).fit(markets)
    np.testing.assert_array_equal(picked.used, own[:, 3] > 0)


def test_a_real_column_of_zeros_is_no_spare_one():
    markets, game = specified(table())
    with pytest.raises(dg.DataError, match=r"'A\.x' is 0 in every market"):
        dg.MaximumLikelihood(game).fit(markets.with_term("x", lambda x: 0 * x))


@pytest.mark.slow
def test_a_payoff_may_have_no_terms():
    markets = dg.Markets.from_arrays(table()[["A", "B"]], np.zeros((700, 2, 0)))
    fit = dg.MaximumLikelihood(dg.BayesianGame(dg.LinearPayoff(markets, ["rivals"]))).fit(markets)
    share = float(markets.actions.mean())
    assert fit["rivals"] == pytest.approx(np.log(share / (1 - share)) / share)
