"""How the processes of a study agree on a value. All of them must make the same calls.

JAX's `multihost_utils` would do, but it needs every process to have as many devices as the others.
"""

import io
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Integer

from diffgames.inputs import DataError

Arrays = dict[str, np.ndarray]


def smallest(number: int) -> int:
    """The least of the processes' numbers."""
    return number if jax.process_count() == 1 else int(_reduced(np.array(number, np.int32), "min"))


def from_first(task: Callable[[], Arrays]) -> Arrays:
    """What `task` returns in process 0, the only one to run it. If it fails, all of them raise."""
    if jax.process_count() == 1:
        return task()
    content, failure = io.BytesIO(), None
    if jax.process_index() == 0:
        try:
            np.savez(content, allow_pickle=False, **task())
        except Exception as error:  # raised now, it would leave the others waiting
            failure = error
            content = io.BytesIO((str(error) or repr(error)).encode(errors="replace"))
    own = content.getvalue()
    length, failed = _reduced(np.array([len(own), failure is not None], np.int32), "max")
    received = _reduced(np.frombuffer(own.ljust(length, b"\0"), np.uint8), "max").tobytes()
    if failed:
        raise failure or DataError(received.decode())
    return dict(np.load(io.BytesIO(received), allow_pickle=False))


def _reduced(own: Integer[np.ndarray, "*shape"], extreme: str) -> Integer[np.ndarray, "*shape"]:
    """The "min" or "max" of each entry over the processes."""
    mesh = Mesh(np.array(jax.devices()), ("devices",))
    dealt, whole = (NamedSharding(mesh, PartitionSpec(*axes)) for axes in (["devices"], []))
    stacked = jax.make_array_from_callback((mesh.size, *own.shape), dealt, lambda _: own[None])
    reduce = jax.jit(lambda rows: getattr(rows, extreme)(axis=0), out_shardings=whole)
    return np.asarray(reduce(stacked).addressable_data(0))
