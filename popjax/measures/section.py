"""Finds the least period of an orbit in continuous time from its returns to a Poincaré section."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.loop import loop
from popjax.core.measure import Results
from popjax.core.model import Model, State
from popjax.core.precision import float_dtype
from popjax.core.stepping import has_rates, observe, step, vector_field
from popjax.measures.recurrence import Recurrence, tolerance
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
# A stiff rate at rest is not quite zero. This share of its variable in a step is more than that.
_LEAST_SWING = 0.01
# Relative to each observable's size: at rest if it is contracting, and whatever it is doing.
_REST_WITHIN, _STILL_WITHIN = 1e-4, 1e-7


class _Returns(NamedTuple):
    """The crossings so far, compared with the first."""

    crossings: Array
    first_point: Results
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


def _after_sample(returns: _Returns, samples: tuple[Results, ...], time: Array) -> _Returns:
    """`returns`, updated if the signal rises through zero between the middle two `samples`."""
    heights = tuple(signal(sample) for sample in samples)
    crosses = (heights[1] < 0) & (heights[2] >= 0) & (time >= 3)  # four true samples are in hand
    # Elsewhere a straight line stands in, so that no division by zero reaches a gradient.
    heights = tuple(jnp.where(crosses, height, i - 1.5) for i, height in enumerate(heights))
    x = heights[1] / (heights[1] - heights[2])
    for _ in range(2):
        height, slope = _cubic(heights, x)
        x = jnp.clip(x - height / slope, 0, 1)
    when = time + x
    samples, x, slope = jax.lax.stop_gradient((samples, x, slope))
    columns = {name: tuple(sample[name] for sample in samples) for name in samples[0]}
    point = {name: _cubic(column, x)[0] for name, column in columns.items()}
    third_differences = {name: d - a + 3 * (b - c) for name, (a, b, c, d) in columns.items()}
    blur = jnp.maximum(returns.blur, 0.1 * _mean_size(third_differences))

    # The slope tells crossings apart when there is only one observable.
    miss = _mean_size({name: point[name] - returns.first_point[name] for name in point})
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
        lambda old, first, new: jnp.where(crosses, jnp.where(count == 0, first, new), old),
        *(returns, opening, later),
    )


def _outruns_its_samples(model: Any, before: State, after: State, n: Array) -> Array:
    """Whether the rates at the ends of step `n` are far greater than the change over it."""
    model, before, after = stop_gradient((model, before, after))
    ends = [vector_field(model).rates(x, (n + i) * model.dt) for i, x in enumerate((before, after))]
    outruns = jnp.bool_(False)
    for old, new, *rates in zip(*map(jax.tree.leaves, (before, after, *ends)), strict=True):
        implied = jnp.minimum(*map(jnp.abs, rates)) * model.dt
        outruns |= (implied > 2 * jnp.abs(new - old) + _LEAST_SWING * jnp.abs(new)).any()
    return outruns


def section_recurrence(
    model: Model, state: State, first: int, steps: int, seen: Survey, seen_steps: int
) -> Recurrence:
    """Run `steps` more steps, and compare the upward crossings of the observables' mean.

    The mean and the ranges are those of the second half of `seen`, which took `seen_steps`.
    """
    reference, abundance = jax.lax.stop_gradient((observe(model, state), model.abundance(state)))
    tiny = jnp.finfo(float_dtype()).tiny
    largest = jnp.stack([jnp.abs(x).max() for x in reference.values()]).max()
    mean = {name: total[1] / seen_steps for name, total in seen.total.items()}
    ranges = {
        name: (seen.high[name][1] - seen.low[name][1]).max()
        + 1e-4 * jnp.abs(x).max()
        + 1e-9 * largest
        + jnp.sqrt(tiny)
        for name, x in mean.items()
    }
    sizes = {name: jnp.abs(x).max() + 1e-3 * largest + tiny for name, x in reference.items()}

    def scaled(observed: Results) -> Results:
        return {name: (x - mean[name]) / ranges[name] for name, x in observed.items()}

    def body(carry: tuple, index: Array) -> tuple:
        before, recent, returns, farthest, outrun = carry
        state = step(model, before, first + index)
        now = observe(model, state)
        away = _mean_size({name: (x - reference[name]) / sizes[name] for name, x in now.items()})
        away += jnp.abs(model.abundance(state) - abundance) / (abundance + tiny)
        away = jax.lax.stop_gradient(away)
        samples = (*recent, scaled(now))
        if has_rates(model):
            outrun += _outruns_its_samples(model, before, state, first + index)
        returns = _after_sample(returns, samples, index)
        return state, samples[1:], returns, jnp.maximum(farthest, away), outrun

    zero = jnp.zeros((), float_dtype())
    unknown = jax.tree.map(jnp.zeros_like, reference)
    returns = _Returns(
        zero, unknown, zero, zero, zero, zero, zero, zero, *(zero + jnp.inf,) * 2, zero
    )
    carry = state, (unknown,) * 3, returns, zero, zero
    _, _, returns, farthest, outrun = loop(body, carry, 0, steps)

    contraction = -jnp.expm1(jnp.minimum(seen.growth[1], 0) * steps)
    floor = max(_STILL_WITHIN, tolerance() / 10)
    at_rest = farthest <= floor + max(_REST_WITHIN, tolerance()) * contraction
    within = _RETURN_WITHIN + returns.blur
    resolved = within < _COARSEST_USABLE
    pace = _STEADY_WITHIN * returns.span / (first + steps) * jnp.minimum(5 * returns.nearest, 1)
    steady = returns.drift <= jnp.maximum(within, pace)
    cycles = resolved & (returns.lag > 0) & steady & (returns.nearest > _CLEAR_MISS * within)
    moves = farthest > 10 * _REST_WITHIN
    scattered = (returns.crossings >= _MIN_CROSSINGS_OF_A_TORUS) & (returns.lag == 0)
    return Recurrence(
        at_rest=at_rest,
        period=jnp.where(cycles, returns.span / jnp.maximum(returns.laps, 1) * model.dt, jnp.nan),
        moves=moves,
        wanders=moves & resolved & scattered & (returns.resonance > _NEAR_RESONANCE),
        aliased=outrun > steps / 2,
    )
