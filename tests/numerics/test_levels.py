"""Products by way of slots, against those with a column for each level."""

import numpy as np
import pytest

from diffgames import arrays
from diffgames.numerics import cores
from diffgames.numerics.levels import Levels, Product


@pytest.mark.parametrize("in_numpy", [True, False])
@pytest.mark.parametrize("slots", [1, 3])
def test_products_are_those_of_the_dense_design(slots, in_numpy):
    random, n, number = np.random.default_rng(slots), 300, 7
    places, designs = (
        random.integers(number, size=(slots, n)),
        random.normal(size=(2, n, slots + 2)),
    )
    dummies = np.einsum("snl,kns->knl", np.eye(number)[places], designs[..., :slots])
    dense, weights = np.dstack([dummies, designs[..., slots:]]), random.random(n)
    matrix, right = random.normal(size=(number + 2, 4)), random.normal(size=(2, n, 3))
    levels, whole = Levels(list(places), number), dense[0] @ matrix
    product = Product(designs[0], *levels, matrix)
    with arrays.using_numpy(in_numpy):
        pairs = [
            (levels.widened(designs[0]), dense[0]),
            (levels.cross(designs, right), np.sum(dense.mT @ right, axis=0)),
            (levels.cross(designs, designs, levels), np.sum(dense.mT @ dense, axis=0)),
            (product.squared(weights), whole.T @ (weights[:, None] * whole)),
            (product[5:].whole(), whole[5:]),
        ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


def test_a_long_product_is_written_whole_by_several_cores(monkeypatch):
    monkeypatch.setattr(cores, "count", lambda: 3)
    random, n = np.random.default_rng(0), 20_001
    places, design = random.integers(7, size=n), random.normal(size=(n, 2))
    matrix = random.normal(size=(8, 3))
    with arrays.using_numpy(True):
        found = Product(design, [places], 7, matrix).whole()
    np.testing.assert_allclose(found, design[:, :1] * matrix[places] + design[:, 1:] * matrix[7])
