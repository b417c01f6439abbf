import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffgames.smoothing import bandwidths, kernels, sums
from diffgames.smoothing.local import Smoother

RANDOM = np.random.default_rng(0)
N = 900
X = RANDOM.normal(size=(N, 2))
MASS = RANDOM.uniform(0.5, 1.5, N)
Y = np.sin(X[:, :1]) + X[:, 1:] + 0.3 * RANDOM.normal(size=(N, 1))
WIDTHS = np.array([0.9, 1.2])


def weights(points, data, kernel=kernels.GAUSSIAN):
    return jnp.prod(kernel(points[:, None] - data[None]), axis=-1)


@pytest.mark.parametrize("name", kernels.KERNELS)
def test_a_kernel_has_its_stated_area_and_order(name):
    kernel, grid = kernels.named(name), np.linspace(-12, 12, 48_001)
    values = np.asarray(kernel(grid))
    moments = [np.trapezoid(values * grid**k, grid) for k in range(kernel.order + 1)]
    assert moments[0] == pytest.approx(kernel.area)
    np.testing.assert_allclose(moments[1:-1], 0, atol=1e-8)
    assert abs(moments[-1]) > 1e-3


@pytest.mark.parametrize(
    ("name", "data"),
    [("triweight", X), ("gaussian", 8 * X[:, :1]), ("gaussian", 80 * X[:, :1])],
    ids=["blocked", "factored", "too wide to factor"],
)
def test_sums_and_their_gradients_match_the_full_matrix(name, data):
    kernel = kernels.named(name)

    def both(total):
        loss = jax.value_and_grad(lambda *args: jnp.sum(jnp.sin(total(*args))), (0, 1, 2))
        return jax.tree.leaves(jax.jit(loss)(data + 0.1, data, Y))

    found = both(lambda points, data, values: sums.exact(points, data, values, kernel))
    expected = both(lambda points, data, values: weights(points, data, kernel) @ values)
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_no_array_in_the_gradient_has_a_row_and_a_column_per_observation():
    n = 6000

    def loss(data, mass):
        return Smoother(data, mass, jnp.ones(2)).constant(data, leave_out=True).value.sum()

    program = str(jax.make_jaxpr(jax.grad(loss, (0, 1)))(jnp.ones((n, 2)), jnp.ones(n)))
    shapes = set(re.findall(r"f64\[([\d,]+)\]", program))
    assert max(np.prod([int(size) for size in shape.split(",")]) for shape in shapes) < n * n / 100


@pytest.mark.parametrize(("nodes", "tolerance"), [(None, 1e-7), (96, 0.02)])
def test_local_means_their_slopes_and_leaving_out_match_brute_force(nodes, tolerance):
    kernel = kernels.named("triweight")
    smoother = Smoother(jnp.asarray(X), jnp.asarray(MASS), jnp.asarray(WIDTHS), kernel, nodes)
    central = np.flatnonzero(np.abs(X).max(1) < 1.5)

    def mean(points, keep=1.0):
        matrix = np.asarray(weights(points / WIDTHS, X / WIDTHS, kernel)) * MASS * keep
        return matrix @ Y / matrix.sum(1, keepdims=True)

    def fits(own):
        return own.constant(Y, along=(1,)), own.constant(Y, leave_out=True).value

    (value, slope), left_out = jax.tree.map(lambda x: x[central], jax.jit(fits)(smoother))
    points, step = X[central], np.array([0, 1e-5])
    np.testing.assert_allclose(value, mean(points), atol=tolerance)
    np.testing.assert_allclose(left_out, mean(points, 1 - np.eye(N)[central]), atol=tolerance)
    differences = (mean(points + step) - mean(points - step)) / 2e-5
    np.testing.assert_allclose(slope[..., 0], differences, atol=tolerance)


@pytest.mark.parametrize("nodes", [None, 40])
def test_a_local_line_reproduces_a_line_and_ignores_the_row_left_out(nodes):
    smoother = Smoother(jnp.asarray(X), jnp.asarray(MASS), jnp.asarray(WIDTHS / 2), nodes=nodes)
    line = 1 + X @ np.array([[2.0], [-3.0]])
    value, slope = smoother.linear(line, leave_out=True)
    np.testing.assert_allclose(value, line, atol=1e-6)
    np.testing.assert_allclose(slope[:, 0], np.tile([2.0, -3.0], (N, 1)), atol=1e-6)
    row = int(np.argmin(np.abs(X).sum(1)))
    spiked = smoother.linear(line + (np.arange(N) == row)[:, None], leave_out=True).value
    assert spiked[row, 0] == pytest.approx(line[row, 0], abs=1e-4)


