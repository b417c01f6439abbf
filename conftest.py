"""Settings for all tests, and the names that docstring examples may use."""

import functools
import gc
import os
import shutil
import subprocess
import sys

# Compilation is what tests spend their time on, and their data are small. An unknown flag aborts
# the process, so another one finds out which of these this XLA has.
FAST_COMPILATION = """
from diffgames.numerics.compilation import is_known
flags = dict(xla_backend_optimization_level=0, xla_cpu_use_fusion_emitters=False,
             xla_cpu_experimental_ynn_fusion_type="")
print(*(f"--{name}={str(value).lower()}" for name, value in flags.items() if is_known(name, value)))
"""
os.environ.setdefault("JAX_PLATFORMS", "cpu")
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compilation makes many small objects. Workers inherit this, and other C libraries ignore it.
os.environ.setdefault("GLIBC_TUNABLES", "glibc.malloc.tcache_count=4096")
if "XLA_FLAGS" not in os.environ:
    probe = [sys.executable, "-c", FAST_COMPILATION]
    found = subprocess.check_output(probe, text=True, cwd=os.path.dirname(__file__))
    os.environ["XLA_FLAGS"] = found.strip()

import jax
import jax.numpy as jnp
import pytest

MOST_CACHED = 2e9  # bytes; each change of the code leaves old programs behind


def pytest_configure(config):
    """Compiled programs are shared by tests, by workers, and from one run to the next."""
    if "DIFFGAMES_TEST_CACHE" not in os.environ:
        folder = config.rootpath / ".pytest_cache/compiled"
        if sum(file.stat().st_size for file in folder.glob("*")) > MOST_CACHED:
            shutil.rmtree(folder)
        os.environ["DIFFGAMES_TEST_CACHE"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", os.environ["DIFFGAMES_TEST_CACHE"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # Source lines in compiled programs, and frequent collections, cost a tenth of the time.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    gc.set_threshold(200_000, 20, 1000)
    # A worker that meets another's half-written entry compiles for itself.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Those flags can hide a compiler's faults, so fits to real data are tested without them."""
    for item in items:
        if "reference" in getattr(item, "fixturenames", ()):
            item.add_marker("xla_defaults")
        if isinstance(item, pytest.DoctestItem):  # most examples fit something
            item.add_marker("slow")


@functools.cache
def example_names():
    import diffgames as dg

    design = dg.designs.two_player_entry()
    markets = design.draw(jax.random.key(0), 400)
    payoff = dg.LinearPayoff(markets, shared=["size", "cost", "rivals"])
    game = dg.BayesianGame(payoff)
    fit = dg.MaximumLikelihood(game).fit(markets)
    return dict(
        dg=dg, jax=jax, jnp=jnp, design=design, markets=markets, payoff=payoff, game=game, fit=fit
    )


@pytest.fixture(autouse=True)
def _docstring_names(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        if ".datasets." in request.node.name and not os.environ.get("DIFFGAMES_REFERENCE"):
            pytest.skip("No test downloads data. Set DIFFGAMES_REFERENCE.")
        doctest_namespace.update(example_names())


@pytest.fixture(autouse=True, scope="module")
def _release_after_module():
    yield
    release_compiled_code()


@pytest.fixture
def release_after_test():
    """For a module in which every test compiles fits of its own."""
    yield
    release_compiled_code()


def release_compiled_code():
    """Each compiled program holds memory maps, and a process may have only so many."""
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps") as maps:
            if sum(1 for _ in maps) > 25_000:
                jax.clear_caches()
                gc.collect()
