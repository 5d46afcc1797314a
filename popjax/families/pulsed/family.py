"""The `Pulsed` family."""

import abc
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from popjax.core.capabilities import Capabilities, Discretisation, TimeAxis
from popjax.core.errors import check_choice, whole_number
from popjax.core.fields import option, param
from popjax.core.model import State
from popjax.core.status import Status, status_if
from popjax.families.map import PopulationMap
from popjax.families.pulsed.year import Cohorts, Phase, Timetable, Year

_LARGEST_STEP_ERROR = 2e-3


class PulsedState(NamedTuple):
    """The cohorts at a census, youngest first, and the worst error estimate so far."""

    cohorts: Cohorts
    error: Array


_DYNAMIC = PulsedState(True, False)  # type: ignore[arg-type]


def _step_status(state: PulsedState) -> Array:
    return status_if(state.error > _LARGEST_STEP_ERROR, Status.STEP_TOO_COARSE)


class Pulsed(PopulationMap):
    """The McKendrick model with birth pulses of width `eps` that a Leslie model is a snapshot of.

    One step runs from census to census. As `eps` shrinks the staggered model tends to the map.

    Args:
        eps: The width of the pulses, in years; below 1/8.
        staggered: False for the naive model, in which births, deaths and the change of class all
            happen together, so that newborns breed in the pulse that bore them.
        deaths: "pulsed", or "continuous" for the hybrid whose density-dependent deaths go on all
            year.
        births: "season" for births throughout the pulse, or "age" for births as each parent
            reaches a whole age.
        census: "before" the pulses, or just "after" them, when each class is at its youngest.
        resolution: Bins across a cohort, and steps across a pulse; by default 16, or 128 if naive.

    Source: Henson 1998, eq. 10 and section 4.
    """

    eps: float = param(0.1, low=0, high=0.125, exclusive=True, description="width of the pulses")
    staggered: bool = option(True)
    deaths: str = option("pulsed", kw_only=True)
    births: str = option("season", kw_only=True)
    census: str = option("before", kw_only=True)
    resolution: int | None = option(None, kw_only=True)

    #: Pulse widths by which a staggered cohort's change of class follows its birthday.
    _entry: ClassVar[int] = 3

    def __check_init__(self) -> None:
        owner = type(self).__name__
        check_choice("kind of deaths", self.deaths, ["pulsed", "continuous"], owner)
        check_choice("kind of births", self.births, ["season", "age"], owner)
        check_choice("census time", self.census, ["before", "after"], owner)
        if self.resolution is not None:
            whole_number("resolution", self.resolution, 2)

    @abc.abstractmethod
    def _snapshot(self) -> Any:
        """The Leslie model, censused before the pulses, with this model's parameters."""

    def _year(self) -> Year:
        form = self._snapshot()._leslie_form()
        slot = None if self.deaths == "continuous" or form.pressure is None else int(self.staggered)
        timetable = Timetable(self._entry * self.staggered, slot, self.births == "age")
        return Year(form._replace(mu=jnp.asarray(form.mu)), jnp.asarray(self.eps), timetable)

    def _limit(self) -> Any:
        """The map that the staggered model tends to."""
        snapshot = self._snapshot()
        return snapshot if self.census == "before" else _CensusedAfter(snapshot)

    def _ranks(self, rows: int) -> np.ndarray:
        """The index of the class that each cohort belongs to at a census."""
        return np.minimum(np.arange(rows), len(self._year().form.start) - 1)

    def initial_state(self) -> State:
        sizes = jnp.array([*self._year().form.start.values(), 0.0])
        bins = self.resolution or (16 if self.staggered else 128)
        return PulsedState(jnp.repeat(sizes[:, None] / bins, bins, axis=1), jnp.zeros(()))

    def observe(self, state: State) -> dict[str, Array]:
        totals, names = state.cohorts.sum(axis=1), list(self._year().form.start)
        last = len(names) - 1
        sizes = [*totals[:last], totals[last:].sum()]
        return dict(zip(names, sizes, strict=True))

    def set_observables(self, state: State, values: Mapping[str, Any]) -> State:
        cohorts, bins = state.cohorts, state.cohorts.shape[1]
        ranks = self._ranks(len(cohorts))
        for rank, name in enumerate(self._year().form.start):
            if name in values:
                spike = jnp.where(np.arange(len(cohorts)) == rank, values[name] / bins, 0)
                cohorts = jnp.where((ranks == rank)[:, None], spike[:, None], cohorts)
        return state._replace(cohorts=cohorts)

    def _phases(self, cohorts: Cohorts, record: bool = False) -> tuple[Cohorts, list[Phase]]:
        """The cohorts at the next census, and each phase on the way."""
        year = self._year()
        rest = year.timetable.short_phases
        phases: list[Phase] = []
        for number in [*range(rest + 1)] if self.census == "before" else [rest, *range(rest)]:
            if number == 0:
                cohorts = jnp.concatenate([jnp.zeros_like(cohorts[:1]), cohorts])
            phases.append(year.run(cohorts, number, record))
            cohorts = (
                _merge_oldest(phases[-1].cohorts) if number == rest - 1 else phases[-1].cohorts
            )
        return cohorts, phases

    def step(self, state: State, t: Array) -> State:
        cohorts, phases = self._phases(state.cohorts)
        errors = jnp.stack([state.error, *(phase.error for phase in phases)])
        return PulsedState(cohorts, errors.max())

    def capabilities(self) -> Capabilities:
        own = super().capabilities()
        return replace(
            own,
            time=TimeAxis(unit="census"),
            state=replace(own.state, status=_step_status, dynamic=lambda _: _DYNAMIC),
            discretisation=Discretisation(limit=self._limit),
            tuning=replace(own.tuning, cells_per_tile=lambda: 64),
        )


class _CensusedAfter(PopulationMap):
    """A Leslie model censused just after its births and deaths instead of just before.

    Those who have just joined the last class still die at the rate of the class before, so the
    state has one more entry than there are classes.
    """

    leslie: Any

    def initial_state(self) -> State:
        return jnp.array([*self.leslie._leslie_form().start.values(), 0.0])

    def observe(self, state: State) -> dict[str, Array]:
        return dict(zip(self.leslie._leslie_form().start, _merge_oldest(state), strict=True))

    def set_observables(self, state: State, values: Mapping[str, Any]) -> State:
        return jnp.array([*(self.observe(state) | dict(values)).values(), 0.0])

    def step(self, state: State, t: Array) -> State:
        form = self.leslie._leslie_form()
        x = _merge_oldest(state * jnp.exp(-form.mu))
        born = (form.fertility(x) * x).sum()
        return jnp.concatenate([born[None], x * jnp.exp(-form.pressure(x)) if form.pressure else x])


def _merge_oldest(rows: Array) -> Array:
    return jnp.concatenate([rows[:-2], rows[-2:].sum(axis=0, keepdims=True)])
