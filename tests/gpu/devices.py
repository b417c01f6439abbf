"""Running the same work on the CPU and on the accelerator."""

import contextlib
import os

import jax
import jax.numpy as jnp
import numpy as np

from diffgames.numerics import device

REQUIRED = bool(os.environ.get("DIFFGAMES_TEST_GPU"))
TOLERANCE = 1e-6  # in standard errors


def accelerator():
    """The GPU, or else this CPU with an accelerator's choices."""
    return contextlib.nullcontext() if REQUIRED else device.pretending(device.Device(True, 2**33))


def cpu():
    return jax.default_device(jax.devices("cpu")[0])


def _moved_here(leaf):
    return jnp.asarray(np.array(leaf)) if isinstance(leaf, jax.Array) else leaf


def on_both(work, *arguments):
    """`work(*arguments)` on the accelerator, and on the CPU."""
    results = []
    for place, platform in ((accelerator, "gpu" if REQUIRED else "cpu"), (cpu, "cpu")):
        with place():
            result = work(*jax.tree.map(_moved_here, arguments))
            arrays = [leaf for leaf in jax.tree.leaves(result) if isinstance(leaf, jax.Array)]
            assert {each.platform for leaf in arrays for each in leaf.devices()} <= {platform}
            results.append(jax.device_get(result))
    return results


def assert_close(found, expected, errors):
    """Where there is no error, as for a fixed parameter, they must be equal."""
    assert np.isfinite(expected).all()
    gaps = np.abs(np.asarray(found) - expected) / np.maximum(np.nan_to_num(errors), 1e-9)
    assert gaps.max() <= TOLERANCE, f"they differ by {gaps.max():.1e} standard errors"


def assert_same_fit(found, expected):
    assert np.all(found.converged) and np.all(expected.converged)
    errors = np.nan_to_num(expected.std_errors)
    assert_close(found.estimates, expected.estimates, errors)
    assert_close(np.nan_to_num(found.std_errors), errors, errors)
