"""Finds the least period of an orbit in discrete time from its returns to one state."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.loop import loop
from popjax.core.model import Model, State
from popjax.core.precision import float_dtype
from popjax.core.stepping import step
from popjax.measures.tangent import dynamic_leaves

# A return at a shorter lag must miss by this many tolerances, or the period is in doubt.
_CLEAR_MISS = 30
# A variable that is dying out is judged against this share of the largest one.
_SMALLEST_SHARE = 1e-3
# An orbit that returns this closely, for its size and lag, may be creeping towards a cycle.
_NEAR_RESONANCE = 3e-3


class Recurrence(NamedTuple):
    """How an orbit comes back to where it was."""

    at_rest: Array
    period: Array  # in model time; NaN unless the orbit is clearly a cycle or at rest
    moves: Array
    wanders: Array  # it moves, and is not close to any cycle
    aliased: Array | bool = False  # it swings to and fro between one step and the next


def tolerance() -> float:
    """The relative distance within which an orbit has reached a cycle."""
    return max(1e-6, 1000 * float(jnp.finfo(float_dtype()).eps))


def map_recurrence(
    model: Model, state: State, first: int, longest: int, growth: Array
) -> Recurrence:
    """Compare `state` with the `longest` states after it.

    `growth` is the Lyapunov exponent. A return after k steps that misses by d puts the orbit
    within about d / (1 - exp(k * growth)) of a cycle, so a slow approach is not taken for arrival.
    """
    reference = dynamic_leaves(model, state)
    largest = jnp.max(jnp.stack([jnp.abs(leaf).max() for leaf in reference]))
    info = jnp.finfo(float_dtype())
    inverse_scales = [1 / (jnp.abs(x) + _SMALLEST_SHARE * largest + info.tiny) for x in reference]
    abundance = model.abundance(state)
    inverse_abundance = 1 / (abundance + info.tiny)
    contraction = jnp.exp(jnp.minimum(growth, 0))
    rounding = 32 * float(info.eps)

    def distance(state: State) -> Array:
        total = jnp.abs(model.abundance(state) - abundance) * inverse_abundance
        for x, y, inverse in zip(
            dynamic_leaves(model, state), reference, inverse_scales, strict=True
        ):
            total += (jnp.abs(x - y) * inverse).mean()
        return total

    def body(carry: tuple, lag: Array) -> tuple:
        state, shrunk, period, due, nearest, resonance, farthest = carry
        state = step(model, state, first + lag - 1)
        miss, shrunk, k = distance(state), shrunk * contraction, lag.astype(float_dtype())
        searching = period == 0
        arrived = searching & (miss <= rounding + tolerance() * (1 - shrunk))
        nearest = jnp.where(searching & ~arrived & (miss < nearest), miss, nearest)
        # Under forcing one return proves nothing: every multiple of the period must return too.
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
        )

    zero = jnp.zeros((), float_dtype())
    carry = state, zero + 1, zero, zero, zero + jnp.inf, zero + jnp.inf, zero
    _, _, period, _, nearest, resonance, farthest = loop(body, carry, 1, longest)
    clear = (period > 0) & (nearest > _CLEAR_MISS * tolerance())
    # A spiral may first pass the test after a full turn, yet never leave the tolerance by much.
    at_rest = (period == 1) | ((period > 0) & (farthest < tolerance()))
    moves = farthest > _CLEAR_MISS * tolerance()
    return Recurrence(
        at_rest=at_rest,
        period=jnp.where(at_rest, 1, jnp.where(clear, period, jnp.nan)) * model.dt,
        moves=moves,
        wanders=moves & (period <= 0) & (resonance > _NEAR_RESONANCE * jnp.minimum(farthest, 1)),
    )
