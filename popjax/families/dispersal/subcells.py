"""Growth that is steep in the density, as with a sharp Allee threshold, averaged within cells.

Read only at the centres of cells, such growth switches whole cells on at once. A front then moves
a whole number of cells in a step, or is pinned, whatever its true speed.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.compiler.tracing import jit
from popjax.core import stepping
from popjax.core.model import Model
from popjax.core.precision import float_dtype
from popjax.families.dispersal.stages import as_vector, grown

#: How far a grid may misplace a front in a step, in widths of the kernel.
FRONT_TOLERANCE = 2e-4
_SUBCELLS = (1, 4, 16, 64)
_LOG_DENSITIES = np.linspace(np.log(1e-5), np.log(1e4), 2048)
# How fast the log of the density falls across a front, per width of the kernel.
_FRONT_SLOPES = np.array([1.0, 1.3, 1.7])
# The trial densities resolve no shorter step than this.
_FINEST_STEP = 0.03


@jit
def front_error(local: Model, invaders: tuple[bool, ...], step: ArrayLike) -> Array:
    """How far a front is misplaced if growth is read `step` apart. Both are in kernel widths.

    It is the midpoint rule's aliasing of the growth per head across an exponential front. It is 0
    without an Allee effect, since the front is then pulled by its smooth leading edge.
    """
    mask, first = np.array(invaders), as_vector(stepping.start(local))
    usual = jnp.abs(first[mask]).max()
    mix = jnp.where(first > 0, first, jnp.where(usual > 0, usual, 1))

    def share_after(log_density: Array, t: Array) -> Array:
        before = jnp.where(mask, mix * jnp.exp(log_density), first)
        after = jnp.abs(grown(local, before, t)[mask]).sum()
        return after / (after + before[mask].sum())

    trials = jnp.asarray(_LOG_DENSITIES.astype(float_dtype()))
    shares = jax.vmap(jax.vmap(share_after, (0, None)), (None, 0))(trials, jnp.arange(2))
    changes = jnp.nan_to_num(jnp.diff(shares)) * np.hanning(trials.size - 1) ** 0.25
    frequencies = (
        2 * np.pi / (_FRONT_SLOPES.astype(float_dtype()) * jnp.maximum(step, _FINEST_STEP))
    )
    phases = frequencies[:, None, None] * trials[1:]
    aliased = jnp.hypot(*((changes * wave(phases)).sum(axis=-1) for wave in (jnp.cos, jnp.sin)))
    allee = jnp.maximum(changes, 0).sum(axis=-1).max() > 1e-3
    return jnp.where(allee, aliased.max() * step / 2, 0)


def subcells_needed(local: Model, invaders: tuple[bool, ...], spacing: float) -> int:
    """At how many points to read growth in cells `spacing` widths across. Called on the host."""
    for count in _SUBCELLS:
        if front_error(local, invaders, np.asarray(spacing / count)) <= FRONT_TOLERANCE:
            break
    return count


def cell_average(
    function: Callable[[Array], Array], fields: Array, count: int, periodic: bool
) -> Array:
    """The mean of `function(fields)` at `count` points in each cell; second order in the spacing.

    Each field is linear within a cell, with van Leer's limited slope. So it keeps its mean and
    its sign, and the edge of a release stays sharp.
    """
    slopes = [_limited_slope(fields, axis, periodic) for axis in range(1, fields.ndim)]
    # A rank-one lattice: in the plane its points differ along both axes.
    strides = np.array([1, 2 * round(0.309 * count) + 1])[: len(slopes)]
    offsets = (np.arange(count)[:, None] * strides % count + 0.5) / count - 0.5

    @jax.checkpoint
    def add(total: Array, offset: Array) -> tuple[Array, None]:
        shift = sum(offset[axis] * slope for axis, slope in enumerate(slopes))
        return total + function(fields + shift), None

    total, _ = jax.lax.scan(add, jnp.zeros_like(fields), jnp.asarray(offsets, fields.dtype))
    return total / count


def _limited_slope(fields: Array, axis: int, periodic: bool) -> Array:
    """The change across each cell: the monotonised central difference."""
    ends = [(int(other == axis),) * 2 for other in range(fields.ndim)]
    jumps = jnp.diff(jnp.pad(fields, ends, "wrap" if periodic else "edge"), axis=axis)
    left, right = (jax.lax.slice_in_dim(jumps, a, b, axis=axis) for a, b in ((0, -1), (1, None)))
    limit = jnp.where(
        jnp.sign(left) == jnp.sign(right), 2 * jnp.minimum(jnp.abs(left), jnp.abs(right)), 0
    )
    limit = jnp.minimum(limit, 2 * jnp.abs(fields) / (fields.ndim - 1))  # for a corner's sign
    return jnp.clip((left + right) / 2, -limit, limit)
