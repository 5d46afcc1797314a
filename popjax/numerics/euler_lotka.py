"""The root of the Euler-Lotka equation: the rate r at which discounted offspring sum to 1.

The log of that sum is convex and falls with r, so Newton's method converges from the left, and
quadratically near the root. From the right it may overshoot to where the sum diverges, and the
bracket round the root is then bisected.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core.precision import float_dtype

_MAX_STEPS = 200


class LotkaRoot(NamedTuple):
    """The last iterate, and whether it is the root."""

    rate: Array
    mean_age: Array  # of the mothers of newborns, which is minus the slope of the log
    found: Array


class _Bracketed(NamedTuple):
    root: LotkaRoot
    low: Array
    high: Array
    steps: Array


def euler_lotka_root(
    log_offspring: Callable[[Array], Array],
    first: ArrayLike = 0.0,
    *,
    pole: ArrayLike = -np.inf,
    tolerance: float | None = None,
    wanted: Array | bool = True,
) -> LotkaRoot:
    """The r at which `log_offspring(r)` is 0. It has no derivative: attach one by `implicit_root`.

    Args:
        log_offspring: The log of a newborn's offspring, each discounted by exp(-r age); infinite
            where that sum diverges.
        first: Where to start, right of `pole`.
        pole: The rate left of which the formula for `log_offspring` does not hold.
        tolerance: The size of the log from which one more step is the last. By default the error
            left is rounding.
        wanted: False in the cells of a batch that must not keep the others waiting.
    """
    dtype = float_dtype()
    close = float(jnp.finfo(dtype).eps) ** 0.6 if tolerance is None else tolerance

    def advance(at: _Bracketed) -> _Bracketed:
        r = at.root.rate
        value, slope = jax.jvp(log_offspring, (r,), (jnp.ones_like(r),))
        low, high = jnp.where(value > 0, r, at.low), jnp.where(value > 0, at.high, r)
        newton = jnp.maximum(r - value / slope, (pole + r) / 2)
        found = jnp.abs(value) <= close
        after = jnp.where(found | ((newton > low) & (newton < high)), newton, (low + high) / 2)
        return _Bracketed(LotkaRoot(after, -slope, found), low, high, at.steps + 1)

    def unfinished(at: _Bracketed) -> Array:
        inside = (at.low < at.root.rate) & (at.root.rate < at.high)
        return wanted & ~at.root.found & inside & (at.steps < _MAX_STEPS)

    rate, low, high = (jnp.asarray(x, dtype) for x in (first, pole, np.inf))
    start = _Bracketed(LotkaRoot(rate, 0 * rate, jnp.bool_(False)), low, high, jnp.int32(0))
    return jax.lax.while_loop(unfinished, advance, start).root


def rough_growth_rate(ages: np.ndarray, births: np.ndarray) -> float:
    """The root for `births` at `ages`, to 0.1% in their sum; 0 if the population would not grow.

    It is plain NumPy, for choosing a grid before anything is compiled.
    """
    rate = 0.0
    for _ in range(_MAX_STEPS):
        discounted = births * np.exp(-rate * ages)
        if not (excess := np.log(discounted.sum())) > 1e-3:
            break
        rate += excess / np.average(ages, weights=discounted)
    return rate
