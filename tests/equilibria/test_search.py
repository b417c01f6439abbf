import jax
import jax.numpy as jnp
import numpy as np

from diffgames.equilibria import layer, search
from diffgames.equilibria.systems import Dense


def reply(beliefs):
    """Three separate coordination games of three equilibria each, so 27 in all."""
    return jax.nn.sigmoid(8 * (beliefs - 0.5))


def test_the_index_theorem_notices_any_one_missing_equilibrium():
    low = layer.newton(reply, jnp.zeros(3), Dense, 30).value[0]
    roots = jnp.array([low, 0.5, 1 - low])[np.indices((3, 3, 3)).reshape(3, -1).T]
    lists = np.vstack([np.ones(27, bool), ~np.eye(27, dtype=bool)])
    flagged = jax.vmap(lambda found: search.surely_incomplete(reply, (roots, found)))(lists)
    assert flagged.tolist() == [False] + [True] * 27
