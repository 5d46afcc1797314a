"""The `Pulsed` family."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from popjax.core.capabilities import (
    Capabilities,
    Discretisation,
    PulsedRun,
    Pulses,
    Ranges,
    TimeAxis,
)
from popjax.core.errors import PopjaxError, check_choice, warn, whole_number
from popjax.core.fields import as_arrays
from popjax.core.model import State
from popjax.core.paths import set_parameters
from popjax.core.status import Status, status_if
from popjax.families.pulsed.life_history import PulsedLifeHistory, leslie_form
from popjax.families.pulsed.limit import LeslieLimit, h1_clash
from popjax.families.pulsed.year import BinnedCohorts, Phase, Timetable, Year, merge_oldest

_METHODS = {name for name, member in vars(PulsedLifeHistory).items() if callable(member)}
_MAX_STEP_ERROR = 2e-3
# Between censuses, older cohorts are shown together in the last spike.
_MAX_COHORTS_SHOWN = 100


class PulsedState(NamedTuple):
    """The cohorts at a census, youngest first, and the worst error estimate so far."""

    cohorts: BinnedCohorts
    error: Array


_DYNAMIC = PulsedState(True, False)  # type: ignore[arg-type]


def _step_status(state: PulsedState) -> Array:
    return status_if(state.error > _MAX_STEP_ERROR, Status.STEP_TOO_COARSE)


class Pulsed(PulsedLifeHistory):
    """The McKendrick model with birth pulses of width `eps` that a Leslie model is a snapshot of.

    Define `initial_classes`, `fertility` and `mortality`, and `death_pulse` if crowding kills. In
    them `x` is the vector of class sizes, youngest first; the last class is open-ended. One step
    runs from census to census. As `eps` shrinks the staggered model tends to the Leslie map.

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

    #: Pulse widths by which a staggered cohort's change of class follows its birthday.
    _entry: ClassVar[int] = 3

    def __check_init__(self) -> None:
        owner = type(self).__name__
        for name in {field.name for field in fields(self)} & _METHODS:
            raise PopjaxError(
                f"{owner}.{name} is a method of every pulsed model. Rename your parameter."
            )
        check_choice("kind of deaths", self.deaths, ["pulsed", "continuous"], owner)
        check_choice("kind of births", self.births, ["season", "age"], owner)
        check_choice("census time", self.census, ["before", "after"], owner)
        if self.resolution is not None:
            whole_number("resolution", self.resolution, 2)

    def _year(self) -> Year:
        form = leslie_form(self)
        slot = None if self.deaths == "continuous" or form.pressure is None else int(self.staggered)
        timetable = Timetable(self._entry * self.staggered, slot, self.births == "age")
        return Year(form, jnp.asarray(self.eps), timetable)

    @property
    def _bins(self) -> int:
        return self.resolution or (16 if self.staggered else 128)

    def _ranks(self, rows: int) -> np.ndarray:
        """The index of the class that each cohort belongs to at a census."""
        return np.minimum(np.arange(rows), len(self.initial_classes()) - 1)

    def initial_state(self) -> State:
        sizes = jnp.array([*leslie_form(self).start.values(), 0.0])
        bins = self._bins
        return PulsedState(jnp.repeat(sizes[:, None] / bins, bins, axis=1), jnp.zeros(()))

    def observe(self, state: State) -> dict[str, Array]:
        totals, names = state.cohorts.sum(axis=1), list(self.initial_classes())
        last = len(names) - 1
        sizes = [*totals[:last], totals[last:].sum()]
        return dict(zip(names, sizes, strict=True))

    def set_observables(self, state: State, values: Mapping[str, ArrayLike]) -> State:
        cohorts, bins = state.cohorts, state.cohorts.shape[1]
        ranks = self._ranks(len(cohorts))
        for rank, name in enumerate(self.initial_classes()):
            if name in values:
                spike = jnp.where(np.arange(len(cohorts)) == rank, values[name] / bins, 0)
                cohorts = jnp.where((ranks == rank)[:, None], spike[:, None], cohorts)
        return state._replace(cohorts=cohorts)

    def _phases(
        self, cohorts: BinnedCohorts, record: bool = False
    ) -> tuple[BinnedCohorts, list[Phase]]:
        """The cohorts at the next census, and each phase on the way."""
        year = self._year()
        rest = year.timetable.short_phases
        phases: list[Phase] = []
        for number in [*range(rest + 1)] if self.census == "before" else [rest, *range(rest)]:
            if number == 0:
                cohorts = jnp.concatenate([jnp.zeros_like(cohorts[:1]), cohorts])
            phases.append(year.run(cohorts, number, record))
            cohorts = merge_oldest(phases[-1].cohorts) if number == rest - 1 else phases[-1].cohorts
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
            discretisation=Discretisation(self._checked_for, limit=lambda: LeslieLimit(self)),
            pulses=Pulses(self._follow, self._times, self._ages),
            tuning=replace(own.tuning, cells_per_tile=lambda: 64),
        )

    def _checked_for(self, ranges: Ranges, horizon: float | None) -> Self:
        if not self.staggered or self.deaths != "pulsed":
            return self
        highest = set_parameters(self, {path: high for path, (_, high) in ranges.items()})
        if clash := h1_clash(leslie_form(as_arrays(highest))):
            warn(
                f"This model breaks hypothesis H1: the deaths of {clash[0]} depend on {clash[1]}, "
                "which suffers a death pulse at the same time. It is solved as written, but will "
                "not tend to the Leslie model as eps shrinks."
            )
        return self

    def _follow(self, state: PulsedState, years: int) -> PulsedRun:
        first = jnp.pad(state.cohorts, ((0, min(years, _MAX_COHORTS_SHOWN) - 1), (0, 0)))

        def one_year(cohorts: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
            cohorts, phases = self._phases(cohorts, record=True)
            classes = jnp.concatenate([jnp.asarray(phase.classes) for phase in phases])
            return cohorts, (cohorts, classes, jnp.stack([phase.error for phase in phases]))

        last, (censuses, classes, errors) = jax.lax.scan(one_year, first, None, years)
        series = {
            name: jnp.append(start, classes[..., index])
            for index, (name, start) in enumerate(self.observe(state).items())
        }
        spikes = jnp.concatenate([first[None], censuses])[..., ::-1] * (self._bins / self.eps)
        density = jnp.pad(spikes, ((0, 0), (0, 0), (1, 1))).reshape(years + 1, -1)
        return PulsedRun(series, density, _step_status(PulsedState(last, errors.max())))

    def _times(self) -> np.ndarray:
        eps, short = float(self.eps), self._year().timetable.short_phases
        lengths = np.roll([eps] * short + [1 - short * eps], self.census == "after")
        return np.append(np.cumsum(np.repeat(lengths / self._bins, self._bins))[:-1], 1)

    def _ages(self, years: int) -> np.ndarray:
        """The middle of each bin, and a point on either side of each spike."""
        eps, short = float(self.eps), self._year().timetable.short_phases
        cohorts = np.arange(len(self.initial_classes()) + min(years, _MAX_COHORTS_SHOWN))
        oldest = cohorts + (1 if self.census == "before" else short * eps)
        across = np.concatenate([[0], (np.arange(self._bins) + 0.5) / self._bins, [1]]) - 1
        return (oldest[:, None] + eps * across).ravel()
