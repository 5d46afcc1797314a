"""Finds the period with which a model's equations repeat, by holding the state and moving time."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core.model import Model, State, is_random
from popjax.core.precision import float_dtype
from popjax.core.steady import depends_on
from popjax.core.stepping import step
from popjax.measures.tangent import dynamic_leaves
from popjax.numerics.implicit import implicit_root, stop_gradient

_MIN_SAMPLES, _MAX_SAMPLES = 1024, 8192
# The forcing may rise through one level this often in a period, as it does with school terms.
_MAX_RISES = 32
# A rise that falls between two samples is missed, so a shift may span several periods.
_MAX_PERIODS_IN_A_SHIFT = 12
_PROBES = 64


class Forcing(NamedTuple):
    """How a model's equations change with time."""

    varies: Array
    period: Array  # NaN if they are constant, or do not repeat within the time searched


def forcing_steps(
    model: Model, state: State, first: int, longest: int, inverse_scales: list[Array], within: float
) -> Array | None:
    """The least number of steps after which a map repeats: 1 if constant, 0 if above `longest`.

    Two steps from `state` agree if they differ by less than `within`, on the given scales. The
    result is None for a map that never reads the time.
    """
    noise = model.capabilities().noise
    model = noise.skeleton() if noise and noise.skeleton else model

    def after(n: ArrayLike) -> list[Array]:
        return dynamic_leaves(model, step(model, state, first + n))

    if not depends_on(after, 0):
        return None
    window = 2 * longest

    def compare(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        lag, n, matches = carry
        pairs = jax.vmap(after)(jnp.stack([n, n + lag]))
        same = jnp.bool_(True)
        for (a, b), inverse in zip(pairs, inverse_scales, strict=True):
            same &= (jnp.abs(a - b) * inverse <= within * (1 + jnp.abs(a) * inverse)).all()
        # A time that refutes one lag tends to refute the next, so the search stays there.
        return lag + ~same, (n + same) % window, jnp.where(same, matches + 1, 0)

    def undecided(carry: tuple[Array, Array, Array]) -> Array:
        lag, _, matches = carry
        return (lag <= longest) & (matches < window) & ~jnp.asarray(is_random(model))

    zero = jnp.zeros((), int)
    lag, _, _ = jax.lax.while_loop(undecided, compare, (zero + 1, zero, zero))
    return jnp.where(lag <= longest, lag, 0)


def find_forcing(
    model: Model, state: State, first: int, steps: int, within: float
) -> Forcing | None:
    """The forcing of a continuous model over `steps` steps; None if it never reads the time.

    The candidates for the period are the times between rises of the forcing through one level.
    Bisection finds these to rounding error whatever `dt` is, even where the forcing jumps.
    """
    if not depends_on(lambda t: _change(model, state, t), 0.0):
        return None
    start, span = first * model.dt, steps * model.dt
    info = jnp.finfo(float_dtype())
    held, state = stop_gradient((model, state))
    origins = _change(held, state, start)
    scales = [
        jnp.abs(origin) + jnp.abs(x) / span + jnp.sqrt(info.tiny)
        for origin, x in zip(origins, dynamic_leaves(held, state), strict=True)
    ]

    def signal(given: tuple, t: Array) -> Array:
        """One number that moves when any rate does, however rare its variable."""
        model, state, origins, scales = given
        generator = np.random.RandomState(0)
        total = jnp.zeros((), float_dtype())
        for rate, origin, scale in zip(_change(model, state, t), origins, scales, strict=True):
            weights = generator.uniform(0.5, 1.5, rate.shape).astype(float_dtype())
            total += (weights * jnp.arcsinh((rate - origin) / scale)).sum()
        return total

    def at(t: Array) -> Array:
        return signal((held, state, origins, scales), t)

    # Samples in geometric progression resolve short periods and long ones, and alias neither.
    count = min(max(steps, _MIN_SAMPLES), _MAX_SAMPLES)
    times = jnp.asarray(start + np.geomspace(model.dt / 8, span, count), float_dtype())
    values = jax.lax.map(at, times)
    swing = values.max() - values.min()
    level = values.min() + 0.618 * swing
    high = values >= level
    before, risen = _first_few(~high[:-1] & high[1:])
    falls, _ = _first_few(high[:-1] & ~high[1:])

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = jax.vmap(at)(middle) >= level
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    _, rises = jax.lax.fori_loop(0, info.nmant - 6, halve, (times[before], times[before + 1]))
    rises = jnp.where(np.arange(_MAX_RISES) < risen, rises, jnp.nan)

    # Probes beside the rises and falls catch short pulses, and terms of nearly equal length.
    spread = np.linspace(count // 3, count - 1, _PROBES).astype(int)
    probes = jnp.concatenate([before + 1, falls, falls + 1, spread])
    resolution = float(info.eps) * (start + span)

    def repeats(shift: Array) -> Array:
        misses = jnp.abs(jax.vmap(at)(times[probes] + shift) - values[probes])
        allowed = swing * jnp.minimum(within + 64 * resolution / shift, 0.05)
        return (misses <= allowed).sum() >= len(probes) - 1  # one may straddle a jump

    shifts = rises - rises[0]
    index = jax.lax.while_loop(
        lambda i: (i < risen) & ~repeats(shifts[i]),
        lambda i: i + 1,
        jnp.ones((), int),
    )
    parts = shifts.at[index].get(mode="fill") / jnp.arange(1, _MAX_PERIODS_IN_A_SHIFT + 1)
    period = jnp.where(jax.lax.map(repeats, parts), parts, jnp.inf).min()

    # The farthest rise that is a whole number of periods away gives the most digits.
    laps = jnp.round(shifts / period)
    laps = jnp.where(jnp.abs(shifts - laps * period) <= 4 * resolution * laps, laps, 0)
    period = jnp.where(laps.max() > 0, shifts[laps.argmax()] / jnp.maximum(laps.max(), 1), period)

    varies = swing > within
    found = varies & (period < math.inf)
    period = implicit_root(
        lambda given, x: jnp.where(
            given[2], signal(given[0], given[1] + x[0]) - signal(given[0], given[1]), x
        ),
        ((model, state, origins, scales), jnp.where(found, rises[0], start), found),
        jnp.where(found, period, 1)[None],
    )[0]
    return Forcing(varies, jnp.where(found, period, jnp.nan))


def _first_few(flags: Array) -> tuple[Array, Array]:
    """The positions of the first true `flags`, padded with the last position, and their number."""
    counted = jnp.cumsum(flags)
    positions = jax.lax.map(lambda rank: (counted <= rank).sum(), jnp.arange(_MAX_RISES))
    return jnp.minimum(positions, len(flags) - 1), jnp.minimum(counted[-1], _MAX_RISES)


def _change(model: Model, state: State, t: ArrayLike) -> list[Array]:
    """The rates of change of `state` at any time `t`, or their mean over a step from there."""
    field = model.capabilities().vector_field
    if field and field.is_whole_step:
        return dynamic_leaves(model, field.rates(state, t))
    after = dynamic_leaves(model, model.step(state, jnp.asarray(t, float_dtype())))
    before = dynamic_leaves(model, state)
    return [(new - old) / model.dt for new, old in zip(after, before, strict=True)]
