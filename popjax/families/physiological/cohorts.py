"""What becomes of cohorts over one step in a given environment: u and Lambda of section 2."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.status import Status, first_failure, status_if
from popjax.families.physiological.interval import negligible_share
from popjax.families.physiological.life import CumulativeOutputs, Life
from popjax.families.physiological.life_history import Named
from popjax.numerics import runge_kutta
from popjax.numerics.linear import solve
from popjax.numerics.quadrature import gauss_lobatto
from popjax.numerics.runge_kutta import RK4

# Above these a step is too coarse: the error of growth relative to the state, the hazard met by
# a tenth of the population, and the offspring that a newborn has before the step is over.
_MAX_GROWTH_ERROR = 0.1
_MAX_HAZARD = 4.0
_MAX_OWN_OFFSPRING = 0.5
_SIMPSON = gauss_lobatto(3)


class Batch(NamedTuple):
    """Cohorts along one axis. Each left the stage `before` for `stage` a time `since` ago."""

    state: Named
    number: Array
    stage: Array
    before: Array
    since: Array


class Fate(NamedTuple):
    """One step of each cohort, per head. The numbers in `after` are the chances of remaining."""

    after: Batch
    outputs: CumulativeOutputs
    negative: Array  # the births and deaths that come from negative rates, as a positive number
    coarse: Array


class _Legs(NamedTuple):
    """The parts of a step before and after a threshold, along the first axis."""

    states: tuple[Named, Named, Named]  # at the start, middle and end
    stage: Array
    span: Array
    coarse: Array


def batch(life: Life, env: Named, state: Named, number: Array, stage: Array | None = None) -> Batch:
    """Cohorts in `state`, by default in the first stage whose end they have not passed."""
    if stage is None:
        stage = jax.vmap(lambda state: life.stage_after(state, env))(state)
    return Batch(state, number, stage, stage, jnp.full_like(number, life.model.dt))


def entrants(life: Life, env: Named) -> Batch:
    """One individual in each state at birth and each destination of a jump."""
    state = life.entry_states(env)
    return batch(life, env, state, jnp.ones_like(state[life.layout.states[0]]))


def joined(*batches: Batch) -> Batch:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *batches)


def part(cohorts: Batch, start: int | None, stop: int | None = None) -> Batch:
    return jax.tree.map(lambda column: column[start:stop], cohorts)


def fates(life: Life, env: Named, cohorts: Batch) -> Fate:
    """One step of the entrants, who arrive in the middle of it, and then of `cohorts`."""
    dt = life.model.dt
    everyone = joined(entrants(life, env), cohorts)
    entering = jnp.arange(len(everyone.number)) < life.layout.entries
    spans = jnp.where(entering, dt / 2, dt).astype(everyone.number.dtype)
    after, legs = _grown(life, env, everyone, spans)
    outputs, negative = _accumulated(life, env, legs)
    # Time is left over only if a whole stage was shorter than the step.
    unfinished = (legs.span.sum(axis=0) < 0.999 * spans) & life.is_alive(after.stage)
    after = after._replace(number=jnp.exp(-outputs.hazard))
    return Fate(after, _conserving(life, outputs), negative, legs.coarse.any(axis=0) | unfinished)


def renewed(life: Life, fate: Fate, number: Array) -> Array:
    """The numbers of entrants and then `number`: the renewal equation 3.5 over one step."""
    count = life.layout.entries
    direct = (number[:, None] * fate.outputs.entries[count:]).sum(axis=0)
    own = jnp.eye(count, dtype=number.dtype) - fate.outputs.entries[:count].T
    return jnp.concatenate([solve(own, direct[:, None])[0][:, 0], number])


def step_status(life: Life, fate: Fate, number: Array) -> Array:
    """Why a step of cohorts with these numbers cannot be trusted."""
    present = number > 0
    prolific = fate.outputs.entries[: life.layout.entries].sum(axis=1).max() > _MAX_OWN_OFFSPRING
    fleeting = jnp.where(fate.outputs.hazard > _MAX_HAZARD, number, 0).sum() > 0.1 * number.sum()
    events = jnp.abs(fate.outputs.entries).sum(axis=1) + jnp.abs(fate.outputs.deaths)
    excess = jnp.where(present, number * (fate.negative - negligible_share() * events), 0)
    return first_failure(
        status_if(excess.sum() > 0, Status.INVALID_PARAMETERS),
        status_if((fate.coarse & present).any() | prolific | fleeting, Status.STEP_TOO_COARSE),
    )


def totals(life: Life, env: Named, cohorts: Batch) -> Named:
    """The impacts of `cohorts` and their numbers in each stage."""
    each = jax.vmap(lambda state, stage: life.rates(state, env, stage).totals)
    return summed(cohorts.number * life.is_alive(cohorts.stage), each(cohorts.state, cohorts.stage))


def summed(number: Array, per_head: Named) -> Named:
    return {name: (number * value).sum() for name, value in per_head.items()}


def straddling(life: Life, env: Named, cohorts: Batch) -> tuple[Array, Array]:
    """The stages before, at and after each cohort's own, and the shares of it that are in them.

    A cohort's members were born over one step, so they take as long to cross a threshold. Counting
    them so makes totals continuous in time and in the parameters.
    """
    dt = life.model.dt

    def of_one(cohort: Batch) -> tuple[Array, Array]:
        state, stage = cohort.state, cohort.stage
        growth = life.growth(state, env, stage)
        gap, speed = jax.jvp(lambda state: life.to_end(state, env, stage), (state,), (growth,))
        near = (speed > 0) & (-gap < speed * dt / 2)
        ahead = jnp.where(near, jnp.minimum(0.5 + gap / (dt * jnp.where(near, speed, 1)), 1), 0)
        behind = jnp.maximum(0.5 - cohort.since / dt, 0)
        reached = runge_kutta.moved(state, dt * (0.5 - ahead), (1,), [growth])
        stages = (
            jnp.where(behind > 0, cohort.before, stage),
            stage,
            jnp.where(near, life.stage_after(reached, env, stage), stage),
        )
        return jnp.stack(stages), jnp.stack([behind, 1 - behind - ahead, ahead])

    return jax.vmap(of_one, out_axes=1)(cohorts)


def _grown(life: Life, env: Named, cohorts: Batch, spans: Array) -> tuple[Batch, _Legs]:
    """A classical Runge-Kutta step, cut short at a threshold and then resumed in the next stage."""

    def leg(carry: tuple[Named, Array, Array], _: None) -> tuple[tuple, _Legs]:
        state, stage, left = carry
        left *= life.is_alive(stage)

        def growth(state: Named, _: Array) -> Named:
            return life.growth(state, env, stage)

        slopes = runge_kutta.step(RK4, growth, state, 0.0, left, rolled=True).slopes
        at = functools.partial(
            runge_kutta.interpolate, runge_kutta.interpolant(RK4, state, left, slopes)
        )

        def gap(share: Array | None) -> Array:
            return life.to_end(state if share is None else at(share), env, stage)

        crossed, share = _crossing(gap)
        end, coarse = at(share), jnp.bool_(False)
        for name in state:
            error = left * share**3 * jnp.abs(slopes[2][name] - slopes[1][name])
            coarse |= error > _MAX_GROWTH_ERROR * (jnp.abs(state[name]) + jnp.abs(end[name]))
        after = jnp.where(crossed & life.is_alive(stage), life.stage_after(end, env, stage), stage)
        done = _Legs((state, at(share / 2), end), stage, share * left, coarse)
        return (end, after, left * (1 - share)), done

    first, count = (cohorts.state, cohorts.stage, spans), 2 if life.layout.thresholds else 1
    (state, stage, _), legs = jax.lax.scan(jax.vmap(leg), first, None, count)
    moved = stage != cohorts.stage
    since = jnp.where(
        moved, spans - legs.span[0], jnp.minimum(cohorts.since + spans, life.model.dt)
    )
    before = jnp.where(moved, cohorts.stage, cohorts.before)
    return Batch(state, cohorts.number, stage, before, since), legs


def _accumulated(life: Life, env: Named, legs: _Legs) -> tuple[CumulativeOutputs, Array]:
    """What each cohort does on its legs, by Simpson's rule, and `Fate.negative`."""
    states = jax.tree.map(lambda *points: jnp.stack(points), *legs.states)
    of_legs = jax.vmap(jax.vmap(lambda state, stage: life.rates(state, env, stage)))
    rates = jax.vmap(of_legs, (0, None))(states, legs.stage)

    start, middle, end = rates.hazard
    half, whole = (
        legs.span * (a * start + b * middle + c * end)
        for a, b, c in _SIMPSON.integrals()[1:].tolist()
    )
    earlier = jnp.concatenate([0 * whole[:1], whole[:-1]])
    survival = jnp.exp(-jnp.stack([earlier, earlier + half, earlier + whole]))

    def integral(rate: Array) -> Array:
        each = (slice(None), *[None] * (rate.ndim - 3))
        return sum(  # type: ignore[return-value]
            (weight * legs.span[leg] * survival[point, leg])[each] * rate[point, leg]
            for leg in range(len(whole))
            for point, weight in enumerate(_SIMPSON.weights.tolist())
        )

    # A very short leg may lie just outside its stage.
    below_zero = jnp.minimum(rates.deaths[1], 0) + jnp.minimum(rates.entries[1], 0).sum(axis=-1)
    negative = jnp.where(legs.span > 0.1 * life.model.dt, -below_zero * legs.span, 0)
    outputs = CumulativeOutputs({}, whole.sum(axis=0), *jax.tree.map(integral, rates[2:]))
    return outputs, jax.lax.stop_gradient(negative.sum(axis=0))


