import jax.numpy as jnp
import pytest

import diffgames as dg
from diffgames.estimators import search
from diffgames.numerics.optimiser import Local, Optimum

OK, STALLED = dg.Status.CONVERGED, dg.Status.STALLED


@pytest.mark.parametrize(
    ("points", "values", "statuses", "winner", "rivals"),
    [
        ([0.0, 9.0], [3.0, 30.0], [OK, OK], 0.0, 0),
        ([0.0, 9.0], [3.0, 4.0], [OK, OK], 0.0, 1),
        ([0.0, 0.1], [3.0, 3.5], [OK, OK], 0.0, 0),  # one optimum, under two weights
        ([0.0, 9.0], [3.0, 30.0], [STALLED, OK], 9.0, 1),  # the better point must not go unsaid
    ],
)
def test_a_rival_optimum_is_one_that_is_apart_and_not_rejected(
    points, values, statuses, winner, rivals
):
    unit, params = jnp.ones((2, 1, 1)), jnp.array(points)[:, None]
    local = Local(jnp.array(values), 0 * params, unit, unit)
    best, found = search.best_converged(Optimum(params, local, jnp.array(statuses), None, None))
    assert (best.params[0], found["other_optima"]) == (winner, rivals)


@pytest.mark.parametrize(("lower_by", "winner"), [(1e-13, 1), (-1e-13, 1), (1e-6, 2)])
def test_rounding_does_not_choose_among_starts(lower_by, winner):
    assert search.lowest(jnp.arange(3), jnp.array([jnp.inf, 500.0, 500.0 - lower_by])) == winner
