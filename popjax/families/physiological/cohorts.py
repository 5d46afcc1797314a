"""What becomes of cohorts over one step in a given environment: u and Lambda of section 2."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.linear import solve
from popjax.core.status import Status, first_failure, status_if
from popjax.families.physiological.life import Life, Named, Tally, combined, has_negative_rate

# Above these a step is too coarse: the error of growth relative to the state, the hazard met by
# a tenth of the population, and the offspring that a newborn has before the step is over.
_MOST_GROWTH_ERROR = 0.1
_MOST_HAZARD = 4.0
_MOST_OWN_OFFSPRING = 0.5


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
    tally: Tally
    negative: Array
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


def joined(*batches: Any) -> Any:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), *batches)


def part(cohorts: Any, start: int | None, stop: int | None = None) -> Any:
    return jax.tree.map(lambda column: column[start:stop], cohorts)


def fates(life: Life, env: Named, cohorts: Batch) -> Fate:
    """One step of the entrants, who arrive in the middle of it, and then of `cohorts`."""
    dt = life.model.dt
    everyone = joined(entrants(life, env), cohorts)
    entering = jnp.arange(len(everyone.number)) < life.layout.entries
    spans = jnp.where(entering, dt / 2, dt).astype(everyone.number.dtype)
    return jax.vmap(lambda cohort, span: _fate(life, env, cohort, span))(everyone, spans)


def renewed(life: Life, fate: Fate, number: Array) -> Array:
    """The numbers of entrants and then `number`: the renewal equation 3.5 over one step."""
    count = life.layout.entries
    direct = (number[:, None] * fate.tally.entries[count:]).sum(axis=0)
    own = jnp.eye(count, dtype=number.dtype) - fate.tally.entries[:count].T
    return jnp.concatenate([solve(own, direct[:, None])[0][:, 0], number])


def step_status(life: Life, fate: Fate, number: Array) -> Array:
    """Why a step of cohorts with these numbers cannot be trusted."""
    present = number > 0
    prolific = fate.tally.entries[: life.layout.entries].sum(axis=1).max() > _MOST_OWN_OFFSPRING
    fleeting = jnp.where(fate.tally.hazard > _MOST_HAZARD, number, 0).sum() > 0.1 * number.sum()
    return first_failure(
        status_if((fate.negative & present).any(), Status.INVALID_PARAMETERS),
        status_if((fate.coarse & present).any() | prolific | fleeting, Status.STEP_TOO_COARSE),
    )


def totals(life: Life, env: Named, cohorts: Batch) -> Named:
    """The impacts of `cohorts` and their numbers in each stage."""
    each = jax.vmap(lambda state, stage: life.rates(state, env, stage).totals)
    return summed(cohorts.number, each(cohorts.state, cohorts.stage))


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
        growth = life.rates(state, env, stage).state
        gap, speed = jax.jvp(lambda state: life.to_end(state, env, stage), (state,), (growth,))
        near = (speed > 0) & (-gap < speed * dt / 2)
        ahead = jnp.where(near, jnp.minimum(0.5 + gap / (dt * jnp.where(near, speed, 1)), 1), 0)
        behind = jnp.maximum(0.5 - cohort.since / dt, 0)
        reached = combined(state, dt * (0.5 - ahead), (1,), [growth])
        stages = (
            jnp.where(behind > 0, cohort.before, stage),
            stage,
            jnp.where(near, life.stage_after(reached, env, stage), stage),
        )
        return jnp.stack(stages), jnp.stack([behind, 1 - behind - ahead, ahead])

    return jax.vmap(of_one, out_axes=1)(cohorts)


def _fate(life: Life, env: Named, cohort: Batch, span: Array) -> Fate:
    """A classical Runge-Kutta step, cut short at a threshold and then resumed in the next stage."""

    def leg(carry: tuple[Tally, Batch, Array], _: None) -> tuple[tuple, tuple[Array, Array]]:
        tally, cohort, left = carry
        slopes = [life.slope(tally, env, cohort.stage)]
        for weight in (0.5, 0.5, 1.0):
            trial = combined(tally, left, (weight,), slopes[-1:])
            slopes.append(life.slope(trial, env, cohort.stage))

        def gap(share: Array) -> Array:
            state = combined(tally.state, left, _dense(share), [k.state for k in slopes])
            return life.to_end(state, env, cohort.stage)

        crossed, share = _crossing(gap, jnp.ones_like(left))
        after = combined(tally, left, _dense(share), slopes)
        cohort = cohort._replace(
            stage=jnp.where(crossed, life.stage_after(after.state, env, cohort.stage), cohort.stage),
            before=jnp.where(crossed, cohort.stage, cohort.before),
            since=jnp.where(crossed, 0, jnp.minimum(cohort.since + left, life.model.dt)),
        )
        coarse = jnp.bool_(False)
        for name, start in tally.state.items():
            error = left * jnp.abs(slopes[2].state[name] - slopes[1].state[name])
            coarse |= error > _MOST_GROWTH_ERROR * (jnp.abs(start) + jnp.abs(after.state[name]))
        negative = has_negative_rate(slopes[1]) & ~crossed & (left == span)
        return (after, cohort, left * (1 - share)), (negative, coarse & ~crossed)

    legs = 2 if life.layout.thresholds else 1
    start = life.blank(cohort.state), cohort, span
    (tally, cohort, left), (negative, coarse) = jax.lax.scan(leg, start, None, legs)
    # Time is left over only if a whole stage was shorter than the step.
    unfinished = (left > 1e-3 * span) & (cohort.stage < len(life.layout.stages))
    after = cohort._replace(state=tally.state, number=jnp.exp(-tally.hazard))
    return Fate(after, _conserving(life, tally), negative.any(), coarse.any() | unfinished)


def _dense(share: Array) -> tuple[Array, ...]:
    """The weights of the four slopes after `share` of a Runge-Kutta step."""
    cubic = 2 / 3 * share**3
    middle = share**2 - cubic
    return share - 1.5 * share**2 + cubic, middle, middle, cubic - share**2 / 2


def _crossing(gap: Any, one: Array) -> tuple[Array, Array]:
    """Whether `gap` reaches zero between 0 and 1, and where; 1 if it does not."""
    first, last = gap(0 * one), gap(one)
    inside = (first < 0) & (last >= 0)
    share = jnp.where(inside, first / jnp.where(inside, first - last, 1), 1)
    for _ in range(2):
        value, slope = jax.jvp(gap, (share,), (one,))
        usable = inside & (slope > 0)
        better = share - value / jnp.where(usable, slope, 1)
        share = jnp.where(usable & (better >= 0) & (better <= 1), better, share)
    return inside | (first >= 0), jnp.where(first >= 0, 0, share)


def _conserving(life: Life, tally: Tally) -> Tally:
    """`tally` with its jumps scaled, so that those who leave a cohort all die or arrive."""
    if not life.layout.destinations:
        return tally
    births, jumps = jnp.split(tally.entries, [life.layout.births])
    counted = tally.deaths + jumps.sum()
    some = counted > jnp.finfo(counted.dtype).eps
    scale = jnp.where(some, -jnp.expm1(-tally.hazard) / jnp.where(some, counted, 1), 1)
    return tally._replace(entries=jnp.concatenate([births, scale * jumps]))
