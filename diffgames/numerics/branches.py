"""Branches and loops that cost a member of a `vmap` no more than they would cost it alone."""

from collections.abc import Callable
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PyTree

from diffgames.arrays import in_numpy
from diffgames.numerics import device, driver
from diffgames.numerics.custom_rules import explicit, without_derivatives

T = TypeVar("T")


def only_if(needed: Bool[ArrayLike, ""], work: Callable[[], T], zeros: T | None = None) -> T:
    """`work()` if it is needed, and otherwise zeros of its shape. No derivatives.

    Python's loop must be given those `zeros`, and compiles the work only once it is needed. Under
    `vmap`, `lax.cond` runs both branches, while a loop runs only if some member asks for it.
    """

    # The loop's flag passes through the work's inputs, or XLA would lift the work out of the loop.
    def once(state: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        flag, tied = jax.lax.optimization_barrier((state[0], traced))
        return jnp.zeros_like(flag), tied(nothing)

    if in_numpy():
        return driver.run(work) if needed else cast(T, zeros)
    nothing = jnp.zeros(())
    traced = without_derivatives(explicit(lambda _: work(), nothing))
    shapes = jax.eval_shape(lambda function: function(nothing), traced)
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return jax.lax.while_loop(lambda state: state[0], once, (jnp.asarray(needed), zeros))[1]


@jax.custom_batching.custom_vmap
def for_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag, or under `vmap` whether any member raised it. A `cond` on that stays a branch."""
    return flag


@for_any_member.def_vmap
def _for_any_member_batch(size: int, batched: PyTree, flags: Array) -> tuple[Array, bool]:
    return for_any_member(flags.any()), False


def is_mapped(*trees: PyTree) -> bool:
    """Whether any of these values is under a `vmap`, with no `jit` in between."""
    sizes: list[int] = []

    def batched(size: int, *_: object) -> tuple[tuple[()], tuple[()]]:
        sizes.append(size)
        return (), ()

    probe = jax.custom_batching.custom_vmap(lambda leaves: ())
    probe.def_vmap(batched)
    if traced := [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.core.Tracer)]:
        probe(jax.lax.stop_gradient(traced))
    return bool(sizes)


def in_turn(work: Callable[[], PyTree]) -> PyTree:
    """`work()`, which `vmap` runs for one member after another on a lone CPU device.

    Side by side they would gain no speed there, take the memory of all, and wait for the slowest.
    Call it only if `is_mapped`: otherwise it keeps JAX from dropping results that nothing uses.
    """
    if not device.is_lone_cpu():
        return work()
    return _in_turn(explicit(lambda _: work(), ()))


@eqx.filter_custom_jvp
def _in_turn(traced: Callable[[tuple[()]], PyTree]) -> PyTree:
    return _mapped(traced)


@_in_turn.def_jvp
def _in_turn_jvp(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> PyTree:
    """`custom_vmap` has no reverse mode, so derivatives go around it."""
    return eqx.filter_jvp(lambda traced: traced(()), primals, tangents)


@jax.custom_batching.custom_vmap
def _mapped(traced: Callable[[tuple[()]], PyTree]) -> PyTree:
    return traced(())


@_mapped.def_vmap
def _mapped_batch(size: int, batched: PyTree, traced: PyTree) -> tuple[PyTree, PyTree]:
    own, common = eqx.partition(traced, batched[0])
    results = jax.lax.map(lambda member: eqx.combine(member, common)(()), own)
    return results, jax.tree.map(lambda _: True, results)
