"""One individual's whole life in a constant environment, in stretches of adaptive length.

Near the end of a stage that length is Newton's estimate of the time that is left. So stretches
land on the threshold itself, and the derivative of the length is that of the age on reaching it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.families.physiological.forward import by_jacobian
from popjax.families.physiological.life import Life, Named, Tally, choose, named, reals
from popjax.families.physiological.stretch import (
    FEW_OFFSPRING,
    NODE_COUNT,
    RULE,
    flat,
    stretch,
    tolerance,
    unflat,
)
from popjax.numerics.implicit import stop_gradient

_MAX_ATTEMPTS = 4000
# A life is followed until it has met this much hazard within one stage.
_LAST_HAZARD = 30.0
_MAX_HAZARD_IN_A_STRETCH = 11.0
_FIRST_SPAN = 16  # steps of the model
_ENDLESS_AGE = 1e12  # likewise


class Track(NamedTuple):
    """The stretches of a life. Unused rows have the stage -1."""

    age: Array
    span: Array
    stage: Array
    difficulty: Array  # about 1 for a stretch that is as long as accuracy allows
    inner: Float[Array, "rows inner nodes"]  # the state, then the hazard


class Course(NamedTuple):
    """A life."""

    lifetime: Tally
    entered: Array  # these four have one value for each stage
    at_entry: Tally
    end_age: Array
    crossed: Array  # whether it ended at its threshold
    last_hazard_rate: Array
    status: Array
    inconsistent: Array  # whether the cumulative ingredients contradict their own rates
    track: Track


class _Progress(NamedTuple):
    """A life so far, with `flat` tallies."""

    tally: Array
    age: Array
    stage: Array
    hazard_at_entry: Array
    span: Array
    attempts: Array
    steps: Array
    died: Array
    status: Array
    inconsistent: Array
    at_entry: Array
    end_age: Array
    entered: Array
    last_hazard_rate: Array
    extremes: Array  # the largest of each rate, and the most it changed within a very short stretch
    track: Array


def lives(life: Life, env: Named, discount: Array | None = None, *, rows: int = 0) -> Course:
    """The life that follows each entry state, along a leading axis.

    Args:
        life: The life history.
        env: The environment.
        discount: A rate at which later deeds count for less, as in Lotka's equation.
        rows: How many stretches to record in `track`.
    """

    def of_each(life: Life, env: Named, discount: Array | None) -> Course:
        follow = functools.partial(_follow, life, env, discount, rows)
        if life.layout.entries > 1:
            return jax.vmap(follow)(life.entry_states(env))
        course = follow({name: x[0] for name, x in life.entry_states(env).items()})
        return jax.tree.map(lambda x: x[None], course)

    return by_jacobian(of_each, life, env, discount)


def worst(statuses: Array) -> Array:
    """A failure among `statuses`, if there is one."""
    return statuses.max().astype(jnp.int8)


def inner_at(track: Track, stage: Array, age: Array) -> Array:
    """The state and hazard at `age`, which lies in `stage`."""
    earlier = (track.stage == stage) & (track.age <= age) & (track.span > 0)
    row = jnp.argmax(jnp.where(earlier, track.age, -1))
    return RULE.interpolate(track.inner[row], (age - track.age[row]) / track.span[row])


def _follow(life: Life, env: Named, discount: Array | None, rows: int, state: Named) -> Course:
    count, size = len(life.layout.stages), len(life.layout.states)
    zero, none = jnp.zeros((), float_dtype()), jnp.int32(0)
    tally, stage = flat(life, life.blank(state)), life.stage_after(state, env)
    first = _Progress(
        tally=tally,
        age=zero,
        stage=stage,
        hazard_at_entry=zero,
        span=zero + _FIRST_SPAN * life.model.dt,
        attempts=none,
        steps=none,
        died=stage == count,
        status=jnp.int8(Status.OK),
        inconsistent=jnp.bool_(False),
        at_entry=jnp.broadcast_to(tally, (count, tally.size)),
        end_age=jnp.zeros(count, float_dtype()),
        entered=jnp.arange(count) == stage,
        last_hazard_rate=zero,
        extremes=jnp.zeros((2, tally.size), float_dtype()),
        track=jnp.full((rows, 4 + (size + 1) * NODE_COUNT), -1, float_dtype()),
    )
    last = jax.lax.while_loop(
        lambda now: ~now.died & (now.status == Status.OK) & (now.attempts < _MAX_ATTEMPTS),
        functools.partial(_attempt, life, env, discount),
        first,
    )

    # Derivatives miss a jump that is not the end of a stage, unless nothing can shift it.
    rough = (last.extremes[1] > 0.01 * last.extremes[0]).any() & (life.layout.states != ("age",))
    status = first_failure(
        last.status,
        status_if(~last.died, Status.NOT_CONVERGED),
        status_if(last.inconsistent, Status.INVALID_PARAMETERS),
        status_if((rows > 0) & (last.steps > rows), Status.STEP_TOO_COARSE),
        status_if(rough, Status.NOT_DIFFERENTIABLE),
    )
    age, span, stages, difficulty = last.track[:, :4].T
    inner = last.track[:, 4:].reshape(rows, size + 1, NODE_COUNT)
    return Course(
        unflat(life, last.tally),
        last.entered,
        jax.vmap(functools.partial(unflat, life))(last.at_entry),
        last.end_age,
        last.entered & (jnp.arange(count) < last.stage),
        last.last_hazard_rate,
        status,
        last.inconsistent,
        Track(age, span, stages.astype(jnp.int32), difficulty, inner),
    )


def _attempt(life: Life, env: Named, discount: Array | None, now: _Progress) -> _Progress:
    """Try one stretch."""
    layout, stage, before = life.layout, now.stage, now.tally
    size = len(layout.states)

    def approach(tally: Array, growth: Named) -> tuple[Array, Array]:
        state = named(tally, layout.states)
        return jax.jvp(lambda state: life.to_end(state, env, stage), (state,), (growth,))

    growth = life.growth(named(before, layout.states), env, stage, guarded=False)
    gap, speed = approach(before, growth)
    landing = (speed > 0) & (jnp.abs(gap) < speed * now.span)
    span = jnp.where(landing, -gap / jnp.where(landing, speed, 1), now.span)
    # In the last stage the state matters only as much as the chance of being alive.
    dying = jnp.clip(stop_gradient(before[size]) - now.hazard_at_entry, 0, 12)
    weight = jnp.where(stage == layout.thresholds, jnp.exp(-dying), 1)
    rate = jnp.zeros((), float_dtype()) if discount is None else discount
    moved, slopes, inner, error = stretch(life, env, stage, before, span, rate, weight)

    length, age = stop_gradient((jnp.abs(span), now.age))
    timescale = age + life.model.dt
    shortest = float(jnp.finfo(float_dtype()).eps) ** 0.6 * timescale
    tiny = length <= shortest
    new_gap, new_speed = approach(moved, named(slopes[:, -1], layout.states))
    error = jnp.maximum(error, 100.0 * ((gap < 0) & (new_gap > -0.1 * gap)))
    accepted = (error <= 1) | tiny

    # What remains after the last Newton step is short enough for a straight line.
    close = jnp.maximum(shortest, 0.1 * tolerance() ** 0.5 * length)
    landed = accepted & landing & (jnp.abs(new_gap) < close * new_speed)
    rest = jnp.where(landed, -new_gap / jnp.where(landed, new_speed, 1), 0)
    moved += rest * slopes[:, -1]
    crossed = landed | (accepted & (gap >= 0) & ~(speed > 0))

    last_hazard_rate = slopes[size, -1]
    after, slopes = stop_gradient((moved, slopes))
    reached = named(after, layout.states)
    next_stage = jnp.where(crossed, life.stage_after(reached, env, stage), stage)
    difficulty = error**0.125
    proposed = length * jnp.clip(0.7 / difficulty, 0.2, 4)
    proposed = jnp.where(landing & accepted, jnp.maximum(proposed, now.span), proposed)
    hazard_rate = jnp.where(accepted & ~crossed, jnp.abs(slopes[size, -1]), 0)
    proposed = jnp.minimum(proposed, _MAX_HAZARD_IN_A_STRETCH / hazard_rate)

    spent = (jnp.abs(slopes[:, -1]) * age <= tolerance() * jnp.abs(after))[size + 1 :].all()
    died = (after[size] - now.hazard_at_entry > _LAST_HAZARD) & spent & ~crossed
    died |= tiny & (slopes[size, 0] * length > 0.01)  # where the hazard is unbounded
    endless = (age > _ENDLESS_AGE * life.model.dt) | (after[size] < -2 * _LAST_HAZARD)
    # The ends of a stretch, and one that turns back, may lie just outside the stage.
    negative = (slopes[size + 1 : size + 2 + layout.entries, 1:-4] < 0).any() & (gap < 0) & ~tiny
    status = first_failure(
        status_if(accepted & ~jnp.isfinite(after).all(), Status.OVERFLOW),
        status_if(accepted & (endless | negative), Status.INVALID_PARAMETERS),
    )

    inconsistent, track = now.inconsistent, now.track
    if discount is None and life.model._cumulative() and not layout.destinations:
        ends = unflat(life, before), unflat(life, after), span + rest
        inconsistent |= (
            accepted & (span > 0) & _contradicted(*stop_gradient((life, env, stage, *ends)))
        )
    if len(track):
        # The row is overwritten if the stretch is tried again.
        row = jnp.append(jnp.array([now.age, span, stage, difficulty], float_dtype()), inner)
        track = jax.lax.dynamic_update_index_in_dim(track, row, now.steps, 0)
    abrupt = ~landing & (length < 1e-4 * timescale)
    extremes = jnp.abs(jnp.stack([slopes[:, 0], abrupt * (slopes[:, -1] - slopes[:, 0])]))
    index = jnp.arange(len(layout.stages))
    entering = crossed & (index == next_stage)
    new_age = jnp.where(accepted, now.age + span + rest, now.age)
    return _Progress(
        tally=jnp.where(accepted, moved, before),
        age=new_age,
        stage=next_stage,
        hazard_at_entry=jnp.where(crossed, after[size], now.hazard_at_entry),
        span=jnp.maximum(proposed, shortest / 2),
        attempts=now.attempts + 1,
        steps=now.steps + accepted,
        died=accepted & (died | (next_stage == len(layout.stages))),
        status=status,
        inconsistent=inconsistent,
        at_entry=jnp.where(entering[:, None], moved, now.at_entry),
        end_age=jnp.where(index >= stage, new_age, now.end_age),
        entered=now.entered | entering,
        last_hazard_rate=last_hazard_rate,
        extremes=jnp.where(accepted, jnp.maximum(now.extremes, extremes), now.extremes),
        track=track,
    )


def _contradicted(
    life: Life, env: Named, stage: Array, before: Tally, after: Tally, span: Array
) -> Array:
    """Whether the cumulative ingredients differ over a stretch from the integral of their rates.

    They do unless they are continuous and meet the consistency relations 2.5, 2.6 and 2.11.
    """
    model, slack = life.model, tolerance() ** 0.5

    def given(method: str) -> Any:
        values = [getattr(model, method)(before.state, env, s, span) for s in life.layout.stages]
        return choose(
            stage,
            [reals(v) if isinstance(v, dict) else jnp.asarray(v, float_dtype()) for v in values],
        )

    wrong = []
    if "growth_curve" in model._cumulative():
        for name, value in given("growth_curve").items():
            size = jnp.abs(before.state[name]) + jnp.abs(after.state[name])
            wrong.append(jnp.abs(value - after.state[name]) > slack * size)
    if "survival" in model._cumulative():
        alive = given("survival") * jnp.exp(-before.hazard)
        wrong.append(jnp.abs(alive - jnp.exp(-after.hazard)) > slack)
    if "offspring" in model._cumulative():
        born = before.entries + given("offspring") * jnp.exp(-before.hazard)
        wrong.append(jnp.abs(born - after.entries) > slack * (after.entries + FEW_OFFSPRING))
    return jnp.array([flag.any() for flag in wrong]).any()
