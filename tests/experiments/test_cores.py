"""Chunks on several cores, and a `vmap`'s members in turn."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import diffgames as dg
from diffgames.numerics import cores, in_turn, is_mapped, lapack


def test_work_runs_at_once_and_comes_back_in_order():
    together = threading.Barrier(2, timeout=20)
    found = cores.in_order(lambda k: (together.wait(), k)[1], range(12), 2)
    assert list(found) == list(range(12))


def test_blas_gets_its_threads_back_after_fits_that_overlap():
    def threads():
        return [
            x["num_threads"] for x in threadpoolctl.threadpool_info() if x["user_api"] == "blas"
        ]

    with threadpoolctl.threadpool_limits(2):
        before, first, second = threads(), *(cores.without_blas_threads() for _ in range(2))
        first.__enter__(), second.__enter__()
        during = threads()
        first.__exit__(None, None, None), second.__exit__(None, None, None)
        assert threads() == before
    assert 1 in during or not before  # Apple's library has no such setting


def test_one_thread_where_more_could_hang_or_would_lose_a_setting(monkeypatch):
    def threads(invert):
        return cores.for_program(lambda: jax.jit(jax.vmap(invert)).lower(np.ones((5, 3, 3))))

    monkeypatch.setattr(cores, "count", lambda: 4)
    assert (threads(lapack.inverse), threads(jnp.linalg.inv)) == (4, 1)
    with jax.numpy_rank_promotion("raise"):
        assert threads(lapack.inverse) == 1
    with jax.default_matmul_precision("float32"):
        assert threads(lapack.inverse) == 4


@pytest.mark.slow
def test_a_study_does_not_depend_on_the_number_of_cores(design, monkeypatch):
    found, used, in_order = [], [], cores.in_order
    monkeypatch.setattr(cores, "in_order", lambda *a: used.append(a[2]) or in_order(*a))
    for count in (1, 3):
        monkeypatch.setattr(cores, "count", lambda count=count: count)
        found.append(dg.monte_carlo(design, n_markets=200, replications=12, key=0).estimates)
    assert used == [1, 3]
    np.testing.assert_array_equal(*found)


def test_members_in_turn_have_the_values_and_derivatives_of_a_batch():
    def plain(x, y):
        return {"sum": jnp.sum(jnp.sin(x * y)), "count": jnp.sum(x > 0)}

    def turned(x, y):
        assert is_mapped(x, y)
        return jax.jit(lambda x, y: in_turn(lambda: plain(x, y)))(x, y)

    x, y = np.random.default_rng(0).normal(size=(2, 4, 3))

    def program(function):
        batch = jax.vmap(jax.vmap(function, (0, None)), (None, 0))
        return jax.jit(lambda x: (batch(x, y), jax.hessian(lambda x: batch(x, y)["sum"].sum())(x)))

    jax.tree.map(np.testing.assert_allclose, program(turned)(x), program(plain)(x))
    assert not is_mapped(jnp.asarray(x))


@pytest.mark.slow
def test_a_batch_of_fits_needs_the_working_memory_of_one(design):
    batch = jax.vmap(lambda key: design.draw(key, 400))(jax.random.split(jax.random.key(0), 50))
    fit = design.estimator.fit
    mapped = jax.jit(jax.vmap(lambda markets: fit(markets).estimates)).lower(batch).compile()
    assert mapped.memory_analysis().temp_size_in_bytes < 2 * batch.covariates.nbytes
    last = jax.tree.map(lambda leaf: leaf[-1], batch)
    np.testing.assert_allclose(mapped(batch)[-1], fit(last).estimates, rtol=1e-7)
