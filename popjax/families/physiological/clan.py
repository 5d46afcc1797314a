"""The book-keeping of section 3: a population and all its descendants in a given environment."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from popjax.core.capabilities import Clan, CohortTable, Individuals
from popjax.core.status import Status, first_failure, overflow_status
from popjax.families.physiological import cohorts as co
from popjax.families.physiological.cohorts import Batch, joined
from popjax.families.physiological.course import contradiction
from popjax.families.physiological.inspection import life_of
from popjax.families.physiological.life import Life, where
from popjax.families.physiological.life_history import LifeHistory, Named
from popjax.families.physiological.pool import restored

# Entrants within one step beget fewer than half as many again, so this reaches rounding.
_SUCCESSIVE_APPROXIMATIONS = 52


def individuals(model: LifeHistory) -> Individuals:
    """The book-keeping that `model` offers."""
    layout = life_of(model).layout
    return Individuals(
        layout.states,
        layout.stages,
        (*layout.unknown, *layout.forced),
        lambda state: _table(restored(state).founders),
        functools.partial(_clan_in_time, model),
    )


def _table(cohorts: Batch) -> CohortTable:
    return CohortTable(cohorts.state, cohorts.number, cohorts.stage)


def _clan_in_time(
    model: LifeHistory,
    founders: CohortTable,
    times: Array,
    imposed: Named,
    taken: Array,
    generations: int,
) -> Clan:
    life, (state, number, stage) = life_of(model), founders
    environments = jax.vmap(lambda t: life.initial_environment() | life.forcing(t))(times) | imposed
    env = jax.tree.map(lambda x: x[0], environments)
    # Empty cohorts take a newborn's state, where the rates are sure to be finite.
    newborn = life.entry_states(env)
    state = {name: jnp.where(number > 0, x, newborn[name][0]) for name, x in state.items()}
    stage = jnp.where(stage < 0, co.batch(life, env, state, number).stage, stage)
    later = jax.tree.map(lambda x: x[1:], environments)
    run = _clan(life, co.batch(life, env, state, number, stage), later, taken, generations)
    return run._replace(status=first_failure(contradiction(model, env), run.status))


def _clan(life: Life, given: Batch, environments: Named, taken: Array, generations: int) -> Clan:
    """Follow `given` and its descendants, merging nobody.

    Args:
        life: The life history.
        given: Generation zero.
        environments: The environment in the middle of each step.
        taken: Whether each step is taken; the others only pad the arrays to a compiled size.
        generations: The last generation to tell apart.
    """
    layout, first = life.layout, len(given.number)
    count = layout.entries
    is_birth = (jnp.arange(count) < layout.births)[:, None]

    def entering(flux: Array, number: Array) -> Array:
        """Offspring belong to the next generation, and those who jump stay in their own."""
        own = flux.T @ number
        later = jnp.pad(own[:, :-1], ((0, 0), (1, 0))).at[:, -1].add(own[:, -1])
        return jnp.where(is_birth, later, own)

    def step(carry: tuple[Batch, Array, Array], inputs: tuple) -> tuple[tuple, tuple]:
        (cohorts, number, status), (index, env, wanted) = carry, inputs
        fate = co.fates(life, env, cohorts)
        own, direct = fate.outputs.entries[:count], entering(fate.outputs.entries[count:], number)
        new = jax.lax.fori_loop(
            0, _SUCCESSIVE_APPROXIMATIONS, lambda _, new: direct + entering(own, new), direct
        )
        number = jnp.concatenate([new, number])
        status = first_failure(status, co.step_status(life, fate, number.sum(axis=1)))
        after = fate.after, number * fate.after.number[:, None]
        cohorts, number = jax.tree.map(
            lambda x: jax.lax.dynamic_update_slice_in_dim(
                x[count:], x[:count], first + index * count, 0
            ),
            after,
        )
        # The founders were not born over a step, so each is in one stage only.
        stages, shares = co.straddling(life, env, cohorts)
        shares = shares.at[:, :first].set(jnp.array([0, 1, 0], shares.dtype)[:, None])
        members = ((stages == jnp.arange(len(layout.stages))[:, None, None]) * shares).sum(axis=1)
        carry = where(wanted, (cohorts, number, status), carry)
        return carry, (wanted * new[: layout.births], members @ number)

    empty = co.entrants(life, jax.tree.map(lambda x: x[0], environments))
    cohorts = joined(given, jax.tree.map(lambda x: jnp.tile(x, len(taken)), empty))
    number = jnp.zeros((len(cohorts.number), generations + 1), given.number.dtype)
    start = cohorts, number.at[:first, 0].set(given.number), jnp.int8(Status.OK)
    inputs = jnp.arange(len(taken)), environments, taken
    (cohorts, number, status), (births, stages) = jax.lax.scan(step, start, inputs)
    status = first_failure(status, overflow_status(number))
    return Clan(_table(cohorts), number, births, stages, status)
