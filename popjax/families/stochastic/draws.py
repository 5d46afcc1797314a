"""Random counts as increasing functions of one normal variate each.

Rejection samplers use a varying number of variates, so a whole tile waits for its unluckiest cell
and a small change in a parameter changes every later draw. Inverting the distribution does neither.
"""

import functools
import statistics

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike

from popjax.core.precision import float_dtype

# Up to this mean the probabilities are summed. Above it the expansion is within 1e-5 of them.
_SUMMED_UP_TO = 30.0


# The range of sqrt(1 - log(1 - y^2)) over the uniform variates y in (-1, 1) that 32 bits give.
_DEPTHS = (1.0, 4.75)


@functools.cache
def _quantile_polynomial() -> np.ndarray:
    """The normal quantile over y, as a polynomial in the depth scaled to [-1, 1]; good to 1e-6."""

    def ratio(depth: np.ndarray) -> np.ndarray:
        y = np.sqrt(-np.expm1(1 - depth**2))
        tails = np.exp(1 - depth**2) / (2 + 2 * y)
        return -np.array([statistics.NormalDist().inv_cdf(tail) for tail in tails]) / y

    series = np.polynomial.Chebyshev.interpolate(ratio, 16, _DEPTHS)
    return np.polynomial.chebyshev.cheb2poly(series.coef)[::-1]


def normals(key: Array, shape: tuple[int, ...]) -> Array:
    """Standard normal variates that are the same, to rounding, in either precision."""
    bits = jax.random.bits(key, shape, jnp.uint32)
    tail = ((bits >> 1).astype(float_dtype()) + 0.5) * 2.0**-32
    # Several times quicker than `ndtri`, to compile and to run.
    depth = jnp.sqrt(1 - jnp.log(4 * tail * (1 - tail)))
    scaled, ratio = (
        (2 * depth - sum(_DEPTHS)) / (_DEPTHS[1] - _DEPTHS[0]),
        jnp.zeros((), float_dtype()),
    )
    for coefficient in _quantile_polynomial():
        ratio = ratio * scaled + float(coefficient)
    # XLA copies cheap operations into each of their consumers, but not a division.
    return ratio * (1 - 2 * tail) / jnp.where(bits & 1 == 1, -1.0, 1.0)


def _expanded(z: Array, mean: Array, p: Array) -> Array:
    """The Cornish-Fisher expansion of the quantile, continuous, to order 1 / variance."""
    q = 1 - p
    variance, pq, square = mean * q, p * q, z * z
    deviation = jnp.sqrt(variance)
    return (
        mean
        + deviation * z
        + (2 + 2 * p + (q - p) * square) / 6
        + z * (14 * pq - 2 - (1 + 2 * pq) * square) / (72 * deviation)
        + (p - q) * (2 + pq) * (16 - square * (7 + 3 * square)) / (1620 * variance)
    )


def _summed(z: Array, mean: Array, p: Array) -> Array:
    """The least count whose cumulative probability reaches that of `z`."""
    target, odds = ndtr(z), 1 / (1 - p)
    at_zero = jnp.exp(mean * jnp.where(p > 0, jnp.log1p(-p) / jnp.where(p > 0, p, 1), -1))

    def going(term: Array, total: Array) -> Array:
        # Rounding may leave the whole sum short of the target.
        return (total < target) & (total + term > total)

    # One term to a pass: with four, XLA takes minutes to compile this inside a particle filter.
    def add_term(carry: tuple) -> tuple:
        k, count, term, total = carry
        term = term * jnp.maximum(mean - k * p, 0) * odds / (k + 1)
        return k + 1, count + going(term, total), term, total + term

    start = jnp.zeros((), float_dtype()), jnp.zeros_like(mean), at_zero, at_zero
    return jax.lax.while_loop(lambda carry: going(*carry[2:]).any(), add_term, start)[1]


def _quantile(z: Array, mean: ArrayLike, p: ArrayLike) -> Array:
    """The binomial count with this mean and a chance `p` of at most 1/2; Poisson if that is 0."""
    z, mean, p = jax.lax.stop_gradient(jnp.broadcast_arrays(z, mean, p))
    small = mean <= _SUMMED_UP_TO
    summed = _summed(z, jnp.where(small & (mean > 0), mean, 0), p)
    count = jnp.where(small, summed, jnp.maximum(jnp.floor(_expanded(z, mean, p)), 0))
    return jnp.where(mean >= 0, count, jnp.nan)


def with_slope_of(count: Array, mean: Array) -> Array:
    """`count`, which has no derivative, with the derivative of its `mean`."""
    return jax.lax.stop_gradient(count) + (mean - jax.lax.stop_gradient(mean))


def poisson(z: Array, mean: Array) -> Array:
    """The Poisson count at the normal variate `z`; NaN if `mean` is negative."""
    return with_slope_of(_quantile(z, mean, 0.0), mean)


def binomial(z: Array, trials: Array, p: Array | float) -> Array:
    """The binomial count at the normal variate `z`, from `trials` rounded to a whole number."""
    whole, likely = jnp.round(trials), p > 0.5
    rarer = jnp.where(likely, 1 - p, p)
    count = jnp.minimum(_quantile(jnp.where(likely, -z, z), whole * rarer, rarer), whole)
    return with_slope_of(jnp.where(likely, whole - count, count), trials * p)