def _crossing(gap: Callable[[Array | None], Array]) -> tuple[Array, Array]:
    """Whether `gap` reaches zero in a step, and after what share of it; 1 if it does not.

    A secant and then a Newton step locate it to the order of the Runge-Kutta method.
    """
    first = gap(None)
    one = jnp.ones_like(first)
    last = gap(one)
    inside = (first < 0) & (last >= 0)
    share = jnp.where(inside, first, 1) / jnp.where(inside, first - last, 1)
    value, slope = jax.jvp(gap, (share,), (one,))
    usable = inside & (slope > 0)
    better = share - jnp.where(usable, value, 0) / jnp.where(usable, slope, 1)
    share = jnp.where((better >= 0) & (better <= 1), better, share)
    return inside | (first >= 0), jnp.where(first >= 0, 0, share)


def _conserving(life: Life, outputs: CumulativeOutputs) -> CumulativeOutputs:
    """`outputs` with its jumps scaled, so that those who leave a cohort all die or arrive."""
    if not life.layout.destinations:
        return outputs
    births, jumps = jnp.split(outputs.entries, [life.layout.births], axis=1)
    counted = outputs.deaths + jumps.sum(axis=1)
    some = counted > jnp.finfo(counted.dtype).eps
    scale = jnp.where(some, -jnp.expm1(-outputs.hazard) / jnp.where(some, counted, 1), 1)
    return outputs._replace(entries=jnp.hstack([births, scale[:, None] * jumps]))
