"""What depends on how JAX starts, each in a new process."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

pytestmark = pytest.mark.slow

FIT = """
import json, sys, warnings, jax, numpy as np, diffgames as dg
saved = np.load(sys.argv[1])
markets = dg.Markets.from_arrays(**saved, players=["A", "B"], terms=["Intercept", "size", "cost"])
if jax.device_count() > 1:
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("markets",))
    place = lambda x: jax.sharding.NamedSharding(mesh, jax.P("markets") if x.ndim else jax.P())
    markets = jax.tree.map(lambda x: jax.device_put(x, place(x)), markets)
game = dg.BayesianGame(dg.LinearPayoff(markets, ["size", "cost", "rivals"]))
with warnings.catch_warnings(record=True) as caught:
    fit = dg.MaximumLikelihood(game).fit(markets)
heavy = [name for name in ("matplotlib", "blackjax", "pandas", "optax") if name in sys.modules]
warned = [str(warning.message) for warning in caught]
print(json.dumps([fit.estimates.tolist(), fit.std_errors.tolist(), warned, heavy]))
"""


def fitted(markets, tmp_path, **environment):
    np.savez(tmp_path / "data.npz", actions=markets.actions, covariates=markets.covariates)
    command = [sys.executable, "-c", FIT, tmp_path / "data.npz"]
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


COLLINEAR = """
import json, warnings, numpy as np, diffgames as dg
random, found = np.random.default_rng(0), []
x, noise = random.normal(size=(2, 2000, 2))
actions = 1 * (x + random.logistic(size=x.shape) > 0)
for gap in (1, 0.03, 0.01, 0.003, 0.001):
    terms = np.stack([1 + 0 * x, x, x + gap * noise], -1).astype("float32")
    markets = dg.Markets.from_arrays(
        actions, terms, players=["A", "B"], terms=["Intercept", "x", "z"])
    game = dg.BayesianGame(dg.LinearPayoff(markets, ["x", "z", "rivals"]))
    with warnings.catch_warnings(record=True) as caught:
        fit = dg.MaximumLikelihood(game).fit(markets)
    found.append([fit.estimates.tolist(), fit.std_errors.tolist(), [str(w) for w in caught]])
print(json.dumps(found))
"""


def test_in_32_bits_a_fit_is_right_until_rounding_matters_and_then_fails():
    command = [sys.executable, "-c", COLLINEAR]
    (*narrow, last), wide = (
        json.loads(subprocess.check_output(command, env=os.environ | {"JAX_ENABLE_X64": bits}))
        for bits in "01"
    )
    for (estimates, errors, warned), (exact, exact_errors, _) in zip(narrow, wide, strict=False):
        assert not warned and np.all(
            np.abs(np.subtract(estimates, exact)) < 0.01 * np.array(errors)
        )
        np.testing.assert_allclose(errors, exact_errors, rtol=0.02)
    assert np.isnan(last[1]).all() and "32 bits" in last[2][0] and np.isfinite(wide[-1][1]).all()


def test_markets_sharded_over_two_devices_give_the_same_fit_and_load_nothing_heavy(
    markets, fit, tmp_path
):
    estimates, errors, _, heavy = fitted(markets, tmp_path, JAX_NUM_CPU_DEVICES="2")
    np.testing.assert_allclose([estimates, errors], [fit.estimates, fit.std_errors], rtol=1e-8)
    assert not heavy


def under_xla_defaults(program, seconds=300):
    command, environment = [sys.executable, "-c", program], os.environ | {"XLA_FLAGS": ""}
    return json.loads(subprocess.check_output(command, env=environment, timeout=seconds))


MANY_FITS = """
import json, jax, numpy as np, diffgames as dg
x = np.random.default_rng(0).normal(size=(1000, 3))
blank = dg.Markets.from_arrays(
    np.eye(3, dtype=int)[np.arange(1000) % 3], np.stack([np.ones_like(x), x], -1),
    players=["A", "B", "C"], terms=["Intercept", "x"])
game = dg.BayesianGame(dg.LinearPayoff(blank, ["Intercept", "x", "rivals"]))
truth = game.with_params({"Intercept": 0.5, "x": 1.0, "rivals": -1.0})
samples = jax.vmap(lambda key: truth.simulate(blank, key))(jax.random.split(jax.random.key(0), 400))
fits = jax.jit(jax.vmap(dg.GMM(game).fit))(samples)
side_by_side = jax.jit(jax.vmap(jax.jit(dg.GMM(game).fit)))(samples)
np.testing.assert_allclose(side_by_side.estimates, fits.estimates, atol=1e-7)
print(json.dumps([fits.converged.mean().item(), fits.estimates.mean(0).tolist()]))
"""


def test_hundreds_of_fits_under_vmap_do_not_deadlock():
    converged, means = under_xla_defaults(MANY_FITS)
    assert converged == 1
    np.testing.assert_allclose(means, [0.5, 1.0, -1.0], atol=0.03)
