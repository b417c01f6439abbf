"""The only way to LAPACK: on a CPU, one matrix at a time, however many `vmap`s surround the call.

JAX 0.10 spreads a batch of matrices over its thread pool and waits for it from inside that pool.
Two such calls side by side can wait for each other for ever. A lone matrix never uses the pool.

This takes a primitive, as `custom_vmap` has no reverse mode. Every result has the shape of the
argument, so it also inherits the argument's sharding.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, PyTree

from diffgames import arrays
from diffgames.arrays import xp

Matrix = Float[Array, "size size"]
Matrices = Float[Array, "*batch size size"]


def inverse(matrix: Matrix) -> Matrix:
    """The inverse; not finite if there is none."""
    return _call(_INVERSE, matrix)[0]


def determinant_sign(matrix: Matrix) -> Float[Array, ""]:
    """1, -1, or 0 if the matrix is singular."""
    return _call(_SIGN, matrix)[0][0, 0]


def pseudo_inverse(symmetric: Matrix) -> Matrix:
    """Moore and Penrose's inverse, in which eigenvalues lost to rounding count as 0."""
    return _call(_PSEUDO_INVERSE, symmetric)[0]


def cholesky(symmetric: Matrix) -> Matrix:
    """The lower triangular root; NaN unless the matrix is positive definite."""
    return _call(_CHOLESKY, symmetric)[0]


def eigh(symmetric: Matrix) -> tuple[Float[Array, " size"], Matrix]:
    """The eigenvalues in rising order, and the eigenvectors as columns."""
    values, vectors = _call(_EIGH, symmetric)
    return values[0], vectors


class _Routine(NamedTuple):
    """A function of one matrix, and its `derivative(matrices, changes, *results)`."""

    function: Callable[[Matrix], list[Matrix]]
    derivative: Callable[..., list[Matrices]]
    n_results: int = 1


def _symmetrised(matrices: Matrices) -> Matrices:
    return (matrices + matrices.mT) / 2


def _pseudo_inverse(matrix: Matrix) -> list[Matrix]:
    return [xp.linalg.pinv(matrix, rtol=xp.finfo(matrix.dtype).eps ** 0.75, hermitian=True)]


def _pseudo_inverse_change(matrix: Matrices, change: Matrices, found: Matrices) -> list[Matrices]:
    """At a constant rank (Golub and Pereyra, 1973)."""
    moved = found @ _symmetrised(change)
    leaving = found @ (moved - moved @ matrix @ found)
    return [leaving + leaving.mT - moved @ found]


def _cholesky_change(matrix: Matrices, change: Matrices, root: Matrices) -> list[Matrices]:
    (white,) = _call(_INVERSE, root)
    inner = white @ _symmetrised(change) @ white.mT
    return [root @ ((jnp.tril(inner) + jnp.tril(inner, -1)) / 2)]


def _eigh(matrix: Matrix) -> list[Matrix]:
    values, vectors = xp.linalg.eigh(matrix)
    return [xp.broadcast_to(values, matrix.shape), vectors]


def _eigh_change(
    matrix: Matrices, change: Matrices, values: Matrices, vectors: Matrices
) -> list[Matrices]:
    inner = vectors.mT @ _symmetrised(change) @ vectors
    own = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    shifts = jnp.broadcast_to(jnp.sum(own * inner, axis=-2, keepdims=True), matrix.shape)
    return [shifts, vectors @ ((1 - own) / (values - values.mT + own) * inner)]


_INVERSE = _Routine(lambda m: [xp.linalg.inv(m)], lambda _, change, x: [-x @ change @ x])
_SIGN = _Routine(
    lambda m: [xp.broadcast_to(xp.linalg.slogdet(m)[0], m.shape)],
    lambda _, change, sign: [0 * change],
)
_PSEUDO_INVERSE = _Routine(_pseudo_inverse, _pseudo_inverse_change)
_CHOLESKY = _Routine(lambda m: [xp.linalg.cholesky(m)], _cholesky_change)
_EIGH = _Routine(_eigh, _eigh_change, 2)

_PRIMITIVE = Primitive("diffgames_lapack")
_PRIMITIVE.multiple_results = True


def _call(routine: _Routine, matrices: Matrices) -> list[Matrices]:
    if not arrays.in_numpy():
        return _PRIMITIVE.bind(jnp.asarray(matrices), routine=routine)
    with contextlib.suppress(np.linalg.LinAlgError):  # where JAX gives NaN
        return routine.function(matrices)
    return [xp.full_like(matrices, np.nan)] * routine.n_results


def _in_turn(matrices: Matrices, *, routine: _Routine) -> list[Matrices]:
    if matrices.ndim == 2:
        return routine.function(matrices)
    return jax.lax.map(lambda each: _in_turn(each, routine=routine), matrices)


def _together(matrices: Matrices, *, routine: _Routine) -> list[Matrices]:
    if matrices.ndim == 2:
        return routine.function(matrices)
    return jax.vmap(lambda each: _together(each, routine=routine))(matrices)


def _batched(
    arguments: tuple[Matrices], axes: tuple[int], *, routine: _Routine
) -> tuple[list[Matrices], list[int]]:
    return _call(routine, jnp.moveaxis(arguments[0], axes[0], 0)), [0] * routine.n_results


def _differentiated(
    primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...], *, routine: _Routine
) -> PyTree:
    results = _call(routine, primals[0])
    return results, routine.derivative(primals[0], ad.instantiate_zeros(tangents[0]), *results)


_PRIMITIVE.def_impl(_in_turn)
_PRIMITIVE.def_abstract_eval(
    lambda matrices, *, routine: [matrices.update(weak_type=False)] * routine.n_results
)
batching.primitive_batchers[_PRIMITIVE] = _batched
ad.primitive_jvps[_PRIMITIVE] = _differentiated
mlir.register_lowering(_PRIMITIVE, mlir.lower_fun(_together))
mlir.register_lowering(_PRIMITIVE, mlir.lower_fun(_in_turn), platform="cpu")
