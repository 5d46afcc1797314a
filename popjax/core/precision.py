"""Scoped floating-point precision. popjax never changes a global JAX setting."""

import functools
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from popjax.core.errors import PopjaxError, warn

# JAX 0.8 moved the context manager out of `experimental`.
_enable_x64 = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]


@functools.cache
def _say_default_is_float32() -> None:
    warn(
        "A TPU has no float64, so popjax computes in float32 by default. With dtype='float64' "
        "the work runs on the host's CPU instead."
    )


def resolve_dtype(dtype: DTypeLike | None) -> np.dtype:
    """float64 or float32, from any spelling of them; None means float64, except on a TPU."""
    if dtype is None and jax.default_backend() == "tpu":
        _say_default_is_float32()
        return np.dtype(np.float32)
    try:
        resolved = np.dtype(np.float64 if dtype is None else dtype)
    except TypeError:
        resolved = None
    if resolved is None or resolved not in (np.float64, np.float32):
        raise PopjaxError(f"The precision {dtype!r} is not supported. Use 'float64' or 'float32'.")
    return resolved


@contextmanager
def precision(dtype: DTypeLike | None = "float64") -> Iterator[None]:
    """Compute in `dtype` inside a `with` block, on this thread only.

    Drivers such as `sweep` do this themselves. Use it around direct calls of a measure or of
    `jax.grad`, which otherwise run in JAX's default, float32. Enter it outside `jit`. On a machine
    with a TPU, which has no float64, a float64 block runs on the host's CPU.
    """
    wide = resolve_dtype(dtype) == np.float64
    on_host = wide and jax.default_backend() == "tpu"
    place = jax.default_device(jax.local_devices(backend="cpu")[0]) if on_host else nullcontext()
    # Accelerators lower the precision of matrix products unless told otherwise.
    with place, _enable_x64(wide), jax.default_matmul_precision("highest"):
        yield


def float_dtype() -> np.dtype:
    """The floating-point type in force."""
    return jnp.result_type(float)
