"""The base class that users subclass to describe one individual."""

import math
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.capabilities import Capabilities, Discretisation, LowDensity, StateSpace, TimeAxis
from popjax.core.errors import PopjaxError, check_choice, whole_number
from popjax.core.fields import ParamInfo, option
from popjax.core.labels import Labels
from popjax.core.model import Model
from popjax.core.paths import with_fields
from popjax.core.precision import float_dtype
from popjax.core.status import Status, first_failure, status_if
from popjax.core.stepping import as_duration
from popjax.families.physiological import pool
from popjax.families.physiological.course import lives
from popjax.families.physiological.demography import demography
from popjax.families.physiological.equilibrium import PhysiologicalSteady
from popjax.families.physiological.life import Named, as_table, life_of
from popjax.families.physiological.pool import Pool, restored, stored

Values = Mapping[str, Any]


def _as_bins(bins: Any) -> tuple | None:
    return tuple(bins) if isinstance(bins, list) else bins


class Physiological(Model):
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

    dt: float = option(1.0, kw_only=True)
    cohorts: int = option(512, kw_only=True)
    panels: int = option(12, kw_only=True)
    bins: tuple[str, float, float, int] | None = option(None, converter=_as_bins, kw_only=True)

    def __check_init__(self) -> None:
        owner = type(self).__name__
        as_duration(f"{owner}.dt", self.dt, positive=True)
        for name in ("cohorts", "panels"):
            whole_number(f"{owner}.{name}", getattr(self, name), 2)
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

    # The individual.

    def state_at_birth(self, env: Named) -> Values:
        """A newborn's state; lists of one length give several states at birth."""
        return {"age": 0.0}

    def stages(self, i: Named, env: Named) -> Values:
        """The stages in order, each with a number that rises through zero where it ends.

        The last has None, or else ends in death. Nobody returns to an earlier stage.
        """
        return {"N": None}

    def growth(self, i: Named, env: Named, stage: str) -> Values:
        """The rate of change of each state. One called `age` need not be listed."""
        if "growth_curve" not in self._cumulative():
            return {}
        return self._rate_of("growth_curve", i, env, stage)

    def mortality(self, i: Named, env: Named, stage: str) -> Any:
        """The chance of dying, per unit of time."""
        return -self._rate_of("survival", i, env, stage)

    def fecundity(self, i: Named, env: Named, stage: str) -> Any:
        """Offspring per unit of time; a list, if there are several states at birth."""
        return self._rate_of("offspring", i, env, stage)

    def impact(self, i: Named, env: Named, stage: str) -> Values:
        """What one individual adds to each population total, such as intake or biomass."""
        return {}

    def destinations(self, env: Named) -> Values:
        """The states that an individual can jump to at random, as lists of one length."""
        return {}

    def transitions(self, i: Named, env: Named, stage: str) -> Any:
        """The transition kernel: the rate of jumping to each of the `destinations`."""
        return 0

    # The cumulative ingredients, each of which can stand in for a rate.

    def growth_curve(self, i: Named, env: Named, stage: str, time: Array) -> Values:
        """The state after `time` in a constant environment, in place of `growth`."""
        raise NotImplementedError

    def survival(self, i: Named, env: Named, stage: str, time: Array) -> Any:
        """The chance of living for a further `time`, in place of `mortality`."""
        raise self._lacking("mortality", "survival")

    def offspring(self, i: Named, env: Named, stage: str, time: Array) -> Any:
        """Offspring expected within `time`, allowing for death, in place of `fecundity`."""
        raise self._lacking("fecundity", "offspring")

    # The environment and the population.

    def initial_environment(self) -> Values:
        """The starting value of each variable in `feedback`, and a guess at each in `balance`."""
        return {}

    def feedback(self, env: Named, totals: Named) -> Values:
        """The rates of change of amounts such as a resource (eq. 4.2).

        `totals` holds each impact summed over the population, the number in each stage, and `N`.
        """
        return {}

    def balance(self, env: Named, totals: Named) -> Values:
        """The values of variables that follow the population at once (eq. 4.3)."""
        return {}

    def forcing(self, t: Array) -> Values:
        """The values of variables that are given functions of time."""
        return {}

    def initial_population(self, env: Named) -> Values:
        """The states of the first cohorts and their `number`; by default one newborn."""
        newborns = as_table(self.state_at_birth(env))
        return newborns | {"number": 1 / max(map(len, newborns.values()))}

    # The contract.

    def initial_state(self) -> Pool:
        return stored(pool.initial_pool(life_of(self)))

    def step(self, state: Pool, t: Array) -> Pool:
        return stored(pool.step(life_of(self), restored(state), t))

    def observe(self, state: Pool) -> dict[str, Array]:
        return pool.observe(life_of(self), restored(state))

    def profiles(self, state: Pool) -> dict[str, Array]:
        if self.bins is None:
            return {}
        life = life_of(self)
        check_choice("individual state", self.bins[0], life.layout.states, type(self).__name__)
        return {"density": pool.density(life, restored(state))}

    def set_observables(self, state: Pool, values: Values) -> Pool:
        return stored(pool.set_observables(life_of(self), restored(state), values))

    def abundance(self, state: Pool) -> Array:
        return pool.abundance(life_of(self), restored(state))

    def capabilities(self) -> Capabilities:
        return Capabilities(
            time=TimeAxis(continuous=True),
            state=StateSpace(self._status, self._dynamic, ParamInfo(low=0), self._labels),
            discretisation=Discretisation(for_duration=self._with_step_dividing),
            low_density=LowDensity(demography=lambda: demography(life_of(self))),
            equilibrium=lambda: PhysiologicalSteady(self),
        )

    def _status(self, state: Pool) -> Array:
        return first_failure(self._contradiction(state.env), state.status)

    def _contradiction(self, env: Named) -> Array:
        """A failure if the cumulative ingredients break the consistency relations."""
        if not self._cumulative():
            return jnp.int8(Status.OK)
        return status_if(lives(life_of(self), env).inconsistent.any(), Status.INVALID_PARAMETERS)

    def _dynamic(self, state: Pool) -> Pool:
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

    def _cumulative(self) -> list[str]:
        """The cumulative ingredients that this model defines."""
        names = "growth_curve", "survival", "offspring"
        return [n for n in names if getattr(type(self), n) is not getattr(Physiological, n)]

    def _rate_of(self, ingredient: str, i: Named, env: Named, stage: str) -> Any:
        def after(time: Array) -> Any:
            value = getattr(self, ingredient)(i, env, stage, time)
            if isinstance(value, Mapping):
                return {name: jnp.asarray(x, float_dtype()) for name, x in value.items()}
            return jnp.asarray(value, float_dtype())

        return jax.jvp(after, (jnp.zeros((), float_dtype()),), (jnp.ones((), float_dtype()),))[1]

    def _lacking(self, rate: str, cumulative: str) -> PopjaxError:
        return PopjaxError(
            f"{type(self).__name__} needs {rate}(self, i, env, stage), or else "
            f"{cumulative}(self, i, env, stage, time)."
        )
