"""Finds the least period of an orbit in discrete time from its returns to one state."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.loop import loop
from popjax.core.measure import Results
from popjax.core.model import Model, State
from popjax.core.precision import float_dtype
from popjax.core.stepping import observe, step
from popjax.measures.forcing import forcing_steps
from popjax.measures.rarity import RARE_SHARE, Peaks, persistent
from popjax.measures.survey import Survey
from popjax.measures.tangent import dynamic_leaves

# A return at a shorter lag must miss by this many tolerances, or the period is in doubt.
_CLEAR_MISS = 30
# An orbit that returns this closely, for its size and lag, may be creeping towards a cycle.
_NEAR_RESONANCE = 3e-3
# The weight of a persistent variable's relative change, which counts however rare it is.
_RELATIVE_WEIGHT = 1e-2


class Recurrence(NamedTuple):
    """How an orbit comes back to where it was."""

    at_rest: Array
    period: Array  # in model time; NaN unless the orbit is clearly a cycle or at rest
    moves: Array
    wanders: Array  # it moves, and is not close to any cycle
    peaks: Peaks
    aliased: Array | bool = False  # it swings to and fro between one step and the next


def tolerance() -> float:
    """The relative distance within which an orbit has reached a cycle."""
    return max(1e-6, 1000 * float(jnp.finfo(float_dtype()).eps))


def relative_distance(seen: Survey, reference: Results) -> Callable[[Results], Array]:
    """How far the persistent observables are from `reference`, each for its own size."""
    weights = {
        name: jnp.where(judged, _RELATIVE_WEIGHT / jnp.where(judged, reference[name], 1), 0)
        for name, judged in persistent(seen).items()
    }

    def distance(now: Results) -> Array:
        terms = [(jnp.abs(x - reference[name]) * weights[name]).mean() for name, x in now.items()]
        return sum(terms[1:], terms[0])

    return distance


def map_recurrence(
    model: Model, state: State, first: int, longest: int, seen: Survey
) -> Recurrence:
    """Compare `state` with the `longest` states after it.

    With a Lyapunov exponent g, a return after k steps that misses by d puts the orbit within about
    d / (1 - exp(k * g)) of a cycle, so a slow approach is not taken for arrival. Under forcing
    only whole numbers of its period count as returns.
    """
    reference = dynamic_leaves(model, state)
    largest = jnp.max(jnp.stack([jnp.abs(leaf).max() for leaf in reference]))
    info = jnp.finfo(float_dtype())
    # A variable that is dying out never returns, so it is judged against the largest.
    inverse_scales = [1 / (jnp.abs(x) + RARE_SHARE * largest + info.tiny) for x in reference]
    abundance = model.abundance(state)
    inverse_abundance = 1 / (abundance + info.tiny)
    contraction = jnp.exp(jnp.minimum(seen.growth[1], 0))
    rounding = 32 * float(info.eps)
    observed = observe(model, state)
    relative = relative_distance(seen, observed)
    season = forcing_steps(
        model, state, first, longest, inverse_scales, tolerance() + float(info.eps) * first
    )

    def distance(state: State) -> Array:
        total = jnp.abs(model.abundance(state) - abundance) * inverse_abundance
        for x, y, inverse in zip(
            dynamic_leaves(model, state), reference, inverse_scales, strict=True
        ):
            total += (jnp.abs(x - y) * inverse).mean()
        return total + relative(observe(model, state))

    def body(carry: tuple, lag: Array) -> tuple:
        state, shrunk, period, due, nearest, resonance, farthest, peaks = carry
        state = step(model, state, first + lag - 1)
        miss, shrunk, k = distance(state), shrunk * contraction, lag.astype(float_dtype())
        searching = period == 0
        if season is not None:
            searching &= (season > 0) & (lag % jnp.maximum(season, 1) == 0)
        arrived = searching & (miss <= rounding + tolerance() * (1 - shrunk))
        nearest = jnp.where(searching & ~arrived & (miss < nearest), miss, nearest)
        # One return may be chance: every multiple of the period must return too.
        broken = (k == due) & (miss > _CLEAR_MISS * tolerance())
        period = jnp.where(arrived, k, jnp.where(broken, -1, period))
        due = jnp.where(arrived | (k == due), k + period, due)
        resonance = jnp.where(k * miss < resonance, k * miss, resonance)
        return (
            state,
            shrunk,
            period,
            due,
            nearest,
            resonance,
            jnp.where(miss > farthest, miss, farthest),
            peaks.including(observe(model, state), lag <= longest // 2),
        )

    zero = jnp.zeros((), float_dtype())
    carry = state, zero + 1, zero, zero, zero + jnp.inf, zero + jnp.inf, zero
    _, shrunk, period, _, nearest, resonance, farthest, peaks = loop(
        body, (*carry, Peaks(observed, observed)), 1, longest
    )
    clear = (period > 0) & (nearest > _CLEAR_MISS * tolerance())
    # A spiral may first pass the test after a full turn, yet never leave the tolerance by much.
    at_rest = (period == 1) | ((period > 0) & (farthest < tolerance()))
    if season is not None:
        # Forcing that never repeats may still leave the orbit where it is.
        at_rest |= (season == 0) & (farthest <= rounding + tolerance() * (1 - shrunk))
    moves = farthest > _CLEAR_MISS * tolerance()
    return Recurrence(
        at_rest=at_rest,
        period=jnp.where(at_rest, 1, jnp.where(clear, period, jnp.nan)) * model.dt,
        moves=moves,
        wanders=moves & (period <= 0) & (resonance > _NEAR_RESONANCE * jnp.minimum(farthest, 1)),
        peaks=peaks,
    )
