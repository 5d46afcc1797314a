"""One year of a pulsed McKendrick model, at a cost that does not depend on the pulse width.

Each cohort is a spike of width eps, held as equal bins by time of birth. Everything happens at
ages just past a whole number, so the year is a few phases of length eps and one long one. During
a short phase the bins of every cohort cross one after another from one age slot of width eps into
the next. On either side the hazard is uniform, so the phase is a small system of ODEs in scaled
time, integrated with one classical Runge-Kutta step for each bin. The scheme conserves numbers,
is never negative, and is of second order in the bin width, with an error that vanishes with eps.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from popjax.core.capabilities import LeslieForm
from popjax.numerics import runge_kutta
from popjax.numerics.runge_kutta import RK4

#: Row j is the cohort that turns j years old in this year's pulse; row 0 is born in it.
BinnedCohorts = Float[Array, "cohorts bins"]
# The weights of RK4 less those of a second-order method on the same slopes.
_ROUGHNESS = (1 / 6, -1 / 6, -1 / 6, 1 / 6)


@dataclasses.dataclass(frozen=True)
class Timetable:
    """When things happen to a cohort. Slot k holds the ages j + k eps to j + (k + 1) eps."""

    #: The first slot in which cohort j counts as class j + 1.
    entry: int
    #: The slot of the density-dependent deaths, or None if they go on all year.
    deaths: int | None
    #: Whether parents give birth as they reach a whole age, not throughout the pulse.
    births_by_age: bool

    @property
    def short_phases(self) -> int:
        return 1 + max(self.entry, 0 if self.deaths is None else self.deaths + 1)


class Phase(NamedTuple):
    """The outcome of a phase."""

    cohorts: BinnedCohorts
    classes: Float[Array, "bins classes"] | None  # after each step, if they were asked for
    error: Array  # the largest estimate of a step's relative error


@dataclasses.dataclass(frozen=True)
class Year:
    """The phases of a year of one model."""

    form: LeslieForm
    eps: Array
    timetable: Timetable

    def _membership(self, rows: int, slot: int) -> np.ndarray:
        """Entry [i, j] is 1 where cohort j counts towards class i + 1 while it is in `slot`."""
        n = len(self.form.start)
        rank = np.minimum(np.arange(rows) + (slot >= self.timetable.entry), n)
        return (rank == np.arange(1, n + 1)[:, None]).astype(float)

    def classes(self, totals: Array, slot: int) -> Array:
        """The size of each class, from the `totals` of cohorts that are all in `slot`."""
        return (self._membership(len(totals), slot) * totals).sum(axis=1)

    def _hazard(self, classes: Array | None, rows: int, slot: int, length: Array) -> Array:
        """Each cohort's death rate in `slot`, for the `length` of a phase as the unit of time."""
        years = np.clip(np.arange(rows) - (slot < 0), 0, len(self.form.start))
        hazard = length * self.form.mu[years]
        if (
            classes is None
            or self.form.pressure is None
            or self.timetable.deaths not in (None, slot)
        ):
            return hazard
        pressure = jnp.concatenate([jnp.zeros(1), self.form.pressure(classes)])[years]
        return hazard + pressure * (length if self.timetable.deaths is None else 1)

    def run(self, cohorts: BinnedCohorts, phase: int, record: bool = False) -> Phase:
        """Short phase number `phase` or, after the last of them, the rest of the year."""
        rest = phase == self.timetable.short_phases
        length = 1 - phase * self.eps if rest else self.eps
        slots = (phase - 1, phase - 1 if rest else phase)
        density_dependent = self.form.pressure is not None and self.timetable.deaths in (
            None,
            *slots,
        )
        if record or density_dependent or phase == 0:
            return self._integrate(cohorts, slots, length, births=phase == 0)
        rows, bins = cohorts.shape
        before, after = (self._hazard(None, rows, slot, length)[:, None] for slot in slots)
        crossing = (np.arange(bins) + 0.5) / bins
        survival = jnp.exp(-before * crossing - after * (1 - crossing))
        return Phase(cohorts * survival, None, jnp.zeros(()))

    def _integrate(
        self, cohorts: BinnedCohorts, slots: tuple[int, int], length: Array, births: bool
    ) -> Phase:
        rows, bins = cohorts.shape
        newborn = np.arange(rows) == 0
        behind = jnp.flip(jnp.cumsum(jnp.flip(cohorts, 1), 1), 1) - cohorts

        def one_bin(carry: tuple[Array, Array], bin_: tuple[Array, Array]) -> tuple[tuple, tuple]:
            survived, crossed = carry
            crossing, waiting = (part * survived for part in bin_)

            def sizes(done: ArrayLike, hazards: Array, born: Array) -> tuple[Array, Array]:
                # For its survival, a bin crosses all at once, half-way through the step.
                fresh = done * crossing * jnp.exp(-hazards.mean(axis=0)) + born * newborn
                stayed = (waiting + (1 - done) * crossing) * jnp.exp(-hazards[0])
                moved = crossed * jnp.exp(-hazards[1]) + fresh
                return self.classes(stayed, slots[0]) + self.classes(moved, slots[1]), fresh

            def rates(done: ArrayLike, hazards: Array, born: Array) -> tuple[Array, Array]:
                classes, _ = sizes(done, hazards, born)
                hazard = jnp.stack([self._hazard(classes, rows, s, length) for s in slots]) / bins
                if not births:
                    return hazard, jnp.zeros_like(born)
                parents = classes / bins
                if self.timetable.births_by_age:
                    parents = self.classes(crossing * jnp.exp(-hazards[0]), slots[0])
                return hazard, (self.form.fertility(classes) * parents).sum() - hazard[1, 0] * born

            # Rolled, since four copies of `rates` take three times as long to compile.
            none = jnp.zeros((2, rows)), jnp.zeros(())
            (hazards, born), slopes = runge_kutta.step(
                RK4, lambda y, done: rates(done, *y), none, 0.0, 1.0, rolled=True
            )
            rough = jax.tree.map(jnp.abs, runge_kutta.increment(1.0, _ROUGHNESS, slopes))
            classes, fresh = sizes(1, hazards, born)
            size = classes.sum() + jnp.abs(born) + jnp.finfo(classes.dtype).tiny
            error = jnp.maximum((rough[0] / (1 + hazards)).max(), rough[1] / size)
            carry = survived * jnp.exp(-hazards[0]), crossed * jnp.exp(-hazards[1]) + fresh
            return carry, (fresh, hazards[1], classes, error)

        start = jnp.ones(rows), jnp.zeros(rows)
        _, (fresh, hazards, classes, errors) = jax.lax.scan(one_bin, start, (cohorts.T, behind.T))
        afterwards = jnp.flip(jnp.cumsum(jnp.flip(hazards, 0), 0), 0) - hazards
        return Phase((fresh * jnp.exp(-afterwards)).T, classes, jax.lax.stop_gradient(errors.max()))


def merge_oldest(rows: Array) -> Array:
    """`rows` with the last two added together."""
    return jnp.concatenate([rows[:-2], rows[-2:].sum(axis=0, keepdims=True)])
