"""Why a cell has no result. A failure inside `jit` is a code, never an exception."""

from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from popjax.core.errors import warn


class Status(IntEnum):
    """The `status` variable of a result. Stored results hold these numbers: never reuse one."""

    OK = 0
    OVERFLOW = 1  # the state or a result became infinite or NaN
    NOT_CONVERGED = 2  # a solver gave up
    NO_EQUILIBRIUM = 3  # no positive equilibrium, or no cycle of the period asked for
    INVALID_PARAMETERS = 4  # values that are each in bounds but make no model together
    NOT_DIFFERENTIABLE = 5  # the derivative has no meaning, as on a chaotic orbit
    REACHED_EDGE = 6  # a front reached the edge of the domain
    POOL_FULL = 7  # a buffer of fixed size is full
    STEP_TOO_COARSE = 8  # the discretisation cannot resolve these parameter values
    UNFINISHED = 9  # not computed yet


def status_if(failed: ArrayLike, status: Status) -> Array:
    """`status` where `failed`, otherwise OK."""
    return jnp.where(failed, jnp.int8(status), jnp.int8(Status.OK))


def first_failure(*statuses: ArrayLike) -> Array:
    """The first of `statuses` that is not OK."""
    first = jnp.int8(Status.OK)
    for status in statuses:
        first = jnp.where(first == Status.OK, jnp.asarray(status).astype(jnp.int8), first)
    return first


def is_float(leaf: Array | np.ndarray) -> bool:
    """Whether an array is real or complex, as against a counter, flag or random key."""
    return bool(jnp.issubdtype(leaf.dtype, jnp.inexact))


def overflow_status(tree: PyTree) -> Array:
    """OVERFLOW if any number in `tree` is infinite or NaN."""
    finite = jnp.bool_(True)
    for leaf in map(jnp.asarray, jax.tree.leaves(tree)):
        if is_float(leaf):
            finite &= jnp.isfinite(leaf).all()
    return status_if(~finite, Status.OVERFLOW)


def with_status(results: dict[str, Array], status: Array) -> dict[str, Array]:
    """Add `status` to `results`, and turn their numbers to NaN if it is a failure."""
    blanked = {
        name: jnp.where(status == Status.OK, value, jnp.nan) if is_float(value) else value
        for name, value in results.items()
    }
    return blanked | {"status": status}


def warn_of_failure(model: object, status: Status) -> None:
    """Warn if a single run of `model` failed, since nobody looks at the status of one cell."""
    if status:
        coarse = status == Status.STEP_TOO_COARSE
        warn(
            f"The simulation of {type(model).__name__} ended with status "
            f"{status.name.lower().replace('_', '-')!r}, so its later values cannot be trusted. "
            + ("Make its steps finer." if coarse else "Check the parameters and the initial state.")
        )
