"""Our linear algebra against JAX's and NumPy's own, and the rule that keeps `vmap` from hanging."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import diffgames as dg
from diffgames.numerics import lapack, linear
from tests.contract.contract import batched_lapack_calls


def positive(root):
    return root @ root.T + jnp.eye(4)


def singular(root):
    return root[:, :2] @ root[:, :2].T


def recomposed(eigh):
    return lambda matrix: (lambda values, vectors: vectors * values**2 @ vectors.T)(*eigh(matrix))


ROUTINES = {
    "inverse": (lapack.inverse, jnp.linalg.inv, lambda root: root),
    "elimination": (lambda m: linear.signed_inverse(m)[0], jnp.linalg.inv, lambda root: root),
    "pseudo-inverse": (lapack.pseudo_inverse, lambda m: jnp.linalg.pinv(m, rtol=1e-10), singular),
    "cholesky": (lapack.cholesky, jnp.linalg.cholesky, positive),
    "eigh": (recomposed(lapack.eigh), recomposed(jnp.linalg.eigh), positive),
    "determinant": (linear.log_determinant, lambda m: jnp.linalg.slogdet(m)[1], positive),
}


@pytest.mark.parametrize(("ours", "theirs", "matrix"), ROUTINES.values(), ids=ROUTINES)
def test_values_and_two_derivatives_are_jaxs_own_with_no_batched_call(ours, theirs, matrix):
    roots = np.random.default_rng(0).normal(size=(2, 3, 4, 4))

    def program(routine):
        def value(root):
            return jnp.sum(jnp.sin(routine(matrix(root)) + 1))

        def both(root):
            return jax.jvp(jax.value_and_grad(value), (root,), (jnp.cos(root),))

        return jax.jit(jax.vmap(jax.vmap(both), in_axes=1))

    for found, expected in zip(
        *(jax.tree.leaves(program(each)(roots)) for each in (ours, theirs)), strict=True
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-8)
    assert not batched_lapack_calls(program(ours).lower(roots))
    assert batched_lapack_calls(program(theirs).lower(roots))


@pytest.mark.parametrize("size", [3, 6, 20])
def test_systems_of_every_size_pivot_and_give_the_sign(size):
    random = np.random.default_rng(size)
    matrices, vectors = random.normal(size=(50, size, size)), random.normal(size=(50, size))
    matrices[:, 0, 0] = 0
    solutions, signs = jax.jit(jax.vmap(linear.solve))(matrices, vectors)
    np.testing.assert_allclose(np.einsum("nij,nj->ni", matrices, solutions), vectors, atol=1e-8)
    np.testing.assert_array_equal(signs, np.linalg.slogdet(matrices)[0])


def test_no_other_module_reaches_lapack():
    direct = re.compile(r"(jnp|xp|jax\.\w+|lax)\.linalg\.(?!norm|block_diag)")
    sources = Path(dg.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if direct.search(path.read_text())] == ["lapack.py"]


@pytest.mark.parametrize("closed", [1, 2, 5])
def test_a_patient_chain_with_closed_classes_inverts_by_halves(closed):
    moves = np.kron(np.eye(closed), np.ones((110 // closed,) * 2))
    moves *= np.random.default_rng(closed).uniform(size=moves.shape) ** 8
    system = np.eye(110) - 0.9999 * (moves / moves.sum(1, keepdims=True) - 1 / 110)
    found = jax.jit(linear.inverse_by_halves)(system)
    np.testing.assert_allclose(found @ system, np.eye(110), atol=1e-8)
