"""Python's loop gives a trace's result, compiles only what it uses, and keeps only so much."""

import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffgames as dg
from diffgames import arrays
from diffgames.arrays import in_numpy, xp
from diffgames.data.markets import taken
from diffgames.numerics import blocks, compiled, driver, fallbacks, only_if, optimiser, programs
from diffgames.results import progress


def heron(square, root):
    return (root + square / root) / 2


def square_root(square):
    step = functools.partial(driver.run, heron, square)
    return driver.loop(lambda root: xp.abs(root**2 - square) > 1e-12, step, xp.ones(()))


def test_both_loops_take_the_same_steps():
    steps = []
    with driver.in_python(lambda: steps.append(1), False):
        found = square_root(np.float64(2.0))
    assert type(found) is np.ndarray and len(steps) == 5  # the digits double from 1.5
    assert found == pytest.approx(2**0.5, abs=1e-15) == float(jax.jit(square_root)(2.0))


@pytest.mark.parametrize("marks_with_nan", [False, True])
def test_a_fallback_is_traced_only_once_it_is_needed(marks_with_nan):
    traced = []

    def negated(x):
        traced.append(1)
        return -x

    def marking(x):
        return jnp.where(x < 0, jnp.nan if fallbacks.may_give_nan() else negated(x), x)

    def size(x):
        if marks_with_nan:
            return driver.run(marking, x, hopeful=True)
        return max(x, only_if(x < 0, driver.as_tree(negated, x), 0.0))

    with driver.in_python(lambda: None, True):
        assert size(np.float64(3.0)) == 3 and not traced
        assert size(np.float64(-4.0)) == 4 and traced


def test_only_what_is_marked_portable_runs_uncompiled():
    class Part(dg.AbstractShock):
        def cdf(self, cost):
            return isinstance(cost, np.ndarray)

    class Marked(Part):
        cdf = driver.portable(lambda self, cost: isinstance(cost, np.ndarray))

    class Overriding(Marked):
        cdf = Part.cdf

    with driver.in_python(lambda: None, True):
        found = [driver.run(kind().cdf, np.ones(2)) for kind in (Part, Marked, Overriding)]
    assert found == [False, True, False]


@pytest.mark.parametrize(
    "kind",
    [
        dg.MaximumLikelihood,
        *(pytest.param(x, marks=pytest.mark.slow) for x in (dg.GMM, dg.PseudoLikelihood)),
    ],
)
def test_ctrl_c_stops_a_fit_at_its_step_and_leaves_the_next_one_right(
    kind, game, markets, monkeypatch
):
    estimator, calls, called = kind(game), [], driver._called
    whole = estimator.fit(markets)

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return called(*arguments)

    monkeypatch.setattr(driver, "_called", interrupted)
    with pytest.raises(KeyboardInterrupt):
        estimator.fit(markets)
    assert len(calls) == 8 and not in_numpy()
    np.testing.assert_array_equal(estimator.fit(markets).estimates, whole.estimates)


def test_a_fit_over_several_blocks_is_that_of_one_with_counts(game, markets):
    copies = blocks.BLOCK // markets.n_markets + 1
    repeated = taken(markets, np.tile(np.arange(markets.n_markets), copies))
    counted = markets.with_counts(np.full(markets.n_markets, copies))
    one, other = (dg.MaximumLikelihood(game).fit(each) for each in (repeated, counted))
    np.testing.assert_allclose(one.estimates, other.estimates, atol=1e-9)
    np.testing.assert_allclose(one.covariance, other.covariance, rtol=1e-6)


def test_only_a_long_fit_shows_progress(game, markets, monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    for patience, shown in ((1e9, False), (0.0, True)):
        monkeypatch.setattr(progress, "PATIENCE", patience)
        dg.MaximumLikelihood(game).fit(markets)
        assert ("Fitting" in capsys.readouterr().err) == shown


def test_the_programs_that_were_used_longest_ago_are_freed(monkeypatch):
    monkeypatch.setattr(programs, "_KEPT", type(programs._KEPT)())
    monkeypatch.setattr(programs, "MOST_BYTES", 0)
    monkeypatch.setattr(programs, "FEWEST", 2)
    traced = []

    @compiled
    def total(x):
        traced.append(len(x))
        return x.sum()

    total(np.ones(1)), total(np.ones(2))
    second = weakref.ref([*programs._KEPT.values()][-1].run.__wrapped__)
    assert [int(total(np.ones(n))) for n in (1, 3, 1, 2)] == [1, 3, 1, 2]
    gc.collect()
    assert traced == [1, 2, 3, 2] and second() is None


@pytest.mark.parametrize("seed", range(20))
def test_a_step_without_eigenvalues_is_the_step_with_them(seed, monkeypatch):
    random = np.random.default_rng(seed)
    units, roots = 10 ** random.uniform(-6, 6, 5), random.normal(size=(2, 5, 9))
    hessian, memory = roots @ roots.mT * np.outer(units, units)
    local = optimiser.Local(0.0, random.normal(size=5) * units, hessian, memory)
    best, first = optimiser._Best(units, local, memory, 1, 0, None), np.bool_(seed % 2)
    with arrays.using_numpy(True):
        found = optimiser._propose(best, np.float64(1.0), first)
        monkeypatch.setattr(optimiser, "_undamped", lambda *_: None)
        expected = optimiser._propose(best, np.float64(1.0), first)
    for one, other in zip(found[:4], expected[:4], strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-9)
