import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import diffgames as dg
from diffgames.equilibria import layer
from diffgames.equilibria.systems import Aggregative, Dense
from diffgames.numerics import linear


def su_reply(p, args):
    intercepts, rivals = args
    return jax.nn.sigmoid(intercepts + rivals * p[::-1])


SU = (jnp.array([2.6, 1.1]), jnp.array([-8.32, -3.52]))


def test_newton_finds_the_unstable_equilibrium_of_sus_game():
    result = dg.fixed_point(su_reply, [0.6, 0.25], SU)
    assert result.converged
    np.testing.assert_allclose(result.value, [0.6161615271, 0.2556145039], atol=1e-9)


def test_first_and_second_derivatives_match_finite_differences_in_both_modes():
    solve = jax.jit(lambda *args: dg.fixed_point(su_reply, jnp.array([0.6, 0.25]), args).value)
    check_grads(solve, SU, order=2, modes=("fwd", "rev"), eps=1e-5, rtol=1e-5)


def test_derivatives_reach_closed_over_values_and_match_a_closed_form():
    def root(a):
        return dg.fixed_point(lambda x, _: {"x": a / x["x"]}, {"x": 1.0}).value["x"]

    assert jax.grad(root)(4.0) == pytest.approx(0.25)
    assert jax.hessian(root)(4.0) == pytest.approx(-1 / 32)


def test_safeguards_rescue_a_start_from_which_newton_diverges():
    result = dg.fixed_point(lambda x, _: x + jnp.arctan(x), 5.0)
    assert result.converged and abs(result.value) < 1e-10


def test_no_solution_and_nan_are_reported_and_spoil_no_other():
    def solve(a):
        return dg.fixed_point(lambda x, a: x**2 + a, 0.0, a)

    results = jax.vmap(solve)(jnp.array([1.0, jnp.nan, 0.09]))
    assert results.converged.tolist() == [False, False, True]
    assert results.value[2] == pytest.approx(0.1)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 6])
def test_small_solves_match_numpy(size):
    random = np.random.default_rng(size)
    matrices, vectors = random.normal(size=(50, size, size)), random.normal(size=(50, size))
    matrices[0] = np.eye(size)[::-1]  # needs a pivot
    solutions, signs = jax.jit(jax.vmap(linear.solve))(matrices, vectors)
    expected = np.linalg.solve(matrices, vectors[..., None])[..., 0]
    np.testing.assert_allclose(solutions, expected, rtol=1e-8)
    np.testing.assert_array_equal(signs, np.sign(np.linalg.det(matrices)))


def test_stability_matches_the_eigenvalues():
    jacobians = np.random.default_rng(0).normal(size=(200, 4, 4))
    stable = jax.jit(jax.vmap(lambda j: Dense(j).is_stable()))(jacobians)
    np.testing.assert_array_equal(stable, np.linalg.eigvals(jacobians).real.max(1) < 1)


@pytest.mark.parametrize(("n_players", "system"), [(2, Aggregative), (5, Aggregative), (3, Dense)])
def test_slow_best_replies_settle_on_a_stable_point_under_strong_interactions(n_players, system):
    random = np.random.default_rng(1)
    effects = random.uniform(-25, 12, (2000, 1)) * random.uniform(0.5, 1, (2000, n_players))
    alone = -effects * random.uniform(0, n_players - 1, effects.shape)

    def solve(alone, effects):
        def reply(p):
            return jax.nn.sigmoid(alone + effects * (p.sum() - p))

        end = layer.follow(reply, jnp.full(n_players, 0.5), system)
        return end.converged, reply(end.value) - end.value, jax.jacfwd(reply)(end.value)

    converged, residuals, jacobians = jax.jit(jax.vmap(solve))(alone, effects)
    assert converged.all() and np.abs(residuals).max() < 1e-10
    assert np.mean(np.linalg.eigvals(jacobians).real.max(1) < 1) > 0.99


def test_higher_derivatives_are_right_inside_a_scan():
    def total(a):
        def root(scale):
            return dg.fixed_point(lambda x, a: a / x, 1.0, a * scale).value

        return jax.lax.map(root, jnp.array([1.0, 4.0])).sum()  # 3 sqrt(a)

    assert jax.jit(jax.hessian(total))(4.0) == pytest.approx(-3 / 32)
    assert jax.jit(jax.grad(jax.grad(jax.grad(total))))(4.0) == pytest.approx(9 / 256)
