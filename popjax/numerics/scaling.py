"""Powers of two, read from the bits of a number: exact, and far cheaper than a logarithm."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


def _biased_exponent(x: Array) -> Array:
    info = jnp.finfo(x.dtype)
    return jax.lax.bitcast_convert_type(x, f"int{info.bits}") >> info.nmant


def power_of_two_below(x: Array) -> Array:
    """The greatest power of two that is at most the positive number `x`."""
    return jax.lax.bitcast_convert_type(_biased_exponent(x) << jnp.finfo(x.dtype).nmant, x.dtype)


def halving_factor(x: Array) -> tuple[Array, Array]:
    """The power of two that brings the positive number `x` into [1, 2), and how often it halves."""
    info, biased = jnp.finfo(x.dtype), _biased_exponent(x)
    bias = info.maxexp - 1
    factor = jax.lax.bitcast_convert_type((2 * bias - biased) << info.nmant, x.dtype)
    return factor, (biased - bias).astype(x.dtype)
