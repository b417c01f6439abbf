"""A sum over hidden components, against the same sum written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

from diffgames.games.mixture import Mixed, log_mean_in_groups


def test_a_mixture_of_mixtures_has_the_mean_of_the_means():
    def coin(level):
        return Mixed(jnp.array([level, 1 - level]), jnp.stack([level * jnp.ones(3), jnp.zeros(3)]))

    found = Mixed(jnp.array([0.25, 0.75]), jnp.array([0.2, 0.6])).within(coin)
    np.testing.assert_allclose(found.mean(), np.full(3, 0.25 * 0.2**2 + 0.75 * 0.6**2))


def test_each_market_may_have_its_own_weights():
    random = np.random.default_rng(0)
    weights, chances = random.dirichlet(np.ones(3), 3).T, random.uniform(size=(3, 2, 3))
    expected = np.einsum("kn,kan->an", weights, chances)
    np.testing.assert_allclose(Mixed(weights, chances).mean(), expected)
    np.testing.assert_allclose(
        Mixed(weights, np.log(chances[:, 0])).log_mean(), np.log(expected[0])
    )


def test_a_likelihood_survives_underflow_and_a_component_of_no_weight():
    def whole(share):
        weights = jnp.stack([share, 1 - share, 0.0])
        return Mixed(weights, jnp.array([-1000.0, -1000.0 + np.log(3), 5.0])).log_mean()

    value, slope = jax.value_and_grad(whole)(0.5)
    assert (value, slope) == pytest.approx((-1000 + np.log(2), -1.0), abs=1e-10)


@pytest.mark.parametrize("size", [3, 9, 17])
def test_groups_give_the_whole_sum_where_likelihoods_and_weights_underflow(size):
    weights, logs = np.random.default_rng(size).normal(size=(2, size, 4)) * 3 - 2000
    weights[-1] -= 900
    expected = logsumexp(weights + logs, axis=0) - logsumexp(weights, axis=0)
    found = log_mean_in_groups(lambda own: own, (jnp.asarray(weights), jnp.asarray(logs)))
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_groups_have_the_whole_sums_curvature():
    weights, logs = jnp.asarray(np.random.default_rng(0).normal(size=(2, 5, 4)))

    def total(x, at_once):
        return log_mean_in_groups(lambda own: own, (x[0] * weights, x[1] * logs), at_once).sum()

    grouped, whole = (jax.jit(jax.hessian(total), static_argnums=1)(jnp.ones(2), k) for k in (2, 5))
    np.testing.assert_allclose(grouped, whole, rtol=1e-10)
