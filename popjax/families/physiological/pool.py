"""The nonlinear dynamics, as a step over a fixed number of cohorts.

Each step adds a cohort for every entry state and moves the rest one place along. The last place
holds all who are older. A step exchanges cumulative amounts with the environment, so the steps of
a life add up to its lifetime totals, and a fixed point is the true equilibrium at any `dt`.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.errors import PopjaxError
from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.families.physiological import cohorts as co
from popjax.families.physiological.cohorts import Batch, joined, part
from popjax.families.physiological.course import lives
from popjax.families.physiological.feedback import balanced, over_step
from popjax.families.physiological.life import Life, where
from popjax.families.physiological.life_history import Bins, Named, Values, as_table
from popjax.numerics.implicit import stop_gradient

# The pool is full when merging errs by about this share of the population or of its births,
_MAX_MERGING_ERROR = 1e-3
# or when the states merged differ by this much, and have a threshold still to reach.
_MAX_SPREAD_BEFORE_THRESHOLD = 0.04
_RESCALINGS = 6


class CohortPool(NamedTuple):
    """The state of a physiologically structured model."""

    founders: Batch  # a spare cohort for each stage, then the initial population
    born: Batch  # youngest first
    env: Named
    status: Array


def stored(pool: CohortPool) -> CohortPool:
    """`pool` in real numbers only. Every driver traces the step of a state that holds integers."""
    return jax.tree.map(lambda leaf: leaf.astype(float_dtype()), pool)


def restored(pool: CohortPool) -> CohortPool:
    """The inverse of `stored`."""
    founders, born = (
        c._replace(stage=c.stage.astype(np.int32), before=c.before.astype(np.int32))
        for c in (pool.founders, pool.born)
    )
    return CohortPool(founders, born, pool.env, pool.status.astype(np.int8))


def initial_population(life: Life, env: Named) -> Batch:
    """The cohorts that the model says it starts with."""
    given = life.model.initial_population(env)
    if not isinstance(given, Mapping) or set(given) != {"number", *life.layout.states}:
        raise PopjaxError(
            f"{type(life.model).__name__}.initial_population must return a dict of "
            f"{', '.join(life.layout.states)} and number, each a number or a list."
        )
    state = as_table(given)
    return co.batch(life, env, {name: state[name] for name in life.layout.states}, state["number"])


def initial_pool(life: Life) -> CohortPool:
    env = life.initial_environment()
    empty = co.entrants(life, env)
    empty = empty._replace(number=0 * empty.number)
    spare = jax.tree.map(lambda x: jnp.repeat(x[:1], len(life.layout.stages)), empty)
    born = jax.tree.map(lambda x: jnp.tile(x, life.model.cohorts), empty)
    founders = joined(spare, initial_population(life, env))
    amounts = jnp.concatenate([founders.number, *(env[name][None] for name in life.layout.dynamic)])
    return CohortPool(
        founders, born, env, status_if((amounts < 0).any(), Status.INVALID_PARAMETERS)
    )


def step(life: Life, pool: CohortPool, t: Array) -> CohortPool:
    dt, count = life.model.dt, life.layout.entries
    living = joined(pool.born, pool.founders)

    def attempt(assumed: Named, _: None) -> tuple[Named, tuple]:
        fate = co.fates(life, assumed, living)
        number = co.renewed(life, fate, living.number)
        mean, end, found = assumed, assumed, jnp.bool_(True)
        if life.layout.unknown:
            realised = co.summed(number / dt, fate.outputs.totals)
            mean, end, found = over_step(life, pool.env, assumed, living, realised)
        status = first_failure(
            co.step_status(life, fate, number), status_if(~found, Status.NOT_CONVERGED)
        )
        after = fate.after._replace(number=number * fate.after.number)
        return mean, (after, number * fate.outputs.entries.sum(axis=1), end, status)

    # The first attempt predicts the mean environment, and the second is taken in it.
    attempts = 2 if life.layout.unknown else 1
    _, outcomes = jax.lax.scan(attempt, pool.env | life.forcing(t + dt / 2), None, attempts)
    after, offspring, env, status = jax.tree.map(lambda x: x[-1], outcomes)

    size = len(pool.born.number)
    old, older = part(after, size - count, size), part(after, size, size + count)
    oldest, spread = _merged(life, old, older)
    alive = jnp.where(life.is_alive(after.stage), after.number, 0)
    share, fertile = (_share(x[size : size + count], x.sum()) for x in (alive, offspring))
    waiting = (oldest.stage < life.layout.thresholds) & (share > 1e-12)
    full = spread**2 * jnp.maximum(share, fertile) > _MAX_MERGING_ERROR
    full |= waiting & (spread > _MAX_SPREAD_BEFORE_THRESHOLD)

    # Founders that have died out stop ageing, or their rates might overflow.
    founders = part(after, size + count)
    founders = where(founders.number == 0, pool.founders._replace(number=founders.number), founders)
    status = first_failure(pool.status, status, status_if(full.any(), Status.POOL_FULL))
    born = joined(part(after, 0, size - count), oldest)
    return CohortPool(founders, born, env | life.forcing(t + dt), status)


def _share(some: Array, whole: Array) -> Array:
    ample = whole > jnp.finfo(float_dtype()).tiny ** 0.5
    return jnp.where(ample, some / jnp.where(ample, whole, 1), 0)


def _merged(life: Life, old: Batch, older: Batch) -> tuple[Batch, Array]:
    """Two cohorts as one with their number and mean state, and how much their states differ."""
    first, second = (jnp.where(life.is_alive(c.stage), c.number, 0) for c in (old, older))
    weight = _share(second, first + second)
    state = jax.tree.map(lambda a, b: a + weight * (b - a), old.state, older.state)
    spreads = [
        _share(jnp.abs(a - b), jnp.maximum(jnp.abs(a), jnp.abs(b)))
        for a, b in zip(jax.tree.leaves(old.state), jax.tree.leaves(older.state), strict=True)
    ]
    spread = jnp.where((first > 0) & (second > 0), jnp.stack(spreads).max(axis=0), 0)
    merged = where(weight > 0.5, older, old)._replace(state=state, number=first + second)
    return merged._replace(since=jnp.full_like(weight, life.model.dt)), stop_gradient(spread)


def _divided(life: Life, pool: CohortPool) -> Batch:
    """The founders, then every cohort three times: its parts in the stages it straddles."""
    stages, shares = co.straddling(life, pool.env, pool.born)
    parts = [
        pool.born._replace(stage=stage, number=share * pool.born.number)
        for stage, share in zip(stages, shares, strict=True)
    ]
    return joined(pool.founders, *parts)


def observe(life: Life, pool: CohortPool) -> Named:
    cohorts = _divided(life, pool) if life.layout.thresholds else joined(pool.founders, pool.born)
    env = balanced(life, pool.env, cohorts)
    return life.observables(env, co.totals(life, env, cohorts))


def abundance(life: Life, pool: CohortPool) -> Array:
    return _counts(life, pool).sum()


def density(life: Life, pool: CohortPool, bins: Bins) -> Array:
    """Individuals per unit of one state variable, shared linearly between neighbouring bins."""
    name, low, high, count = bins
    cohorts, width = joined(pool.founders, pool.born), (high - low) / count
    number = jnp.where(life.is_alive(cohorts.stage), cohorts.number, 0) / width
    place = jnp.clip((cohorts.state[name] - low) / width - 0.5, 0, count - 1)
    left = jnp.minimum(place.astype(jnp.int32), count - 2)
    right_share = place - left
    density = jnp.zeros(count, float_dtype()).at[left].add(number * (1 - right_share))
    return density.at[left + 1].add(number * right_share)


def set_observables(life: Life, pool: CohortPool, given: Values) -> CohortPool:
    """Set the environment, and rescale the population to the stages, N or one impact given."""
    layout = life.layout
    values = {name: jnp.asarray(value, float_dtype()) for name, value in given.items()}
    pool = pool._replace(env=pool.env | {k: values[k] for k in layout.dynamic if k in values})
    stages = [name for name in layout.stages if name in values and name != "N"]
    whole = next((name for name in ("N", *layout.impacts) if name in values), None)
    if not stages:
        return pool if whole is None else _with_total(life, pool, whole, values[whole])

    counts = _counts(life, pool)
    is_given = np.array([name in stages for name in layout.stages])
    wanted = jnp.stack([values.get(name, counts[i]) for i, name in enumerate(layout.stages)])
    if "N" in values and not is_given.all():
        others = jnp.where(is_given, 0, counts)
        shares = jnp.where(
            others.sum() > 0, _share(others, others.sum()), ~is_given / (~is_given).sum()
        )
        rest = jnp.maximum(values["N"] - jnp.where(is_given, wanted, 0).sum(), 0)
        wanted = jnp.where(is_given, wanted, shares * rest)
    return _with_counts(life, _with_every_stage(life, pool, wanted), wanted)


def _scaled(pool: CohortPool, founders: Array, born: Array) -> CohortPool:
    return pool._replace(
        founders=pool.founders._replace(number=founders * pool.founders.number),
        born=pool.born._replace(number=born * pool.born.number),
    )


def _with_total(life: Life, pool: CohortPool, name: str, value: Array) -> CohortPool:
    fresh = initial_pool(life)._replace(env=pool.env, status=pool.status)
    pool = where(_counts(life, pool).sum() > 0, pool, fresh)
    factor = _share(value, observe(life, pool)[name])
    return _scaled(pool, factor, factor)


def _counts(life: Life, pool: CohortPool) -> Array:
    cohorts = _divided(life, pool)
    return ((cohorts.stage == jnp.arange(len(life.layout.stages))[:, None]) * cohorts.number).sum(1)


def _with_every_stage(life: Life, pool: CohortPool, wanted: Array) -> CohortPool:
    """Where a stage is wanted but empty, its spare cohort starts at the beginning of that stage."""
    course = jax.tree.map(lambda x: x[0], lives(life, pool.env))
    for index in range(len(life.layout.stages)):
        empty = (_counts(life, pool)[index] == 0) & (wanted[index] > 0)
        state = {name: column[index] for name, column in course.at_entry.state.items()}
        stage = jnp.int32(index)
        spare = Batch(
            state,
            jnp.ones((), float_dtype()),
            stage,
            stage,
            jnp.asarray(life.model.dt, float_dtype()),
        )
        place = empty & (jnp.arange(len(pool.founders.number)) == index)
        unreached = status_if(empty & ~course.entered[index], Status.INVALID_PARAMETERS)
        pool = pool._replace(
            founders=where(place, spare, pool.founders),
            status=first_failure(pool.status, unreached),
        )
    return pool


def _with_counts(life: Life, pool: CohortPool, wanted: Array) -> CohortPool:
    """Rescale each stage; repeatedly, because a cohort may straddle two of them."""
    stages, shares = co.straddling(life, pool.env, pool.born)

    def rescale(pool: CohortPool, _: None) -> tuple[CohortPool, None]:
        factors = _share(wanted, _counts(life, pool))
        factors = jnp.append(factors, factors[-1])  # for those who have just died
        return _scaled(pool, factors[pool.founders.stage], (shares * factors[stages]).sum(0)), None

    return jax.lax.scan(rescale, pool, None, _RESCALINGS)[0]
