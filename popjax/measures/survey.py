"""One pass over an orbit that gathers the evidence on which `Attractor` decides."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.loop import loop, scan
from popjax.core.measure import Results, Settled
from popjax.core.model import Model, State
from popjax.core.precision import float_dtype
from popjax.core.stepping import SAMPLES_AT_ONCE, integrator, observe
from popjax.measures.extrema import turning_value
from popjax.measures.tangent import Walk, block_length, length, start_walk, walk_block


class Survey(NamedTuple):
    """What was seen in the first and the second half of the window, along the leading axis.

    `growth` and `variance` are weighted Birkhoff averages (Das et al. 2017): a smooth bump of a
    weight makes them converge much faster than plain means on periodic and quasi-periodic orbits.
    """

    low: Results
    high: Results
    total: Results
    peak: Array  # the greatest abundance
    growth: Array  # the log of a tangent's growth per step
    variance: Array  # of `signal`
    last: Results
    end: Walk  # the state and the tangent at the end of the half
    rescaled: Array  # the log of the factor divided out of that tangent during the half


def signal(observed: Results) -> Array:
    """One number that moves when any observable does."""
    terms = [x.mean() * (1 / (1 + 0.618 * i)) for i, x in enumerate(jax.tree.leaves(observed))]
    return sum(terms[1:], terms[0])


def _block_length(model: Model, steps: int) -> int:
    """An integrator stops after each block, so it gets longer ones if a half still holds many."""
    longer = min(1 << (steps // 256).bit_length(), SAMPLES_AT_ONCE) if integrator(model) else 0
    return max(block_length(), longer)


def half_length(model: Model, steps: int) -> int:
    """The steps in each half of a survey: whole blocks, together at least `steps`."""
    block = _block_length(model, steps)
    return -(-steps // (2 * block)) * block


def survey(model: Model, settled: Settled, steps: int) -> tuple[State, Survey]:
    """Watch two halves of `half_length`; ranges and totals cover exactly `steps`."""
    block, half = _block_length(model, steps), half_length(model, steps)
    end = settled.steps + steps
    zero = jnp.zeros((), float_dtype())

    def one_half(walk: Walk, which: Array) -> tuple[Walk, Survey]:
        first = settled.steps + which * half
        observed = observe(model, walk.state)
        origin = signal(observed)

        def weight(position: Array) -> Array:
            x = position / half
            return (x * (1 - x)) ** 3

        def visit(seen: tuple, state: State, n: Array) -> tuple:
            low, high, total, first_moment, second_moment, recent, peak = seen
            now = observe(model, state)
            inside = n < end if steps != 2 * half else True
            low = {k: jnp.where(inside & (now[k] < low[k]), now[k], low[k]) for k in now}
            high = {k: jnp.where(inside & (now[k] > high[k]), now[k], high[k]) for k in now}
            if model.capabilities().time.continuous:
                between = {k: turning_value(recent[k], now[k]) for k in now}
                low = {k: jnp.where(inside & (x < low[k]), x, low[k]) for k, x in between.items()}
                high = {
                    k: jnp.where(inside & (x > high[k]), x, high[k]) for k, x in between.items()
                }
                recent = {k: (*recent[k][1:], now[k]) for k in now}
            total = {k: total[k] + jnp.where(inside, now[k], 0) for k in now}
            offset = signal(now) - origin
            weighted = weight(n - first + 0.5) * offset
            moments = first_moment + weighted, second_moment + weighted * offset
            if integrator(model):  # the ends of its long blocks could miss every peak
                peak = jnp.maximum(peak, model.abundance(state))
            return low, high, total, *moments, recent, peak

        def one_block(carry: tuple, index: Array) -> tuple:
            walk, peak, growth, weights, rescaled = carry
            before = length(walk.tangent)
            walk, gained = walk_block(model, walk, first + index * block, block, visit)
            # `gained` comes in whole doublings, and a neutral tangent may cross one by rounding.
            # The rest is in a length between 1 and 2, where a chord is a cheap and close log.
            grown = gained + math.log(2) * (length(walk.tangent) - before)
            here = weight((index + 0.5) * block)
            peak = jnp.maximum(peak, model.abundance(walk.state))
            return walk, peak, growth + here * grown, weights + here * block, rescaled + gained

        def filled(value: float) -> Results:
            return {name: jnp.full_like(x, value) for name, x in observed.items()}

        recent = (
            {k: (x,) * 3 for k, x in observed.items()}
            if model.capabilities().time.continuous
            else None
        )
        seen = filled(jnp.inf), filled(-jnp.inf), filled(0), zero, zero, recent, zero
        carry = walk._replace(gathered=seen), zero + model.abundance(walk.state), zero, zero, zero
        walk, peak, growth, weights, rescaled = loop(one_block, carry, 0, half // block)
        low, high, total, first_moment, second_moment, _, between = walk.gathered
        peak = jnp.maximum(peak, between)
        # The weight integrates to 1/140.
        variance = second_moment * (140 / half) - (first_moment * (140 / half)) ** 2
        walk, last = walk._replace(gathered=None), observe(model, walk.state)
        return walk, Survey(
            low, high, total, peak, growth / weights, variance, last, walk, rescaled
        )

    walk = start_walk(model, settled.state)
    walk, halves = scan(one_half, walk, 0, 2)
    return walk.state, halves
