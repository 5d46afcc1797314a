"""The Leslie map that a pulsed model tends to as its pulses narrow, and when it fails to."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core.capabilities import LeslieForm
from popjax.core.model import State
from popjax.families.map import PopulationMap
from popjax.families.pulsed.life_history import PulsedLifeHistory, leslie_form
from popjax.families.pulsed.year import merge_oldest


class LeslieLimit(PopulationMap):
    """The map of `pulsed`, censused as that is.

    Just after the pulses, those who have joined the last class still die at the rate of the class
    before, so the state has one more entry than there are classes.
    """

    pulsed: PulsedLifeHistory

    def initial_state(self) -> State:
        return jnp.array([*self.pulsed.initial_classes().values(), 0.0])

    def observe(self, state: State) -> dict[str, Array]:
        return dict(zip(self.pulsed.initial_classes(), merge_oldest(state), strict=True))

    def set_observables(self, state: State, values: Mapping[str, ArrayLike]) -> State:
        return jnp.array([*(self.observe(state) | dict(values)).values(), 0.0])

    def step(self, state: State, t: Array) -> State:
        form = leslie_form(self.pulsed)

        def pulses(cohorts: Array) -> Array:
            x = merge_oldest(cohorts)
            born = (form.fertility(x) * x).sum()
            return jnp.append(born, x * jnp.exp(-form.pressure(x)) if form.pressure else x)

        survival = jnp.exp(-form.mu)
        if self.pulsed.census == "before":
            return pulses(state) * survival
        return pulses(state * survival)


def h1_clash(form: LeslieForm) -> tuple[str, str] | None:
    """A class whose death pulse depends on one that has a death pulse, and that other class."""
    if (pressure := form.pressure) is None:
        return None
    names = list(form.start)
    sizes = (
        np.random.RandomState(0).uniform(0.5, 2, (9, len(names))) * np.logspace(-4, 4, 9)[:, None]
    )
    probe = jax.jit(jax.vmap(lambda x: (pressure(x), jax.jacfwd(pressure)(x))))
    pulsed, depends = ((np.abs(part) > 0).any(axis=0) for part in probe(jnp.asarray(sizes)))
    clashes = np.argwhere(depends & pulsed)
    return (names[clashes[0, 0]], names[clashes[0, 1]]) if len(clashes) else None
