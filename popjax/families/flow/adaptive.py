"""Error-controlled integration, with time counted in units of `dt`.

Between samples a cell divides the way into equal steps. If it can go further it takes a step of 2,
4, 8, ... samples, starting from a multiple of that number, and interpolates. With these block time
steps (McMillan 1986), cells that run together step at the same samples and skip the rest together,
yet no cell's steps depend on another's.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.precision import float_dtype
from popjax.families.flow.control import (
    Rounding,
    System,
    error_of,
    interpolation_error,
    largest,
    overreach,
)
from popjax.families.flow.solvers import Leaves, computed_once
from popjax.numerics.runge_kutta import interpolate
from popjax.numerics.scaling import halving_factor, power_of_two_below

# With samples this far apart, stopping at each costs too little for interpolation to pay.
_MAX_STRIDE_TO_INTERPOLATE = 32

# The inverse length of a step, and the coefficients of its interpolant.
_Piece = tuple[Array, list[Leaves]]


class Schedule(NamedTuple):
    """How many samples to take, and the whole units of time between them."""

    samples: int = 0
    stride: int = 1


class Solution(NamedTuple):
    """y is infinite at the `end` if it blew up, and NaN if the solver gave up."""

    end: Leaves
    samples: Leaves  # of the leaves that are not rescaled; NaN after a failure
    halvings: Array  # of the rescaled leaves
    h: Array  # the step to try next


class _Integration(NamedTuple):
    y: Leaves
    slope: Leaves
    n: Array  # whole units of time, so that the rest keeps its precision in a long run
    t: Array
    h: Array
    trials: Array  # within this unit of time
    halvings: Array
    piece: _Piece | None  # of the last step that passed a sample


def integrate(
    system: System,
    schedule: Schedule,
    y: Leaves,
    constants: Leaves,
    rounding: Rounding,
    span: Array,
    h: Array,
) -> Solution:
    """Solve from time 0 to the whole number `span`, first trying a step of `h`.

    Samples that would lie beyond `span` repeat the end.
    """
    zero, method, info = jnp.zeros((), float_dtype()), system.method, jnp.finfo(float_dtype())
    # A state that has already failed is carried through untouched.
    failed = ~jnp.isfinite(largest(y[: system.width]))
    trials = jnp.where(failed, method.max_steps, 0).astype(span.dtype)
    piece = None
    close = schedule.samples > 1 and schedule.stride < _MAX_STRIDE_TO_INTERPOLATE
    if close and system.free and method.tableau.dense:
        piece = zero, [system.sampled(y)] * (3 + len(method.tableau.dense))
    slope = system.rates(y, zero, constants)
    now = _Integration(y, slope, jnp.zeros_like(span), zero, h, trials, zero, piece)

    def reach(now: _Integration, goal: Array, leap: Array | None = None) -> _Integration:
        return jax.lax.while_loop(
            lambda now: (now.n < goal) & ~_stalled(now) & (now.trials < method.max_steps),
            functools.partial(_attempt, system, constants, rounding, goal, schedule.stride, leap),
            now,
        )

    def sample(now: _Integration, k: Array) -> tuple[_Integration, Leaves]:
        goal = jnp.minimum((k + 1) * schedule.stride, span)
        if now.piece is None:
            now = reach(now, goal)
            return now, [jnp.where(now.n < goal, jnp.nan, x) for x in system.sampled(now.y)]
        aligned = jnp.where(k == 0, schedule.samples, k & -k) * schedule.stride
        now = reach(now, goal, jnp.minimum(aligned, span - k * schedule.stride))
        assert now.piece is not None
        inverse, coefficients = now.piece
        between = interpolate(coefficients, 1 - (now.n - goal).astype(float_dtype()) * inverse)
        lost = jnp.where(now.n < goal, jnp.nan, zero)
        pairs = zip(between, system.sampled(now.y), strict=True)
        # Close to underflow the interpolant is all rounding error, and could have either sign.
        least = jnp.where(now.n > goal, info.tiny / info.eps, jnp.inf)
        return now, [
            jnp.where(jnp.abs(x) + jnp.abs(end) > least, x, end + lost) for x, end in pairs
        ]

    if schedule.samples:
        now, samples = jax.lax.scan(sample, now, jnp.arange(schedule.samples, dtype=span.dtype))
        # This puts the axis of a `vmap` first. JAX needs it where the derivative's rule has it.
        samples = [jax.lax.reshape(x, (1, *x.shape)).squeeze(0) for x in samples]
    else:
        now, samples = reach(now, span), []
    ruin = jnp.where(_blew_up(system, now), jnp.inf, jnp.nan)
    end = [jnp.where((now.n < span) & ~failed, ruin, x) for x in now.y]
    return Solution(end, samples, now.halvings, now.h)


def _stalled(now: _Integration) -> Array:
    info = jnp.finfo(float_dtype())
    return now.h < 4 * info.eps * now.t + info.tiny**0.5


def _blew_up(system: System, now: _Integration) -> Array:
    info, state = jnp.finfo(float_dtype()), now.y[: system.width]
    growth = [
        jnp.where(jnp.sign(x) * rate > 0, rate / x, 0)
        for x, rate in zip(state, now.slope, strict=False)
    ]
    return (_stalled(now) & (largest(growth) > info.eps**-0.4)) | (largest(state) > info.max**0.45)


def _attempt(
    system: System,
    constants: Leaves,
    rounding: Rounding,
    goal: Array,
    stride: int,
    leap: Array | None,
    now: _Integration,
) -> _Integration:
    """Try one step towards `goal` or, from the sample before it, of up to `leap` past that."""

    def rates(y: Leaves, t: Array) -> Leaves:
        return system.rates(y, t, constants)

    method, real = system.method, float_dtype()
    target = goal if system.free else now.n + 1
    left = (target - now.n).astype(real) - now.t
    # Equal steps leave no sliver at the end, and do not vary with small changes in y.
    pieces = jnp.ceil(left / now.h)
    h = left / pieces
    if leap is not None:
        far = jnp.minimum(stride * power_of_two_below(now.h * (1 / stride)), leap.astype(real))
        leaps = (left == stride) & (far > stride)
        h = computed_once(jnp.where(leaps, far, h), h)
        target = jnp.where(leaps, now.n + far.astype(now.n.dtype), target)

    t = now.n.astype(real) + now.t
    judge = functools.partial(error_of, system, now.y, h, rounding)
    trial = method.trial(rates, now.y, now.slope, t, h, judge)
    error, piece = computed_once(judge(trial), h), now.piece
    if leap is not None:

        def interpolated(_: object) -> tuple[Array, Array, _Piece | None]:
            coefficients = method.interpolant(rates, now.y, t, h, trial)
            own = interpolation_error(system, rates, t, h, coefficients, trial)
            piece = 1 / h, [system.sampled(x) for x in coefficients]
            return jnp.bool_(False), jnp.maximum(error, own), piece

        # Unlike a `cond`, a loop of one pass is skipped under `vmap` too if no cell needs it.
        due = leaps & (error <= 1)
        _, error, piece = jax.lax.while_loop(lambda x: x[0], interpolated, (due, error, piece))

    accepted, long, after = error <= 1, h > 1, h * method.step_factor(error)
    if system.free:
        risk = computed_once(overreach(system, now.y, h, trial), h)
        accepted &= (risk <= 1) | ~long
        safe = jnp.where(0.9 * h > risk, 0.9 * h / risk, 1)
        after = jnp.minimum(jnp.where(long, jnp.maximum(after, 1), after), safe)

    whole = jnp.floor(now.t + h)
    n = jnp.where(pieces > 1, now.n + whole.astype(now.n.dtype), target)
    moved = trial.end, trial.slopes[-1], n, jnp.where(pieces > 1, now.t + h - whole, 0)
    y, slope, n, t = jax.tree.map(functools.partial(jax.lax.select, accepted), moved, now[:4])
    trials = jnp.where(n > now.n, 0, now.trials + ~long)
    later = _Integration(y, slope, n, t, after, trials, now.halvings, piece)
    return _rescaled(system, later, n > now.n) if system.rescaled else later


def _rescaled(system: System, now: _Integration, due: Array) -> _Integration:
    """`now`, with its tangent brought to a size in [1, 2) if that is `due`.

    It is due once in a unit of time. A tangent that decays extremely fast then falls below the
    size at which its error is controlled, and does not hold up the state.
    """
    size = largest(now.y[system.width : 2 * system.width])
    factor, halvings = halving_factor(jnp.where(due & (size > 0), size, 1))
    y, slope = (
        [x * factor if system.is_rescaled(leaf) else x for leaf, x in enumerate(leaves)]
        for leaves in (now.y, now.slope)
    )
    return now._replace(y=y, slope=slope, halvings=now.halvings + halvings)
