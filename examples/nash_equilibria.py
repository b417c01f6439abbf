"""List every equilibrium of one game, then of many, and differentiate one."""

import jax
import jax.numpy as jnp

import diffgames as dg


def entry(alone):
    """Three firms. An entrant earns `alone`, less 1 for each rival who enters too."""
    enters = jnp.moveaxis(jnp.indices((2, 2, 2)), 0, -1)
    rivals = enters.sum(-1, keepdims=True) - enters
    return enters * (alone - rivals)


listed = dg.nash_equilibria(entry(0.6))
print(listed)

# Where all three mix, each enters with probability alone / 2.
symmetric = jnp.argmax(listed.strategies[:, :, 1].min(1))
slope = jax.grad(lambda alone: dg.nash_equilibria(entry(alone)).strategies[symmetric, 0, 1])(0.6)
print(f"\nA unit of profit raises that probability by {slope:.3f}.\n")

games = jax.random.normal(jax.random.key(0), (100_000, 2, 2, 2, 3))
print(jax.vmap(dg.nash_equilibria)(games))
