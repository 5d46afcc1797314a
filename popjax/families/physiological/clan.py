"""The book-keeping of section 3: a population and all its descendants in a given environment."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from popjax.core.status import Status, first_failure, overflow_status
from popjax.families.physiological import cohorts as co
from popjax.families.physiological.cohorts import Batch, joined
from popjax.families.physiological.life import Life, Named, where

# Entrants within one step beget fewer than half as many again, so this reaches rounding.
_SUCCESSIVE_APPROXIMATIONS = 52


class Clan(NamedTuple):
    """Cohorts by generation. The last generation stands for itself and all later ones."""

    cohorts: Batch  # those given, then each step's entrants
    number: Float[Array, "cohorts generations"]
    births: Float[Array, "steps births generations"]
    stages: Float[Array, "steps stages generations"]  # at the end of each step
    status: Array


def clan(life: Life, given: Batch, environments: Named, taken: Array, generations: int) -> Clan:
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
        own, direct = fate.tally.entries[:count], entering(fate.tally.entries[count:], number)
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
    return Clan(cohorts, number, births, stages, first_failure(status, overflow_status(number)))
