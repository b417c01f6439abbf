"""Every estimator of the contract test under `jit(vmap(fit))`, against `lax.map`."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import ROOT

FAMILIES = sorted(path.stem[5:] for path in (ROOT / "tests/contract").glob("test_*.py"))
QUICK = ("likelihood", "two-step", "npl", "gmm", "market effect", "sieve", "own entry", "cartel")


def cases():
    for family in FAMILIES:
        module = importlib.import_module(f"tests.contract.test_{family}")
        marks = getattr(module, "Test" + family.title().replace("_", "")).pytestmark
        yield from next(mark for mark in marks if mark.name == "parametrize").args[1]


def compare(case, replications):
    samples = [case.draw(seed) for seed in range(replications)]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *samples)
    estimator, key = case.estimator, case.key

    def fit(markets):
        found = estimator.fit(markets, key)
        return found.estimates, found.std_errors, found.status

    together = jax.jit(jax.vmap(fit))(batch)
    estimates, errors, status = jax.jit(lambda batch: jax.lax.map(fit, batch))(batch)
    both = np.asarray((status == 0) & (together[2] == 0))
    gaps = (np.abs(together[0] - estimates) / np.where(errors > 0, errors, np.inf))[both]
    print(
        f"  {case.name:14} {replications} replications, {np.sum(status != 0)} failed; the status "
        f"differs in {np.sum(status != together[2])}, "
        f"estimates by {gaps.max():.0e} errors at most",
        flush=True,
    )


def accuracy(tiny):
    print("jit(vmap(fit)) against lax.map")
    for case in list(cases())[: 1 if tiny else None]:
        compare(case, 2 if tiny else 400 if case.name in QUICK else 64)
        jax.clear_caches()
