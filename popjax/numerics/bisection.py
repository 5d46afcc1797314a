"""Bisection, for a threshold that has no slope to follow. Each step gains one bit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from popjax.core.precision import float_dtype


def geometric_bisection(
    too_large: Callable[[Array], Array], low: ArrayLike, high: ArrayLike, steps: int = 44
) -> tuple[Array, Array]:
    """Bracket the positive value at which `too_large` turns true, halving on a log scale.

    If it does not turn between `low` and `high`, the bracket closes on one of them. The ends have
    no derivative.
    """

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
        above = jax.lax.stop_gradient(too_large(middle))
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    ends = tuple(jax.lax.stop_gradient(jnp.asarray(end, float_dtype())) for end in (low, high))
    return jax.lax.fori_loop(0, steps, halve, ends)
