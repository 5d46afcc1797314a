"""The Legendre expansion of an exponential on [0, 1], for Filon-type quadrature.

A smooth function times exp(-z u) is integrated term by term, which stays accurate however fast the
exponential oscillates. The error is that of a polynomial of degree `TERMS - 1` for the function.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.polynomial import legendre

from popjax.numerics.quadrature import gauss_legendre

TERMS = 8
#: The rule on whose nodes that function is given.
PANEL_RULE = gauss_legendre(12)

_POWERS = 16


def polynomials(u: np.ndarray) -> np.ndarray:
    """The first `TERMS` Legendre polynomials of [0, 1] at `u`, along a last axis."""
    return legendre.legvander(2 * u - 1, TERMS - 1)


@functools.cache
def _expansions(terms: int) -> np.ndarray:
    """The coefficients of exp(-w (x + 1)) on [-1, 1], as polynomials in w and in 1 / w.

    The first, times exp(-w), is the Taylor series. The second, plus the third times exp(-2 w), is
    what integration by parts gives.
    """
    table = np.zeros((_POWERS, 3, terms))
    for power in range(_POWERS):
        series = legendre.poly2leg([0] * power + [(-1) ** power / math.factorial(power)])[:terms]
        table[power, 0, : len(series)] = series
    for order in range(terms):
        at_ends = legendre.legval([-1, 1], legendre.legder(np.eye(terms), order))
        table[order + 1, 1:] = at_ends.T * [[1], [-1]] * (np.arange(terms) + 0.5)
    return table.reshape(_POWERS, -1)


def _coefficients(z: Array, terms: int) -> tuple[Array, Array]:
    w = z[..., None] * 0.5
    half = jnp.exp(-w)
    square = w.real**2 + w.imag**2
    # Integration by parts cancels digits at small w, which single precision can less afford.
    small = square < (1 if square.dtype == np.float64 else 9)
    factor = jnp.where(small, w, w.conj() * (1 / jnp.where(small, 1, square)))
    powers = jnp.ones_like(w)
    for bit in range(_POWERS.bit_length() - 1):
        powers *= jnp.where(np.arange(_POWERS) >> bit & 1, factor, 1)
        factor *= factor
    sums = jnp.stack([powers.real, powers.imag]) @ _expansions(terms).astype(square.dtype)
    series, start, end = jnp.split(jax.lax.complex(*sums), 3, axis=-1)
    return jnp.where(small, half * series, start + half * half * end), half * half


@jax.custom_jvp
def exponential(z: Array) -> Array:
    """The Legendre coefficients of exp(-z u) on [0, 1], then exp(-z), along a last axis.

    They hold for complex z of any size.
    """
    return jnp.concatenate(_coefficients(z, TERMS), axis=-1)


@exponential.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The derivative is -u exp(-z u), and multiplying by u mixes neighbouring coefficients.
    own, whole = _coefficients(primals[0], TERMS + 1)
    k = np.arange(TERMS, dtype=whole.real.dtype)
    lower = jnp.concatenate([0 * whole, own[..., :-2]], axis=-1)
    times_x = k / (2 * k - 1) * lower + (k + 1) / (2 * k + 3) * own[..., 1:]
    slope = jnp.concatenate([(own[..., :-1] + times_x) * -0.5, -whole], axis=-1)
    return jnp.concatenate([own[..., :-1], whole], axis=-1), slope * tangents[0][..., None]
