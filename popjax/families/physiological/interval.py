"""One interval of a life within a stage, with an estimate of its error.

Only the state needs a differential equation solved. It is marched from node to node of a Lobatto
rule by the fifth-order Cash-Karp method; the hazard and all that the individual does are then
quadratures over those nodes.

A state that has reached its asymptote makes the equation stiff: the march would have to stay as
short as the approach was, for the rest of a life that may be far longer. Such a state is slowed
until the march is stable. That moves no asymptote, and any growth that is left counts as error.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from popjax.core.precision import float_dtype
from popjax.families.physiological.life import CumulativeOutputs, Life, named, stacked
from popjax.families.physiological.life_history import Named
from popjax.numerics import runge_kutta
from popjax.numerics.implicit import stop_gradient
from popjax.numerics.quadrature import gauss_lobatto
from popjax.numerics.runge_kutta import CASH_KARP

NODE_COUNT = 16
#: Numbers of offspring below this are held to an absolute tolerance, not a relative one.
FEW_OFFSPRING = 1e-3
# The rate of relaxation times the span, up to which every step of the march is well damped.
_MAX_STIFFNESS = 20.0

RULE = gauss_lobatto(NODE_COUNT)
_INTEGRALS = RULE.integrals()
# The integral of a function and its two highest Legendre coefficients, from its nodal values.
_SUMMARY = np.vstack([RULE.weights, RULE.coefficients()[-2:]])


class AgeInterval(NamedTuple):
    """Outputs are single vectors here, in the order of `flat`, which compiles far faster."""

    after: Float[Array, " outputs"]
    slopes: Float[Array, "outputs nodes"]
    inner: Float[Array, "inner nodes"]  # the state, then the hazard
    error: Array  # as a multiple of what is allowed


def tolerance() -> float:
    """The relative error aimed at."""
    return 1e-9 if float_dtype() == jnp.float64 else 1e-5


def negligible_share() -> float:
    """The share of all births or deaths that may come from negative rates.

    A rate that vanishes at an asymptotic size, as net production does, takes the sign of the
    error in the state. What that adds up to is of the order of the `tolerance`.
    """
    return tolerance() ** 0.75


def flat(life: Life, outputs: CumulativeOutputs) -> Array:
    """The state, hazard, deaths, entries and totals of `outputs`, in one vector."""
    state = [outputs.state[name] for name in life.layout.states]
    totals = [outputs.totals[name] for name in (*life.layout.impacts, *life.layout.stages)]
    parts = jnp.stack([*state, outputs.hazard, outputs.deaths]), outputs.entries, jnp.stack(totals)
    return jnp.concatenate(parts)


def unflat(life: Life, vector: Array) -> CumulativeOutputs:
    layout = life.layout
    size = len(layout.states)
    entries, totals = jnp.split(vector[size + 2 :], [layout.entries])
    by_name = named(totals, (*layout.impacts, *layout.stages))
    return CumulativeOutputs(
        named(vector, layout.states), vector[size], entries, by_name, vector[size + 1]
    )


def across_interval(
    life: Life, env: Named, stage: Array, before: Array, span: Array, discount: Array, weight: Array
) -> AgeInterval:
    """Follow the outputs `before` for `span`. Errors in state and hazard count by `weight`."""
    names = life.layout.states
    size = len(names)

    def relaxation(state: Array) -> Array:
        return -stacked(life.growth(named(state, names), env, stage, guarded=False), names)

    stiffness = stop_gradient(span * jax.jacfwd(relaxation)(before[:size]).diagonal())
    stiff = (stiffness > _MAX_STIFFNESS) & (stiffness < jnp.inf)
    stiffness = jnp.where(stiff, stiffness, _MAX_STIFFNESS)
    pace = named(_MAX_STIFFNESS / stiffness, names)

    def growth(state: Named, _: Array) -> Named:
        return jax.tree.map(jnp.multiply, pace, life.growth(state, env, stage, guarded=False))

    def march(carry: tuple[Named, Named], share: Array) -> tuple[tuple[Named, Named], Named]:
        state, error = carry
        state, slopes = runge_kutta.step(CASH_KARP, growth, state, 0.0, share * span)
        h, slopes = stop_gradient((share * span, slopes))
        return (state, runge_kutta.moved(error, h, CASH_KARP.errors[0], slopes)), state

    first = named(before, names), dict.fromkeys(names, jnp.zeros((), float_dtype()))
    (_, drift), states = jax.lax.scan(
        march, first, jnp.asarray(np.diff(RULE.nodes, prepend=0), float_dtype())
    )

    def rates_at(state: Named) -> Array:
        rates = life.rates(state, env, stage, guarded=False)
        return flat(life, rates._replace(hazard=rates.hazard + discount))

    rates = jax.vmap(rates_at, out_axes=1)(states)
    hazard = before[size] + span * (rates[size] @ _INTEGRALS.T.astype(float_dtype()))
    place = np.arange(before.size) - size  # 0 is the hazard, and 1 the deaths
    slopes = rates * jnp.where(place[:, None] > 0, jnp.exp(-hazard), 1)
    summary = span * (slopes @ _SUMMARY.T.astype(float_dtype()))
    after = before + summary[:, 0]

    # The rule's error is far below its highest coefficients unless a rate has a kink or a jump.
    slack = 100 if float_dtype() == jnp.float64 else 3
    errors = jnp.abs(summary[:, 1:]).sum(axis=1) / slack
    rounding = 4 * jnp.finfo(float_dtype()).eps * stiffness * jnp.abs(before[:size])
    withheld = jnp.maximum(jnp.abs(rates[:size]).max(axis=1) * span - rounding, 0)
    in_state = jnp.where(stiff, withheld, errors[:size] + jnp.abs(stacked(drift, names)) / 10)
    errors = jnp.concatenate([in_state, errors[size:]])
    least = np.select(
        [place < 0, place < 2, place < 2 + life.layout.entries], [0, 1, FEW_OFFSPRING]
    )
    sizes = jnp.maximum(jnp.abs(before), jnp.abs(after)) * (place != 0) + least.astype(
        float_dtype()
    )
    errors *= jnp.where(place <= 0, weight, 1) / jnp.where(sizes > 0, sizes, 1)
    error = jnp.where(jnp.isfinite(after + errors), errors, jnp.inf).max() / tolerance()

    inner = jnp.vstack([stacked(states, names), hazard])
    after = jnp.concatenate([inner[:size, -1], after[size:]])
    return AgeInterval(after, slopes, inner, stop_gradient(error))
