"""Judges a trial step of a flow. Time is counted in units of `dt`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from popjax.core.precision import float_dtype
from popjax.families.flow.solvers import Leaves, Method, Rates, Trial
from popjax.numerics.runge_kutta import interpolate

# `atol` excuses an error only in a step that changes the variable by less than this share.
_GENTLE_CHANGE = 0.1
_TINY_STEP = 1e-6
# The share of a method's interval of stability, which is about 0.75 times its order, to be used.
_STABLE_SHARE = 0.5
# In tolerances. The error of an interpolant is about a sixth of its defect, and does not add up.
_DEFECT_ALLOWED = 20


@dataclasses.dataclass(frozen=True)
class System:
    """The equations y' = rates(y, t, constants), where `rates` closes over no traced number.

    The leaves of y come in blocks of `width`. The first block is a model's state. Each
    differentiation doubles the blocks, and the new half holds the derivatives of the old.

    Attributes:
        free: Whether a step may be longer than one unit of time.
        rescaled: Whether the second block is a tangent that is kept near unit size. Its
            derivatives, which are the other odd blocks, are rescaled with it.
    """

    rates: Callable[[Leaves, Array, Leaves], Leaves]
    width: int
    method: Method
    free: bool = False
    rescaled: bool = False

    def is_rescaled(self, leaf: int) -> bool:
        return self.rescaled and leaf // self.width % 2 == 1

    def sampled(self, y: Leaves) -> Leaves:
        """The leaves of `y` that samples record: those that are not rescaled."""
        return [x for leaf, x in enumerate(y) if not self.is_rescaled(leaf)]


class Rounding(NamedTuple):
    """The error that rounding alone may cause."""

    state: Leaves
    shares: Leaves  # for each block of derivatives, as a share of what they are derivatives of


def largest(leaves: Leaves) -> Array:
    """The greatest magnitude in `leaves`; NaN if any is NaN."""
    sizes = [jnp.abs(x).max(initial=0) if x.ndim else jnp.abs(x) for x in leaves]
    return functools.reduce(jnp.maximum, sizes)


def state_rounding(method: Method, first: list[ArrayLike]) -> Leaves:
    """`atol`, times the size at which each variable starts (or the largest other) if below 1."""
    sizes = [jnp.minimum(jnp.abs(jnp.asarray(x, float_dtype())), 1) for x in first]
    most = largest(sizes)
    units = [jnp.where(size > 0, size, jnp.where(most > 0, most, 1)) for size in sizes]
    return [method.tolerances[1] * unit for unit in units]


def rounding_share(constants: Leaves, changes: Leaves) -> Array:
    """A relative change in a constant moves y by at least its rounding error times as much."""
    shares = [dx / jnp.maximum(jnp.abs(x), 1e-6) for x, dx in zip(constants, changes, strict=True)]
    return 100 * jnp.finfo(float_dtype()).eps * largest([jnp.zeros((), float_dtype()), *shares])


def _sizes(y: Leaves, trial: Trial) -> Leaves:
    return [jnp.maximum(jnp.abs(a), jnp.abs(b)) for a, b in zip(y, trial.end, strict=True)]


def _underflow() -> float:
    """Errors smaller than this are not controlled, as they could not be computed."""
    return float(jnp.finfo(float_dtype()).tiny) ** 0.75


def error_of(system: System, y: Leaves, h: Array, rounding: Rounding, trial: Trial) -> Array:
    """The largest error of a trial step, as a multiple of what is allowed."""
    rtol, width = system.method.tolerances[0], system.width
    sizes = _sizes(y, trial)
    # A rare species keeps its relative accuracy, since it may recover. `atol` is for a variable
    # whose rate is mostly rounding error, or that is leaving or crossing zero, in a short step.
    allowed = []
    for x, rate, size, atol in zip(y, trial.slopes[0], sizes, rounding.state, strict=False):
        excused = (h * jnp.abs(rate) <= _GENTLE_CHANGE * jnp.abs(x)) | (x == 0) | (h < _TINY_STEP)
        allowed.append(rtol * size + jnp.where(excused & (h <= 1), atol, 0) + _underflow())
    error = _norm(trial.errors, allowed, 0)
    for block, share in enumerate(rounding.shares, 1):
        size = largest(sizes[block * width :][:width])
        least = rtol * (size + max(_underflow(), 1e-40))
        of = sizes[(block - 2 ** (block.bit_length() - 1)) * width :][:width]
        own = _norm(trial.errors, [least + share * x for x in of], block * width)
        # A derivative that has ceased to exist does not hold up the state.
        error = jnp.maximum(error, jnp.where(size < jnp.inf, own, 0))
    return jnp.where(largest(sizes[:width]) < jnp.inf, error, jnp.inf)


def _norm(errors: list[Leaves], allowed: Leaves, first: int) -> Array:
    """The error of the leaves from `first` on. Two embedded solutions combine as in DOP853."""
    weights = [1 / x for x in allowed]
    high, *low = (largest(list(map(jnp.multiply, each[first:], weights))) for each in errors)
    return high * (high / (high + 0.1 * low[0] + _underflow())) if low else high


def interpolation_error(
    system: System, rates: Rates, t: Array, h: Array, coefficients: list[Leaves], trial: Trial
) -> Array:
    """The error of a step's interpolant, as a multiple of what is allowed.

    It comes from the defect in mid-step, where the error changes sign and its slope is steepest.
    """
    half = jnp.full_like(h, 0.5)
    middle, slope = jax.jvp(lambda x: interpolate(coefficients, x), (half,), (jnp.ones_like(h),))
    sizes = _sizes(coefficients[0], trial)[: system.width]
    allowed = _DEFECT_ALLOWED * system.method.tolerances[0]
    rows = zip(sizes, slope, rates(middle, t + h / 2), strict=False)
    return largest([(dy - h * rate) / (allowed * size + _underflow()) for size, dy, rate in rows])


def overreach(system: System, y: Leaves, h: Array, trial: Trial) -> Array:
    """The step as a multiple of the longest that is safe, in ways that its error does not show."""
    info, method = jnp.finfo(float_dtype()), system.method
    state = slice(system.width)
    sizes = _sizes(y, trial)[state]
    risks = []
    ends = trial.end, trial.slopes[0], trial.slopes[-1]
    for size, old, new, first, last in zip(sizes, y, *ends, strict=False):
        change = jnp.abs(new - old)
        # A variable that rises at a constant rate is a clock, and may time a pulse.
        clock = (first == last) & (change > 100 * info.eps * size)
        # One too small for its error to be controlled must still decay, and keep its sign.
        faint = size < _underflow() / method.tolerances[0]
        risks.append(jnp.where(clock, jnp.inf, jnp.where(faint, 2 * change, 0)))
    weights = [1 / (size + info.tiny) for size in sizes]
    risk = largest(list(map(jnp.multiply, risks, weights)))
    if trial.last_stage is None:
        return risk

    def distance(a: Leaves, b: Leaves) -> Array:
        return largest([(x - z) * weight for x, z, weight in zip(a, b, weights, strict=False)])

    # Hairer's estimate of the fastest rate. At the edge of stability an orbit would hover round an
    # equilibrium at the distance of the tolerance, and never reach it.
    apart = distance(trial.end, trial.last_stage) + info.eps
    stable = _STABLE_SHARE * 0.75 * method.tableau.order
    return jnp.maximum(risk, h * distance(*trial.slopes[-2:]) / (stable * apart))
