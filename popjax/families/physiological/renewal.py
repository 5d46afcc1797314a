"""What whole lives add up to, when there may be several states to be born in or to jump to."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from popjax.families.physiological.life import Life, Tally
from popjax.numerics.linear import solve

_SQUARINGS = 36


def dominant(matrix: Float[Array, "n n"]) -> tuple[Array, Float[Array, " n"]]:
    """The Perron root of a non-negative matrix, and its right eigenvector, which sums to 1."""
    if len(matrix) == 1:
        return matrix[0, 0], jnp.ones(1, matrix.dtype)

    def square(power: Array, _: None) -> tuple[Array, None]:
        power = power @ power
        return power / power.sum(), None

    # The shift makes the root strictly dominant, even if generations alternate between states.
    size = jax.lax.stop_gradient(matrix.sum() / len(matrix))
    shifted = matrix / jnp.where(size > 0, size, 1) + jnp.eye(len(matrix), dtype=matrix.dtype)
    vector = jax.lax.scan(square, shifted, None, _SQUARINGS)[0].sum(axis=1)
    return (matrix @ vector).sum(), vector


def per_birth(life: Life, lifetime: Tally) -> tuple[Array, Float[Array, " entries"]]:
    """R0, and how often each entry state is entered for each birth once generations are alike."""
    births = life.layout.births
    flux = lifetime.entries.T
    visits = jnp.eye(len(flux), births, dtype=flux.dtype)
    if destinations := life.layout.destinations:
        onwards = jnp.eye(destinations, dtype=flux.dtype) - flux[births:, births:]
        visits = visits.at[births:].set(solve(onwards, flux[births:, :births])[0])
    R0, shares = dominant((flux[:births, :, None] * visits).sum(axis=1))
    return R0, (visits * shares).sum(axis=1)
