"""One individual's whole life in a constant environment, in intervals of adaptive length.

Near the end of a stage that length is Newton's estimate of the time that is left. So intervals
land on the threshold itself, and the derivative of the length is that of the age on reaching it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.families.physiological.forward import by_jacobian
from popjax.families.physiological.inspection import life_of
from popjax.families.physiological.interval import (
    FEW_OFFSPRING,
    NODE_COUNT,
    RULE,
    across_interval,
    flat,
    negligible_share,
    tolerance,
    unflat,
)
from popjax.families.physiological.life import CumulativeOutputs, Life, choose, named
from popjax.families.physiological.life_history import LifeHistory, Named, Numbers, reals
from popjax.numerics.implicit import stop_gradient

_MAX_ATTEMPTS = 4000
# A life is followed until it has met this much hazard within one stage.
_LAST_HAZARD = 30.0
_MAX_HAZARD_IN_AN_INTERVAL = 11.0
_FIRST_SPAN = 16  # steps of the model
_ENDLESS_AGE = 1e12  # likewise

_Tree = TypeVar("_Tree")


class Track(NamedTuple):
    """The intervals of a life. Unused rows have the stage -1."""

    age: Array
    span: Array
    stage: Array
    difficulty: Array  # about 1 for an interval that is as long as accuracy allows
    inner: Float[Array, "rows inner nodes"]  # the state, then the hazard


class LifeCourse(NamedTuple):
    """A life."""

    lifetime: CumulativeOutputs
    entered: Array  # these four have one value for each stage
    at_entry: CumulativeOutputs
    end_age: Array
    crossed: Array  # whether it ended at its threshold
    last_hazard_rate: Array
    status: Array
    inconsistent: Array  # whether the cumulative ingredients contradict their own rates
    track: Track


class _PartialLife(NamedTuple):
    """A life so far, with `flat` outputs."""

    outputs: Array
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
    extremes: (
        Array  # the largest of each rate, and the most it changed within a very short interval
    )
    track: Array


def lives(life: Life, env: Named, discount: Array | None = None, *, rows: int = 0) -> LifeCourse:
    """The life that follows each entry state, along a leading axis.

    Args:
        life: The life history.
        env: The environment.
        discount: A rate at which later outputs count for less, as in the Euler-Lotka equation.
        rows: How many intervals to record in `track`.
    """

    def of_each(life: Life, env: Named, discount: Array | None) -> LifeCourse:
        follow = functools.partial(_follow, life, env, discount, rows)
        if life.layout.entries > 1:
            return jax.vmap(follow)(life.entry_states(env))
        course = follow({name: x[0] for name, x in life.entry_states(env).items()})
        return jax.tree.map(lambda x: x[None], course)

    return by_jacobian(of_each, life, env, discount)


def any_failure(statuses: Array) -> Array:
    """A failure among `statuses`, if there is one."""
    return statuses.max().astype(jnp.int8)


def contradiction(model: LifeHistory, env: Named) -> Array:
    """A failure if the cumulative ingredients break the consistency relations."""
    if not any(model._cumulative()):
        return jnp.int8(Status.OK)
    return status_if(lives(life_of(model), env).inconsistent.any(), Status.INVALID_PARAMETERS)


def inner_at(track: Track, stage: Array, age: Array) -> Array:
    """The state and hazard at `age`, which lies in `stage`."""
    earlier = (track.stage == stage) & (track.age <= age) & (track.span > 0)
    row = jnp.argmax(jnp.where(earlier, track.age, -1))
    return RULE.interpolate(track.inner[row], (age - track.age[row]) / track.span[row])


def _follow(life: Life, env: Named, discount: Array | None, rows: int, state: Named) -> LifeCourse:
    count, size = len(life.layout.stages), len(life.layout.states)
    zero, none = jnp.zeros((), float_dtype()), jnp.int32(0)
    outputs, stage = flat(life, life.blank(state)), life.stage_after(state, env)
    first = _PartialLife(
        outputs=outputs,
        age=zero,
        stage=stage,
        hazard_at_entry=zero,
        span=zero + _FIRST_SPAN * life.model.dt,
        attempts=none,
        steps=none,
        died=stage == count,
        status=jnp.int8(Status.OK),
        inconsistent=jnp.bool_(False),
        at_entry=jnp.broadcast_to(outputs, (count, outputs.size)),
        end_age=jnp.zeros(count, float_dtype()),
        entered=jnp.arange(count) == stage,
        last_hazard_rate=zero,
        extremes=jnp.zeros((2, outputs.size), float_dtype()),
        track=jnp.full((rows, 4 + (size + 1) * NODE_COUNT), -1, float_dtype()),
    )
    last = jax.lax.while_loop(
        lambda now: ~now.died & (now.status == Status.OK) & (now.attempts < _MAX_ATTEMPTS),
        functools.partial(_attempt, life, env, discount),
        first,
    )

    lifetime = unflat(life, last.outputs)
    # Derivatives miss a jump that is not the end of a stage, unless nothing can shift it.
    rough = (last.extremes[1] > 0.01 * last.extremes[0]).any() & (life.layout.states != ("age",))
    status = first_failure(
        last.status,
        status_if(~last.died, Status.NOT_CONVERGED),
        status_if((lifetime.entries < 0).any() | last.inconsistent, Status.INVALID_PARAMETERS),
        status_if((rows > 0) & (last.steps > rows), Status.STEP_TOO_COARSE),
        status_if(rough, Status.NOT_DIFFERENTIABLE),
    )
    age, span, stages, difficulty = last.track[:, :4].T
    inner = last.track[:, 4:].reshape(rows, size + 1, NODE_COUNT)
    return LifeCourse(
        lifetime,
        last.entered,
        jax.vmap(functools.partial(unflat, life))(last.at_entry),
        last.end_age,
        last.entered & (jnp.arange(count) < last.stage),
        last.last_hazard_rate,
        status,
        last.inconsistent,
        Track(age, span, stages.astype(jnp.int32), difficulty, inner),
    )


def _attempt(life: Life, env: Named, discount: Array | None, now: _PartialLife) -> _PartialLife:
    """Try one interval."""
    layout, stage, before = life.layout, now.stage, now.outputs
    size = len(layout.states)

    def approach(outputs: Array, growth: Named) -> tuple[Array, Array]:
        state = named(outputs, layout.states)
        return jax.jvp(lambda state: life.to_end(state, env, stage), (state,), (growth,))

    growth = life.growth(named(before, layout.states), env, stage, guarded=False)
    gap, speed = approach(before, growth)
    landing = (speed > 0) & (jnp.abs(gap) < speed * now.span)
    span = jnp.where(landing, -gap / jnp.where(landing, speed, 1), now.span)
    # In the last stage the state matters only as much as the chance of being alive.
    dying = jnp.clip(stop_gradient(before[size]) - now.hazard_at_entry, 0, 12)
    weight = jnp.where(stage == layout.thresholds, jnp.exp(-dying), 1)
    rate = jnp.zeros((), float_dtype()) if discount is None else discount
    moved, slopes, inner, error = across_interval(life, env, stage, before, span, rate, weight)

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
    proposed = jnp.minimum(proposed, _MAX_HAZARD_IN_AN_INTERVAL / hazard_rate)

    spent = (jnp.abs(slopes[:, -1]) * age <= tolerance() * jnp.abs(after))[size + 1 :].all()
    died = (after[size] - now.hazard_at_entry > _LAST_HAZARD) & spent & ~crossed
    died |= tiny & (slopes[size, 0] * length > 0.01)  # where the hazard is unbounded
    endless = (age > _ENDLESS_AGE * life.model.dt) | (after[size] < -2 * _LAST_HAZARD)
    # The ends of an interval, and one that turns back, may lie just outside the stage.
    events = slice(size + 1, size + 2 + layout.entries)
    allowed = negligible_share() * (jnp.abs(after[events]) + FEW_OFFSPRING)
    negative = (slopes[events, 1:-4] * length < -allowed[:, None]).any() & (gap < 0) & ~tiny
    status = first_failure(
        status_if(accepted & ~jnp.isfinite(after).all(), Status.OVERFLOW),
        status_if(accepted & (endless | negative), Status.INVALID_PARAMETERS),
    )

    inconsistent, track = now.inconsistent, now.track
    if discount is None and any(life.model._cumulative()) and not layout.destinations:
        ends = unflat(life, before), unflat(life, after), span + rest
        inconsistent |= (
            accepted & (span > 0) & _contradicted(*stop_gradient((life, env, stage, *ends)))
        )
    if len(track):
        # The row is overwritten if the interval is tried again.
        row = jnp.append(jnp.array([now.age, span, stage, difficulty], float_dtype()), inner)
        track = jax.lax.dynamic_update_index_in_dim(track, row, now.steps, 0)
    abrupt = ~landing & (length < 1e-4 * timescale)
    extremes = jnp.abs(jnp.stack([slopes[:, 0], abrupt * (slopes[:, -1] - slopes[:, 0])]))
    index = jnp.arange(len(layout.stages))
    entering = crossed & (index == next_stage)
    new_age = jnp.where(accepted, now.age + span + rest, now.age)
    return _PartialLife(
        outputs=jnp.where(accepted, moved, before),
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
    life: Life,
    env: Named,
    stage: Array,
    before: CumulativeOutputs,
    after: CumulativeOutputs,
    span: Array,
) -> Array:
    """Whether the cumulative ingredients differ over an interval from the integral of their rates.

    They do unless they are continuous and meet the consistency relations 2.5, 2.6 and 2.11.
    """
    model, slack = life.model, tolerance() ** 0.5

    def given(ingredient: Callable[[str], _Tree]) -> _Tree:
        return choose(stage, [ingredient(name) for name in life.layout.stages])

    def real(value: Numbers) -> Array:
        return jnp.asarray(value, float_dtype())

    wrong, defined = [], model._cumulative()
    if defined.growth_curve:
        grown = given(lambda s: reals(model.growth_curve(before.state, env, s, span)))
        for name, value in grown.items():
            size = jnp.abs(before.state[name]) + jnp.abs(after.state[name])
            wrong.append(jnp.abs(value - after.state[name]) > slack * size)
    if defined.survival:
        alive = given(lambda s: real(model.survival(before.state, env, s, span)))
        alive *= jnp.exp(-before.hazard)
        wrong.append(jnp.abs(alive - jnp.exp(-after.hazard)) > slack)
    if defined.offspring:
        offspring = given(lambda s: real(model.offspring(before.state, env, s, span)))
        born = before.entries + offspring * jnp.exp(-before.hazard)
        wrong.append(jnp.abs(born - after.entries) > slack * (after.entries + FEW_OFFSPRING))
    return jnp.array([flag.any() for flag in wrong]).any()
