"""An accelerator's choices, forced on a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from diffgames.numerics import blocks, compilation, device

ROOMY = device.Device(True, 2**40)


def loops(function, *arguments):
    """The length of each scan at the top of a function."""
    equations = jax.make_jaxpr(function)(*arguments).eqns
    return [each.params["length"] for each in equations if each.primitive.name == "scan"]


def test_working_bytes_count_what_is_alive_at_once():
    def chain(x):
        return jnp.exp(jnp.cos(jnp.sin(x)))

    def fan(x):
        return jnp.concatenate([jnp.sin(x), jnp.cos(x), jnp.exp(x)])

    x = np.ones(1000)
    assert device.working_bytes(chain, x) == 2 * x.nbytes
    assert device.working_bytes(fan, x) == 6 * x.nbytes
    assert device.working_bytes(lambda x: jax.jit(fan)(x).sum(), x) >= 6 * x.nbytes


def test_blocks_follow_the_cache_of_a_cpu_and_the_memory_of_an_accelerator():
    def mapped(rows):
        return blocks.map_rows(jnp.sin, rows, 100)

    rows = np.ones(1000)
    tight = device.Device(True, device.SHARE * 2 * 8 * 250)
    assert loops(mapped, rows) == [10]
    for pretended, expected in ((ROOMY, []), (tight, [4]), (tight._replace(sharers=5), [20])):
        with device.pretending(pretended):
            assert loops(mapped, rows) == expected


@pytest.mark.parametrize("seed", range(4))
def test_no_result_or_derivative_depends_on_the_memory(seed):
    random = np.random.default_rng(seed)
    rows, mass = random.normal(size=(n := random.integers(5, 40), 3)), random.uniform(size=n)

    def total(rows):
        each = blocks.map_tasks(lambda row: jnp.sin(row).prod(), rows)
        return blocks.sum_blocks(lambda x, mass: (mass @ x, x), each, mass, 4)[0]

    with device.pretending(device.Device(True, int(random.integers(100, 3000)))):
        value, slopes = jax.jit(jax.value_and_grad(total))(rows)
    products = mass * np.sin(rows).prod(1)
    assert value == pytest.approx(products.sum())
    np.testing.assert_allclose(slopes, products[:, None] / np.tan(rows))


def test_tasks_run_in_turn_on_a_cpu_and_together_on_an_accelerator():
    mapped = jax.jit(lambda tasks: blocks.map_tasks(jnp.sin, tasks))
    assert "length=5" in str(mapped.trace(np.ones(5)).jaxpr)
    with device.pretending(ROOMY):  # and what was traced for the CPU is not reused
        assert "length=1" in str(mapped.trace(np.ones(5)).jaxpr)


def test_haste_leaves_an_accelerators_optimisations_on():
    with compilation.hastily():
        assert compilation.compiler_options()["xla_backend_optimization_level"] == 0
        with device.pretending(ROOMY):
            assert not compilation.compiler_options().keys() & compilation._OPTIONS.keys()
