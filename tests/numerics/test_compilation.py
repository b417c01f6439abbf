import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

from diffgames.numerics import compilation
from diffgames.numerics.branches import only_if

PLAIN_FUNCTION = """
import jax, jax.numpy as jnp, numpy as np
from diffgames.numerics.compilation import compiled
random = np.random.default_rng(0)
matrix, rows = random.normal(size=(3, 3)), random.normal(size=(20_000, 3))
each = jax.vmap(lambda row: jnp.sum((matrix @ row) ** 2))
for compile in (jax.jit, compiled):
    np.testing.assert_allclose(compile(each)(rows), ((rows @ matrix.T) ** 2).sum(1), rtol=1e-10)
"""


def test_this_jax_compiles_a_plain_payoff_correctly_under_default_flags():
    command = [sys.executable, "-c", PLAIN_FUNCTION]
    assert subprocess.run(command, env=os.environ | {"XLA_FLAGS": ""}).returncode == 0


def test_the_version_that_miscompiles_is_refused_at_import():
    code = "import jax, jaxlib.version; jaxlib.version.__version__ = '0.10.2'; import diffgames"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    last = result.stderr.splitlines()[-1]
    assert result.returncode == 1 and last.startswith("ImportError: JAX 0.10.2 miscompiles")
    assert "pip install 'jax!=0.10.2'" in last


def test_an_unknown_compiler_option_costs_no_other(monkeypatch):
    known = compilation.compiler_options()
    monkeypatch.setitem(compilation._OPTIONS, "xla_no_such_option", True)
    assert known and compilation.compiler_options() == known


def test_products_ask_for_full_precision():
    program = jax.jit(compilation.compiled(lambda x: x @ x)).lower(jnp.eye(2, dtype="float32"))
    assert "precision = [HIGHEST, HIGHEST]" in program.as_text()


@pytest.mark.parametrize(("needed", "ran"), [([False, False], False), ([False, True], True)])
def test_only_if_skips_work_that_no_member_of_a_batch_needs(needed, ran):
    calls = []

    def work(x):
        jax.debug.callback(calls.append, x)
        return 2 * x

    found = jax.vmap(lambda need, x: only_if(need, lambda: work(x)))(
        jnp.array(needed), jnp.array([1.0, 2.0])
    )
    assert found.tolist() == [0.0, 4.0 * ran] and bool(calls) == ran
