"""Elementary functions of real or complex numbers, in forms that compile to little code."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.precision import float_dtype


def squared_modulus(z: Array) -> Array:
    """|z|^2."""
    return z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2


def reciprocal(z: Array) -> Array:
    """1 / z, without the many branches of XLA's complex division. |z|^2 must not overflow."""
    if not jnp.iscomplexobj(z):
        return 1 / z
    return z.conj() * (1 / squared_modulus(z))


def complex_exp(z: Array) -> Array:
    """exp(z) from real functions, which compile to far less than XLA's complex exponential."""
    return jax.lax.complex(jnp.cos(z.imag), jnp.sin(z.imag)) * jnp.exp(z.real)


def near_zero(z: Array) -> Array:
    """Whether a difference quotient in `z` should give way to its Taylor series."""
    return squared_modulus(z) < float(jnp.finfo(float_dtype()).eps) ** 0.25


def exprel(z: Array, exp: Array | None = None) -> Array:
    """(exp(z) - 1) / z, smooth through 0. `exp` is exp(z), if that is at hand."""
    small = near_zero(z)
    x = jnp.where(small, z, 0)
    series = 1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720)))))
    change = (jnp.exp(z) if exp is None else exp) - 1
    return jnp.where(small, series, change * reciprocal(jnp.where(small, 1, z)))
