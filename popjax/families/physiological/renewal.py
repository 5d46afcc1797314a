"""What whole lives add up to, when there may be several states to be born in or to jump to."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from popjax.families.physiological.life import CumulativeOutputs, Life
from popjax.numerics.linear import solve
from popjax.numerics.perron import perron_by_squaring


def per_birth(life: Life, lifetime: CumulativeOutputs) -> tuple[Array, Float[Array, " entries"]]:
    """R0, and how often each entry state is entered for each birth once generations are alike."""
    births = life.layout.births
    flux = lifetime.entries.T
    visits = jnp.eye(len(flux), births, dtype=flux.dtype)
    if destinations := life.layout.destinations:
        onwards = jnp.eye(destinations, dtype=flux.dtype) - flux[births:, births:]
        visits = visits.at[births:].set(solve(onwards, flux[births:, :births])[0])
    R0, shares = perron_by_squaring((flux[:births, :, None] * visits).sum(axis=1))
    return R0, (visits * shares).sum(axis=1)
