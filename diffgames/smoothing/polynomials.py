"""The polynomial basis of first stages and instruments."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from diffgames.inputs import limits
from diffgames.numerics import lapack, linear

Monomials = tuple[tuple[int, ...], ...]  # each lists its variables: (0, 0, 2) is x0 * x0 * x2


def monomials(n_variables: int, degree: int, interactions: bool = True) -> Monomials:
    """Every monomial up to `degree`, the constant first; or only the powers of single variables."""
    if not interactions:
        return ((), *((v,) * d for d in range(1, degree + 1) for v in range(n_variables)))
    what = f"columns in a polynomial of degree {degree} in {n_variables} variables"
    remedy = "Lower degree=, or use fewer terms."
    limits.require_within(what, math.comb(n_variables + degree, degree), limits.POLYNOMIAL, remedy)
    by_degree = (
        itertools.combinations_with_replacement(range(n_variables), d) for d in range(degree + 1)
    )
    return tuple(itertools.chain.from_iterable(by_degree))


def richest_monomials(n_variables: int, most: float, degree: int = 3) -> Monomials:
    """The richest basis of at most `most` columns. It is never poorer than linear."""
    for candidate in range(degree, 1, -1):
        if math.comb(n_variables + candidate, candidate) <= most:
            return monomials(n_variables, candidate)
    squares = degree > 1 and 1 + 2 * n_variables <= most
    return monomials(n_variables, 2 if squares else 1, interactions=False)


def for_rows(
    choose: Callable[[int], Monomials], counted: Bool[Array, " rows"]
) -> tuple[Monomials, Bool[Array, " columns"]]:
    """The basis that `choose` gives for all the rows, and its columns that the `counted` earn.

    A basis cannot change shape under a trace, so rows of weight 0 switch columns off instead.
    """
    terms = choose(len(counted))
    chosen = functools.cache(lambda n: frozenset(choose(n)))

    def fewest_rows(term: tuple[int, ...]) -> int:
        return 1 + bisect.bisect_left(range(1, len(counted)), True, key=lambda n: term in chosen(n))

    return terms, counted.sum() >= np.array([fewest_rows(term) for term in terms])


def standardise(
    values: Float[Array, "rows variables"], mass: Float[Array, " rows"]
) -> Float[Array, "rows variables"]:
    """Each column with mean 0 and variance 1. A constant column becomes 0."""
    share = mass / mass.sum()
    mean = share @ values
    centred = values - mean[None]
    variance = share @ centred**2
    varies = variance > (1000 * jnp.finfo(values.dtype).eps * mean) ** 2
    return jnp.where(varies[None], centred / jnp.sqrt(jnp.where(varies, variance, 1.0))[None], 0.0)


def polynomial_basis(
    values: Float[Array, "rows variables"], mass: Float[Array, " rows"], terms: Monomials
) -> Float[Array, "rows columns"]:
    """A constant, then standardised monomials of the standardised variables.

    Columns may be collinear, as the square of a dummy is: users of the basis must allow for that.
    """
    ones = jnp.ones((len(values), 1), values.dtype)
    if len(terms) == 1:
        return ones
    what, remedy = "values in a polynomial basis", "Lower degree=, or use fewer markets."
    limits.require_within(what, len(values) * len(terms), limits.CELLS, remedy)
    padded = jnp.concatenate([standardise(values, mass), ones], axis=1)
    width = max(map(len, terms))
    factors = np.array([term + (values.shape[1],) * (width - len(term)) for term in terms[1:]])
    products = math.prod(padded[:, column] for column in factors.T)
    return jnp.concatenate([ones, standardise(jnp.asarray(products), mass)], axis=1)


def bounded_basis(
    values: Float[Array, "rows variables"], mass: Float[Array, " rows"], most: int, degree: int
) -> Float[Array, "rows columns"]:
    """The richest basis on a bounded function of the variables, in which no row dominates."""
    bounded = jnp.tanh(standardise(values, mass) / 2)
    return polynomial_basis(bounded, mass, richest_monomials(values.shape[1], most, degree))


def orthonormal(
    basis: Float[Array, "rows columns"], mass: Float[Array, " rows"]
) -> Float[Array, "rows columns"]:
    """The same span by Gram and Schmidt, smoothly. A column that adds nothing is left near 0."""
    gram = basis.T @ (mass[:, None] * basis) / mass.sum()
    ridge = jnp.finfo(gram.dtype).eps ** 0.5 * linear.diagonal_scale(gram) ** 2
    return basis @ linear.inverse(lapack.cholesky(gram + jnp.diag(ridge))).T
