"""Reads positions and values between the points of a grid."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.families.dispersal.layout import Axis

# Turns values at -1, 0, 1 and 2 into the coefficients of the cubic through them, highest first.
_CUBIC = np.linalg.inv(np.vander(np.arange(-1.0, 3.0)))


@jax.jit
def last_crossing(density: Array, level: Array) -> Array:
    """The fractional index at which `density` last falls through `level`, if it ever exceeds it.

    The log of the density is interpolated by a cubic. A straight line would make the position's
    derivative ripple by tens of per cent as the front moves from cell to cell.
    """
    size = density.size
    last = jnp.where(density > level, jnp.arange(size), 0).max()
    near = density[jnp.clip(last + np.arange(-1, 3), 0, size - 1)]
    falling = (near[1] > level) & (near[1] > near[2]) & (near[2] > 0) & (level > 0)
    smooth = falling & (near[0] > near[1]) & (near[2] > near[3]) & (near[3] > 0)

    # Every branch gets harmless numbers where it is not used, or its derivative would be NaN.
    usable = jnp.stack([smooth, falling, falling, smooth])
    logs = jnp.log(jnp.where(usable, near, 1)) - jnp.log(jnp.where(falling, level, 1))
    logs = jnp.where(usable, logs, 0.5 - np.arange(-1.0, 3.0))
    drop = logs[1] - logs[2]
    straight = logs[1] / jnp.where(drop > 0, drop, 1)
    a, b, c, d = (jnp.asarray(_CUBIC, logs.dtype) * logs).sum(axis=1)
    x = straight
    for _ in range(2):
        slope = (3 * a * x + 2 * b) * x + c
        smooth &= slope < -drop / 4
        x -= (((a * x + b) * x + c) * x + d) / jnp.where(smooth, slope, -1)
    return last + jnp.where(smooth & (x >= 0) & (x <= 1), x, straight)


def value_at(field: Array, axes: tuple[Axis, ...], point: tuple[float, ...]) -> Array:
    """`field`, whose last axes are the grid's, interpolated linearly to `point`."""
    for axis, position in zip(axes[::-1], point[::-1], strict=True):
        index = np.clip(round((position - axis.low) / axis.spacing - 0.5, 9), 0, axis.points - 1)
        below, above = int(np.floor(index)), int(np.ceil(index))
        share = float(index - below)
        field = (1 - share) * field[..., below] + share * field[..., above]
    return field
