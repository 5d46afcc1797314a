"""The base class that users subclass to describe one individual."""

import math
from typing import Self

import jax
import numpy as np
from jaxtyping import Array

from popjax.core.capabilities import Capabilities, Discretisation, LowDensity, StateSpace, TimeAxis
from popjax.core.errors import PopjaxError, check_choice, whole_number
from popjax.core.fields import ParamInfo
from popjax.core.labels import Labels
from popjax.core.paths import with_fields
from popjax.core.status import first_failure
from popjax.core.stepping import as_duration
from popjax.families.physiological import pool
from popjax.families.physiological.clan import individuals
from popjax.families.physiological.course import contradiction
from popjax.families.physiological.demography import demography
from popjax.families.physiological.equilibrium import PhysiologicalSteady
from popjax.families.physiological.inspection import life_of
from popjax.families.physiological.life_history import (
    LifeHistory,
    Values,
)
from popjax.families.physiological.pool import CohortPool, restored, stored


class Physiological(LifeHistory):
    """A population described by the life history of one individual.

    Define `mortality` and `fecundity`, and whichever of the other methods the biology needs. In
    them `i` is the individual's state and `env` the environment, both dicts of single numbers, and
    `stage` is the name of a stage: a plain string, so `if stage == "adult"` works. Rates may jump
    only at the end of a stage. The observables are `N`, the number in each stage, the total of each
    impact, and the environment.

    Args:
        dt: The step of a simulation. Equilibria and demography do not depend on it.
        cohorts: How many steps' births are kept apart. Older individuals are merged.
        panels: How many pieces a life is cut into to find the stability of an equilibrium.
        bins: `(state, low, high, count)` for the profile `density`, such as a size distribution.

    Source: Diekmann, Gyllenberg, Metz and Thieme 1992.
    """

    def __check_init__(self) -> None:
        owner = type(self).__name__
        as_duration(f"{owner}.dt", self.dt, positive=True)
        whole_number(f"{owner}.cohorts", self.cohorts, 2)
        whole_number(f"{owner}.panels", self.panels, 2)
        match self.bins:
            case None:
                pass
            case (str(), int() | float() as low, int() | float() as high, int(count)) if (
                low < high and count > 1
            ):
                pass
            case _:
                raise PopjaxError(
                    f"{owner}.bins must be a state, a range and a number of bins, such as "
                    f"('length', 0, 300, 100), not {self.bins!r}."
                )

    def initial_state(self) -> CohortPool:
        return stored(pool.initial_pool(life_of(self)))

    def step(self, state: CohortPool, t: Array) -> CohortPool:
        return stored(pool.step(life_of(self), restored(state), t))

    def observe(self, state: CohortPool) -> dict[str, Array]:
        return pool.observe(life_of(self), restored(state))

    def profiles(self, state: CohortPool) -> dict[str, Array]:
        if self.bins is None:
            return {}
        life = life_of(self)
        check_choice("individual state", self.bins[0], life.layout.states, type(self).__name__)
        return {"density": pool.density(life, restored(state), self.bins)}

    def set_observables(self, state: CohortPool, values: Values) -> CohortPool:
        return stored(pool.set_observables(life_of(self), restored(state), values))

    def abundance(self, state: CohortPool) -> Array:
        return pool.abundance(life_of(self), restored(state))

    def capabilities(self) -> Capabilities:
        return Capabilities(
            time=TimeAxis(continuous=True),
            state=StateSpace(self._status, self._dynamic, ParamInfo(low=0), self._labels),
            discretisation=Discretisation(for_duration=self._with_step_dividing),
            low_density=LowDensity(demography=lambda: demography(life_of(self))),
            equilibrium=lambda: PhysiologicalSteady(self),
            individuals=lambda: individuals(self),
        )

    def _status(self, state: CohortPool) -> Array:
        return first_failure(contradiction(self, state.env), state.status)

    def _dynamic(self, state: CohortPool) -> CohortPool:
        fixed = jax.tree.map(lambda _: False, state)
        unknown = life_of(self).layout.unknown
        born = fixed.born._replace(state=dict.fromkeys(state.born.state, True), number=True)
        return fixed._replace(born=born, env={name: name in unknown for name in state.env})

    def _labels(self) -> Labels:
        if self.bins is None:
            return Labels()
        name, low, high, count = self.bins
        centres = low + (high - low) * (np.arange(count) + 0.5) / count
        attrs = {"density": {"long_name": f"individuals per unit {name}", "individual_state": name}}
        return Labels({"density": (name,)}, {name: centres}, attrs)

    def _with_step_dividing(self, duration: float) -> Self:
        steps = duration / self.dt
        if math.isclose(steps, round(steps), rel_tol=1e-12):
            return self
        dt = duration / math.ceil(steps)
        return with_fields(self, dt=dt, cohorts=math.ceil(self.cohorts * self.dt / dt))
