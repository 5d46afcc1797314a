"""Error-controlled integration over one unit of time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.precision import float_dtype
from popjax.families.flow.solvers import Leaves, Method, Trial

# `atol` excuses an error only in a step that changes the variable by less than this share.
_GENTLE_CHANGE = 0.1
_TINY_STEP = 1e-6


@dataclasses.dataclass(frozen=True)
class System:
    """The equations y' = rates(y, t, constants), where `rates` closes over no traced number.

    The first `width` leaves of y are a model's state, and each further `width` a derivative of it.
    """

    rates: Callable[[Leaves, Array, Leaves], Leaves]
    width: int
    method: Method


class _Progress(NamedTuple):
    y: Leaves
    t: Array
    h: Array
    trials: Array


def largest(leaves: Leaves) -> Array:
    """The greatest magnitude in `leaves`; NaN if any is NaN."""
    sizes = [jnp.abs(x).max(initial=0) if x.ndim else jnp.abs(x) for x in leaves]
    return functools.reduce(jnp.maximum, sizes)


def integrate(system: System, y: Leaves, constants: Leaves, noise: Leaves) -> Leaves:
    """y at time 1 from y at time 0: infinite if it blows up, and NaN if the solver gives up.

    `noise` is the error that rounding alone may put in each leaf.
    """
    info = jnp.finfo(float_dtype())

    def rates(y: Leaves, t: Array) -> Leaves:
        return system.rates(y, t, constants)

    def stalled(now: _Progress) -> Array:
        return now.h < 4 * info.eps * now.t + info.tiny**0.5

    def unfinished(now: _Progress) -> Array:
        return (now.t < 1) & ~stalled(now) & (now.trials < system.method.max_steps)

    def attempt(now: _Progress) -> _Progress:
        # Equal steps leave no sliver at the end, and do not vary with small changes in y.
        pieces = jnp.ceil((1 - now.t) / now.h)
        h = (1 - now.t) / pieces
        judge = functools.partial(_error, system, now.y, h, noise)
        trial = system.method.trial(rates, now.y, now.t, h, judge)
        error = judge(trial)
        accepted = error <= 1
        y = [jnp.where(accepted, new, old) for new, old in zip(trial.end, now.y, strict=True)]
        t = jnp.where(accepted, jnp.where(pieces > 1, now.t + h, 1), now.t)
        return _Progress(y, t, h * system.method.step_factor(error), now.trials + 1)

    # A state that has already failed is carried through untouched.
    failed = ~jnp.isfinite(largest(y))
    first = _Progress(y, failed.astype(float_dtype()), jnp.ones((), float_dtype()), jnp.int32(0))
    last = jax.lax.while_loop(unfinished, attempt, first)

    state = last.y[: system.width]
    growth = [
        jnp.where(jnp.sign(x) * rate > 0, rate / x, 0)
        for x, rate in zip(state, rates(last.y, last.t), strict=False)
    ]
    blown = (stalled(last) & (largest(growth) > info.eps**-0.4)) | (largest(state) > info.max**0.45)
    return [jnp.where(last.t < 1, jnp.where(blown, jnp.inf, jnp.nan), x) for x in last.y]


def _error(system: System, y: Leaves, h: Array, noise: Leaves, trial: Trial) -> Array:
    """The largest error of a trial step, as a multiple of what is allowed."""
    rtol = system.method.tolerances[0]
    info, width = jnp.finfo(float_dtype()), system.width
    sizes = [jnp.maximum(jnp.abs(a), jnp.abs(b)) for a, b in zip(y, trial.end, strict=True)]
    allowed = []
    for x, rate, size, atol in zip(y[:width], trial.rates, sizes, noise, strict=False):
        # A rare species keeps its relative accuracy, since it may recover. `atol` is for a variable
        # whose rate is mostly rounding error, or that is leaving or crossing zero.
        excused = (h * jnp.abs(rate) <= _GENTLE_CHANGE * jnp.abs(x)) | (x == 0) | (h < _TINY_STEP)
        allowed.append(rtol * size + jnp.where(excused, atol, 0) + info.tiny**0.75)
    for first in range(width, len(y), width):
        size = rtol * (largest(sizes[first : first + width]) + max(info.tiny**0.75, 1e-40))
        allowed += [size + floor for floor in noise[first : first + width]]
    ratios = [e / limit for e, limit in zip(trial.error, allowed, strict=True)]
    return jnp.where(largest(sizes) < jnp.inf, largest(ratios), jnp.inf)


def units_of(first: list[Array]) -> Leaves:
    """The size at which each variable starts, or else the largest of the others; at most 1."""
    sizes = [jnp.minimum(jnp.abs(jnp.asarray(x, float_dtype())), 1) for x in first]
    most = largest(sizes)
    return [jnp.where(size > 0, size, jnp.where(most > 0, most, 1)) for size in sizes]
