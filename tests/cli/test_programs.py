"""Traced programs that a later run reuses."""

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import diffgames as dg
from diffgames.cli.programs import reusing
from diffgames.inputs import warn


class Power(eqx.Module):
    base: jax.Array
    exponent: int = eqx.field(static=True)


@pytest.fixture
def folder(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)


def test_only_the_same_shapes_and_options_reuse_a_sound_entry(folder):
    traces = []

    def raised(power):
        traces.append(power.exponent)
        return {"value": jnp.sum(power.base**power.exponent)}

    def value(base, exponent):
        return reusing(raised, Power(jnp.array(base), exponent))["value"]

    assert [value([2.0], 2), value([3.0], 2), value([3.0], 3), value([1.0, 2.0], 2)] == [
        4,
        9,
        27,
        5,
    ]
    assert traces == [2, 3, 2]
    for entry in folder.glob("traced-*"):
        entry.write_bytes(entry.read_bytes()[:-9])
    assert value([4.0], 2) == 16 and value([5.0], 2) == 25 and traces == [2, 3, 2, 2]


def test_a_warning_from_tracing_comes_every_time(folder):
    def warning(x):
        warn("Mind this.")
        return x

    for _ in range(2):
        with pytest.warns(dg.DiffgamesWarning, match="Mind this"):
            assert reusing(warning, jnp.ones(())) == 1
