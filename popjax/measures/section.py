"""Finds the least period of an orbit in continuous time from its returns to a Poincaré section."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.loop import loop
from popjax.core.measure import Results
from popjax.core.model import Model, State
from popjax.core.precision import float_dtype
from popjax.core.stepping import follow, observe, vector_field
from popjax.measures.forcing import find_forcing
from popjax.measures.rarity import (
    DEEP_ABOVE,
    RARE_SHARE,
    Peaks,
    persistent,
    trough_depths,
    underflow_level,
)
from popjax.measures.recurrence import Recurrence, relative_distance, tolerance
from popjax.measures.survey import Survey, signal
from popjax.numerics.implicit import stop_gradient

# Distances between crossings are shares of each observable's range.
_RETURN_WITHIN = 5e-4
_CLEAR_MISS = 5
_COARSEST_USABLE = 2e-2
# How much a cycle may change, if it went on at the same pace for as long as the whole run.
_STEADY_WITHIN = 0.05
_NEAR_RESONANCE = 3e-2
_MIN_CROSSINGS_OF_A_TORUS = 8
_MIN_STEPS_IN_A_SEASON = 3
# A stiff rate at rest is not quite zero. This share of its variable in a step is more than that.
_LEAST_SWING = 0.01
# Relative to each observable's size: at rest if it is contracting, and whatever it is doing.
_REST_WITHIN, _STILL_WITHIN = 1e-4, 1e-7


class _Sample(NamedTuple):
    """The observables at one time, as shares of their ranges."""

    linear: Results
    logged: Results  # zero for those without deep troughs


class _Crossing(NamedTuple):
    """Whether and where the orbit crosses a section between two samples."""

    crosses: Array
    share: Array  # of the way from one to the other
    slope: Array
    roughness: Array | float  # the error of interpolation, for a unit third difference
    jitter: Array | float  # the error of the time, in steps


class _Returns(NamedTuple):
    """The crossings so far, compared with the first."""

    crossings: Array
    first_point: _Sample
    first_slope: Array
    first_time: Array
    lag: Array  # crossings in one period; 0 until one is found
    laps: Array
    span: Array  # steps that those laps took
    drift: Array  # the worst miss after whole laps
    nearest: Array  # the least miss before a whole lap
    resonance: Array
    blur: Array  # the uncertainty of interpolating between steps


def _cubic(samples: tuple[Array, ...], x: Array) -> tuple[Array, Array]:
    """The value and slope, a share `x` of the way from the second to the third of four samples."""
    a, b, c, d = samples
    first, second, third = c - b / 2 - a / 3 - d / 6, (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2
    return b + x * (first + x * (second + x * third)), first + x * (2 * second + 3 * x * third)


def _mean_size(values: Results) -> Array:
    return sum((jnp.abs(x).mean() for x in values.values()), jnp.zeros((), float_dtype())) / len(
        values
    )


def _distance(difference: _Sample) -> Array:
    return _mean_size(difference.linear) + _mean_size(difference.logged)


def _level_crossing(samples: tuple[_Sample, ...], time: Array) -> _Crossing:
    """Where the signal rises through zero between the middle two `samples`."""
    heights = tuple(signal(sample.linear) for sample in samples)
    crosses = (heights[1] < 0) & (heights[2] >= 0) & (time >= 3)  # four true samples are in hand
    # Elsewhere a straight line stands in, so that no division by zero reaches a gradient.
    heights = tuple(jnp.where(crosses, height, i - 1.5) for i, height in enumerate(heights))
    x = heights[1] / (heights[1] - heights[2])
    for _ in range(2):
        height, slope = _cubic(heights, x)
        x = jnp.clip(x - height / slope, 0, 1)
    return _Crossing(crosses, x, slope, 0.1, 0.0)


def _phase_crossing(returns: _Returns, time: Array, every: Array, jitter: Array) -> _Crossing:
    """Where the forcing, whose period is `every` steps, is next at its first phase."""
    x = 3 + returns.crossings * every - time
    crosses = (x < 1) & (time >= 3)
    x = jnp.clip(x, 0, 1)
    return _Crossing(crosses, x, jnp.ones_like(x), 0.4 * x * (1 - x), jitter)


def _after_crossing(
    returns: _Returns, crossing: _Crossing, samples: tuple[_Sample, ...], time: Array
) -> _Returns:
    """`returns`, updated if the orbit crosses the section between the middle two `samples`."""
    when = time + crossing.share
    samples, x, slope = jax.lax.stop_gradient((samples, crossing.share, crossing.slope))
    point = jax.tree.map(lambda *column: _cubic(column, x)[0], *samples)
    third_differences = jax.tree.map(lambda a, b, c, d: d - a + 3 * (b - c), *samples)
    blur = crossing.roughness * _distance(third_differences)
    blur += crossing.jitter * _distance(jax.tree.map(jnp.subtract, *samples[1:3]))
    blur = jnp.maximum(returns.blur, blur)

    # The slope tells crossings apart when there is only one observable.
    miss = _distance(jax.tree.map(jnp.subtract, point, returns.first_point))
    miss += 0.1 * jnp.abs(slope / returns.first_slope - 1)
    count, searching = returns.crossings, returns.lag == 0
    arrives = searching & (miss < _RETURN_WITHIN + blur)
    lap = arrives | (~searching & (count == returns.lag * (returns.laps + 1)))
    later = returns._replace(
        crossings=count + 1,
        lag=jnp.where(arrives, count, returns.lag),
        laps=returns.laps + lap,
        span=jnp.where(lap, when - returns.first_time, returns.span),
        drift=jnp.where(lap, jnp.maximum(returns.drift, miss), returns.drift),
        nearest=jnp.where(
            searching & ~arrives, jnp.minimum(returns.nearest, miss), returns.nearest
        ),
        resonance=jnp.minimum(returns.resonance, count * miss),
        blur=blur,
    )
    opening = returns._replace(
        crossings=count + 1, first_point=point, first_slope=slope, first_time=when, blur=blur
    )
    return jax.tree.map(
        lambda old, first, new: jnp.where(crossing.crosses, jnp.where(count == 0, first, new), old),
        *(returns, opening, later),
    )


def _outruns_its_samples(model: Model, before: State, after: State, t: Array) -> Array:
    """Whether the rates at the ends of the step from `t` far exceed the change over it."""
    model, before, after = stop_gradient((model, before, after))
    ends = [vector_field(model).rates(x, t + i * model.dt) for i, x in enumerate((before, after))]
    outruns = jnp.bool_(False)
    for old, new, *rates in zip(*map(jax.tree.leaves, (before, after, *ends)), strict=True):
        implied = jnp.minimum(*map(jnp.abs, rates)) * model.dt
        # A variable that is dying out stalls just above underflow, while its rate does not.
        least = _LEAST_SWING * jnp.abs(new) + underflow_level()
        outruns |= (implied > 2 * jnp.abs(new - old) + least).any()
    return outruns


def _laps(returns: _Returns, elapsed: int) -> tuple[Array, Array]:
    """Whether the crossings clearly repeat, and whether they are clearly near no cycle."""
    within = _RETURN_WITHIN + returns.blur
    resolved = within < _COARSEST_USABLE
    pace = _STEADY_WITHIN * returns.span / elapsed * jnp.minimum(5 * returns.nearest, 1)
    steady = returns.drift <= jnp.maximum(within, pace)
    cycles = resolved & (returns.lag > 0) & steady & (returns.nearest > _CLEAR_MISS * within)
    scattered = (returns.crossings >= _MIN_CROSSINGS_OF_A_TORUS) & (returns.lag == 0)
    return cycles, resolved & scattered & (returns.resonance > _NEAR_RESONANCE)


def _coordinates(seen: Survey, seen_steps: int, largest: Array) -> Callable[[Results], _Sample]:
    """Observables as shares of their ranges over the second half of `seen`."""
    tiny = jnp.finfo(float_dtype()).tiny
    mean = {name: total[1] / seen_steps for name, total in seen.total.items()}
    ranges = {
        name: (seen.high[name][1] - seen.low[name][1]).max()
        + 1e-4 * jnp.abs(x).max()
        + 1e-9 * largest
        + jnp.sqrt(tiny)
        for name, x in mean.items()
    }
    judged = persistent(seen)
    weights = {
        name: jnp.where(judged[name] & (depth[1] > DEEP_ABOVE), 1 / depth[1], 0)
        for name, depth in trough_depths(seen).items()
    }

    def sample(now: Results) -> _Sample:
        held = jax.lax.stop_gradient(now)
        return _Sample(
            {name: (x - mean[name]) / ranges[name] for name, x in now.items()},
            {name: weights[name] * jnp.log(jnp.maximum(x, tiny)) for name, x in held.items()},
        )

    return sample


def section_recurrence(
    model: Model, state: State, first: int, steps: int, seen: Survey, seen_steps: int
) -> Recurrence:
    """Run `steps` more steps, and compare the orbit's crossings of a section.

    The section is one phase of the forcing or, without forcing, an upward crossing of the
    observables' mean. The mean and the ranges are those of the second half of `seen`, which took
    `seen_steps`.
    """
    reference, abundance = jax.lax.stop_gradient((observe(model, state), model.abundance(state)))
    info = jnp.finfo(float_dtype())
    largest = jnp.stack([jnp.abs(x).max() for x in reference.values()]).max()
    sizes = {k: jnp.abs(x).max() + RARE_SHARE * largest + info.tiny for k, x in reference.items()}
    sample, relative = _coordinates(seen, seen_steps, largest), relative_distance(seen, reference)

    forcing = find_forcing(model, state, first, steps, tolerance())
    field = model.capabilities().vector_field
    solve = field.solve if forcing and field and field.is_whole_step else None
    dt: Array | float = model.dt
    if forcing:
        season = jax.lax.stop_gradient(forcing.period)
        every = season / model.dt
        if solve:  # steps that divide the period need no interpolation
            every = jnp.maximum(jnp.ceil(every * (1 - 1e-4)), _MIN_STEPS_IN_A_SEASON)
            dt = jnp.where(jnp.isnan(season), model.dt, season / every)

    def visit(carry: tuple, state: State, index: Array) -> tuple[tuple, None]:
        before, recent, by_level, by_phase, farthest, peaks, outrun = carry
        now = observe(model, state)
        away = _mean_size({name: (x - reference[name]) / sizes[name] for name, x in now.items()})
        away += jnp.abs(model.abundance(state) - abundance) / (abundance + info.tiny)
        farthest = jnp.maximum(farthest, jax.lax.stop_gradient(away + relative(now)))
        peaks = peaks.including(jax.lax.stop_gradient(now), index < steps // 2)
        samples = (*recent, sample(now))
        if field:
            outrun += _outruns_its_samples(model, before, state, first * model.dt + index * dt)
        by_level = _after_crossing(by_level, _level_crossing(samples, index), samples, index)
        if forcing:
            # Late in a run the time itself is rounded, and with it the phase.
            crossing = _phase_crossing(by_phase, index, every, info.eps * (first + steps))
            by_phase = _after_crossing(by_phase, crossing, samples, index)
        return (
            state if field else None,
            samples[1:],
            by_level,
            by_phase,
            farthest,
            peaks,
            outrun,
        ), None

    zero = jnp.zeros((), float_dtype())
    unknown = jax.tree.map(jnp.zeros_like, _Sample(reference, reference))
    none = _Returns(zero, unknown, zero, zero, zero, zero, zero, zero, *(zero + jnp.inf,) * 2, zero)
    carry = (
        state if field else None,
        (unknown,) * 3,
        none,
        none,
        zero,
        Peaks(reference, reference),
        zero,
    )
    if solve:

        def in_phase(carry: tuple, index: Array) -> tuple:
            return visit(carry, solve(carry[0], first * model.dt + index * dt, dt), index)[0]

        carry = loop(in_phase, carry, 0, steps)
    else:
        _, carry, _ = follow(model, visit, state, carry, first, steps)
    _, _, by_level, by_phase, farthest, peaks, outrun = carry

    contraction = -jnp.expm1(jnp.minimum(seen.growth[1], 0) * steps)
    floor = max(_STILL_WITHIN, tolerance() / 10)
    at_rest = farthest <= floor + max(_REST_WITHIN, tolerance()) * contraction
    moves = farthest > 10 * _REST_WITHIN
    cycles, wanders = _laps(by_level, first + steps)
    period = jnp.where(cycles, by_level.span / jnp.maximum(by_level.laps, 1) * dt, jnp.nan)
    aliased = outrun > steps / 2
    if forcing:
        # An orbit that repeats out of step with the forcing is neither a cycle nor clearly a torus.
        locked, unlocked = _laps(by_phase, first + steps)
        whole = by_phase.lag * jnp.where(locked, forcing.period, 0)
        period = jnp.where(forcing.varies, jnp.where(locked, whole, jnp.nan), period)
        wanders = jnp.where(jnp.isnan(season), wanders, unlocked & ~cycles)
        aliased |= moves & (season < 1.999 * model.dt)
    return Recurrence(at_rest, period, moves, moves & wanders, peaks, aliased)
