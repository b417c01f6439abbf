import jax
import numpy as np
import pytest

from diffgames.data.sparse import Sparse


@pytest.mark.parametrize("share", [0.0, 0.5])
def test_products_and_their_transposes_are_the_dense_ones(share):
    random = np.random.default_rng(0)
    dense = random.random((11, 11)) * (random.random((11, 11)) < share * np.arange(11)[:, None] / 5)
    matrix = Sparse.of(11, *np.nonzero(dense), dense[dense > 0])
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(mode(matrix.times))(np.ones(11)), dense)
    np.testing.assert_array_equal(matrix.entries(11), np.nonzero(dense))