def test_a_local_logit_follows_curved_log_odds_and_their_slope():
    x = np.linspace(-2, 2, N)[:, None]
    truth = 1 / (1 + np.exp(1 - x**2))
    smoother = Smoother(jnp.asarray(x), jnp.ones(N), jnp.array([0.1]))
    value, slope = smoother.logit(truth, x[100:-100], steps=5)
    np.testing.assert_allclose(value, truth[100:-100], atol=0.02)
    np.testing.assert_allclose(slope[..., 0], (2 * x * truth * (1 - truth))[100:-100], atol=0.06)


def test_a_discrete_variable_is_found_and_matched_exactly():
    group = np.arange(N) % 3 * 0.01
    data = jnp.stack([X[:, 0], group], axis=1)
    found = bandwidths.levels(data, MASS)
    assert found.discrete.tolist() == [False, True]
    smoother = Smoother(data, jnp.asarray(MASS), bandwidths.match_discrete(jnp.ones(2), found))
    np.testing.assert_allclose(smoother.constant(group[:, None]).value[:, 0], group, atol=1e-12)


def test_a_conditional_density_is_that_of_independent_uniform_draws():
    side = np.linspace(0, 1, 30)
    data = np.stack(np.meshgrid(4 * side, side), axis=-1).reshape(-1, 2)
    density = Smoother(jnp.asarray(data), jnp.ones(N), jnp.array([0.2, 0.1])).conditional_density(0)
    np.testing.assert_allclose(density[np.abs(data[:, 0] - 2) < 1], 29 / 30 / 4, rtol=1e-4)


def test_cross_validation_picks_the_bandwidth_with_the_least_error_left_out():
    tries = np.array([0.05, 0.1, 0.2, 0.4, 0.8, 1.6])[:, None] * np.ones(2)

    def loss(widths):
        matrix = np.asarray(weights(X / widths, X / widths)) * MASS * (1 - np.eye(N))
        return MASS @ (Y - matrix @ Y / (matrix.sum(1, keepdims=True) + 1e-300))[:, 0] ** 2

    smoother = Smoother(jnp.asarray(X), jnp.asarray(MASS), jnp.ones(2))
    chosen = jax.jit(lambda own: own.cross_validated(Y, jnp.asarray(tries)).bandwidths)(smoother)
    np.testing.assert_array_equal(chosen, min(tries, key=loss))


def test_silvermans_rule_falls_back_on_the_deviation_without_an_interquartile_range():
    data = jnp.array([[1.0, 1.0], [1.0, 2.0], [1.0, 3.0], [1.0, 4.0], [2.0, 50.0]])
    expected = 0.9 * np.array([0.4, 2 / 1.34]) * 5**-0.2
    np.testing.assert_allclose(bandwidths.silverman(data, jnp.ones(5), 5), expected)


def test_trimming_drops_the_tails_of_continuous_variables_only():
    data = jnp.stack([jnp.arange(100.0), jnp.arange(100) == 50], axis=1)
    kept = bandwidths.interior(data, jnp.ones(100), 0.1)
    assert np.flatnonzero(kept).tolist() == list(range(9, 90))


@pytest.mark.slow
@pytest.mark.parametrize("along", [None, 0])
def test_a_finer_smoother_is_exact_for_a_row_beyond_the_grid(along):
    data = jnp.asarray(X).at[:2, 0].set(jnp.array([40.0, 40.2]))
    binned = Smoother(data, jnp.asarray(MASS), jnp.asarray(WIDTHS), nodes=64)
    ones = jnp.ones((len(X), 1))
    coarse, finer, exact = (
        each.sums(ones, leave_out=True, along=along)
        for each in (binned, binned.finer(), binned.unbinned())
    )
    np.testing.assert_allclose(finer[:2], exact[:2], atol=1e-12)
    assert jnp.abs(finer - exact).max() < 0.5 * jnp.abs(coarse - exact).max()
