"""Linear theory of a rare population: its spreading speed and the least patch that holds it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.precision import float_dtype
from popjax.core.status import Status, status_if
from popjax.numerics.bisection import geometric_bisection
from popjax.numerics.lapack import factorised, solved

_Inputs = TypeVar("_Inputs")

#: Cells across half a patch.
PATCH_CELLS = 64


def least_speed(
    exponent: Callable[[_Inputs, Array], Array], inputs: _Inputs, width: Array
) -> Array:
    """The minimum over s of `exponent(inputs, s) / s`, for a convex exponent positive at 0."""
    held, width = jax.lax.stop_gradient((inputs, width))

    def slope(inputs: _Inputs, tilt: Array) -> tuple[Array, Array]:
        """The speed, and its derivative with respect to the log of the tilt."""
        return jax.jvp(lambda s: exponent(inputs, s) / s, (tilt,), (tilt,))

    def past_the_least(tilt: Array) -> Array:
        speed, rise = slope(held, tilt)
        return ~(jnp.isfinite(speed) & (rise < 0))

    tilt = geometric_bisection(past_the_least, 1e-5 / width, 1e3 / width)[0]
    # The speed is stationary in the tilt, so first derivatives may hold the tilt fixed. The
    # last term is zero, and supplies the part of second derivatives that comes from its moving.
    step = float(jnp.finfo(float_dtype()).eps ** (1 / 3))
    sides = tilt * np.exp([-step, step])
    before, after = jax.vmap(lambda s: slope(held, s)[1])(sides)
    curved = (before < 0) & (after > 0) & jnp.isfinite(after)
    speed, rise = slope(inputs, tilt)
    moved = jnp.where(curved, rise - jax.lax.stop_gradient(rise), 0)
    return speed - moved**2 * step / jnp.where(curved, after - before, 1)


def critical_length(
    projection: Callable[[_Inputs, Array], Array], inputs: _Inputs, width: Array, grows: Array
) -> tuple[Array, Array]:
    """The length at which `projection(inputs, length)` has spectral radius 1, and a status."""
    held, width = jax.lax.stop_gradient((inputs, width))

    def deficit(length: Array) -> Array:
        matrix = projection(held, length)
        return jnp.eye(len(matrix), dtype=float_dtype()) - matrix

    def persists(length: Array) -> Array:
        # All descendants together are finite and positive only if the population dies out.
        matrix = deficit(length)
        return ~(solved(factorised(matrix), jnp.ones(len(matrix), float_dtype())) > 0).all()

    shortest, longest = 1e-6 * width, 2 * PATCH_CELLS * width
    low, high = geometric_bisection(persists, shortest, longest)
    always, never = high < shortest * 1.001, low > longest / 1.001

    # Inverse iteration gives the leading eigenvectors, and they give the implicit derivative.
    near = deficit(low * (1 - float(jnp.finfo(float_dtype()).eps) ** 0.5))
    found = ~(always | never)
    factors = factorised(jnp.where(found, near, jnp.eye(len(near))))
    right = left = jnp.ones(len(near), float_dtype())
    for _ in range(3):
        right, left = (
            solved(factors, vector / jnp.abs(vector).max(), trans)
            for trans, vector in enumerate((right, left))
        )

    def radius(inputs: _Inputs, length: Array) -> Array:
        return (left[:, None] * projection(inputs, length) * right).sum() / (left * right).sum()

    rise = jax.jvp(lambda length: radius(held, length), (low,), (jnp.ones_like(low),))[1]
    change = radius(inputs, low)
    length = low - (change - jax.lax.stop_gradient(change)) / jnp.where(found, rise, 1)
    length = jnp.where(grows, jnp.where(always, 0, length), jnp.inf)
    return length, status_if(grows & never, Status.STEP_TOO_COARSE)


def within_patch(half: Array) -> Array:
    """The moves among the cells of half a patch that is symmetric about its centre."""
    cells = np.arange(PATCH_CELLS)
    return half[np.abs(cells[:, None] - cells)] + half[cells[:, None] + cells + 1]
